"""What stays fixed while the iteration runs."""

from collections.abc import Callable
from typing import NamedTuple

from jax import Array

from qnjax._driver.limits import Limits
from qnjax._function.objective import Point
from qnjax._iteration.method import Plan
from qnjax._region.parse import Region
from qnjax._space.layout import Layout
from qnjax._space.vector import Vector


class Problem(NamedTuple):
    plan: Plan
    layout: Layout
    eps: float  # the rounding unit of the objective
    region: Region
    limits: Limits

    def gradient_norm(self, x: Vector, g: Vector) -> Array:
        return self.layout.norm(self.region.gradient(x, g))


Evaluate = Callable[[Vector], Point]
