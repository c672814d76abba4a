"""Where a second descent starts: the direction of each move, and how far it goes."""

import enum

from jax import Array

from qnjax._backend import xp
from qnjax._backend.control import either, select, while_loop
from qnjax._driver.finding import Reason
from qnjax._function.objective import Point
from qnjax._minimize.run import WHOLE_UP_TO, Run, Task, is_whole
from qnjax._region.box import Box
from qnjax._space.vector import Vector, each, largest, scatter, where
from qnjax._verdict.candidate import VICINITY, vicinity_of
from qnjax._verdict.probes import Probes, evaluated

# A drawn move is this share of each variable's scale at `WHOLE_UP_TO` variables. It grows as √n, up
# to `VICINITY`, since one direction holds a share 1/√n of it.
MOVE = 0.01
# No move spans more scales: the last digits of x would then be too coarse to find the floor.
FURTHEST = 100
# A move that leaves the basin is shortened by this factor, up to so many times.
SHORTER, TRIES = 1 / 8, 4
# Within the basin f rises as a power of the move, between these: 2 is regular, and 4 degenerate.
POWERS = 1.5, 8.5
# A move that raises f by this many times its size and its fall is too long to find the way back.
CLIMB = 100


class Move(enum.IntEnum):
    """In their order. The first two find the weakest direction, if the verdict has not.

    They are a power iteration: a descent removes all of a move but its flat part.
    """

    NONE = 0
    DRAWN = 1
    LEFT_OVER = 2  # what the last descent has left of its move, made as long again
    ALONG = 3  # the weakest direction
    AGAINST = 4


def _move(task: Task, run: Run, scales: Vector) -> Vector:
    """Relative to the `scales`."""
    assert run.restart is not None and run.finding is not None
    origin, kind, finding = run.point, run.restart.move, run.finding
    is_against = kind == Move.AGAINST.value
    direction = select(is_against, -finding.direction, finding.direction)

    def after_whole() -> Vector:
        is_flat = finding.reason == Reason.FLAT.value  # then a slope may show only far away
        move = direction * xp.where(is_flat, 1 / VICINITY, 1).astype(scales.dtype)
        move *= xp.minimum(FURTHEST / largest(move), 1)
        # A variable whose slope is exactly zero may lie on a plane that no descent would leave.
        nudge = where(each(xp.equal, origin.g, 0), scatter(scales, 7) * MOVE, 0)
        return select(is_against, move + nudge, move)

    share = min(MOVE * (task.layout.size / WHOLE_UP_TO) ** 0.5, VICINITY)
    seed = run.restart.fruitful + 7

    def after_sample() -> Vector:
        spans = largest(direction * scales / each(vicinity_of, origin.x))
        factor = xp.where(
            kind == Move.LEFT_OVER.value, share / largest(direction), 2 * xp.maximum(1 / spans, 1)
        )
        return select(kind == Move.DRAWN.value, scatter(scales, seed) * share, direction * factor)

    return either(is_whole(task, run), after_whole, after_sample)


def moved(task: Task, run: Run, scales: Vector) -> tuple[Point, Probes]:
    """The end of the move, or of as much of it as stays in the basin."""
    assert run.trend is not None and run.restart is not None
    origin, move = run.point, where(run.restart.frozen, 0, _move(task, run, scales) * scales)
    if isinstance(task.region, Box):
        move = where(task.region.held(origin.x, origin.g), 0, task.region.reflect(origin.x, move))

    def attempt(tries: Array, probes: Probes) -> tuple[Array, Probes]:
        share = SHORTER ** tries.astype(move.dtype)
        region = task.region.within(origin.x, 1 - share)  # f may have no value on a bound
        return tries + 1, evaluated(probes, task.evaluate(region.project(origin.x + move * share)))

    def going(carry: tuple[Array, Probes]) -> Array:
        tries, probes = carry
        is_high = (size > 0) & (probes.last.f - origin.f > CLIMB * size)
        is_far = is_high | ~is_in_basin(origin, probes.last)
        is_wanted = (tries == 0) | ((tries <= TRIES) & is_far)
        return is_wanted & (probes.left > 0)

    size, first = xp.abs(origin.f) + run.trend.f_start - origin.f, no_probes(task, run)
    probes = while_loop(going, lambda carry: attempt(*carry), (xp.int32(0), first))[1]
    return probes.last, probes


def no_probes(task: Task, run: Run) -> Probes:
    left = task.limits.maxfev - run.nfev
    return Probes(left=left, cut_short=left <= 0, last=run.point, lowest=run.seen.lowest)


def is_in_basin(origin: Point, point: Point) -> Array:
    """Whether f has risen as a power of the move, or has hardly risen at all."""
    s = point.x - origin.x
    rise, slope_change = point.f - origin.f - s @ origin.g, s @ (point.g - origin.g)
    is_power = (POWERS[0] * rise <= slope_change) & (slope_change <= POWERS[1] * rise)
    hardly = xp.finfo(rise.dtype).eps ** 0.5 * xp.abs(origin.f)
    return xp.isfinite(rise + slope_change) & (is_power | (rise <= hardly))
