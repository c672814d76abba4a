"""Variables whose start has misled the run about their units, as a start at zero does.

If the gradient changes by y over a step s, then G_ii ≥ y_i²/s·y (Cauchy and Schwarz). So each probe
bounds the curvature of every variable from below, in that variable's own units.
"""

from typing import NamedTuple

from jax import Array

from qnjax._backend import xp
from qnjax._backend.control import select
from qnjax._function.objective import Point
from qnjax._iteration.stopping import NEAR_ZERO, least_size
from qnjax._space.vector import Vector, each, joined, largest, parted, where
from qnjax._verdict.candidate import Candidate
from qnjax._verdict.curvature import Curvature
from qnjax._verdict.hessian import first_true
from qnjax._verdict.noise import Noise
from qnjax._verdict.probes import Probes, change_between, probe, probe_while
from qnjax._verdict.trials import OUT_OF_REACH, REAL, negligible_change

# The edge of a plateau is found to this share of its distance: a sigmoid falls over about as much.
EDGE = 0.2
# A slope is even if it changes by less than this share over a vicinity. A logarithm's does by 0.1.
EVEN = 0.01
# A variable acts by its reciprocal if f goes as x⁻ᵖ with p between these. A hilltop has far more.
POWERS = 0.5, 4.5


class FarTrials(NamedTuple):
    lower: Array  # whether the last is a way on
    level: Array  # the logarithm of a share of the step at which f has not changed
    higher: Array  # and of one at which it has risen
    made: Array
    done: Array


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
) -> tuple[FarTrials, Probes]:
    """Move the variables that have hardly any effect nearby, as far as it takes for f to notice.

    If f rises instead, the step is too long, or x is on a plateau. Bisection looks for a fall.
    """
    least_fall = REAL * xp.maximum(negligible_change(at, noise), at.zero)
    step, dead = _far_step(at, g, curvature, OUT_OF_REACH * least_fall)
    is_dead = largest(dead) > 0
    thawed = at._replace(frozen=each(lambda frozen, dead: frozen & (dead == 0), at.frozen, dead))
    spans = xp.where(is_dead, NEAR_ZERO**-2, largest(step / at.vicinity))

    def attempt(old: FarTrials, probes: Probes) -> tuple[FarTrials, Probes]:
        t = xp.where(old.made == 0, 0, (old.level + old.higher) / 2)
        lowest = probes.lowest
        probes = probe(thawed, probes, step * xp.exp(t) + dead * (xp.exp(-t) / spans - 1))
        is_frozen = is_dead & (largest(probes.last.g * dead) == 0)  # or still on its plateau
        probes = probes._replace(lowest=select(is_frozen, lowest, probes.lowest))
        change = change_between(at, at.point, probes.last)
        lower = change.is_finite & (-change.seen > least_fall) & ~is_frozen
        is_level = change.is_finite & (change.seen <= least_fall)
        level, higher = xp.where(is_level, t, old.level), xp.where(is_level, old.higher, t)
        done = lower | (higher - level < EDGE)
        new = FarTrials(lower=lower, level=level, higher=higher, made=old.made + 1, done=done)
        return new, probes

    start = FarTrials(
        lower=xp.bool_(False),
        level=-xp.log(spans),
        higher=xp.zeros_like(spans),
        made=xp.int32(0),
        done=~(wanted & (spans > 0) & (spans < xp.inf)),
    )
    return probe_while(lambda trials: ~trials.done, attempt, start, probes)


def _far_step(at: Candidate, g: Vector, curvature: Curvature, fall: Array) -> tuple[Vector, Vector]:
    """One that promises the `fall`. Or if there is none, a variable to shrink: `_largest_dead`."""
    sensitivity, none = curvature.checks.sensitivity, g * 0
    is_faint = each(xp.greater, _units(at.height, sensitivity) * NEAR_ZERO, at.scales)
    step = where(is_faint, _by_slope(g, sensitivity, fall), 0)
    if curvature.spectrum is None:
        return step, none
    hessian = curvature.spectrum.hessian.matrix
    step = where(is_faint, _or_by_concavity(at, step, hessian, fall), 0)
    step = _or_by_reciprocal(at, step, hessian, OUT_OF_REACH * fall)
    even = _of_even(at, g, hessian)
    step = select(largest(even) > 0, even, step)
    return step, select(largest(step) > 0, none, _largest_dead(at, sensitivity))


def _by_slope(g: Vector, sensitivity: Vector, fall: Array) -> Vector:
    """Each variable moves so far that its slope promises the `fall`, unless it may curve sooner."""
    slopes = each(xp.greater, abs(g), sensitivity * xp.sqrt(fall))
    return where(slopes, each(xp.divide, -fall, g), 0)


def _largest_dead(at: Candidate, sensitivity: Vector) -> Vector:
    """x, in one variable whose slope has underflowed, as a rate's does. It is tried smaller."""
    x, is_dead = joined(at.point.x), joined(abs(at.point.g) + sensitivity) == 0
    sizes = xp.where(is_dead, xp.abs(x), 0)
    return parted(xp.where(first_true(sizes == xp.max(sizes)) & is_dead, x, 0), at.point.x.blocks)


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
