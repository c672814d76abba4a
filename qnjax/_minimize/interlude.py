"""Whatever is not a step of the descent: taking in the start, the verdict, or with gtol a retry."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax.numpy as jnp
from jax import Array

from qnjax._iteration import descent, retry, start, stopping, trend
from qnjax._iteration.problem import Problem
from qnjax._iteration.state import State
from qnjax._iteration.status import Status, first_of
from qnjax._iteration.trend import Doubt
from qnjax._minimize.run import Phase, Run, Task, errand, has_errands, logged, on_errand, phase_of
from qnjax._space import batch
from qnjax._space.fusion import fused
from qnjax._space.objective import Point
from qnjax._space.vector import select
from qnjax._verdict import exam as verdict
from qnjax._verdict.ruling import Charge, least_of_note
from qnjax._verdict.site import WHOLE_UP_TO, Site
from qnjax._verdict.stages import Stage
from qnjax.hessian import SR1
from qnjax.hessian._model import replaced


def pause(task: Task, run: Run) -> Run:
    """Whichever parts of the interlude the run is waiting for."""
    run = _when(is_waiting(run) & (run.phase == Phase.START.value), partial(_take_in, task), run)
    # In a batch, verdicts begin together, so that their costly steps come together too.
    wanted = is_waiting(run) & (on_errand(run) | ~has_errands(task, run))
    return _when(wanted, partial(_retry if run.exam is None else _examine, task), run)


def is_waiting(run: Run) -> Array:
    running = run.state.status == Status.RUNNING.value
    return running & (run.phase != Phase.DESCENT.value) & run.hunt.search.done


def _when(wanted: Array, part: Callable[[Run], Run], run: Run) -> Run:
    # Large pairs and matrices are only read, so they stay out of what a part carries.
    model = run.state.model

    def with_model(run: Run, model: Any) -> Run:
        return run._replace(state=run.state._replace(model=model))

    def apply(small: Run) -> Run:
        new = logged(part(with_model(small, model._replace(**small.state.model))))
        return with_model(new, _changeable(new.state.model))

    run = batch.when(wanted, fused(apply), with_model(run, _changeable(model)))
    return with_model(run, model._replace(**run.state.model))


def _changeable(model: Any) -> dict[str, Any]:
    small = model.diagonal.size <= WHOLE_UP_TO
    return {name: getattr(model, name) for name in model._fields[: None if small else 2]}


def _take_in(task: Task, run: Run) -> Run:
    """Begin at the point that the first errand has evaluated."""
    problem, first = task.problem, run.hunt.best
    state = (
        start.resume(problem, run.state, first)[0]
        if task.resumed
        else start.begin(problem, run.state, first)
    )
    state = state._replace(nfev=state.nfev + 1)
    watched = run.trend and trend.begin(state, first.f)
    state = select(state.monitor.probing, state, stopping.with_budgets(problem, state))
    run = run._replace(state=state, fun=first.fun, aux=first.aux, trend=watched)
    aim, hunt = descent.at_rest(run.point if task.resumed else first, run.aim.d)
    return run._replace(phase=phase_of(state, watched), aim=aim, hunt=hunt)


def _retry(task: Task, run: Run) -> Run:
    problem, here = task.problem, run.point
    tried = run.aim.real & (run.aim.pull == 0)
    state = retry.judge(problem, run.state, run.aim, run.hunt, tried)
    aim, hunt = retry.aim(problem, state, here)
    aim, hunt = select(state.monitor.probing, (aim, hunt), descent.at_rest(here, aim.d))
    state, phase = stopping.with_budgets(problem, state), jnp.int32(Phase.DESCENT.value)
    return run._replace(state=state, phase=phase, aim=aim, hunt=hunt)


def _examine(task: Task, run: Run) -> Run:
    assert run.trend is not None and run.exam is not None
    problem, here, trial = task.problem, run.point, run.hunt.best
    state = run.state._replace(nfev=run.state.nfev + on_errand(run).astype(jnp.int32))
    site, charge = site_of(problem, run), _charge(task, run)
    opening = run.phase != Phase.EXAM.value
    exam, answer = verdict.advance(run.exam, site, charge, trial, opening)
    stage = exam.place.stage
    asking, lower = stage < Stage.LOWER.value, stage == Stage.LOWER.value
    judged = stage == Stage.JUDGED.value

    finding = answer.finding
    matters = lower & (here.f - trial.f > least_of_note(exam.evidence, charge))
    state = _sent_on(state, answer.inverse, site, ~asking & ~judged, lower, matters)
    state = state._replace(status=jnp.where(judged, answer.status, state.status))
    watched = run.trend._replace(
        doubt=jnp.where(asking | judged, run.trend.doubt, Doubt.NONE.value),
        noise=jnp.where(asking, run.trend.noise, exam.evidence.noise),
    )
    x = select(judged, finding.direction, problem.region.project(here.x + answer.offset))
    on = select(lower, descent.leap(problem, state, here, trial), descent.at_rest(here, x))
    aim, hunt = select(asking, errand(here, x), on)
    phase = jnp.where(asking, jnp.int32(Phase.EXAM.value), jnp.int32(Phase.DESCENT.value))
    kept = select(judged, finding._replace(direction=None), run.finding)
    state = _with_budgets(problem, state, charge, asking, lower)
    return Run(state, run.fun, run.aux, phase, aim, hunt, watched, exam, kept, run.log)


def _sent_on(
    state: State, inverse: Any, site: Site, resumes: Array, lower: Array, matters: Array
) -> State:
    """The state for a descent that `resumes`, perhaps from a `lower` point that it had missed.

    If that fall `matters`, some variable that counted as zero may only be small.
    """
    monitor = state.monitor
    monitor = monitor._replace(
        floor=select(matters, stopping.lowered(monitor.floor, site.point.x), monitor.floor),
        idle=jnp.where(resumes & monitor.probing, 0, monitor.idle),
        probing=monitor.probing & ~resumes,
    )
    model = replaced(state.model, inverse, site.spans * site.spans, lower)
    # The three-point rules must not take the way on for part of a smooth path.
    window = state.window._replace(steps=jnp.where(lower, 0, state.window.steps))
    return state._replace(monitor=monitor, model=model, window=window)


def _with_budgets(
    problem: Problem, state: State, charge: Charge, asking: Array, lower: Array
) -> State:
    """A verdict takes no iteration, and a way on that it has found no further evaluation."""
    status = stopping.with_budgets(problem, state, evaluates=~lower, iterates=~asking).status
    # Whoever has met ftol or xtol has converged, with or without a verdict.
    met = (status == Status.MAX_EVALUATIONS.value) & (charge.doubt == Doubt.REQUESTED.value)
    return state._replace(status=first_of((met, Status.CONVERGED), default=status))


def site_of(problem: Problem, run: Run) -> Site:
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
        max(stopping.step_tolerance(problem.layout.dtype), 2 * problem.layout.eps),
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
        nothing=trend.zero_level(watched.f_start - f),
        remnant=stopping.value_noise(task.problem.eps, 10 * jnp.minimum(watched.f_start - f, 1)),
        allowed=jnp.where(watched.noise > 0, jnp.inf, assumed),
        own_jac=task.own_jac,
    )
