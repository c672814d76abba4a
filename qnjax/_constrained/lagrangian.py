"""The subproblem that the bounded descent and the verdict are given: an augmented Lagrangian,

    Φ(x) = f + Σ λ gap + ρ gap²/2,    gap = c - clip(c + λ/ρ, lower, upper)

(Rockafellar 1973; Nocedal and Wright 2006, section 17.4). At a feasible point Φ ≤ f. So where the
gaps are zero, a local minimiser of Φ is one of the constrained problem.
"""

from typing import Any, NamedTuple

from jax import Array

from qnjax._backend import xp
from qnjax._constrained.constraint import Range
from qnjax._constrained.estimate import Estimate
from qnjax._constrained.plane import Plane
from qnjax._constrained.task import Evaluator, Pullback, Sample
from qnjax._function.compiling import for_many_sites
from qnjax._function.objective import Point
from qnjax._function.program import Program
from qnjax._region.box import Box
from qnjax._region.parse import Region
from qnjax._space.vector import Vector, each, where


class Subproblem(NamedTuple):
    multipliers: Array  # λ
    scales: Array  # of the rows. ρ is the stiffness over their squares
    stiffness: Array  # of each row
    offset: Array  # added to Φ, so that its rounding is that of the terms which cancel in it
    restoring: Array  # whether f is left out, to find any feasible point
    plane: Plane | None  # in whose coordinates it is posed, where SQP runs

    @property
    def is_on_plane(self) -> Array:
        return xp.bool_(False) if self.plane is None else self.plane.places.placed.any()

    @property
    def roots(self) -> Array:
        """√ρ."""
        return xp.sqrt(self.stiffness) / self.scales

    def penalty(self, c: Array, limits: Range) -> tuple[Array, Array]:
        """Φ - f, and its derivative in c, which is the next estimate of the multipliers."""
        # In units of the scales, whose squares may overflow.
        scaled, equal = self.multipliers * self.scales, limits.lower == limits.upper
        above, below = (c - limits.upper) / self.scales, (c - limits.lower) / self.scales
        upper, lower = (scaled + self.stiffness * gap for gap in (above, below))
        gap = xp.where(equal, above, xp.clip(-scaled / self.stiffness, above, below))
        value = xp.sum(gap * (scaled + self.stiffness * gap / 2))
        return value, (xp.maximum(upper, 0) + xp.minimum(lower, 0)) / self.scales


class Posed(NamedTuple):
    """The `data` of the descent."""

    data: Any
    region: Region
    range: Range
    subproblem: Subproblem


class Known(NamedTuple):
    """The `aux` of the descent."""

    sample: Sample
    multipliers: Array
    gradient: Vector  # of the Lagrangian in x


class Augmented(NamedTuple):
    """Φ as an objective of the descent."""

    functions: Evaluator
    program: Program | None

    @for_many_sites
    def evaluate(self, posed: Posed, z: Vector) -> Point:
        plane = posed.subproblem.plane
        x = z if plane is None else posed.region.project(plane.x(z))
        return point_of(posed, z, *self.functions.linearised(posed.data, x))


def point_of(posed: Posed, z: Vector, sample: Sample, vjp: Pullback) -> Point:
    """Φ at `z`, from the `sample` there, and the product with its Jᵀ."""
    subproblem, plane, own = posed.subproblem, posed.subproblem.plane, sample.point
    limits = posed.range if plane is None else plane.range(z, posed.range)
    penalty, multipliers = subproblem.penalty(sample.c, limits)
    # A product keeps a NaN, so that restoring stays where f is defined.
    weight = (~subproblem.restoring).astype(z.dtype)
    g = gradient = own.g * weight + vjp(multipliers)
    if plane is not None:
        g = plane.gradient(where(each(xp.equal, own.x, plane.x(z)), g, 0), multipliers)
    known = Known(sample=sample, multipliers=multipliers, gradient=gradient)
    return Point(x=z, f=own.f * weight + penalty + subproblem.offset, g=g, fun=own.fun, aux=known)


def estimate_at(
    subproblem: Subproblem, region: Region, point: Point, magnitudes: Array
) -> Estimate:
    """From a point of the descent, whose bounds are the `region`."""
    (sample, multipliers, gradient), plane = point.aux, subproblem.plane
    if plane is not None and isinstance(region, Box):
        held = plane.multipliers(where(region.held(point.x, point.g), point.g, 0))
        multipliers = xp.where(plane.places.placed, held, multipliers)
        gradient = sample.point.g + sample.vjp(multipliers)
    return Estimate(
        sample=sample, multipliers=multipliers, gradient=gradient, magnitudes=magnitudes
    )
