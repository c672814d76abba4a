"""Tolerances and budgets."""

import numbers
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from qnjax._driver.status import Status, first_of
from qnjax._space.layout import Layout, is_array

# SciPy's L-BFGS-B allows 15,000 iterations and its BFGS 200 n. Small ill-conditioned fits need
# a few thousand, and under vmap one hopeless member holds up its batch for all of them.
MOST_ITERATIONS = 15_000
LEAST_ITERATIONS = 5_000
ITERATIONS_PER_VARIABLE = 200

NEVER = 2**30  # a budget that cannot overflow int32 when added to a count


class Limits(NamedTuple):
    """Tolerances, None where the user gave none, and budgets."""

    gtol: Any = None
    ftol: Any = None
    xtol: Any = None
    maxiter: Any = None
    maxfev: Any = None


def within_budgets(limits: Limits, status: Array, nit: Array, nfev: Array) -> Array:
    """The `status`; or if that is RUNNING and a budget is spent, the budget's."""
    running = status == Status.RUNNING.value
    return first_of(
        (running & (nfev >= limits.maxfev), Status.MAX_EVALUATIONS),
        (running & (nit >= limits.maxiter), Status.MAX_ITERATIONS),
        default=status,
    )


def read_limits(layout: Layout, limits: Limits) -> Limits:
    """Checked limits as arrays, so that other values do not compile again."""
    if limits.maxiter is None:
        usual = np.clip(ITERATIONS_PER_VARIABLE * layout.size, LEAST_ITERATIONS, MOST_ITERATIONS)
        limits = limits._replace(maxiter=usual if limits.maxfev is None else limits.maxfev)
    return Limits(
        gtol=_number("gtol", limits.gtol, 0, layout.dtype),
        ftol=_number("ftol", limits.ftol, 0, layout.dtype),
        xtol=_number("xtol", limits.xtol, 0, layout.dtype),
        maxfev=_number("maxfev", NEVER if limits.maxfev is None else limits.maxfev, 1, np.int32),
        maxiter=_number("maxiter", limits.maxiter, 0, np.int32),
    )


def _number(name: str, value: Any, least: int, dtype: DTypeLike) -> Any:
    if value is None:
        return None
    if not (isinstance(value, numbers.Real) or (is_array(value) and np.ndim(value) == 0)):
        raise TypeError(f"{name} must be a number or None, but it is {value!r}.")
    if isinstance(value, jax.core.Tracer):
        return value.astype(dtype)
    if not float(value) >= least:
        raise ValueError(f"{name} must be at least {least}, but it is {value}.")
    return np.asarray(min(float(value), NEVER) if dtype is np.int32 else value, dtype)
