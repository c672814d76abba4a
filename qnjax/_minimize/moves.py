"""Where a second descent starts: the kinds of move, and how far one can go."""

import enum

from jax import Array

from qnjax._backend import xp
from qnjax._backend.control import select, while_loop
from qnjax._function.objective import Point
from qnjax._minimize.run import Run, Task
from qnjax._region.box import Box
from qnjax._space.vector import Vector, where
from qnjax._verdict.probes import Probes, evaluated

# A drawn move is this share of each variable's scale, in a small problem.
MOVE = 0.01
# A move that leaves the basin is shortened by this factor, up to so many times.
SHORTER, TRIES = 1 / 8, 4
# Within the basin f rises as a power of the move, between these: 2 is regular, and 4 degenerate.
POWERS = 1.5, 8.5
# A move that raises f by this many times its size and its fall is too long to find the way back.
CLIMB = 100


class Move(enum.IntEnum):
    """In their order."""

    NONE = 0
    DRAWN = 1
    LEFT_OVER = 2  # what the last descent has left of its move, made as long again
    ALONG = 3  # the weakest direction
    AGAINST = 4
    FAR = 5  # along a floor that may slope


def direction_of(run: Run) -> Vector:
    """Of the move that is due, unless that is drawn."""
    assert run.restart is not None and run.finding is not None
    direction = run.finding.direction
    return select(run.restart.move == Move.AGAINST.value, -direction, direction)


def moved(task: Task, run: Run, move: Vector) -> tuple[Point, Probes]:
    """The end of the `move`, or of as much of it as stays in the basin."""
    assert run.trend is not None and run.restart is not None
    origin, move = run.point, where(run.restart.frozen, 0, move)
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
