"""What stays fixed while the iteration runs."""

from collections.abc import Callable
from typing import Any, NamedTuple

from jax import Array

from qnjax._iteration.method import Plan
from qnjax._space.layout import Layout
from qnjax._space.vector import Vector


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

    def gradient_norm(self, x: Vector, g: Vector) -> Array:
        return self.layout.norm(self.region.gradient(x, g))


Evaluate = Callable[[Vector], Any]
