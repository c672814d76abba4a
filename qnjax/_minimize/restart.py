"""The test for what curvature cannot show: move x a little, and descend again.

A saddle that falls along a curve, a valley whose floor slopes, and a flat or falling direction
that a sample of the curvature misses all show in where the second descent ends. Lower: the run
goes on from there. Back at x: that is determined. Elsewhere: it is not.

The second descent runs in the loop of the first. Its steps are no iterations, and unless it finds
a lower point the run returns to the *origin*, where the verdict was given.
"""

from jax import Array

from qnjax._backend import xp
from qnjax._backend.control import select, when, while_loop
from qnjax._driver.finding import Reason, no_finding
from qnjax._driver.status import Status, first_of, is_success
from qnjax._function.objective import Point
from qnjax._iteration import stopping, trend
from qnjax._iteration.descent import move_to
from qnjax._minimize.run import Run, Task, clearly_lower
from qnjax._region.box import Box
from qnjax._space.vector import Vector, each, largest, scatter, where
from qnjax._verdict.candidate import VICINITY, vicinity_of
from qnjax._verdict.examine import WHOLE_UP_TO
from qnjax._verdict.krylov import resolution_of
from qnjax._verdict.probes import Probes, evaluated
from qnjax._verdict.trials import REAL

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
# An end is level with the origin within this share of what is clearly lower: twice the noise that
# a line search allows for.
LEVEL = 0.5
# A floor that has led this often to a lower point slopes, however flat it looks where the run ends.
SLOPED = 3
# A parabola meets the trapezoid rule, and a cubic misses it by half of its rise.
ODD = 0.25
# The descent is back when this share is left of a move along the weakest direction. Where that is
# not known, a flat one holds less than the second share over √n once in a thousand times.
BACK, BACK_IN_ANY = 0.03, 1e-3


def requested(run: Run, wanted: Array) -> Run:
    """After a verdict of success that is in doubt, if `wanted`."""
    assert run.restart is not None
    side = xp.where(wanted, 1, 0).astype(xp.int32)
    restart = run.restart._replace(side=side, returns=0 * side, has_missed=xp.bool_(False))
    return run._replace(restart=restart)


def is_due(run: Run) -> Array:
    assert run.restart is not None
    return (run.restart.side != 0) & ~run.restart.going & is_success(run.status)


def start(task: Task, run: Run) -> Run:
    """The run at a point near its own."""
    assert run.restart is not None and run.trend is not None and run.finding is not None
    origin, n, state = run.point, task.layout.size, run.state
    scales = stopping.scales(origin.x, state.monitor.floor)
    point, probes = _moved(task, run, scales)
    step, nfev = (point.x - origin.x) / scales, task.limits.maxfev - probes.left
    # As in a verdict, a small problem gets a few steps for each variable. A large one has no
    # other evidence, and gets what the run has taken, or what conjugate gradients would.
    budget = 100 + (5 * n if n <= WHOLE_UP_TO else xp.maximum(nfev, min(5 * n, 2000)))
    negligible = xp.maximum(run.trend.negligible, trend.zero_level(run.trend.f_start - origin.f))
    run = run._replace(trend=run.trend._replace(negligible=negligible))
    assert run.restart is not None and run.trend is not None
    restart = run.restart._replace(
        going=xp.bool_(True),
        origin=origin,
        status=run.status,
        nit=run.nit,
        trend=run.trend,
        lower=clearly_lower(task.problem, run),
        length=largest(step),
        curvature=(point.x - origin.x) @ (point.g - origin.g) / (step @ step),
        last=nfev + budget,
    )
    # A move that has found no basin ends the descent at once, with no evidence.
    run = _placed(task, run, point, is_settled=probes.cut_short | ~_is_in_basin(origin, point))
    return run._replace(
        state=run.state._replace(nfev=nfev, status=xp.int32(Status.RUNNING.value)),
        seen=run.seen._replace(lowest=probes.lowest),
        trend=trend.begin(run.state)._replace(
            f_start=restart.trend.f_start, noise=restart.trend.noise
        ),
        restart=restart,
    )


def longest_step(run: Run, per_scale: Array) -> Array:
    """Along a flat direction the model knows no limit. So no step is much longer than the move."""
    assert run.restart is not None
    longest = 2 * xp.minimum(run.restart.length, 2)
    return xp.where(run.restart.going, longest / per_scale, xp.inf)


def is_over(task: Task, run: Run) -> Array:
    """Whether the answer is plain, or no longer worth its evaluations."""
    assert run.restart is not None
    return _is_back(task, run) | (run.point.f < run.restart.lower) | (run.nfev >= run.restart.last)


def conclude(task: Task, run: Run) -> Run:
    """The run at its origin again, with what the second descent has shown."""
    assert run.restart is not None and run.finding is not None
    restart, finding, end, is_whole = run.restart, run.finding, run.point, _is_whole(task)
    origin, is_back = restart.origin, _is_back(task, run)
    away = (end.x - origin.x) / stopping.scales(origin.x, run.state.monitor.floor)
    clearly = origin.f - restart.lower
    is_level = end.f - origin.f <= LEVEL * clearly
    is_spent = run.status == Status.MAX_EVALUATIONS.value
    has_settled = run.nfev < restart.last
    if is_whole:
        is_loose, is_odd = ~is_back & is_level, xp.bool_(False)
    else:
        is_near = largest(away) <= BACK * restart.length
        is_probed = is_near & (largest(away) > 0) & ~is_spent
        is_firm, is_odd, run = _probe_left_over(task, run, is_probed)
        is_loose = ~is_firm & (is_probed | ~is_back)
        is_downhill = (end.x - origin.x) @ (end.g + origin.g) < 0
        away = select(is_downhill, away, -away)

    returns = restart.returns + is_back.astype(xp.int32)
    has_missed = restart.has_missed | (~is_back & ~is_level)
    # A flat floor must show itself. But where f is zero, a slope is only the error of a close fit.
    slopes = (has_missed & (returns == 0)) | (restart.fruitful >= SLOPED)
    slopes &= (xp.abs(origin.f) > clearly) & (restart.side < 0) & is_whole
    # Coming back does not place x if Newton's step has promised a real fall, and not delivered it.
    is_placed = finding.gain <= 2 * REAL * finding.noise
    is_isolated = (returns == 2) & is_placed & (not task.is_surrogate)
    was_determined = finding.reason == Reason.DETERMINED.value
    reason = first_of(
        (~was_determined & slopes, Reason.SLOPING),
        (was_determined & is_loose, Reason.ELSEWHERE),
        ((finding.reason == Reason.FLAT.value) & is_isolated, Reason.DETERMINED),
        default=finding.reason,
    )
    elsewhere = finding._replace(measured=largest(away), threshold=end.f - origin.f, direction=away)
    finding = select(was_determined & is_loose, elsewhere, finding)._replace(reason=reason)
    if not is_whole:
        finding = finding._replace(direction=select(is_loose | is_odd, away, finding.direction))

    # On a floor that slopes, or beside an odd power, the other side may be the lower one.
    is_open = ((reason != Reason.DETERMINED.value) | is_odd) & (is_whole | has_settled)
    lowest = select(end.f < run.seen.lowest.f, end, run.seen.lowest)
    found_lower = lowest.f < restart.lower
    again = (restart.side > 0) & is_open & ~found_lower
    run = _placed(task, run, origin, is_settled=xp.bool_(True))
    status = first_of(
        (is_spent & ~found_lower, Status.MAX_EVALUATIONS),
        ((reason == Reason.SLOPING.value) & ~found_lower, Status.STALLED),
        default=restart.status,
    )
    return run._replace(
        state=run.state._replace(status=status, nit=restart.nit),
        seen=run.seen._replace(lowest=lowest),
        trend=restart.trend,
        finding=select(is_spent, no_finding(origin.x), finding),
        restart=restart._replace(
            going=xp.bool_(False),
            side=-again.astype(xp.int32),
            returns=returns,
            has_missed=has_missed,
            fruitful=restart.fruitful + found_lower.astype(xp.int32),
        ),
    )


def _is_whole(task: Task) -> bool:
    return task.layout.size <= WHOLE_UP_TO


def _moved(task: Task, run: Run, scales: Vector) -> tuple[Point, Probes]:
    """Along the weakest direction if the verdict knows that, and then the opposite way.

    Otherwise by a seeded draw, and then along what the descent has left of that, downhill.
    """
    assert run.restart is not None and run.finding is not None and run.trend is not None
    origin, n = run.point, task.layout.size
    if _is_whole(task):
        is_flat = run.finding.reason == Reason.FLAT.value  # then a slope may show only far away
        move = run.finding.direction * xp.where(is_flat, 1 / VICINITY, 1).astype(scales.dtype)
        move *= run.restart.side.astype(scales.dtype) * xp.minimum(FURTHEST / largest(move), 1)
        # A variable whose slope is exactly zero may lie on a plane that no descent would leave.
        nudge = where(each(xp.equal, origin.g, 0), scatter(scales, 7) * MOVE, 0)
        move = select(run.restart.side < 0, move + nudge, move)
    else:
        share = min(MOVE * (n / WHOLE_UP_TO) ** 0.5, VICINITY)
        left_over, vicinity = run.finding.direction, each(vicinity_of, origin.x)
        further = left_over * (2 * xp.maximum(1 / largest(left_over * scales / vicinity), 1))
        move = select(
            run.restart.side > 0, scatter(scales, run.restart.fruitful + 7) * share, further
        )
    move *= scales
    if isinstance(task.region, Box):  # a move that a bound stops is reflected
        move = task.region.restrict(origin.x, move) * 2 - move
        move = where(task.region.held(origin.x, origin.g), 0, move)

    def attempt(tries: Array, probes: Probes) -> tuple[Array, Probes]:
        step = move * SHORTER ** tries.astype(move.dtype)
        return tries + 1, evaluated(probes, task.evaluate(task.region.project(origin.x + step)))

    def going(carry: tuple[Array, Probes]) -> Array:
        tries, probes = carry
        is_high = (size > 0) & (probes.last.f - origin.f > CLIMB * size)
        is_far = is_high | ~_is_in_basin(origin, probes.last)
        is_wanted = (tries == 0) | ((tries <= TRIES) & is_far)
        return is_wanted & (probes.left > 0)

    size, first = xp.abs(origin.f) + run.trend.f_start - origin.f, _no_probes(task, run)
    probes = while_loop(going, lambda carry: attempt(*carry), (xp.int32(0), first))[1]
    return probes.last, probes


def _no_probes(task: Task, run: Run) -> Probes:
    left = task.limits.maxfev - run.nfev
    return Probes(left=left, cut_short=left <= 0, last=run.point, lowest=run.seen.lowest)


def _is_in_basin(origin: Point, point: Point) -> Array:
    """Whether f has risen as a power of the move, or has hardly risen at all."""
    s = point.x - origin.x
    rise, slope_change = point.f - origin.f - s @ origin.g, s @ (point.g - origin.g)
    is_power = (POWERS[0] * rise <= slope_change) & (slope_change <= POWERS[1] * rise)
    hardly = xp.finfo(rise.dtype).eps ** 0.5 * xp.abs(origin.f)
    return xp.isfinite(rise + slope_change) & (is_power | (rise <= hardly))


def _is_back(task: Task, run: Run) -> Array:
    assert run.restart is not None
    x, share = (
        run.restart.origin.x,
        BACK if _is_whole(task) else BACK_IN_ANY / task.layout.size**0.5,
    )
    distance = largest((run.point.x - x) / stopping.scales(x, run.state.monitor.floor))
    return distance <= share * xp.minimum(run.restart.length, 2 * VICINITY)


def _probe_left_over(task: Task, run: Run, wanted: Array) -> tuple[Array, Array, Run]:
    """Whether what is left of the move is only the error of the descents: f curves along it.

    And whether f is far from quadratic there. The probe goes the way that an odd power would fall.
    """
    assert run.restart is not None
    restart, origin = run.restart, run.restart.origin
    scales = stopping.scales(origin.x, run.state.monitor.floor)

    def probe(old: tuple[Array, Array, Run]) -> tuple[Array, Array, Run]:
        left = run.point.x - origin.x
        step = left * (restart.length / largest(left / scales))
        point = task.evaluate(task.region.project(origin.x - step))
        s = point.x - origin.x
        curvature = s @ (point.g - origin.g) / ((s / scales) @ (s / scales))
        is_firm = curvature > resolution_of(task.accuracy.gradient_eps) * restart.curvature
        rise = point.f - origin.f
        deviation = xp.abs(rise - s @ (point.g + origin.g) / 2)
        is_odd = deviation > ODD * xp.abs(rise) + 4 * run.noise
        lowest = evaluated(_no_probes(task, run), point).lowest
        state, seen = run.state._replace(nfev=run.nfev + 1), run.seen._replace(lowest=lowest)
        return is_firm, is_odd, run._replace(state=state, seen=seen)

    no = xp.bool_(False)
    return when(wanted & (run.nfev < task.limits.maxfev), probe, (no, no, run))


def _placed(task: Task, run: Run, point: Point, is_settled: Array) -> Run:
    """At another `point`. The model stays, and so do the scales of the run."""
    state = move_to(task.problem, run.state, point, xp.bool_(True))
    state = state._replace(
        monitor=state.monitor._replace(probing=is_settled | (state.gnorm == 0)),
        first_trial=(state.model.pairs > 0).astype(point.f.dtype),
        nit=run.state.nit,
    )
    return run._replace(state=state, point=point)
