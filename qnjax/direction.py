"""Rules that change the model's direction before the line search.

A rule is a function `rule(d, window)` from d = -H g to another direction. Beside the iterates, its
window has the secant rule's `pair` (u, v), and the product `H`. If the result is no direction of
descent, the solver keeps d.

Both rules here are conjugate gradients, with H as the preconditioner: they give d + β u, where

    β = (v·Hg - t u·g) / u·v

With H = I and the pair (s, y) they are the published methods. With exact searches u·g = 0, and
both are then the method of Hestenes and Stiefel.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

from qnjax._space.vector import Vector
from qnjax._types import Scalar
from qnjax.secant._window import Window

__all__ = ["DaiLiao", "HagerZhang"]

Rule = Callable[[Vector, Window], Vector]


@dataclass(frozen=True, kw_only=True)
class DaiLiao:
    """A constant t (Dai and Liao 2001, whose value the default is).

    If H v = u, as after a quasi-Newton update, t = 1 leaves the direction as it is.
    """

    t: float = 0.1

    def __post_init__(self) -> None:
        if not 0 <= self.t < math.inf:
            raise ValueError(f"{self} needs a finite t >= 0.")

    def __call__(self, d: Vector, window: Window) -> Vector:
        return _conjugate(d, window, self.t)


@dataclass(frozen=True, kw_only=True)
class HagerZhang:
    """t = θ v·Hv/u·v (Hager and Zhang 2005, with θ = 2; preconditioned in their survey of 2006).

    Whatever the search, the slope is then at least 1 - 1/(4θ) of that along -H g. If H v = u,
    θ = 1 leaves the direction as it is.
    """

    theta: float = 2.0

    def __post_init__(self) -> None:
        if not 0.25 < self.theta < math.inf:
            raise ValueError(f"{self} needs a finite theta > 1/4.")

    def __call__(self, d: Vector, window: Window) -> Vector:
        u, v = window.pair
        return _conjugate(d, window, self.theta * (v @ window.H(v)) / (u @ v))


def _conjugate(d: Vector, window: Window, t: Scalar) -> Vector:
    u, v = window.pair
    return d - u * ((v @ d + t * (u @ window.g[-1])) / (u @ v))
