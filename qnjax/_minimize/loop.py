"""The loops of `minimize`: descend until that settles, and then have the point judged."""

import functools

import jax.numpy as jnp
from jax import Array

from qnjax._iteration import start, stopping, trend
from qnjax._iteration.descent import move_to, take_step
from qnjax._iteration.direction import choose
from qnjax._iteration.search import Direction, Step, is_searching, open_search, try_length
from qnjax._iteration.state import State
from qnjax._iteration.status import Status, first_of, has_derivative
from qnjax._iteration.trend import Stop
from qnjax._minimize.review import review
from qnjax._minimize.run import Run, Task, has_seen_lower, logged
from qnjax._minimize.seen import Seen
from qnjax._space.batch import count, when, while_loop
from qnjax._space.crews import Inner, once, repeat_nested
from qnjax._space.objective import Point
from qnjax._space.vector import select
from qnjax._verdict.finding import no_finding

Search = tuple[Direction, Step]


def advance(run: Run, task: Task, apart: bool) -> Run:
    """Go on until the run stops or pauses. The members of a batch may be run `apart`."""
    return go_on(when(~run.started, functools.partial(_begin, task=task), run), task, apart)


def go_on(run: Run, task: Task, apart: bool) -> Run:
    """`advance`, for a run that has started."""
    search = Inner(begin=_choose_direction, going=_is_searching, body=_try_length)

    def lap(run: Run) -> Run:
        run = repeat_nested(_is_descending, search, _take_step, run, task, apart)
        if run.trend is not None:
            run = once(_awaits_verdict, _judge, run, task, apart)
        return _go_to_lowest(run, task)

    return while_loop(lambda run: count(_is_going(run, task)) > 0, lap, run)


def started_at(run: Run, task: Task, state: State, point: Point) -> Run:
    """The run from a `state` that has been placed at the `point`."""
    run = run._replace(state=state, fun=point.fun, aux=point.aux, started=jnp.bool_(True))
    run = run._replace(
        seen=Seen.at_start(run.point, state.gnorm), trend=run.trend and trend.begin(state)
    )
    return _checked(run, task)


def _begin(run: Run, task: Task) -> Run:
    problem, state = task.problem, run.state
    point = task.evaluate(task.region.project(state.window.at()[0]))
    if task.setup.resumed:
        state, _ = start.resume(problem, state, point)
    else:
        state = start.begin(problem, state, point)
    return started_at(run, task, state._replace(nfev=state.nfev + 1), point)


def _choose_direction(run: Run, task: Task) -> Search:
    direction = choose(task.problem, run.state, run.noise)
    ceiling = jnp.minimum(direction.line.ceiling, run.seen.ceiling(task.problem.eps))
    direction = direction._replace(line=direction.line._replace(ceiling=ceiling))
    return direction, open_search(run.point, direction, run.seen.lowest)


def _is_searching(search: Search, run: Run, task: Task) -> Array:
    return is_searching(search[1], task.limits.maxfev - run.state.nfev)


def _try_length(search: Search, run: Run, task: Task) -> Search:
    return search[0], try_length(task.problem, task.evaluate, run.point, *search)


def _take_step(search: Search, run: Run, task: Task) -> Run:
    (direction, step), problem, state = search, task.problem, run.state
    state = take_step(problem, state, direction, step, run.noise)
    seen = run.seen.after(step, state)
    hopeless = (seen.wasted > run.seen.wasted) & seen.is_hopeless(state.nfev)
    run = run._replace(
        state=state,
        fun=step.end.point.fun,
        aux=step.end.point.aux,
        seen=seen,
        trend=run.trend and trend.follow(problem, run.trend, state, direction, step),
    )
    return _checked(select(hopeless, _given_up(run), run), task)


def _given_up(run: Run) -> Run:
    if run.trend is not None:
        return run._replace(trend=run.trend._replace(stop=jnp.int32(Stop.SETTLED.value)))
    running = run.state.status == Status.RUNNING.value
    return run.with_status(first_of((running, Status.STALLED), default=run.state.status))


def _judge(run: Run, task: Task) -> Run:
    # A member of a batch that only waits for the others gets no evaluations.
    budget = jnp.where(_awaits_verdict(run, task), task.limits.maxfev - run.state.nfev, 0)
    judged = review(run, task, budget)
    run = _checked(judged, task)
    stands = run.state.status == judged.state.status
    return run._replace(finding=select(stands, run.finding, no_finding(run.seen.lowest.x)))


def _go_to_lowest(run: Run, task: Task) -> Run:
    """A descent that has settled goes on from any lower point that has been seen."""
    wanted, lowest = _must_move(run, task), run.seen.lowest
    state = move_to(task.problem, run.state, lowest, wanted)
    met = wanted & stopping.meets_gtol(task.problem, state.gnorm)
    state = state._replace(status=first_of((met, Status.CONVERGED), default=state.status))
    moved = run._replace(
        fun=lowest.fun, aux=lowest.aux, trend=run.trend and trend.resumed(run.trend, run.noise)
    )
    return _checked(select(wanted, moved, run)._replace(state=state), task)


def _checked(run: Run, task: Task) -> Run:
    """After each move: no success stands above a lower point, and no run outlasts its budgets."""
    state = run.state
    refuted = has_derivative(state.status) & has_seen_lower(task.problem, run)
    state = state._replace(
        status=jnp.where(refuted, Status.RUNNING.value, state.status),
        monitor=state.monitor._replace(probing=state.monitor.probing | refuted),
    )
    run = run._replace(state=state)
    # A verdict takes no iteration, and keeps to the evaluations by itself.
    status = stopping.with_budgets(task.limits, state).status
    return logged(run.with_status(jnp.where(_is_to_be_judged(run, task), state.status, status)))


def _is_going(run: Run, task: Task) -> Array:
    return (run.state.status == Status.RUNNING.value) & (run.state.nit < task.until)


def has_settled(run: Run) -> Array:
    stopped = run.trend is not None and run.trend.stop != Stop.NONE.value
    return run.state.monitor.probing | stopped


def _knows_better(run: Run, task: Task) -> Array:
    found = run.trend is not None and run.trend.stop == Stop.LOWER.value
    return has_seen_lower(task.problem, run) | found


def _is_to_be_judged(run: Run, task: Task) -> Array:
    return has_settled(run) & ~_knows_better(run, task) & (run.trend is not None)


def _must_move(run: Run, task: Task) -> Array:
    return _is_going(run, task) & has_settled(run) & _knows_better(run, task)


def _awaits_verdict(run: Run, task: Task) -> Array:
    return _is_going(run, task) & _is_to_be_judged(run, task)


def _is_descending(run: Run, task: Task) -> Array:
    """With gtol there is no verdict: a descent that has settled tries other directions."""
    return _is_going(run, task) & ~_must_move(run, task) & ~_awaits_verdict(run, task)
