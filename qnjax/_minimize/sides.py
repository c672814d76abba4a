"""Second descents after the whole Hessian: from each side of its weakest direction."""

from jax import Array

from qnjax._backend import xp
from qnjax._backend.control import select
from qnjax._driver.finding import Reason
from qnjax._driver.status import first_of, is_among
from qnjax._minimize import ends
from qnjax._minimize.moves import MOVE, Move, direction_of
from qnjax._minimize.run import Run, Task
from qnjax._space.vector import Vector, each, largest, scatter, where
from qnjax._verdict.candidate import VICINITY
from qnjax._verdict.trials import OUT_OF_REACH, REAL

# No move spans more scales: the last digits of x would then be too coarse to find the floor.
FURTHEST = 100
# An end is level with the origin within this share of what is clearly lower: twice the noise that
# a line search allows for.
LEVEL = 0.5
# A floor that has led this often to a lower point slopes, however flat it looks where the run ends.
SLOPED = 3


def move(run: Run, scales: Vector) -> Vector:
    """Relative to the `scales`."""
    assert run.restart is not None and run.finding is not None
    is_flat = run.finding.reason == Reason.FLAT.value  # then a slope may show only far away
    step = direction_of(run) * xp.where(is_flat, 1 / VICINITY, 1).astype(scales.dtype)
    step *= xp.minimum(FURTHEST / largest(step), 1)
    # A variable whose slope is exactly zero may lie on a plane that no descent would leave.
    nudge = where(each(xp.equal, run.point.g, 0), scatter(scales, 7) * MOVE, 0)
    return select(run.restart.move == Move.AGAINST.value, step + nudge, step)


def after_descent(task: Task, run: Run) -> Run:
    """With the finding, and the next move."""
    assert run.restart is not None and run.finding is not None
    restart, origin, is_back = run.restart, run.restart.origin, ends.is_back(run)
    is_level = run.point.f - origin.f <= LEVEL * (origin.f - restart.lower)
    is_lower = run.point.f < origin.f - REAL * run.noise  # then it is back only near a slope
    returns = restart.returns + (is_back & ~is_lower).astype(xp.int32)
    is_lost = (largest(ends.way_of(run)) < ends.KEPT / 2 * restart.length) & (restart.sloped > 0)
    has_missed = restart.has_missed | (~is_back & (~is_level | is_lost))
    # There would have been no descent if f had been a parabola.
    finding = ends.finding_of(task, run, returns, is_loose=~is_back & is_level, is_odd=True)
    slopes = _slopes(task, run, has_missed & (returns == 0))
    finding = finding._replace(reason=first_of((slopes, Reason.SLOPING), default=finding.reason))
    # On a floor that slopes, or beside an odd power, the other side may be the lower one.
    is_settled = is_among(finding.reason, (Reason.DETERMINED, Reason.UNCURVED))
    again = (restart.move == Move.ALONG.value) & ~is_settled
    then = first_of((again, Move.AGAINST), default=Move.NONE)
    restart = restart._replace(move=then, returns=returns, has_missed=has_missed)
    return run._replace(finding=finding, restart=restart)


def _slopes(task: Task, run: Run, has_only_missed: Array) -> Array:
    """A flat floor must show itself, and keep some of the move if it has sloped before.

    A miss in another basin says nothing, if no variable has a slope that f could show.
    """
    assert run.restart is not None and run.finding is not None
    restart, steepness = run.restart, ends.steepness(task, run)
    slopes = (has_only_missed & (steepness > OUT_OF_REACH)) | (restart.sloped >= SLOPED)
    slopes &= ~ends.is_zero(run) & (restart.move == Move.AGAINST.value)
    return slopes & (run.finding.reason != Reason.DETERMINED.value)
