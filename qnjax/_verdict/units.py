"""Variables whose start has misled the run about their units, as a start at zero does.

If the gradient changes by y over a step s, then G_ii ≥ y_i²/s·y (Cauchy and Schwarz). So each probe
bounds the curvature of every variable from below, in that variable's own units.
"""

from jax import Array

from qnjax._backend import xp
from qnjax._backend.control import select
from qnjax._function.objective import Point
from qnjax._iteration.stopping import NEAR_ZERO, least_size
from qnjax._space.vector import Vector, each, joined, largest, parted, where
from qnjax._verdict.candidate import Candidate
from qnjax._verdict.curvature import Curvature
from qnjax._verdict.frozen import SHRUNK
from qnjax._verdict.hessian import first_true
from qnjax._verdict.noise import Noise
from qnjax._verdict.plateau import find_fall
from qnjax._verdict.probes import Probes, change_between, probe
from qnjax._verdict.trials import OUT_OF_REACH, REAL, negligible_change

# A slope is even if it changes by less than this share over a vicinity. A logarithm's does by 0.1.
EVEN = 0.01
# A variable acts by its reciprocal if f goes as x⁻ᵖ with p between these. A hilltop has far more.
POWERS = 0.5, 4.5


def shrunk_scales(at: Candidate, sensitivity: Vector) -> Vector:
    """The scales, but for a variable that changes all of f while it still counts as zero.

    f counts as one at least: at a saddle it may be zero, and the second descent needs room.
    """
    unit = each(xp.maximum, _units(xp.maximum(at.height, 1), sensitivity), abs(at.point.x))
    unit = each(xp.maximum, unit, least_size(unit.dtype) / NEAR_ZERO)  # no floor can go lower
    return where(each(xp.greater, at.scales * NEAR_ZERO, unit * 2), unit, at.scales)


def grown_scales(at: Candidate, scales: Vector, sensitivity: Vector, end: Point) -> Vector:
    """The `scales`, but for a variable that has gone far to a lower `end`, and kept its slope."""
    x, _, g = at.point[:3]
    is_far = each(xp.greater, abs(end.x - x), at.vicinity)
    has_kept = each(xp.logical_and, is_far, each(xp.less, abs(end.g - g), abs(g) / 2))
    unit = each(xp.minimum, _units(at.height, sensitivity), each(xp.divide, at.height, abs(g)))
    return each(xp.maximum, scales, where(has_kept, unit, 0))


def try_far_step(
    at: Candidate, probes: Probes, noise: Noise, g: Vector, curvature: Curvature, wanted: Array
) -> tuple[Array, Probes]:
    """Move the variables that have hardly any effect nearby, as far as it takes for f to notice.

    If f rises instead, the step is too long, or x is on a plateau. Says whether f has fallen.
    """
    least_fall = REAL * xp.maximum(negligible_change(at, noise), at.zero)
    step, saturated = _far_step(at, g, curvature, OUT_OF_REACH * least_fall)
    spans = xp.where(largest(saturated) > 0, 1 / SHRUNK, largest(step / at.vicinity))

    def trial(share: Array, probes: Probes) -> tuple[Array, Array, Probes]:
        probes = probe(at, probes, step * share + saturated * (SHRUNK / share - 1))
        change = change_between(at, at.point, probes.last)
        rise = xp.where(change.is_finite, change.seen, xp.inf)
        return rise < -least_fall, rise <= least_fall, probes

    return find_fall(trial, spans, probes, wanted)


def _far_step(at: Candidate, g: Vector, curvature: Curvature, fall: Array) -> tuple[Vector, Vector]:
    """One that promises the `fall`. If there is none, x in the saturated variables, to shrink."""
    sensitivity = curvature.checks.sensitivity
    is_faint = each(xp.greater, _units(at.height, sensitivity) * NEAR_ZERO, at.scales)
    step = where(is_faint, _by_slope(g, sensitivity, fall), 0)
    if curvature.spectrum is not None:
        hessian = curvature.spectrum.hessian.matrix
        step = where(is_faint, _or_by_concavity(at, step, hessian, fall), 0)
        step = _or_by_reciprocal(at, step, hessian, OUT_OF_REACH * fall)
        even = _of_even(at, g, hessian)
        step = select(largest(even) > 0, even, step)
    return step, select(largest(step) > 0, g * 0, where(at.saturated, at.point.x, 0))


def _by_slope(g: Vector, sensitivity: Vector, fall: Array) -> Vector:
    """Each variable moves so far that its slope promises the `fall`, unless it may curve sooner."""
    slopes = each(xp.greater, abs(g), sensitivity * xp.sqrt(fall))
    return where(slopes, each(xp.divide, -fall, g), 0)


def _or_by_concavity(at: Candidate, step: Vector, hessian: Array, fall: Array) -> Vector:
    """One that has no such `step`, but is on a hilltop, moves until its curvature promises it."""
    d2f, (x, _, g) = xp.diagonal(hessian), at.point[:3]
    lengths = xp.where(d2f < 0, xp.sqrt(fall) / xp.sqrt(-d2f), 0)
    downhill = parted(xp.where(joined(g) > 0, -lengths, lengths), g.blocks)
    return where(each(xp.equal, step, 0), at.region.reflect(x, downhill), step)


def _or_by_reciprocal(at: Candidate, step: Vector, hessian: Array, fall: Array) -> Vector:
    """A time constant that has run off acts as -1/x does, and a width as -1/x².

    Its slope would send it through zero. It shrinks instead, until that promises the `fall`.
    """
    x, g = (joined(v) for v in (at.point.x, at.point.g))
    power = -1 - x * xp.diagonal(hessian) / g
    is_off = (x * g > 0) & (x * g < fall) & (power > POWERS[0]) & (power < POWERS[1])
    return parted(xp.where(is_off, x * (x * g / fall - 1), joined(step)), step.blocks)


def _of_even(at: Candidate, g: Vector, hessian: Array) -> Vector:
    """The variable whose slope is most even moves so far that this promises all of f.

    Such is an amplitude that starts at one when the data are in billions. The others must stay.
    """
    steps = joined(at.region.restrict(at.point.x, each(xp.divide, -at.height, g)))
    changes = xp.abs(xp.diagonal(hessian) * joined(at.vicinity) / joined(g))
    changes = xp.where(xp.isfinite(steps + changes) & (steps != 0), changes, EVEN)
    is_chosen = first_true(changes == xp.min(changes)) & (changes < EVEN)
    return parted(xp.where(is_chosen, steps, 0), g.blocks)


def _units(height: Array, sensitivity: Vector) -> Vector:
    """How far each variable moves, at most, before it has changed f by its `height`."""
    return each(xp.divide, xp.sqrt(height), sensitivity)
