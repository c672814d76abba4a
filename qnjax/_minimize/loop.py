"""The loop that joins the descent to its judge, with the objective at one site.

    while the run goes on:
        while the descent goes on:
            search along the line, conclude, and aim again
        interlude

Whatever is not a step of the descent happens in the interlude: taking in the start, the verdict,
or with gtol a retry. When that needs an evaluation, it leaves an *errand*, a search that ends at
its first trial, and finds the point there the next time round.
"""

import enum
import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from qnjax._iteration import descent, retry, start, stopping, trend
from qnjax._iteration.descent import Aim, Hunt
from qnjax._iteration.problem import Evaluate, Problem
from qnjax._iteration.state import State
from qnjax._iteration.status import Status, first_of
from qnjax._iteration.trend import Doubt, Trend
from qnjax._space import batch
from qnjax._space.fusion import fused
from qnjax._space.objective import Point
from qnjax._space.vector import Vector, select
from qnjax._verdict import exam as verdict
from qnjax._verdict.exam import Charge, Exam, Stage
from qnjax._verdict.finding import Finding, no_finding
from qnjax._verdict.site import Site
from qnjax._watching.history import History, Log, noted
from qnjax.hessian import SR1
from qnjax.hessian._model import replaced


class Phase(enum.IntEnum):
    DESCENT = 0
    PAUSE = 1  # the descent has stopped, and the interlude is next
    START = 2  # the errand is the first evaluation
    EXAM = 3  # the errand is the verdict's


class Run(NamedTuple):
    """All that one call carries from one evaluation to the next."""

    state: State
    fun: Array  # what the objective returned at the state's newest point
    aux: Any
    phase: Array
    aim: Aim
    hunt: Hunt
    trend: Trend | None  # None with gtol, as are the next two
    exam: Exam | None
    finding: Finding | None  # but for its direction, which is left in place of the aim's
    log: Log | None

    @property
    def point(self) -> Point:
        return Point(*self.state.window.at(), self.fun, self.aux)


class Task(NamedTuple):
    """What stays fixed in one stretch of the loop."""

    problem: Problem
    until: Array  # pause when `nit` is this
    resumed: bool
    own_jac: bool


def open_run(problem: Problem, state: State, x: Vector, fun: Array, aux: Any) -> Run:
    """A run whose first errand is to evaluate `x`. `fun` and `aux` give only their shapes."""
    state = state._replace(status=jnp.int32(Status.RUNNING.value))
    run = reopen(problem, state, fun, aux, None)
    aim, hunt = _errand(run.point, x)
    return run._replace(phase=jnp.int32(Phase.START.value), aim=aim, hunt=hunt)


def reopen(problem: Problem, state: State, fun: Array, aux: Any, watched: Trend | None) -> Run:
    """A run between two iterations."""
    here = Point(*state.window.at(), fun, aux)
    run = Run(state, fun, aux, jnp.int32(0), *descent.at_rest(here, here.x), None, None, None, None)
    if problem.limits.gtol is None:
        run = run._replace(
            trend=watched or trend.begin(state, here.f),
            exam=verdict.blank(_site(problem, run)),
            finding=no_finding(here.f),
        )
    return run._replace(phase=_phase(state, run.trend))


def is_going(task: Task, run: Run) -> Array:
    state = run.state
    running = state.status == Status.RUNNING.value
    return running & ((state.nit < task.until) | (run.phase == Phase.START.value))


def lap(task: Task, evaluate: Evaluate, run: Run) -> Run:
    """Descend for as long as that goes, and then take one interlude.

    Under `vmap` each trip makes one trial, and an unfinished search carries over to the next.
    Otherwise every member would wait for the longest search, at every iteration. The interlude
    comes when half of the members are waiting for it, or are done.
    """
    entered = batch.count(is_going(task, run))

    def going(carry: tuple[Run, Array]) -> Array:
        return carry[1]

    def trip(carry: tuple[Run, Array]) -> tuple[Run, Array]:
        run = carry[0]
        batched = batch.in_batch(run.state.gnorm)
        hunt = descent.search(
            evaluate,
            functools.partial(propose, task, run),
            functools.partial(record, task, run),
            run.hunt,
            once=batched,
            wanted=~batched | is_going(task, run),
        )
        run, descending = fused(functools.partial(turn, task))(run._replace(hunt=hunt), batched)
        return run, 2 * batch.count(descending) > entered

    lean = run._replace(exam=None, finding=None)
    lean = batch.while_loop(going, trip, (lean, jnp.bool_(True)))[0]
    return pause(task, lean._replace(exam=run.exam, finding=run.finding))


def propose(task: Task, run: Run, hunt: Hunt) -> Vector:
    """The point to evaluate. That of an errand stands in place of the direction."""
    x = descent.trial_point(task.problem, run.state, run.aim, hunt)
    return select(_on_errand(run), run.aim.d, x)


def record(task: Task, run: Run, hunt: Hunt, trial: Point) -> Hunt:
    return descent.record(task.problem, run.state, run.aim, hunt, trial, _on_errand(run))


def turn(task: Task, run: Run, batched: Any = False) -> tuple[Run, Array]:
    """Conclude a finished search and aim the next. Also says whether the descent goes on."""
    problem, hunt = task.problem, run.hunt
    noise = 0.0 if run.trend is None else run.trend.noise
    over = (run.phase == Phase.DESCENT.value) & hunt.search.done & is_going(task, run)
    state, end = descent.conclude(problem, run.state, run.aim, hunt, over, noise)
    fun, aux = select(end.moved, hunt.best[3:], (run.fun, run.aux))
    watched = run.trend and trend.follow(problem, run.trend, state, run.aim, hunt, end)
    phase = jnp.where(over, _phase(state, watched), run.phase)
    paused = phase == Phase.PAUSE.value

    # The interlude needs the hunt as it ended. Only a batch has members in mid-search.
    aim, fresh = descent.aim(problem, state, hunt.best, noise)
    d = select(batched & ~over, run.aim.d, aim.d)
    aim, hunt = select(over & ~paused, (aim._replace(d=d), fresh), (run.aim._replace(d=d), hunt))
    state = select(over & ~paused, stopping.with_budgets(problem, state), state)
    run = _logged(Run(state, fun, aux, phase, aim, hunt, watched, *run[-3:]))
    return run, is_going(task, run) & (phase == Phase.DESCENT.value)


def pause(task: Task, run: Run) -> Run:
    """The interlude, if the run is waiting for it."""
    # Large pairs and matrices are only read, so they stay out of what the interlude carries.
    model = run.state.model

    def with_model(run: Run, model: Any) -> Run:
        return run._replace(state=run.state._replace(model=model))

    def apply(small: Run) -> Run:
        whole = with_model(small, model._replace(**small.state.model))
        new = _logged(_interlude(task, whole))
        return with_model(new, _changeable(new.state.model))

    running = run.state.status == Status.RUNNING.value
    wanted = running & (run.phase != Phase.DESCENT.value) & run.hunt.search.done
    run = batch.when(wanted, fused(apply), with_model(run, _changeable(model)))
    return with_model(run, model._replace(**run.state.model))


def _phase(state: State, watched: Trend | None) -> Array:
    paused = state.monitor.probing | (watched is not None and watched.doubt != Doubt.NONE.value)
    return jnp.where(paused, jnp.int32(Phase.PAUSE.value), jnp.int32(Phase.DESCENT.value))


def _changeable(model: Any) -> dict[str, Any]:
    small = model.diagonal.size <= verdict.WHOLE_UP_TO
    return {name: getattr(model, name) for name in model._fields[: None if small else 2]}


def _interlude(task: Task, run: Run) -> Run:
    problem, trial = task.problem, run.hunt.best
    starting = run.phase == Phase.START.value
    if task.resumed:
        state, _ = start.resume(problem, run.state, trial, starting)
    else:
        state = start.begin(problem, run.state, trial, starting)
    state = state._replace(nfev=state.nfev + _on_errand(run).astype(jnp.int32))
    fun, aux = select(starting, trial[3:], (run.fun, run.aux))
    watched = run.trend and select(starting, trend.begin(state, trial.f), run.trend)
    run = run._replace(state=state, fun=fun, aux=aux, trend=watched)
    return _retry(problem, run) if run.exam is None else _examine(task, run, trial)


def _retry(problem: Problem, run: Run) -> Run:
    here = run.point
    tried = (run.phase == Phase.PAUSE.value) & run.aim.real & (run.aim.pull == 0)
    state = retry.judge(problem, run.state, run.aim, run.hunt, tried)
    aim, hunt = retry.aim(problem, state, here)
    aim, hunt = select(state.monitor.probing, (aim, hunt), descent.at_rest(here, aim.d))
    state, phase = stopping.with_budgets(problem, state), jnp.int32(Phase.DESCENT.value)
    return run._replace(state=state, phase=phase, aim=aim, hunt=hunt)


def _examine(task: Task, run: Run, trial: Point) -> Run:
    assert run.trend is not None and run.exam is not None
    problem, state, here = task.problem, run.state, run.point
    site, charge = _site(problem, run), _charge(task, run)
    running = state.status == Status.RUNNING.value
    opening = run.phase != Phase.EXAM.value
    exam = run.exam._replace(stage=jnp.where(opening, Stage.OPEN.value, run.exam.stage))
    exam, offset = verdict.advance(exam, site, charge, trial)
    examined = running & (charge.doubt != Doubt.NONE.value)
    stage = jnp.where(examined, exam.stage, Stage.DISMISSED.value)
    asking, lower = stage < Stage.LOWER.value, stage == Stage.LOWER.value
    judged = stage == Stage.JUDGED.value

    status, finding = verdict.conclusion(exam, site, charge)
    state = _sent_on(state, exam, site, lower, examined & ~asking & ~judged)
    state = state._replace(status=jnp.where(judged, status, state.status))
    watched = run.trend._replace(
        doubt=jnp.where(asking | judged, run.trend.doubt, Doubt.NONE.value),
        noise=jnp.where(examined & ~asking, exam.noise, run.trend.noise),
    )
    x = select(judged, finding.direction, problem.region.project(here.x + offset))
    on = select(lower, descent.leap(problem, state, here, trial), descent.at_rest(here, x))
    aim, hunt = select(asking, _errand(here, x), on)
    phase = jnp.where(asking, jnp.int32(Phase.EXAM.value), jnp.int32(Phase.DESCENT.value))
    finding = select(judged, finding._replace(direction=None), run.finding)
    state = _with_budgets(problem, state, charge, asking, lower)
    return Run(state, run.fun, run.aux, phase, aim, hunt, watched, exam, finding, run.log)


def _sent_on(state: State, exam: Exam, site: Site, lower: Array, resumes: Array) -> State:
    """The state for a descent that `resumes`, perhaps from a `lower` point that it had missed."""
    monitor = state.monitor
    monitor = monitor._replace(
        floor=select(lower, stopping.lowered(monitor.floor, site.point.x), monitor.floor),
        idle=jnp.where(resumes & monitor.probing, 0, monitor.idle),
        probing=monitor.probing & ~resumes,
    )
    model = replaced(
        state.model, verdict.inverse_hessian(exam, site), site.spans * site.spans, lower
    )
    # The three-point rules must not take the way on for part of a smooth path.
    window = state.window._replace(steps=jnp.where(lower, 0, state.window.steps))
    return state._replace(monitor=monitor, model=model, window=window)


def _with_budgets(
    problem: Problem, state: State, charge: Charge, asking: Array, lower: Array
) -> State:
    """A verdict takes no iteration, and a way on that it has found no further evaluation."""
    running, limits = state.status == Status.RUNNING.value, problem.limits
    no_evaluations = running & ~lower & (state.nfev >= limits.maxfev)
    status = first_of(
        # Whoever has met ftol or xtol has converged, with or without a verdict.
        (no_evaluations & (charge.doubt == Doubt.REQUESTED.value), Status.CONVERGED),
        (no_evaluations, Status.MAX_EVALUATIONS),
        (running & ~asking & (state.nit >= limits.maxiter), Status.MAX_ITERATIONS),
        default=state.status,
    )
    return state._replace(status=status)


def _site(problem: Problem, run: Run) -> Site:
    here, floor, model = run.point, run.state.monitor.floor, run.state.model
    indefinite = isinstance(problem.plan.update, SR1)
    return Site(
        Point(*here[:3]),
        run.state.window.at(1)[0],
        stopping.sizes(here.x, floor),
        stopping.spans(here.x, floor),
        problem.region,
        problem.eps,
        max(problem.eps, problem.blur),
        stopping.step_tolerance(problem.layout.dtype),
        (lambda v: model.diagonal * v) if indefinite else model.apply,
        model.diagonal,
        run.state.nit,
    )


def _charge(task: Task, run: Run) -> Charge:
    assert run.trend is not None
    watched, f = run.trend, run.state.window.at()[1]
    open_doubt = (watched.doubt == Doubt.NONE.value) | (watched.doubt == Doubt.KINK.value)
    settled = run.state.monitor.probing & open_doubt
    # A descent that has brought f to zero is down to noise, whatever it allowed for.
    assumed = descent.assumed_noise(task.problem, f) + task.problem.eps * (watched.f_start - f)
    return Charge(
        doubt=jnp.where(settled, Doubt.SETTLED.value, watched.doubt),
        negligible=jnp.where(settled, 0, watched.negligible),
        nothing=trend.zero_level(watched, f),
        allowed=jnp.where(watched.noise > 0, jnp.inf, assumed),
        own_jac=task.own_jac,
    )


def _errand(here: Point, x: Vector) -> tuple[Aim, Hunt]:
    aim, hunt = descent.at_rest(here, x)
    return aim, hunt._replace(search=hunt.search._replace(done=jnp.bool_(False)))


def _on_errand(run: Run) -> Array:
    return run.phase >= Phase.START.value


def row(run: Run, with_x: bool) -> History:
    x, f, _ = run.state.window.at()
    return History(f, run.state.gnorm, run.state.nfev, x if with_x else None)


def _logged(run: Run) -> Run:
    if run.log is None:
        return run
    return run._replace(log=noted(run.log, run.state.nit, row(run, run.log.rows.x is not None)))
