"""Multi-step rules: differentiate the polynomial through the latest points (Ford and Moghrabi)."""

import math
from dataclasses import dataclass
from itertools import accumulate
from typing import Any, Literal, get_args

from jax import Array

from qnjax._backend import xp
from qnjax._backend.control import select
from qnjax._space.vector import Vector
from qnjax.secant._window import Pair, Window, ordinary

# A pair is trusted only if the cosine of its angle exceeds this (Ford and Moghrabi 1994).
LEAST_COSINE = 1e-4

Spacing = Literal["unit", "accumulative", "fixed-point"]
Metric = Literal["I", "B"]
SPACINGS = get_args(Spacing)


@dataclass(frozen=True, kw_only=True)
class MultiStep:
    """B r = w, with r = x'(0) and w = g'(0) on the polynomials through the last m + 1 points.

    Moghrabi (2024), equations (7) to (11). Where the pair is not trusted, or the points are too
    few, the rule uses one step fewer, down to (s, y).

    Attributes:
      m: the number of steps, 2 or 3.
      spacing: the parameter τ of each point: "unit" steps, the "accumulative" length of the
        path (equation 10), or the "fixed-point" distance from the newest point.
      metric: lengths in the norm of "I", or of "B" through the secant equation, ‖s‖² = s·y.
      gamma: multiplies δ, the ratio of the newest gap in τ to the one before. 0 gives (s, y).
      extra_updates: update with (s, y) first, then with each longer pair (after Moghrabi 2017).
    """

    m: int = 2
    spacing: Spacing = "accumulative"
    metric: Metric = "I"
    gamma: float = 1.0
    extra_updates: bool = False

    def __post_init__(self) -> None:
        if self.m not in (2, 3) or not self.gamma >= 0:
            raise ValueError(f"{self} needs m of 2 or 3, and gamma >= 0.")
        check_spacing(self)

    @property
    def points(self) -> int:
        return self.m + 1

    def __call__(self, window: Window) -> Pair | list[Pair]:
        pairs = [ordinary(window)]
        if self.gamma == 0:
            return pairs[0]
        for m in range(2, self.m + 1):
            r, w = tangents(window, self._nodes(window, m))
            trusted = (window.steps >= m) & (r @ w > LEAST_COSINE * norm(r) * norm(w))
            pairs.append(select(trusted, (r, w), pairs[-1]))
        return pairs if self.extra_updates else pairs[-1]

    def _nodes(self, window: Window, m: int) -> list[Any]:
        """τ of the m points before the newest, which has τ = 0; nearest first."""
        away = distances(window, m, self.spacing, self.metric)
        return [1 - self.gamma - distance / away[0] for distance in away]


def check_spacing(rule: Any) -> None:
    if rule.spacing not in SPACINGS or rule.metric not in ("I", "B"):
        raise ValueError(f"{rule} needs a spacing in {SPACINGS}, and metric 'I' or 'B'.")


def distances(window: Window, m: int, spacing: Spacing, metric: Metric) -> list[Any]:
    """In τ, from the newest point to each of the m before it; nearest first."""

    def length(s: Vector, y: Vector) -> Array:
        return xp.sqrt(s @ (s if metric == "I" else y))

    if spacing == "unit":
        return [age + 1.0 for age in range(m)]
    if spacing == "accumulative":
        return list(accumulate(length(*window.step(age)) for age in range(m)))
    x, g = window.x, window.g
    return [length(x[-1] - x[-2 - age], g[-1] - g[-2 - age]) for age in range(m)]


def tangents(window: Window, nodes: list[Any]) -> Pair:
    """(r, w) of equations (7) and (8), scaled so that the newest step has weight one.

    For two steps this is r = s - ϑ s₋ and w = y - ϑ y₋, with ϑ = δ²/(1 + 2δ).
    """
    # The slope at zero of each older point's Lagrange polynomial.
    slopes = [
        math.prod(b / (b - a) for j, b in enumerate(nodes) if j != i) / a
        for i, a in enumerate(nodes)
    ]
    r, w = ordinary(window)
    for age in range(1, len(nodes)):
        weight = sum(slopes[age:]) / sum(slopes)
        s, y = window.step(age)
        r, w = r + s * weight, w + y * weight
    return r, w


def norm(v: Vector) -> Array:
    return xp.sqrt(v @ v)
