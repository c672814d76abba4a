"""What the links in front of qnjax in an `optax.chain` have done to the gradient.

They hand on h = g + c in place of g, and the run must end where h is zero, as with `optax.lbfgs`.
Clipping only shortens g, so it is enough to shorten the first trial. But weight decay, like any
penalty, moves that zero. Then the search is on f plus a quadratic whose gradient is c here, and
whose curvature is what the change in c over the last step has shown.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from qnjax._backend.control import select
from qnjax._function.objective import Point
from qnjax._space.vector import Vector, each, largest, where


class Penalty(NamedTuple):
    centre: Vector
    slope: Vector
    curvature: Vector  # its diagonal
    offset: Array

    def added_to(self, point: Point) -> Point:
        s = point.x - self.centre
        change = self.curvature * s
        f = point.f + (self.offset + s @ (self.slope + change * 0.5))
        return point._replace(f=f, g=point.g + self.slope + change)


def shift_of(g: Vector, h: Vector, eps: float) -> Vector:
    """c, without what is only rounding."""
    return where(each(jnp.greater, abs(h - g), abs(g) * (4 * eps)), h - g, 0)


def added(g: Vector, h: Vector, eps: float) -> Vector:
    """c, or zero if h may be g after clipping: no entry has grown or turned."""
    grown = each(lambda g, h: ((abs(h) > abs(g)) | (g * h < 0)).astype(g.dtype), g, h)
    return shift_of(g, h, eps) * largest(grown)


def penalty(
    point: Point, shift: Vector, s: Vector, before: Vector, offset: Array, eps: float
) -> Penalty:
    """The penalty at `point`, where c is `shift`. It was `before`, a step s ago."""
    change = shift - before
    rounding = (abs(point.g) + abs(shift) + abs(before)) * (8 * eps)
    change = where(each(jnp.greater, abs(change), rounding), change, 0)
    convex = largest(each(jnp.minimum, change * s, 0)) == 0
    turned = (
        largest(
            each(lambda g, h: ((g * h <= 0) & (g != h)).astype(g.dtype), point.g, point.g + shift)
        )
        > 0
    )
    penalised = (largest(shift) > 0) & (convex | turned)
    # A penalty on each variable shows its own curvature. Of any other, take the mean.
    curvature = select(convex, change / s, each(jnp.ones_like, s) * ((change @ s) / (s @ s)))
    curvature = each(lambda c: jnp.where(penalised & (c > 0) & (c < jnp.inf), c, 0), curvature)
    offset = jnp.where(penalised & jnp.isfinite(offset), offset, 0)
    return Penalty(point.x, shift * penalised.astype(s.dtype), curvature, offset)
