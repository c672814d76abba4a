"""What a constrained run has shown. Running away proves nothing, and a failure needs evidence too.

Far out, any violation is small beside the terms of its row. So a run's best point counts as
feasible only once the problem is known to be: by a point that would have counted at the start, or
by one that the violation alone has led to. Success and UNBOUNDED both need that.
"""

from typing import NamedTuple

from jax import Array

from qnjax._backend import xp
from qnjax._backend.control import select
from qnjax._constrained import estimate
from qnjax._constrained.estimate import Estimate, Units
from qnjax._constrained.task import Task
from qnjax._function.objective import Point
from qnjax._iteration import stopping
from qnjax._space.vector import Vector, each, largest, where
from qnjax._types import Flag

# The terms of a row may grow this much before they stop excusing a violation.
GRACE = 16
# A violation is well above rounding from this many times what is acceptable.
CLEARLY = 4
# By this factor x and a violation grow only if the penalty is too soft to hold them.
STRAYED = 3
# The violation has a minimum if its slope promises less than this share of it.
LEVEL = 1e-3
# f falls linearly if its slope keeps this share while x grows by half: the mean slope since the
# start, or that along the step. Steps that zigzag hide the second, and an early fall the first.
LINEAR, GROWN = 0.9, 1.5
# x is far once it has grown by 1/eps to this power, where rounding still leaves a slope two digits.
FAR = 0.4


def better(task: Task, units: Units, old: Estimate, new: Estimate, restored: Flag) -> Estimate:
    """Feasibility comes first: then the lower f, and until then the lower violation.

    The `new` point has been `restored` if f had no say in it.
    """
    was, now = estimate.is_feasible(task, old), estimate.is_feasible(task, new)
    worst = [xp.max(task.range.violation(at.sample.c)) for at in (new, old)]
    (lower, upper), c = task.range, new.sample.c
    hidden = xp.maximum(c - upper, lower - c) + 2 * task.accuracy.eps * new.magnitudes
    limit = GRACE * estimate.acceptable(task) * units.rows
    is_near = xp.all((hidden <= limit) | (units.rows == 0))
    is_modest = ~now & xp.all(new.magnitudes <= GRACE * units.rows)
    is_gross = estimate.infeasibility(task, new) > GRACE * CLEARLY * estimate.acceptable(task)
    is_honest = restored | is_near | is_modest | is_gross
    is_lower = now & (estimate.priced(task, new) <= estimate.priced(task, old))
    wanted = xp.where(was, is_lower, is_honest & (now | (worst[0] <= worst[1])))
    return select(wanted, new, old)


def is_clearly_violated(task: Task, at: Estimate) -> Array:
    return estimate.infeasibility(task, at) > CLEARLY * estimate.acceptable(task)


def has_strayed(task: Task, units: Units, start: Estimate, end: Estimate, scales: Array) -> Array:
    """Whether a subproblem has run off, and traded its rows of these `scales` for a fall in f.

    Its stiffness aims at gaps of a tenth of them.
    """
    before, after = (task.range.violation(at.sample.c) for at in (start, end))
    has_grown = largest(end.x) > STRAYED * largest(stopping.scales(start.x, units.floor))
    return has_grown & xp.any(after > STRAYED * (before + scales) + LEVEL * end.magnitudes)


def is_level(task: Task, units: Units, violation: Point) -> Array:
    """Whether, by its slope, no move within the bounds and the scales lowers the `violation`."""
    (x, value, g), (low, high) = violation[:3], task.sides(violation.x)
    gaps = where(each(xp.greater, g, 0), x - low, high - x)
    return abs(g) @ each(xp.minimum, gaps, stopping.scales(x, units.floor)) <= LEVEL * value


class Recession(NamedTuple):
    """The signs of UNBOUNDED, since the model's precision ends long before the horizon of x."""

    began: Array  # whether f has fallen linearly, far out on a feasible ray with nothing ahead
    rate: Array  # of that fall with log x, at the last step that made x grow; zero if it had ended

    def lasts(self, at: Estimate) -> Array:
        """x may grow by less than half on the last of its way to a minimiser."""
        return (self.rate > 0) & (_rate(at) > self.rate / 2)


def recession(
    task: Task, units: Units, known: Recession, old: Estimate, new: Estimate, is_stopped: Array
) -> Recession:
    """After a step of SQP, which `is_stopped` if a new row has become active."""
    eps, J, (low, high) = task.accuracy.eps, new.sample.jacobian, task.sides(new.x)
    assert J is not None
    before, after = ((units.f - at.f) / largest(at.x) for at in (old, new))
    is_linear = (before > 0) & (after >= LINEAR * before)
    before, after = (-(at.sample.point.g @ (new.x - old.x)) for at in (old, new))
    is_linear |= (before > 0) & (after >= LINEAR * before) & (new.f < old.f)
    # Beside the ray, the start and the variables that stay behind are nothing.
    slight, parts = eps ** (FAR / 2), abs(new.x / units.floor)
    (ray,) = where(each(xp.greater, parts, slight * largest(parts)), new.x, 0).blocks
    is_open = _is_open(xp.matvec(J, ray), slight * xp.matvec(xp.abs(J), xp.abs(ray)), *task.range)
    is_open &= _is_open(ray, 0 * ray, low.blocks[0], high.blocks[0])
    is_ray = is_linear & is_open & _is_far(task, units, new) & ~is_clearly_violated(task, new)
    now = Recession(began=is_ray | known.began, rate=xp.where(is_ray & ~is_stopped, _rate(new), 0))
    return select(_growth(units, new.x) > GROWN * _growth(units, old.x), now, known)


def shows_f(units: Units, at: Estimate, f_scale: Array, noise: Array) -> Array:
    """Whether the `noise` in Φ leaves digits of f. Stiff rows can make any feasible point level."""
    return noise <= LEVEL * (xp.abs(at.f) + xp.abs(units.f - at.f) + f_scale)


def is_drowned(task: Task, units: Units, at: Estimate, best: Estimate, noise: Array) -> Array:
    """Whether x has run so far that the `noise` rivals f and its fall, and so ends a ray."""
    fall = units.f - xp.minimum(at.f, best.f)
    return _is_far(task, units, at) & (fall > 0) & (noise > LEVEL * xp.maximum(fall, xp.abs(at.f)))


def _rate(at: Estimate) -> Array:
    return -(at.sample.point.g @ at.x)


def _is_far(task: Task, units: Units, at: Estimate) -> Array:
    return _growth(units, at.x) > task.accuracy.eps**-FAR


def _is_open(change: Array, rounding: Array, lower: Array, upper: Array) -> Array:
    ahead = xp.where(change > 0, upper, lower)
    return xp.all((xp.abs(change) <= rounding) | xp.isinf(ahead))


def _growth(units: Units, x: Vector) -> Array:
    """Since the start, or beyond one if that was smaller."""
    return largest(x) * stopping.far(x.dtype) / units.horizon
