"""Variables that end under their floors, and are small instead of zero.

The floors come from the start, and the rows' tolerances from the floors. So where the solution is
far smaller than the start, any point near zero would pass. Three things show that it is not zero.
"""

from typing import NamedTuple

from jax import Array

from qnjax._backend import xp
from qnjax._backend.control import select, when
from qnjax._constrained import estimate
from qnjax._constrained.estimate import Estimate
from qnjax._constrained.run import Run, fall_of
from qnjax._constrained.task import Task
from qnjax._function.objective import Point
from qnjax._iteration.stopping import NEAR_ZERO, within
from qnjax._space.vector import Vector, each, largest, where
from qnjax._types import Flag
from qnjax._verdict.probes import Probes
from qnjax._verdict.zeros import lowered_to, try_zeros

# Two digits. A row's tolerance comes from the floors if its terms are under this share of its
# magnitude, and a point is off if it misses a row or stationarity by more than it.
LOOSE = 0.01


class Floors(NamedTuple):
    lower: Vector
    are_too_high: Array  # whether the old ones are, for the slopes of f
    nfev: Array
    cut_short: Array


def floors_at_end(run: Run, task: Task) -> Floors:
    here, floor, left = run.here, run.units.floor, task.limits.maxfev - run.nfev
    end = here.sample.point

    def evaluate(x: Vector) -> Point:
        return task.functions.linearised(task.data, x)[0].point

    probes = Probes(left=left, cut_short=xp.bool_(False), last=end, lowest=end)
    zeros, probes = try_zeros(evaluate, task.region, end, floor, fall_of(run), probes)
    by_slopes = _units_by_slopes(task, here)
    return Floors(
        lower=each(xp.minimum, lowered_to(zeros.floor, by_slopes), _by_rows(task, here, floor)),
        are_too_high=largest(where(each(xp.less, by_slopes, floor), floor, 0)) > 0,
        nfev=run.nfev + left - probes.left,
        cut_short=probes.cut_short,
    )


def _units_by_slopes(task: Task, at: Estimate) -> Vector:
    """How far each free variable moves before it outweighs the terms of f, and one.

    A standard deviation of 1e-8 that must be positive would otherwise count as on its limit.
    """
    x, _, g = at.sample.point[:3]
    slopes = abs(where(task.sides(x).held(x, g), 0, g))
    return each(xp.divide, xp.maximum(_terms_of_f(at), 1), slopes)


def _by_rows(task: Task, at: Estimate, floor: Vector) -> Vector:
    """The floor, lower throughout if zero does not meet an active row, as for a budget of 1e-8.

    There is no need if the point is right in its own terms, as a regulator's near its goal is.
    """
    x, terms = at.x, estimate.change_over(task, at.sample, abs(at.x))
    limits, precedence = estimate.active_limits(task, at)
    is_tiny = (precedence > 0) & (terms > 0) & (terms < LOOSE * at.magnitudes)
    # One that is nothing to f shows nothing, as in the tail of a kernel.
    is_tiny &= xp.abs(at.multipliers) * at.magnitudes >= _terms_of_f(at)
    is_small = each(xp.less, abs(x), floor)
    slopes = task.sides(x).restrict(x, -at.gradient), at.sample.point.g
    left, whole = (largest(where(is_small, g * floor, 0)) for g in slopes)
    rows = estimate.gaps(task, at), terms
    missed, most = (xp.max(xp.where(is_tiny, part / at.magnitudes, 0)) for part in rows)
    is_off = (left > LOOSE * whole) | (missed > LOOSE * most)

    def tried(floor: Vector) -> Vector:
        small = where(is_small, x, 0)
        gaps = xp.abs(task.functions.values(task.data, task.region.project(x - small)) - limits)
        lower = within(floor, each(xp.maximum, abs(x), floor * largest(small / floor)))
        is_shown = xp.any(is_tiny & (gaps > NEAR_ZERO * terms)) & (largest(small) > 0)
        return select(is_shown & _are_resolved(task, at), lower, floor)

    return when(xp.any(is_tiny) & is_off, tried, floor)


def _are_resolved(task: Task, at: Estimate) -> Flag:
    """Whether the rows follow their Jacobian over a small share of x, as sin(x + π) does not."""
    if at.sample.jacobian is None:
        return True
    x = task.region.project(at.x - at.x * NEAR_ZERO)
    (s,), J = (x - at.x).blocks, at.sample.jacobian
    missed = task.functions.values(task.data, x) - at.sample.c - xp.matvec(J, s)
    rounding = 4 * task.accuracy.eps * xp.abs(at.sample.c)
    return xp.all(xp.abs(missed) <= LOOSE * xp.matvec(xp.abs(J), xp.abs(s)) + rounding)


def _terms_of_f(at: Estimate) -> Array:
    return xp.abs(at.f) + at.linear_terms
