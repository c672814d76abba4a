"""Each problem's sizes, starts and minimum."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from qnjax.problems import _formulas as f


class Problem(NamedTuple):
    """One problem at one size.

    Attributes:
      starts: four rows. The first is the standard start x. The paper gives none, so the others
        are x + c (1 + |x|) z for c = 0.1, 0.5 and 1, each with a fixed z in [-1, 1]ⁿ. Problems
        whose start shrinks as 1/n have 1/n in place of the 1.
      minimum: the least value, or None where it is not known.
    """

    name: str
    fun: Callable[[Any], jax.Array]
    starts: np.ndarray
    minimum: float | None


class _Entry(NamedTuple):
    formula: Callable[[jax.Array], jax.Array]
    sizes: range
    start: Callable[[np.ndarray], Any]  # of the indices 1 to n
    minima: dict[int, float] | None = None  # None: zero at every size
    shrinks: bool = False


def _repeat(*pattern: float) -> Callable[[np.ndarray], np.ndarray]:
    return lambda i: np.resize(pattern, len(i))


def _up_to(most: int, step: int = 1) -> range:
    return range(max(2, step), most + 1, step)


_POWELL_START = _repeat(3, -1, 0, 1)
_WATSON_MINIMA = {6: 2.28767e-3, 9: 1.39976e-6, 12: 4.72238e-10}
_PENALTY_MINIMA = {4: 2.24997e-5, 10: 7.08765e-5}

_CATALOGUE = {
    "watson": _Entry(f.watson, range(3, 32), _repeat(0), _WATSON_MINIMA),
    "extended-rosenbrock": _Entry(f.extended_rosenbrock, _up_to(10_000, 2), _repeat(-1.2, 1)),
    "extended-powell": _Entry(f.extended_powell, _up_to(100_000, 4), _POWELL_START),
    "penalty-1": _Entry(f.penalty_1, _up_to(1000), lambda i: i, _PENALTY_MINIMA),
    "variably-dimensioned": _Entry(
        f.variably_dimensioned, _up_to(10_000), lambda i: 1 - i / len(i)
    ),
    "trigonometric": _Entry(f.trigonometric, _up_to(10_000), lambda i: 1 / len(i), shrinks=True),
    "modified-trigonometric": _Entry(
        f.modified_trigonometric, _up_to(100_000), lambda i: 1 / len(i), shrinks=True
    ),
    "broyden-tridiagonal": _Entry(f.broyden_tridiagonal, _up_to(1000), _repeat(-1)),
    "discrete-boundary-value": _Entry(
        f.discrete_boundary_value, _up_to(1000), lambda i: i * (i - len(i) - 1) / (len(i) + 1) ** 2
    ),
    "oren-spedicato": _Entry(f.oren_spedicato, _up_to(10_000), _repeat(1)),
    "distinct-eigenvalues": _Entry(f.distinct_eigenvalues, _up_to(10_000), _repeat(1)),
    "tridiagonal": _Entry(f.tridiagonal, _up_to(10_000), _repeat(1)),
    "wolfe": _Entry(f.wolfe, _up_to(1000), _repeat(-1)),
    "diagonal-rosenbrock": _Entry(f.diagonal_rosenbrock, _up_to(1000, 2), _repeat(-1)),
    "generalised-shallow": _Entry(f.generalised_shallow, _up_to(1000, 2), _repeat(-2)),
    "powell-singular": _Entry(f.extended_powell, _up_to(10_000, 4), _POWELL_START),
    "helical-valley": _Entry(f.helical_valley, range(3, 1001), lambda i: np.where(i == 1, -1, 0)),
}

NAMES = tuple(_CATALOGUE)


def sizes(name: str) -> range:
    """The numbers of variables that a problem allows, up to the paper's limit."""
    if name not in _CATALOGUE:
        raise ValueError(f"Unknown problem {name!r}. Choose from {', '.join(NAMES)}.")
    return _CATALOGUE[name].sizes


def get(name: str, n: int) -> Problem:
    """The problem `name` with n variables."""
    allowed = sizes(name)
    if n not in allowed:
        raise ValueError(
            f"{name} takes n = {allowed[0]} to {allowed[-1]} in steps of {allowed.step}, not {n}."
        )
    entry, i = _CATALOGUE[name], np.arange(1.0, n + 1)
    x = np.broadcast_to(entry.start(i), n).astype(float)
    spread = np.abs(x) + (1 / n if entry.shrinks else 1)
    # Multiples of an irrational number, modulo 1, fill the interval evenly and need no seed.
    shifts = (
        c * spread * (2 * (i * root % 1) - 1) for c, root in zip((0.1, 0.5, 1), np.sqrt([2, 3, 5]))
    )
    starts = np.stack([x, *(x + shift for shift in shifts)])
    minimum = 0.0 if entry.minima is None else entry.minima.get(n)
    return Problem(name, lambda x: entry.formula(jnp.asarray(x)), starts, minimum)
