"""Coordinates z along the active constraints, as in a reduced-gradient method.

Each active row takes the place of one *basic* variable, which then moves so as to keep the row's
linearisation where that entry of z says. The row's limits so become bounds on z, and the verdict
deals with them as with any others: it spends no probe on a row that a multiplier holds, and looks
on the feasible side of one that none does (Murtagh and Saunders 1982).
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from qnjax._constrained import estimate
from qnjax._constrained.constraint import Range
from qnjax._constrained.estimate import Estimate
from qnjax._constrained.task import Task
from qnjax._region.box import Box
from qnjax._space.batch import while_loop
from qnjax._space.vector import Vector, matvec, select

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
        return jnp.any(self.slopes != 0, axis=1)

    def x(self, z: Vector) -> Vector:
        return Vector((z.blocks[0] + matvec(self.shear, z.blocks[0] - self.origin),))

    def range(self, z: Vector, own: Range) -> Range:
        """A row that has a place must equal its linearisation."""
        linear = self.limits + matvec(self.slopes, z.blocks[0] - self.origin)
        return Range(*(jnp.where(self.placed, linear, side) for side in own))

    def gradient(self, g: Vector, multipliers: Array) -> Vector:
        """In z, of a Lagrangian with those limits whose gradient in x is `g`."""
        (g_x,) = g.blocks
        return Vector((g_x + matvec(self.shear.T, g_x) - matvec(self.slopes.T, multipliers),))

    def multipliers(self, g: Vector) -> Array:
        """Of the rows that have a place, from the gradient `g` in z."""
        return -jnp.sum(jnp.where(self.slopes != 0, g.blocks[0][None] / self.slopes, 0), axis=1)

    def box(self, own: Box, limits: Range) -> Box:
        """The bounds on z."""
        ends = [self.origin[None] + (side - self.limits)[:, None] / self.slopes for side in limits]
        basic = jnp.any(self.slopes != 0, axis=0)

        def side(end: Array, bound: Vector) -> Vector:
            entry = jnp.sum(jnp.where(self.slopes != 0, end, 0), axis=0)
            return Vector((jnp.where(basic, entry, bound.blocks[0]),))

        return Box(side(jnp.minimum(*ends), own.lower), side(jnp.maximum(*ends), own.upper))


def tangent_plane(task: Task, at: Estimate, scales: Vector, held: Array, wanted: Array) -> Plane:
    """By Gauss–Jordan elimination. Variables that are `held` by a bound are never basic.

    Rows with a multiplier come first. One that depends on those before gets no place, and unless
    `wanted` none does: then z is x.
    """
    (x,), (scale,), c, J = at.x.blocks, scales.blocks, at.sample.c, at.sample.jacobian
    assert J is not None
    (low,), (high,) = (side.blocks for side in task.sides(at.x))
    room = jnp.clip(jnp.minimum(x - low, high - x), CRAMPED * scale, scale)
    room = jnp.where(held | (low == high), 0, room)
    lower, upper = task.range
    limits = jnp.where(c - lower < upper - c, lower, upper)
    active = jnp.abs(c - limits) <= estimate.acceptable(task) * at.magnitudes
    precedence = jnp.where(at.multipliers != 0, 2, 1) + jnp.where(lower == upper, 1, 0)
    pivot_tolerance = CRAMPED * task.setup.accuracy.eps**0.5

    def exchange(carry: tuple[Plane, Array]) -> tuple[Plane, Array]:
        plane, left = carry
        i = jnp.argmax(jnp.where(left, precedence, 0))
        row = J[i] + matvec(plane.shear.T, J[i])
        merits = jnp.where(jnp.any(plane.slopes != 0, axis=0), 0, jnp.abs(row) * room)
        j = jnp.argmax(merits)
        column = plane.shear[:, j].at[j].add(1)
        new = plane._replace(
            shear=plane.shear - jnp.outer(column, (row / row[j]).at[j].set(0)),
            slopes=plane.slopes.at[i, j].set(row[j]),
        )
        independent = merits[j] > pivot_tolerance * jnp.max(jnp.abs(J[i]) * scale)
        return select(independent, new, plane), left.at[i].set(False)

    start = Plane(
        origin=x,
        shear=jnp.zeros((len(x), len(x)), x.dtype),
        slopes=jnp.zeros_like(J),
        limits=jnp.where(active, limits, 0),
    )
    return while_loop(lambda carry: carry[1].any(), exchange, (start, active & wanted))[0]
