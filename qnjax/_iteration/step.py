"""One iteration in its four parts: aim, choose a trial point, record its value, conclude."""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from qnjax._iteration import stopping
from qnjax._iteration.learn import learn
from qnjax._iteration.problem import Everywhere, Problem
from qnjax._iteration.ring import Entry
from qnjax._iteration.state import State
from qnjax._iteration.status import Status, first_of
from qnjax._space.objective import Point
from qnjax._space.vector import Vector, largest, select
from qnjax.hessian import SR1, _model
from qnjax.linesearch import Wolfe, _bracket
from qnjax.linesearch._conditions import Line


class Aim(NamedTuple):
    d: Vector
    Bd: Vector  # the Hessian model times d
    line: Line
    first_trial: Array
    reach: Array  # max|d|, relative to the sizes of the variables


class Hunt(NamedTuple):
    """A line search under way."""

    search: _bracket.Search
    best: Point  # the point to move to; where the search began, until a better one is found
    alpha: Array  # of `best`
    rise: Array


def aim(problem: Problem, state: State, here: Entry, heading: Vector | None = None) -> Aim:
    """The direction to search from `here`, the newest point.

    An optax chain may give a `heading` in place of the gradient.
    """
    (x, f, g), monitor = here, state.monitor
    heading = g if heading is None else heading
    sizes = stopping.sizes(monitor, x)
    inflation = jnp.where(monitor.probing, 1 / problem.eps, 1).astype(f.dtype)
    model = state.model._replace(diagonal=state.model.diagonal * inflation)
    d, Bd = problem.region.direction(model, x, heading), -heading
    if isinstance(problem.plan.update, SR1):  # an indefinite model may point uphill
        d, Bd = select(g @ d > 0, (problem.region.restrict(x, -d), -Bd), (d, Bd))
    probe = problem.region.restrict(x, -(g / state.gnorm) * sizes * sizes)
    d = select(stopping.is_steepest(monitor), probe, d)

    reach = largest(d / sizes)
    line = Line(
        value=f,
        slope=g @ d,
        noise=problem.eps**0.5 * jnp.abs(f),
        shortest=problem.layout.eps / reach,
        longest=stopping.far(f.dtype) / stopping.NEAR_ZERO / reach,
        squared_length=d @ d,
    )
    first = jnp.where(monitor.probing, stopping.probe_distance(problem) / reach, state.first_trial)
    return Aim(d, Bd, line, first, reach)


def open_hunt(aim: Aim, here: Point) -> Hunt:
    zero = jnp.zeros_like(aim.reach)
    return Hunt(_bracket.begin(aim.line, aim.first_trial), here, zero, zero)


def no_hunt(here: Point) -> Hunt:
    """A hunt that is over, and has found nothing."""
    zero = jnp.zeros_like(here.f)
    return Hunt(_bracket.begin(Line(*[zero] * len(Line._fields)), zero), here, zero, zero)


def trial_point(problem: Problem, state: State, aim: Aim, hunt: Hunt) -> Vector:
    return problem.region.project(state.window.at()[0] + aim.d * hunt.search.alpha)


def record(problem: Problem, state: State, aim: Aim, hunt: Hunt, trial: Point) -> Hunt:
    """Tell the line search of the evaluation at `trial_point`."""
    rule, alpha = problem.plan.line_search, hunt.search.alpha
    if isinstance(rule, Wolfe) and not isinstance(problem.region, Everywhere):
        # A projected path has corners, and near one no slope may be small.
        rule = dataclasses.replace(rule, strong=False)
    slope = trial.g @ problem.region.restrict(trial.x, aim.d)
    search = _bracket.advance(rule, aim.line, hunt.search, trial.f, slope)

    finite = jnp.isfinite(trial.f) & jnp.isfinite(slope)
    rise = jnp.where(finite & (alpha <= aim.first_trial), slope / -aim.line.slope, 0)
    rise = jnp.maximum(rise, hunt.rise)
    done = search.done | stopping.is_certified(problem, state.monitor, rise)
    done |= _out_of_evaluations(problem, state.nfev + search.trials)
    better = search.accepted | (finite & (trial.f < hunt.best.f))
    best, alpha = select(better, (trial, alpha), (hunt.best, hunt.alpha))
    return Hunt(search._replace(done=done), best, alpha, rise)


def conclude(problem: Problem, state: State, aim: Aim, hunt: Hunt) -> State:
    """Move to the best point, judge the run and update the model; but not if the hunt goes on."""
    search, best, over = hunt.search, hunt.best, hunt.search.done
    moved = over & (hunt.alpha > 0)
    gnorm_before = state.gnorm
    gnorm = jnp.where(moved, problem.gradient_norm(best.x, best.g), state.gnorm)
    nfev = state.nfev + jnp.where(over, search.trials, 0)
    state = state._replace(nit=state.nit + moved.astype(jnp.int32), nfev=nfev, gnorm=gnorm)

    end = stopping.Outcome(
        best.f, gnorm, largest(best.x), hunt.alpha * aim.reach, moved, search.accepted, hunt.rise
    )
    monitor, status = stopping.judge(problem, state, end)
    # A search that the budget cut short is evidence of nothing.
    judged = over & (search.accepted | ~_out_of_evaluations(problem, nfev))
    unjudged = first_of((stopping.is_converged(problem, gnorm), Status.CONVERGED))
    status = jnp.where(judged, status, unjudged)
    monitor = select(judged, monitor, state.monitor)

    probed, steepest = state.monitor.probing, stopping.is_steepest(state.monitor)
    window = state.window.pushed(best[:3], moved, is_new=hunt.alpha > 0)
    seen = window.window(best[:3])
    # B s is not known along a probe; y in its place tells the rules that the model was right.
    seen = seen._replace(alpha=hunt.alpha, Bs=select(probed, seen.y, aim.Bd * hunt.alpha))
    model = learn(problem, state.model, seen, moved & ~steepest & ~(probed & monitor.probing))
    # A probe that moved restarts the model, unless it ends the run: the result keeps the model.
    sizes = stopping.sizes(state.monitor, best.x)
    restarted = steepest & moved & (status == Status.RUNNING.value)
    model = _model.restart(model, sizes * sizes * (hunt.alpha / gnorm_before), restarted)

    # A model that is still blank has not learnt the scale of f, but the last step length has.
    first_trial = jnp.where((model.pairs > 0) | probed, 1, hunt.alpha)
    first_trial = jnp.where(moved, first_trial, state.first_trial)
    state = state._replace(
        window=window, model=model, monitor=monitor, first_trial=first_trial, status=status
    )
    return stopping.with_budgets(problem, state)


def _out_of_evaluations(problem: Problem, nfev: Array) -> Any:
    return jnp.bool_(False) if problem.limits.maxfev is None else nfev >= problem.limits.maxfev
