"""The test for what curvature cannot show: move x a little, and descend again.

A saddle that falls along a curve, a valley whose floor slopes, and a flat or falling direction
that a sample of the curvature misses all show in where the second descent ends. Lower: the run
goes on from there. Back at x: that is determined. Elsewhere: it is not.

The second descent runs in the loop of the first. Its steps are no iterations, and unless it finds
a lower point the run returns to the *origin*, where the verdict was given.
`sides.py` chooses the moves after the whole Hessian, and `power.py` those after a sample.
"""

import functools

from jax import Array

from qnjax._backend import xp
from qnjax._backend.control import either, select
from qnjax._driver.finding import Finding, Reason, no_finding
from qnjax._driver.status import Status, first_of, is_success
from qnjax._function.objective import Point
from qnjax._iteration import stopping, trend
from qnjax._iteration.descent import move_to
from qnjax._iteration.state import State
from qnjax._minimize import ends, power, sides
from qnjax._minimize.moves import Move, is_in_basin, moved
from qnjax._minimize.run import WHOLE_UP_TO, Restart, Run, Task, clearly_lower, is_whole
from qnjax._space.vector import largest
from qnjax._verdict.trials import REAL


def requested(task: Task, run: Run, wanted: Array) -> Run:
    """After a verdict of success that is in doubt, if `wanted`."""
    assert run.restart is not None
    whole = is_whole(task, run)
    back = xp.where(whole, ends.BACK, power.BACK_IN_ANY / task.layout.size**0.5)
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
    move = either(
        is_whole(task, run),
        functools.partial(sides.move, run, scales),
        functools.partial(power.move, task, run, scales),
    )
    point, probes = moved(task, run, move * scales)
    step, nfev = (point.x - origin.x) / scales, task.limits.maxfev - probes.left
    # As in a verdict, a small problem gets a few steps for each variable. A large one gets what the
    # run has taken, or what conjugate gradients would.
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
        last=nfev + budget,
        curvature=ends.curvature(origin, point, step),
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
    is_plain = power.is_only_penalty(task, run) | power.is_on_floor(run)
    is_plain &= xp.logical_not(is_whole(task, run))
    is_plain |= ends.is_back(run) | (run.point.f < run.restart.lower)
    return is_plain | (run.nfev >= run.restart.last)


def conclude(task: Task, run: Run) -> Run:
    """The run at its origin again, with what the second descent has shown."""
    assert run.restart is not None
    is_spent = run.status == Status.MAX_EVALUATIONS.value
    whole, was_side = is_whole(task, run), run.restart.move >= Move.ALONG.value
    run = either(
        whole,
        functools.partial(sides.after_descent, task, run),
        functools.partial(power.after_descent, task, run, ~(is_spent | whole)),
    )
    assert run.restart is not None and run.finding is not None
    end, restart, finding = run.point, run.restart, run.finding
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


def _placed(task: Task, run: Run, point: Point, is_settled: Array) -> Run:
    """At another `point`. The model stays, and so do the scales of the run."""
    state = move_to(task.problem, run.state, point, xp.bool_(True))
    state = state._replace(
        monitor=state.monitor._replace(probing=is_settled | (state.gnorm == 0)),
        first_trial=(state.model.pairs > 0).astype(point.f.dtype),
    )
    return run._replace(state=state, point=point)
