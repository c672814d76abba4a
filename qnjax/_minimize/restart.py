"""The test for what curvature cannot show: move x a little, and descend again.

A saddle that falls along a curve, a valley whose floor slopes, and a flat or falling direction
that a sample of the curvature misses all show in where the second descent ends. Lower: the run
goes on from there. Back at x: that is determined. Elsewhere: it is not.

The second descent runs in the loop of the first. Its steps are no iterations, and unless it finds
a lower point the run returns to the *origin*, where the verdict was given.
"""

import functools

from jax import Array

from qnjax._backend import xp
from qnjax._backend.control import either, select, when
from qnjax._driver.finding import Finding, Reason, no_finding
from qnjax._driver.status import Status, first_of, is_success
from qnjax._function.objective import Point
from qnjax._iteration import stopping, trend
from qnjax._iteration.descent import move_to
from qnjax._iteration.state import State
from qnjax._minimize.moves import Move, is_in_basin, moved, no_probes
from qnjax._minimize.run import WHOLE_UP_TO, Restart, Run, Task, clearly_lower, is_whole
from qnjax._space.vector import Vector, largest
from qnjax._types import Flag
from qnjax._verdict.candidate import VICINITY
from qnjax._verdict.probes import evaluated
from qnjax._verdict.trials import OUT_OF_REACH, REAL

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
# A flat floor keeps over this share of a move along it. Otherwise its other side may be lower.
KEPT = 0.5
# A surrogate's curvature counts from so many times its blur, which is at least √eps.
BLURRED = 4


def requested(task: Task, run: Run, wanted: Array) -> Run:
    """After a verdict of success that is in doubt, if `wanted`."""
    assert run.restart is not None
    whole = is_whole(task, run)
    back = xp.where(whole, BACK, BACK_IN_ANY / task.layout.size**0.5)
    restart = run.restart._replace(
        move=first_of((wanted & whole, Move.ALONG), (wanted, Move.DRAWN), default=Move.NONE),
        returns=xp.int32(0),
        has_missed=xp.bool_(False),
        back=back.astype(run.restart.back.dtype),
    )
    return run._replace(restart=restart)


def is_due(run: Run) -> Array:
    assert run.restart is not None
    return (run.restart.move != Move.NONE.value) & ~run.restart.going & is_success(run.status)


def start(task: Task, run: Run) -> Run:
    """The run at a point near its own."""
    assert run.restart is not None and run.trend is not None and run.finding is not None
    origin, n, state = run.point, task.layout.size, run.state
    scales = stopping.scales(origin.x, state.monitor.floor)
    point, probes = moved(task, run, scales)
    step, nfev = (point.x - origin.x) / scales, task.limits.maxfev - probes.left
    # As in a verdict, a small problem gets a few steps for each variable. A large one gets what the
    # run has taken, or what conjugate gradients would.
    budget = 100 + (5 * n if n <= WHOLE_UP_TO else xp.maximum(nfev, min(5 * n, 2000)))
    negligible = xp.maximum(run.trend.negligible, trend.zero_level(run.trend.f_start - origin.f))
    blur = task.problem.eps**0.5 + (0.0 if task.blur is None else task.blur)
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
        last=nfev + budget,
        flat=_curvature(origin, point, step) * BLURRED * blur,
    )
    # A move that has found no basin ends the descent at once, with no evidence.
    run = _placed(task, run, point, is_settled=probes.cut_short | ~is_in_basin(origin, point))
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


def unless_misled(state: State, is_restarting: Array, slope: Array) -> State:
    """With a blank model, if rounding has made that point uphill: by this `slope`.

    The end of the descent would otherwise be taken for evidence.
    """
    is_misled = is_restarting & ~(slope < 0) & (state.model.pairs > 0) & (state.gnorm > 0)
    pairs, probing, trial = select(
        is_misled,
        (xp.int32(0), xp.bool_(False), xp.zeros_like(slope)),
        (state.model.pairs, state.monitor.probing, state.first_trial),
    )
    model, monitor = state.model._replace(pairs=pairs), state.monitor._replace(probing=probing)
    return state._replace(model=model, monitor=monitor, first_trial=trial)


def is_over(task: Task, run: Run) -> Array:
    """Whether the answer is plain, or no longer worth its evaluations."""
    assert run.restart is not None
    is_plain = _is_back(run) | _is_flat(task, run) | (run.point.f < run.restart.lower)
    is_plain |= xp.logical_not(is_whole(task, run)) & _is_on_floor(run)
    return is_plain | (run.nfev >= run.restart.last)


def conclude(task: Task, run: Run) -> Run:
    """The run at its origin again, with what the second descent has shown."""
    assert run.restart is not None
    end, is_spent = run.point, run.status == Status.MAX_EVALUATIONS.value
    whole, was_side = is_whole(task, run), run.restart.move >= Move.ALONG.value
    run = either(
        whole,
        functools.partial(_after_side, task, run),
        functools.partial(_after_search, task, run, ~(is_spent | whole)),
    )
    assert run.restart is not None and run.finding is not None
    restart, finding = run.restart, run.finding
    lowest = select(end.f < run.seen.lowest.f, end, run.seen.lowest)
    found_lower = (lowest.f < restart.lower) | (end.f < _really_lower(restart, finding))
    run = _placed(task, run, restart.origin, is_settled=xp.bool_(True))
    status = first_of(
        (found_lower, Status.RUNNING),
        (is_spent, Status.MAX_EVALUATIONS),
        (finding.reason == Reason.SLOPING.value, Status.STALLED),
        default=restart.status,
    )
    stop = first_of((found_lower, trend.Stop.LOWER), default=restart.trend.stop)
    return run._replace(
        state=run.state._replace(status=status, nit=restart.nit),
        seen=run.seen._replace(lowest=lowest),
        trend=restart.trend._replace(stop=stop),
        finding=select(is_spent, no_finding(end.x), finding),
        restart=restart._replace(
            going=xp.bool_(False),
            move=first_of((found_lower, Move.NONE), default=restart.move),
            fruitful=restart.fruitful + found_lower.astype(xp.int32),
            sloped=restart.sloped + (found_lower & was_side).astype(xp.int32),
        ),
    )


def _really_lower(restart: Restart, finding: Finding) -> Array:
    """For the end of a descent, which unlike its lowest point is not chosen for its noise.

    Once a floor has sloped, what counts in the verdict's own trials is enough.
    """
    f, least = restart.origin.f, REAL * finding.noise
    least = xp.where(restart.fruitful > 0, least, 2 * (least + finding.gain))
    return f - restart.trend.negligible - xp.maximum(least, 4 * trend.STAGNATED * xp.abs(f))


def _after_side(task: Task, run: Run) -> Run:
    """The finding and the next move, where the verdict has measured the whole Hessian."""
    assert run.restart is not None and run.finding is not None
    restart, origin, is_back = run.restart, run.restart.origin, _is_back(run)
    clearly = origin.f - restart.lower
    is_level = run.point.f - origin.f <= LEVEL * clearly
    is_lower = run.point.f < origin.f - REAL * run.noise  # then it is back only near a slope
    returns = restart.returns + (is_back & ~is_lower).astype(xp.int32)
    is_lost = (largest(_away(run)) < KEPT / 2 * restart.length) & (restart.sloped > 0)
    has_missed = restart.has_missed | (~is_back & (~is_level | is_lost))
    # A flat floor must show itself, and keep some of the move if it has sloped before.
    # But where f is zero, a slope is only the error of a close fit.
    # A miss in another basin says nothing, if no variable has a slope that f could show.
    slope = largest(task.region.gradient(origin.x, origin.g) * _scales(run))
    slopes = has_missed & (returns == 0) & (slope > OUT_OF_REACH * clearly)
    slopes |= restart.sloped >= SLOPED
    slopes &= (xp.abs(origin.f) > clearly) & (restart.move == Move.AGAINST.value)
    slopes &= run.finding.reason != Reason.DETERMINED.value
    finding = _finding(task, run, returns, is_loose=~is_back & is_level)
    finding = finding._replace(reason=first_of((slopes, Reason.SLOPING), default=finding.reason))
    # On a floor that slopes, or beside an odd power, the other side may be the lower one.
    again = (restart.move == Move.ALONG.value) & (finding.reason != Reason.DETERMINED.value)
    move = first_of((again, Move.AGAINST), default=Move.NONE)
    restart = restart._replace(move=move, returns=returns, has_missed=has_missed)
    # There would have been no descent if f had been a parabola.
    return run._replace(finding=_uncurved(task, finding, True), restart=restart)


def _after_search(task: Task, run: Run, may_probe: Array) -> Run:
    """Likewise where the verdict has only sampled the curvature."""
    assert run.restart is not None and run.finding is not None
    restart, origin, end = run.restart, run.restart.origin, run.point
    away, is_back, is_side = _away(run), _is_back(run), restart.move >= Move.ALONG.value
    left = largest(away) / restart.length
    was_determined = run.finding.reason == Reason.DETERMINED.value
    is_near, has_settled = is_back | (left <= BACK), run.nfev < restart.last
    is_flat = _is_flat(task, run)
    is_unknown = ~is_side & is_near & (left > 0) & xp.logical_not(is_flat)
    is_odd, run = _probe_left_over(task, run, is_unknown & may_probe)
    is_odd |= is_flat
    is_regular = ~is_side & is_near & ~is_odd & was_determined
    move = first_of(
        (is_regular & is_back, Move.NONE),
        (is_regular, Move.LEFT_OVER),
        (~is_side & (is_near | has_settled), Move.ALONG),
        ((restart.move == Move.ALONG.value) & (left < KEPT), Move.AGAINST),
        default=Move.NONE,
    )
    returns = restart.returns + (is_side & is_back).astype(xp.int32)
    finding = _finding(
        task, run, returns, is_loose=~is_back & (is_side | (move == Move.NONE.value))
    )
    finding = _uncurved(task, finding, is_flat)
    downhill = select((end.x - origin.x) @ (end.g + origin.g) < 0, away, -away)
    direction = select(~is_side & (is_odd | ~is_back), downhill, finding.direction)
    # The next descent makes up for what this one has fallen short.
    back = xp.where(is_regular, restart.back / left, xp.fmin(restart.back / left, BACK))
    back = xp.where(is_side, restart.back, back)
    restart = restart._replace(move=move, returns=returns, back=back)
    return run._replace(finding=finding._replace(direction=direction), restart=restart)


def _finding(task: Task, run: Run, returns: Array, is_loose: Array) -> Finding:
    """The verdict's, unless the descents have shown otherwise whether x is determined."""
    assert run.restart is not None and run.finding is not None
    finding, away = run.finding, _away(run)
    # Coming back does not place x if Newton's step has promised a real fall, and not delivered it.
    is_placed = finding.gain <= 2 * REAL * finding.noise
    is_isolated = (returns == 2) & is_placed & (not task.is_surrogate)
    is_isolated &= finding.reason == Reason.FLAT.value
    elsewhere = finding._replace(
        reason=xp.int32(Reason.ELSEWHERE.value),
        measured=largest(away),
        threshold=run.point.f - run.restart.origin.f,
        direction=away,
    )
    reason = first_of((is_isolated, Reason.DETERMINED), default=finding.reason)
    is_loose &= finding.reason == Reason.DETERMINED.value
    return select(is_loose, elsewhere, finding._replace(reason=reason))


def _uncurved(task: Task, finding: Finding, is_odd: Flag) -> Finding:
    """A surrogate's penalty brings any descent back, so only a parabola determines its x."""
    is_uncurved = task.is_surrogate & is_odd & (finding.reason == Reason.DETERMINED.value)
    reason = first_of((is_uncurved, Reason.UNCURVED), default=finding.reason)
    return finding._replace(reason=reason)


def _away(run: Run) -> Vector:
    """The way from the origin, relative to the scales."""
    assert run.restart is not None
    return (run.point.x - run.restart.origin.x) / _scales(run)


def _scales(run: Run) -> Vector:
    assert run.restart is not None
    return stopping.scales(run.restart.origin.x, run.state.monitor.floor)


def _is_back(run: Run) -> Array:
    assert run.restart is not None
    return largest(_away(run)) <= run.restart.back * xp.minimum(run.restart.length, 2 * VICINITY)


def _is_on_floor(run: Run) -> Array:
    """Whether a move along the weakest direction has been kept, at the level of the origin.

    The band lies midway in its digits between the noise and a clear fall, so that a descent on its
    way to one steps over it.
    """
    assert run.restart is not None
    restart, f = run.restart, run.restart.origin.f
    is_level = xp.abs(run.point.f - f) <= xp.sqrt(run.noise) * xp.sqrt(f - restart.lower)
    is_kept = largest(_away(run)) >= KEPT * restart.length
    return is_level & is_kept & (restart.move >= Move.ALONG.value)


def _is_flat(task: Task, run: Run) -> Flag:
    """Whether what is left of a move has only the curvature that a surrogate adds.

    That would bring the descent back along a flat direction too.
    """
    assert run.restart is not None
    if not task.is_surrogate:
        return False
    is_flat = _curvature(run.restart.origin, run.point, _away(run)) <= run.restart.flat
    return is_flat & (run.restart.move < Move.ALONG.value) & ~_is_back(run)


def _curvature(origin: Point, point: Point, away: Vector) -> Array:
    return (point.x - origin.x) @ (point.g - origin.g) / (away @ away)


def _probe_left_over(task: Task, run: Run, wanted: Array) -> tuple[Array, Run]:
    """Whether f fails to rise as a parabola along what is left of the move.

    A descent comes back to an inflection too, from above. So the probe goes the other way.
    """
    assert run.restart is not None
    restart, origin, scales = run.restart, run.restart.origin, _scales(run)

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


def _placed(task: Task, run: Run, point: Point, is_settled: Array) -> Run:
    """At another `point`. The model stays, and so do the scales of the run."""
    state = move_to(task.problem, run.state, point, xp.bool_(True))
    state = state._replace(
        monitor=state.monitor._replace(probing=is_settled | (state.gnorm == 0)),
        first_trial=(state.model.pairs > 0).astype(point.f.dtype),
    )
    return run._replace(state=state, point=point)
