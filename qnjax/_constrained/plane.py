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
from qnjax._constrained.tableau import Places, eliminate
from qnjax._constrained.task import Sample, Task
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
    places: Places
    slopes: Array  # of each row, in the entry of z that stands for it
    limits: Array

    def x(self, z: Vector) -> Vector:
        return Vector((z.blocks[0] + xp.matvec(self.shear, z.blocks[0] - self.origin),))

    def range(self, z: Vector, own: Range) -> Range:
        """A row that has a place must equal its linearisation."""
        linear = self.limits + self.slopes * self.places.to_rows(z.blocks[0] - self.origin)
        return Range(*(xp.where(self.places.placed, linear, side) for side in own))

    def gradient(self, g: Vector, multipliers: Array) -> Vector:
        """In z, of a Lagrangian with those limits whose gradient in x is `g`."""
        (g_x,), of_limits = g.blocks, self.places.to_columns(self.slopes * multipliers)
        return Vector((g_x + xp.combine(g_x, self.shear) - of_limits,))

    def multipliers(self, g: Vector) -> Array:
        """Of the rows that have a place, from the gradient `g` in z."""
        return xp.where(self.places.placed, -self.places.to_rows(g.blocks[0]) / self.slopes, 0)

    def corrections(self, sample: Sample, multipliers: Array) -> Array:
        """To the `multipliers`, so that the Lagrangian has no slope across the plane."""
        g = sample.point.g + sample.vjp(multipliers)
        return self.multipliers(self.gradient(g, xp.zeros_like(multipliers)))

    def reduced(self, root: Array, held: Array) -> Array:
        """The inverse Hessian in the entries of z that are not `held`, from the `root` in x."""
        identity = xp.eye(len(root), dtype=root.dtype)
        half = xp.solve_triangular(root, identity + self.shear, lower=True)
        B = xp.matmat(half.T, half)
        B = xp.where(held[None] | held[:, None], xp.diag(xp.diagonal(B)), B)
        return xp.cho_solve((xp.cholesky(B), True), identity)

    def box(self, own: Box, limits: Range) -> Box:
        """The bounds on z."""
        ends = [self.places.to_columns((side - self.limits) / self.slopes) for side in limits]

        def side(end: Array, bound: Vector) -> Vector:
            return Vector((xp.where(self.places.basic, self.origin + end, bound.blocks[0]),))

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
    places, moves = found.places, (found.entries * found.pivots[None])[found.places.rows]
    return Plane(
        origin=x,
        shear=xp.where(places.basic[:, None], moves - xp.eye(len(x), dtype=x.dtype), 0),
        places=places,
        slopes=places.to_rows(found.pivots),
        limits=xp.where(precedence > 0, limits, 0),
    )
