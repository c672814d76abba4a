"""What stays fixed while the iteration runs."""

from collections.abc import Callable
from typing import Any, NamedTuple

from jax import Array

from qnjax._iteration.method import Plan
from qnjax._space.layout import Layout
from qnjax._space.vector import Vector


class Everywhere(NamedTuple):
    """The region of a problem without bounds. `Box` is the other region, with the same methods."""

    def is_empty(self) -> Any:
        return False

    def project(self, x: Vector) -> Vector:
        """The nearest point of the region."""
        return x

    def gradient(self, x: Vector, g: Vector) -> Vector:
        """The gradient as far as it tells of a possible descent: zero at a solution."""
        return g

    def restrict(self, x: Vector, d: Vector) -> Vector:
        """The part of `d` that can be followed from `x`."""
        return d

    def direction(self, model: Any, x: Vector, g: Vector) -> Vector:
        """The quasi-Newton direction."""
        return -model.apply(g)

    def on_face(self, x: Vector, u: Vector, v: Vector) -> Vector:
        """The part of `v` that concerns the variables in play."""
        return v


class Limits(NamedTuple):
    """Tolerances, None where the user gave none, and budgets."""

    gtol: Any = None
    ftol: Any = None
    xtol: Any = None
    maxiter: Any = None
    maxfev: Any = None


class Problem(NamedTuple):
    plan: Plan
    layout: Layout
    eps: float  # the rounding unit of the objective
    region: Any
    limits: Limits
    own_jac: bool = False

    def gradient_norm(self, x: Vector, g: Vector) -> Array:
        return self.layout.norm(self.region.gradient(x, g))


Evaluate = Callable[[Vector], Any]
