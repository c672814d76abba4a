"""Second descents after a sample of the Hessian, which may have missed the weakest direction.

The first ones find it by a power iteration: a descent removes all of a move but its flat part.
"""

from jax import Array

from qnjax._backend import xp
from qnjax._backend.control import select, when
from qnjax._driver.finding import Reason
from qnjax._driver.status import first_of, is_among
from qnjax._minimize import ends
from qnjax._minimize.moves import MOVE, Move, direction_of, no_probes
from qnjax._minimize.run import WHOLE_UP_TO, Run, Task
from qnjax._space.vector import Vector, each, largest, scatter
from qnjax._types import Flag
from qnjax._verdict.candidate import VICINITY, vicinity_of
from qnjax._verdict.probes import evaluated

# A flat direction holds less than this share over √n of a drawn move once in a thousand times.
BACK_IN_ANY = 1e-3
# A parabola meets the trapezoid rule, and a cubic misses it by half of its rise.
ODD = 0.25
# A surrogate's curvature counts from so many times its blur, which is at least √eps.
BLURRED = 4
# A floor that may slope is tried this many vicinities away. Over two, the intercept of a float32
# regression on uncentred features gains less than the noise, though it is many standard errors off.
FAR = 100
# There x is ten times as large, so its rounding may change f this many times as much.
NOISIER = 100
# A descent that has cut the curvature along its way to this share is following a valley.
FLATTER = 0.1


def move(task: Task, run: Run, scales: Vector) -> Vector:
    """Relative to the `scales`."""
    assert run.restart is not None
    kind, direction = run.restart.move, direction_of(run)
    # One direction holds a share 1/√n of a drawn move.
    share = min(MOVE * (task.layout.size / WHOLE_UP_TO) ** 0.5, VICINITY)
    spans = largest(direction * scales / each(vicinity_of, run.point.x))
    factor = xp.where(
        kind == Move.LEFT_OVER.value, share / largest(direction), 2 * xp.maximum(1 / spans, 1)
    )
    factor = xp.where(kind == Move.FAR.value, FAR / spans, factor)
    drawn = scatter(scales, run.restart.fruitful + 7) * share
    return select(kind == Move.DRAWN.value, drawn, direction * factor)


def is_on_floor(run: Run) -> Array:
    """Whether a move along the weakest direction has been kept, at the level of the origin.

    The band lies midway in its digits between the noise and a clear fall, so that a descent on its
    way to one steps over it.
    """
    assert run.restart is not None
    restart, f = run.restart, run.restart.origin.f
    is_level = xp.abs(run.point.f - f) <= xp.sqrt(run.noise) * xp.sqrt(f - restart.lower)
    return is_level & _is_kept(run) & is_among(restart.move, (Move.ALONG, Move.AGAINST))


def is_only_penalty(task: Task, run: Run) -> Flag:
    """Whether what is left of a move has only the curvature that a surrogate adds.

    That would bring the descent back along a flat direction too.
    """
    assert run.restart is not None
    if task.blur is None:
        return False
    added = BLURRED * (task.problem.eps**0.5 + task.blur) * run.restart.curvature
    is_flat = ends.curvature(run.restart.origin, run.point, ends.way_of(run)) <= added
    return is_flat & (run.restart.move < Move.ALONG.value) & ~ends.is_back(run)


def after_descent(task: Task, run: Run, may_probe: Array) -> Run:
    """With the finding, and the next move."""
    assert run.restart is not None
    kind = run.restart.move
    found = _after_search(task, run, may_probe & (kind < Move.ALONG.value))
    found = select(kind >= Move.ALONG.value, _after_side(task, run), found)
    return select(kind == Move.FAR.value, _after_far(task, run), found)


def _after_search(task: Task, run: Run, may_probe: Array) -> Run:
    """For the weakest direction."""
    assert run.restart is not None and run.finding is not None
    restart, origin, end = run.restart, run.restart.origin, run.point
    way, is_back, is_flat = ends.way_of(run), ends.is_back(run), is_only_penalty(task, run)
    left = largest(way) / restart.length
    is_near, has_settled = is_back | (left <= ends.BACK), run.nfev < restart.last
    is_unknown = is_near & (left > 0) & xp.logical_not(is_flat)
    is_odd, probed = _probe_left_over(task, run, is_unknown & may_probe)
    is_odd |= is_flat
    is_regular = is_near & ~is_odd & (run.finding.reason == Reason.DETERMINED.value)
    then = first_of(
        (is_regular & is_back, Move.NONE),
        (is_regular, Move.LEFT_OVER),
        (is_near | has_settled | _is_steep(task, run), Move.ALONG),
        default=Move.NONE,
    )
    is_loose = ~is_back & (then == Move.NONE.value)
    finding = ends.finding_of(task, run, restart.returns, is_loose, is_flat)
    downhill = select((end.x - origin.x) @ (end.g + origin.g) < 0, way, -way)
    finding = finding._replace(direction=select(is_odd | ~is_back, downhill, finding.direction))
    # The next descent makes up for what this one has fallen short.
    back = xp.where(is_regular, restart.back / left, xp.fmin(restart.back / left, ends.BACK))
    return probed._replace(finding=finding, restart=restart._replace(move=then, back=back))


def _after_side(task: Task, run: Run) -> Run:
    assert run.restart is not None
    restart, way, is_back = run.restart, ends.way_of(run), ends.is_back(run)
    left, origin = largest(way) / restart.length, restart.origin
    may_slope = ~is_back & (left > ends.BACK) & _is_steep(task, run)
    again = (restart.move == Move.ALONG.value) & (left < ends.KEPT)
    then = first_of((may_slope, Move.FAR), (again, Move.AGAINST), default=Move.NONE)
    returns = restart.returns + is_back.astype(xp.int32)
    finding = ends.finding_of(task, run, returns, is_loose=~is_back, is_odd=False)
    downhill = select(origin.g @ (run.point.x - origin.x) < 0, way, -way)
    finding = finding._replace(direction=select(may_slope, downhill, finding.direction))
    return run._replace(finding=finding, restart=restart._replace(move=then, returns=returns))


def _after_far(task: Task, run: Run) -> Run:
    """The floor slopes if the parabola along the way dips clearly below the origin.

    It may, if the descent has stayed far off in a valley and has not reached its floor: then the
    end of the first proves nothing either. Values out there are noisier, so the slopes must confirm
    a rise, and a small fall is forgotten.
    """
    assert run.restart is not None and run.finding is not None
    restart, origin, end = run.restart, run.restart.origin, run.point
    s, clearly = end.x - origin.x, origin.f - restart.lower
    downhill = task.region.restrict(origin.x, -origin.g)  # no dip lies beyond a bound
    slope, d2f = xp.abs(s @ downhill), xp.abs(s @ (end.g - origin.g))
    t = xp.minimum(slope / d2f, 1)
    dips = t * (slope - t * d2f / 2) > clearly
    rise = xp.minimum(end.f - origin.f, s @ (origin.g + end.g) / 2)
    is_valley = ends.curvature(origin, end, ends.way_of(run)) < FLATTER * restart.curvature
    has_missed = is_valley & _is_kept(run) & (rise > clearly)
    reason = first_of((dips | has_missed, Reason.SLOPING), default=run.finding.reason)
    counts = dips | (run.seen.lowest.f < origin.f - NOISIER * clearly)
    end, lowest = select(counts, (end, run.seen.lowest), (origin, origin))
    return run._replace(
        point=end,
        seen=run.seen._replace(lowest=lowest),
        finding=run.finding._replace(reason=reason),
        restart=restart._replace(move=xp.int32(Move.NONE.value)),
    )


def _is_kept(run: Run) -> Array:
    assert run.restart is not None
    return largest(ends.way_of(run)) >= ends.KEPT * run.restart.length


def _is_steep(task: Task, run: Run) -> Array:
    """Whether the gradient at the origin is too large to rule out a floor that slopes."""
    return (ends.steepness(task, run) > 1) & ~ends.is_zero(run)


def _probe_left_over(task: Task, run: Run, wanted: Array) -> tuple[Array, Run]:
    """Whether f fails to rise as a parabola along what is left of the move.

    A descent comes back to an inflection too, from above. So the probe goes the other way.
    """
    assert run.restart is not None
    restart, origin, scales = run.restart, run.restart.origin, ends.scales_of(run)

    def probe(old: tuple[Array, Run]) -> tuple[Array, Run]:
        left = run.point.x - origin.x
        step = left * (restart.length / largest(left / scales))
        point = task.evaluate(task.region.project(origin.x - step))
        rise = point.f - origin.f
        deviation = xp.abs(rise - (point.x - origin.x) @ (point.g + origin.g) / 2)
        lowest = evaluated(no_probes(task, run), point).lowest
        state, seen = run.state._replace(nfev=run.nfev + 1), run.seen._replace(lowest=lowest)
        is_odd = (rise <= 4 * run.noise) | (deviation > ODD * rise + 4 * run.noise)
        return is_odd, run._replace(state=state, seen=seen)

    return when(wanted & (run.nfev < task.limits.maxfev), probe, (xp.bool_(False), run))
