"""`minimize` as a solver for the driver: descend until that settles, and then judge the point."""

import functools

from jax import Array

from qnjax._backend import xp
from qnjax._backend.control import select, when
from qnjax._backend.crews import Inner
from qnjax._backend.mesh import varying, varying_axes
from qnjax._driver.finding import no_finding
from qnjax._driver.limits import Limits, within_budgets
from qnjax._driver.loop import Loop, Snapshot, Solver
from qnjax._driver.status import Status, first_of, has_derivative
from qnjax._function.objective import Point
from qnjax._iteration import retry, stopping, trend
from qnjax._iteration.descent import after_search, move_to, take_step
from qnjax._iteration.direction import choose
from qnjax._iteration.search import (
    Direction,
    Step,
    is_searching,
    line_search,
    open_search,
    try_length,
)
from qnjax._iteration.start import begin, resume
from qnjax._iteration.state import State, blank
from qnjax._iteration.trend import Stop
from qnjax._minimize import restart
from qnjax._minimize.review import noting_frozen, review
from qnjax._minimize.run import Run, Task, has_seen_lower, run_at
from qnjax._types import Scalar

Search = tuple[Direction, Step]


def start(task: Task, leaves: list[Array], saved: State | None) -> Run:
    state = saved or blank(task.plan, task.layout.pack(leaves))
    point = task.evaluate(task.region.project(state.window.at()[0]))
    state = resume(task.problem, state, point)[0] if saved else begin(task.problem, state, point)
    run = started_at(task, state._replace(nfev=state.nfev + 1), point)
    return varying(run, varying_axes(point))


def started_at(task: Task, state: State, point: Point, fall: Scalar = 0.0) -> Run:
    """The run from a `state` that has been placed at the `point`, after an earlier `fall` in f."""
    return _checked(run_at(state, point.fun, point.aux, task.limits, fall), task)


def is_descending(run: Run, task: Task) -> Array:
    return _is_running(run) & ~has_settled(run)


def _choose_direction(run: Run, task: Task) -> Search:
    direction = choose(task.problem, run.state, run.point, run.noise)
    highest = xp.where(run.is_restarting, xp.inf, run.seen.ceiling(task.problem.eps))
    ceiling = xp.minimum(direction.line.ceiling, highest)
    line = direction.line._replace(ceiling=ceiling)
    if _has_verdict(run):
        longest = restart.longest_step(run, direction.per_scale)
        line = line._replace(longest=xp.minimum(line.longest, longest))
    direction = direction._replace(line=line)
    return direction, open_search(direction, run.seen.lowest)


def _is_searching(search: Search, run: Run, task: Task) -> Array:
    return is_searching(search[1], task.limits.maxfev - run.state.nfev)


def _try_length(search: Search, run: Run, task: Task) -> Search:
    return search[0], try_length(task.problem, task.evaluate, *search)


def _take_step(search: Search, run: Run, task: Task) -> Run:
    (direction, step), problem, state = search, task.problem, run.state
    state, counts = take_step(problem, state, direction, step, run.noise)
    if _has_verdict(run):
        state = restart.unless_misled(state, run.is_restarting, direction.line.slope)
    seen = run.seen.after(step, state)
    seen = select(run.is_restarting, run.seen._replace(lowest=seen.lowest), seen)
    is_over = (seen.wasted > run.seen.wasted) & seen.is_hopeless(state.nfev)
    run = run._replace(
        state=state,
        point=step.end.point,
        seen=seen,
        pairs=select(run.is_restarting, run.pairs, run.pairs.plus(*counts)),
        trend=run.trend and trend.follow(problem, run.trend, state, direction, step),
    )
    if _has_verdict(run):
        is_over = when(run.is_restarting, lambda _: restart.is_over(task, run), is_over)
    run = select(is_over, _given_up(run), run)
    return _within_budgets(run, task, excused=has_settled(run))


def _given_up(run: Run) -> Run:
    if run.trend is not None:
        return run._replace(trend=run.trend._replace(stop=xp.int32(Stop.SETTLED.value)))
    return run.with_status(first_of((_is_running(run), Status.STALLED), default=run.status))


def judge(run: Run, task: Task) -> Run:
    """A descent that has settled goes on from a lower point, if one is known.

    Otherwise it gets a verdict; or with gtol, another try.
    """
    run = _checked(run, task)
    if _has_verdict(run):
        run = when(run.is_restarting, lambda run: _checked(restart.conclude(task, run), task), run)
        run = when(_awaits_verdict(run, task), functools.partial(_examine, task), run)
        run = when(restart.is_due(run), functools.partial(restart.start, task), run)
        run = noting_frozen(run)
    else:
        wanted = _has_own_stop(run) & ~_knows_better(run, task)
        run = when(wanted, functools.partial(_retry, task, wanted), run)
    return _go_to_lowest(run, task)


def _retry(task: Task, wanted: Array, run: Run) -> Run:
    budget = xp.where(wanted, task.limits.maxfev - run.nfev, 0)
    problem = task.problem._replace(limits=Limits(gtol=task.limits.gtol))  # a try meets no xtol
    direction = retry.direction(problem, run.state, run.point)
    # The lowest point so far is lower only by noise, and would keep a failed search from moving.
    step = line_search(problem, task.evaluate, direction, run.point, budget)
    state = after_search(problem, run.state, direction, step)
    state = retry.conclude(problem, run.state.monitor, state, direction.line, step)
    run = run._replace(state=state, point=step.end.point, seen=run.seen.after(step, state))
    return _checked(run, task)


def _examine(task: Task, run: Run) -> Run:
    # A member of a batch that only waits for the others gets no evaluations.
    budget = xp.where(_awaits_verdict(run, task), task.limits.maxfev - run.nfev, 0)
    judged = review(run, task, budget)
    run = _checked(judged, task)
    stands = run.status == judged.status
    return run._replace(finding=select(stands, run.finding, no_finding(run.seen.lowest.x)))


def _go_to_lowest(run: Run, task: Task) -> Run:
    wanted, lowest = _has_own_stop(run) & _knows_better(run, task), run.seen.lowest
    state = move_to(task.problem, run.state, lowest, wanted)
    met = wanted & stopping.meets_gtol(task.problem, state.gnorm)
    status = first_of((met, Status.CONVERGED), default=state.status)
    state = state._replace(status=status, nit=state.nit + wanted.astype(xp.int32))
    moved = run._replace(
        point=lowest,
        seen=run.seen.off_a_saddle(state.gnorm),
        trend=run.trend and trend.resumed(run.trend, run.trend.noise),
    )
    return _checked(select(wanted, moved, run)._replace(state=state), task)


def _checked(run: Run, task: Task) -> Run:
    """After each move: no success stands above a lower point, and no run outlasts its budgets."""
    state = run.state
    refuted = has_derivative(state.status) & has_seen_lower(task.problem, run)
    state = state._replace(
        status=xp.where(refuted, Status.RUNNING.value, state.status),
        monitor=state.monitor._replace(probing=state.monitor.probing | refuted),
    )
    run = run._replace(state=state)
    # A verdict takes no iteration, and keeps to the evaluations by itself.
    return _within_budgets(run, task, excused=_awaits_verdict(run, task))


def _within_budgets(run: Run, task: Task, excused: Array) -> Run:
    nit = xp.where(run.is_restarting, -1, run.nit)
    status = within_budgets(task.limits, run.status, nit, run.nfev)
    return run.with_status(xp.where(excused, run.status, status))


def has_settled(run: Run) -> Array:
    stopped = run.trend is not None and run.trend.stop != Stop.NONE.value
    return run.state.monitor.probing | stopped


def _knows_better(run: Run, task: Task) -> Array:
    found = run.trend is not None and run.trend.stop == Stop.LOWER.value
    return has_seen_lower(task.problem, run) | found


def _has_verdict(run: Run) -> bool:
    """With gtol there is none."""
    return run.trend is not None


def _awaits_verdict(run: Run, task: Task) -> Array:
    return _has_own_stop(run) & ~_knows_better(run, task) & _has_verdict(run)


def _has_own_stop(run: Run) -> Array:
    """Whether the run's own descent has settled, and not a second one."""
    return _is_running(run) & has_settled(run) & ~run.is_restarting


def _is_running(run: Run) -> Array:
    return run.status == Status.RUNNING.value


def _observe(run: Run, task: Task) -> Snapshot:
    x, f, g, fun, aux = run.iterate
    return Snapshot(x=x, f=f, g=g, gnorm=task.problem.gradient_norm(x, g), fun=fun, aux=aux)


SEARCH = Inner(begin=_choose_direction, going=_is_searching, body=_try_length)
DESCENT = Loop(going=is_descending, inner=SEARCH, step=_take_step)
SOLVER = Solver(start=start, loops=(DESCENT,), judge=judge, observe=_observe)
