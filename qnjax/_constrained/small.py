"""Variables that end under their floors, and are small instead of zero.

The floors come from the start, and the rows' tolerances from the floors. So where the solution is
far smaller than the start, any point near zero would pass. Three things show that it is not zero.
"""

from typing import NamedTuple

from jax import Array

from qnjax._backend import xp
from qnjax._backend.control import when
from qnjax._constrained import estimate
from qnjax._constrained.estimate import Estimate
from qnjax._constrained.run import Run, fall_of
from qnjax._constrained.task import Task
from qnjax._function.objective import Point
from qnjax._iteration.stopping import NEAR_ZERO
from qnjax._space.vector import Vector, each, full_like, largest, where
from qnjax._verdict.probes import Probes
from qnjax._verdict.zeros import lowered_to, try_zeros

# A row's tolerance comes from the floors if its terms are under this share of its magnitude.
OWN_TERMS = 0.01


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
    by_rows, left_over = _units_by_rows(task, here, floor, probes.left)
    units = each(xp.minimum, by_slopes, by_rows)
    return Floors(
        lower=each(xp.minimum, zeros.floor, lowered_to(floor, units)),
        are_too_high=largest(where(each(xp.less, by_slopes, floor), floor, 0)) > 0,
        nfev=run.nfev + left - left_over,
        cut_short=probes.cut_short,
    )


def _units_by_slopes(task: Task, at: Estimate) -> Vector:
    """How far each free variable moves before it outweighs the terms of f, and one.

    A standard deviation of 1e-8 that must be positive would otherwise count as on its limit.
    """
    x, _, g = at.sample.point[:3]
    slopes = abs(where(task.sides(x).held(x, g), 0, g))
    return each(xp.divide, xp.maximum(_terms_of_f(at), 1), slopes)


def _units_by_rows(task: Task, at: Estimate, floor: Vector, left: Array) -> tuple[Vector, Array]:
    """How far each moves to meet an active row that zero does not, as for a budget of 1e-8.

    Also gives the evaluations that are then `left`.
    """
    x, terms = at.x, estimate.change_over(task, at.sample, abs(at.x))
    limits, precedence = estimate.active_limits(task, at)
    is_tiny = (precedence > 0) & (terms > 0) & (terms < OWN_TERMS * at.magnitudes)
    # One that is nothing to f shows nothing, as in the tail of a kernel.
    is_tiny &= xp.abs(at.multipliers) * at.magnitudes >= _terms_of_f(at)

    def tried(_: tuple[Vector, Array]) -> tuple[Vector, Array]:
        zero = task.region.project(where(each(xp.less, abs(x), floor), 0, x))
        gaps = xp.abs(task.functions.values(task.data, zero) - limits)
        weights = xp.where(is_tiny & (gaps > NEAR_ZERO * terms), 1 / gaps, 0)
        slopes = task.functions.linearised(task.data, x)[1](weights)
        return each(xp.maximum, each(xp.divide, 1, abs(slopes)), abs(x)), left - 1

    return when(xp.any(is_tiny) & (left > 0), tried, (full_like(x, xp.inf), left))


def _terms_of_f(at: Estimate) -> Array:
    return xp.abs(at.f) + abs(at.sample.point.g) @ abs(at.x)
