"""Coordinates z along the active constraints, as in a reduced-gradient method.

Each active row takes the place of one *basic* variable, which then moves so as to keep the row's
linearisation where that entry of z says. The row's limits so become bounds on z, and the verdict
deals with them as with any others: it spends no probe on a row that a multiplier holds, and looks
on the feasible side of one that none does (Murtagh and Saunders 1982).
"""

from typing import NamedTuple

from jax import Array

from qnjax._backend import xp
from qnjax._backend.control import select, while_loop
from qnjax._constrained import estimate
from qnjax._constrained.constraint import Range
from qnjax._constrained.estimate import Estimate
from qnjax._constrained.task import Task
from qnjax._region.box import Box
from qnjax._space.vector import Vector

# A variable on a bound can be basic only one way. So any other is preferred by this factor.
CRAMPED = 1e-3


class Plane(NamedTuple):
    """x = z + shear (z - origin), and a row that has a place is limit + slopes (z - origin)."""

    origin: Array
    shear: Array
    slopes: Array  # one entry in each row that has a place, and otherwise none
    limits: Array

    @property
    def placed(self) -> Array:
        return xp.any(self.slopes != 0, axis=1)

    def x(self, z: Vector) -> Vector:
        return Vector((z.blocks[0] + xp.matvec(self.shear, z.blocks[0] - self.origin),))

    def range(self, z: Vector, own: Range) -> Range:
        """A row that has a place must equal its linearisation."""
        linear = self.limits + xp.matvec(self.slopes, z.blocks[0] - self.origin)
        return Range(*(xp.where(self.placed, linear, side) for side in own))

    def gradient(self, g: Vector, multipliers: Array) -> Vector:
        """In z, of a Lagrangian with those limits whose gradient in x is `g`."""
        (g_x,) = g.blocks
        return Vector((g_x + xp.matvec(self.shear.T, g_x) - xp.matvec(self.slopes.T, multipliers),))

    def multipliers(self, g: Vector) -> Array:
        """Of the rows that have a place, from the gradient `g` in z."""
        return -xp.sum(xp.where(self.slopes != 0, g.blocks[0][None] / self.slopes, 0), axis=1)

    def box(self, own: Box, limits: Range) -> Box:
        """The bounds on z."""
        ends = [self.origin[None] + (side - self.limits)[:, None] / self.slopes for side in limits]
        basic = xp.any(self.slopes != 0, axis=0)

        def side(end: Array, bound: Vector) -> Vector:
            entry = xp.sum(xp.where(self.slopes != 0, end, 0), axis=0)
            return Vector((xp.where(basic, entry, bound.blocks[0]),))

        return Box(side(xp.minimum(*ends), own.lower), side(xp.maximum(*ends), own.upper))


def tangent_plane(task: Task, at: Estimate, scales: Vector, held: Array, wanted: Array) -> Plane:
    """By Gauss–Jordan elimination. Variables that are `held` by a bound are never basic.

    Rows with a multiplier come first. One that depends on those before gets no place, and unless
    `wanted` none does: then z is x.
    """
    (x,), (scale,), c, J = at.x.blocks, scales.blocks, at.sample.c, at.sample.jacobian
    assert J is not None
    (low,), (high,) = (side.blocks for side in task.sides(at.x))
    clearance = xp.clip(xp.minimum(x - low, high - x), CRAMPED * scale, scale)
    clearance = xp.where(held | (low == high), 0, clearance)
    lower, upper = task.range
    limits = xp.where(c - lower < upper - c, lower, upper)
    active = xp.abs(c - limits) <= estimate.acceptable(task) * at.magnitudes
    precedence = xp.where(at.multipliers != 0, 2, 1) + xp.where(lower == upper, 1, 0)
    pivot_tolerance = CRAMPED * task.accuracy.eps**0.5

    def exchange(carry: tuple[Plane, Array]) -> tuple[Plane, Array]:
        plane, left = carry
        i = xp.argmax(xp.where(left, precedence, 0))
        row = J[i] + xp.matvec(plane.shear.T, J[i])
        merits = xp.where(xp.any(plane.slopes != 0, axis=0), 0, xp.abs(row) * clearance)
        j = xp.argmax(merits)
        column = xp.set_at(plane.shear[:, j], j, plane.shear[j, j] + 1)
        new = plane._replace(
            shear=plane.shear - xp.outer(column, xp.set_at(row / row[j], j, 0)),
            slopes=xp.set_at(plane.slopes, (i, j), row[j]),
        )
        independent = merits[j] > pivot_tolerance * xp.max(xp.abs(J[i]) * scale)
        return select(independent, new, plane), xp.set_at(left, i, False)

    start = Plane(
        origin=x,
        shear=xp.zeros((len(x), len(x)), x.dtype),
        slopes=xp.zeros_like(J),
        limits=xp.where(active, limits, 0),
    )
    return while_loop(lambda carry: carry[1].any(), exchange, (start, active & wanted))[0]
