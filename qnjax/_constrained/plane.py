"""Coordinates z along the active constraints, as in a reduced-gradient method.

Each active row takes the place of one *basic* variable, which then moves so as to keep the row's
linearisation where that entry of z says. The row's limits so become bounds on z, and the verdict
deals with them as with any others: it spends no probe on a row that a multiplier holds, and looks
on the feasible side of one that none does (Murtagh and Saunders 1982).
"""

from typing import NamedTuple

from jax import Array

from qnjax._backend import xp
from qnjax._constrained import estimate
from qnjax._constrained.constraint import Range
from qnjax._constrained.estimate import Estimate
from qnjax._constrained.tableau import eliminate
from qnjax._constrained.task import Task
from qnjax._region.box import Box
from qnjax._space.vector import Vector

# A variable on a bound can be basic only one way. So any other is preferred by this factor.
CRAMPED = 1e-3
# Probes are lengthened to a few times √eps.
NEAR = 10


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

    def reduced(self, H: Array, held: Array) -> Array:
        """The inverse Hessian in the entries of z that are not `held`, from that in x."""
        identity = xp.eye(len(H), dtype=H.dtype)
        root = xp.solve_triangular(xp.cholesky(H), identity + self.shear, lower=True)
        B = xp.matmat(root.T, root)
        B = xp.where(held[None] | held[:, None], xp.diag(xp.diagonal(B)), B)
        return xp.cho_solve((xp.cholesky(B), True), identity)

    def box(self, own: Box, limits: Range) -> Box:
        """The bounds on z."""
        ends = [self.origin[None] + (side - self.limits)[:, None] / self.slopes for side in limits]
        basic = xp.any(self.slopes != 0, axis=0)

        def side(end: Array, bound: Vector) -> Vector:
            entry = xp.sum(xp.where(self.slopes != 0, end, 0), axis=0)
            return Vector((xp.where(basic, entry, bound.blocks[0]),))

        return Box(side(xp.minimum(*ends), own.lower), side(xp.maximum(*ends), own.upper))


def tangent_plane(task: Task, at: Estimate, scales: Vector, held: Array, wanted: Array) -> Plane:
    """Variables that are `held` by a bound are never basic. Unless `wanted`, z is x."""
    (x,), (scale,), J = at.x.blocks, scales.blocks, at.sample.jacobian
    assert J is not None
    (low,), (high,) = (side.blocks for side in task.sides(at.x))
    clearance = xp.clip(xp.minimum(x - low, high - x), CRAMPED * scale, scale)
    clearance = xp.where(held | (low == high), 0, clearance)
    limits, precedence = estimate.active_limits(task, at)
    # A row that the verdict's probes would cross becomes a bound too, a little way off.
    reach = NEAR * task.accuracy.eps**0.5 * at.magnitudes
    is_near = (precedence == 0) & (xp.abs(at.sample.c - limits) < reach)
    limits, precedence = (
        xp.where(is_near, at.sample.c, limits),
        xp.where(is_near, 1, 2 * precedence),
    )

    def merits(i: Array, sizes: Array) -> Array:
        least = CRAMPED * task.accuracy.eps**0.5 * xp.max(xp.abs(J[i]) * scale)
        return xp.where(sizes * clearance > least, sizes * clearance, 0)

    found = eliminate(J, scale, xp.where(wanted, precedence, 0), merits, task.accuracy.eps)
    moves = (found.entries * found.pivots[None])[xp.argmax(found.places, axis=0)]
    return Plane(
        origin=x,
        shear=xp.where(found.basic[:, None], moves - xp.eye(len(x), dtype=x.dtype), 0),
        slopes=xp.where(found.places, found.pivots[None], 0),
        limits=xp.where(precedence > 0, limits, 0),
    )
