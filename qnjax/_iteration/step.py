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
from qnjax.hessian import SR1
from qnjax.hessian._model import Model, restart
from qnjax.linesearch import Wolfe, _bracket
from qnjax.linesearch._conditions import Line
from qnjax.secant._window import Window

# A first trial much shorter than this would fail the curvature condition if the model is right.
LEAST_TRIAL = 0.05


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
    rise: Array  # see `stopping.Outcome`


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
    slope = g @ d
    if stopping.doubts_zero(problem):  # with no gradient to follow, any direction will do
        level = stopping.is_steepest(monitor) & (state.gnorm == 0)
        d, slope = select(level, (sizes, -jnp.finfo(f.dtype).tiny), (d, slope))

    reach = largest(d / sizes)
    line = Line(
        value=f,
        slope=slope,
        noise=problem.eps**0.5 * jnp.abs(f),  # generous, since the slopes still have to agree
        shortest=problem.layout.eps / reach,
        longest=stopping.far(f.dtype) / stopping.NEAR_ZERO / reach,  # just past the horizon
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
    rise = _rise(problem, state, aim, hunt, trial.f, slope)
    done = search.done | stopping.is_certified(problem, state.monitor, rise)
    done |= _out_of_evaluations(problem, state.nfev + search.trials)
    better = search.accepted | (finite & (trial.f < hunt.best.f))
    best, alpha = select(better, (trial, alpha), (hunt.best, hunt.alpha))
    return Hunt(search._replace(done=done), best, alpha, rise)


def conclude(problem: Problem, state: State, aim: Aim, hunt: Hunt) -> State:
    """Move to the best point, judge the run and update the model; but not if the hunt goes on."""
    search, best, over = hunt.search, hunt.best, hunt.search.done
    moved = over & (hunt.alpha > 0)
    gnorm = jnp.where(moved, problem.gradient_norm(best.x, best.g), state.gnorm)
    nit, nfev = state.nit + moved.astype(jnp.int32), state.nfev + jnp.where(over, search.trials, 0)

    end = stopping.Outcome(
        best.f, gnorm, largest(best.x), hunt.alpha * aim.reach, moved, search.accepted, hunt.rise
    )
    verdict = stopping.judge(problem, state._replace(nit=nit), end)
    # A search that the budget cut short is evidence of nothing.
    judged = over & (search.accepted | ~_out_of_evaluations(problem, nfev))
    converged = stopping.is_converged(problem, gnorm) & (not stopping.doubts_zero(problem))
    unjudged = first_of((converged, Status.CONVERGED))
    monitor, status = select(judged, verdict, (state.monitor, unjudged))

    window = state.window.pushed(best[:3], moved, is_new=hunt.alpha > 0)
    new = state._replace(
        window=window, monitor=monitor, gnorm=gnorm, nit=nit, nfev=nfev, status=status
    )
    seen = window.window(best[:3])
    # B s is not known along a probe; y in its place tells the rules that the model was right.
    Bs = select(state.monitor.probing, seen.y, aim.Bd * hunt.alpha)
    seen = seen._replace(alpha=hunt.alpha, Bs=Bs)
    model = _next_model(problem, state, new, seen, moved)
    first_trial = _next_trial(problem, state, model, seen)
    new = new._replace(model=model, first_trial=jnp.where(moved, first_trial, state.first_trial))
    return stopping.with_budgets(problem, new)


def _next_model(problem: Problem, old: State, new: State, seen: Window, moved: Array) -> Model:
    """Learn from a step or a fruitful probe; restart after a probe along the gradient."""
    probed, steepest = old.monitor.probing, stopping.is_steepest(old.monitor)
    model = learn(problem, old.model, seen, moved & ~steepest & ~(probed & new.monitor.probing))
    # A run that ends here keeps its model, for the result.
    restarted = steepest & moved & (new.status == Status.RUNNING.value)
    sizes = stopping.sizes(old.monitor, seen.x[-1])
    scale = seen.alpha / jnp.where(old.gnorm > 0, old.gnorm, 1)
    return restart(model, sizes * sizes * scale, restarted)


def _next_trial(problem: Problem, old: State, model: Model, seen: Window) -> Array:
    """The step length that the next search tries first."""
    trial = jnp.ones_like(seen.alpha)
    if problem.plan.wary:
        # Self-scaling only enlarges H, so the unit step is often too long, many times in a row.
        # Try the geometric mean of the last step length and the one that would have been best.
        ideal = (seen.s @ seen.Bs) / (seen.s @ seen.y)
        known = (ideal > 0) & (old.model.pairs > 0)
        trial = jnp.where(known, jnp.clip(jnp.sqrt(seen.alpha * ideal), LEAST_TRIAL, 1), 1)
    # A model that is still blank has not learnt the scale of f, but the last step length has.
    return jnp.where(old.monitor.probing, 1, jnp.where(model.pairs > 0, trial, seen.alpha))


def _rise(
    problem: Problem, state: State, aim: Aim, hunt: Hunt, value: Array, slope: Array
) -> Array:
    """`Outcome.rise` after one more trial, which counts if it is near and fits a convex φ.

    At the zero of a wrong gradient, value and slope do not fit, unless the trial is so near that
    the value shows nothing. So for the user's own gradient such a trial does not count, and a
    first trial that does not fit counts against the point.
    """
    line, alpha, so_far = aim.line, hunt.search.alpha, hunt.rise
    noise = stopping.value_noise(problem, line.value) if problem.own_jac else line.noise
    change, finite = value - line.value, jnp.isfinite(value) & jnp.isfinite(slope)
    fits = (alpha * line.slope - noise <= change) & (change <= alpha * slope + noise)
    counts, rise = finite & fits & (alpha <= aim.first_trial), slope / -line.slope
    if problem.own_jac:
        first = alpha == aim.first_trial
        counts &= first | (alpha * slope > 10 * noise)
        so_far = jnp.where(first & finite & ~fits, -jnp.inf, so_far)
    if stopping.doubts_zero(problem):  # a floor that is truly level is a minimum too
        rise = jnp.where(state.gnorm == 0, jnp.inf, rise)
    return jnp.where(counts, jnp.maximum(rise, so_far), so_far)


def _out_of_evaluations(problem: Problem, nfev: Array) -> Any:
    return jnp.bool_(False) if problem.limits.maxfev is None else nfev >= problem.limits.maxfev
