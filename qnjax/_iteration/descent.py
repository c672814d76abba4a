"""One iteration, as in the textbook: aim, search along the line, and conclude."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from qnjax._iteration import separable, stopping
from qnjax._iteration.learn import learn, stiffness
from qnjax._iteration.problem import Evaluate, Problem
from qnjax._iteration.state import State
from qnjax._iteration.status import Status, first_of
from qnjax._region.everywhere import Everywhere
from qnjax._space.batch import while_loop
from qnjax._space.fusion import fused
from qnjax._space.kernels import stored
from qnjax._space.objective import Point
from qnjax._space.vector import Vector, each, largest, select
from qnjax.hessian import SR1
from qnjax.hessian._model import Model
from qnjax.linesearch import Wolfe, YuanWeiLu, _bracket
from qnjax.linesearch._conditions import Line
from qnjax.secant._window import Window

# The first trial moves a variable by this share of the largest. Shares from 0.1 to 1 cost about
# the same; the larger ones jump more often onto the plateaus of exponential models.
FIRST_STEP = 0.3
# The default takes a step on trust up to this share of the scale of the variables: with a model,
# and without. A longer one must prove itself.
TRUSTED = (0.1, 0.01)
# A search that shuns the bounds goes this near, as a share of the distance that it starts from.
SHY = 0.25
# A first trial much shorter than this would fail the curvature condition if the model is right.
LEAST_TRIAL = 0.05


class Aim(NamedTuple):
    d: Vector
    line: Line
    reach: Array  # max|d|, relative to the sizes of the variables
    pull: Array  # B d = -pull g. Zero if d does not come from the model
    real: Array  # False if there is nothing to search, and so nothing to conclude


class Hunt(NamedTuple):
    """A line search under way."""

    search: _bracket.Search
    best: Point  # the point to move to; where the search began, until a better one is found
    alpha: Array  # of `best`
    slope: Array  # there
    steepest: Array  # the greatest slope of any trial
    shy: Array  # the share of its distance from the bounds that a trial keeps


def aim(
    problem: Problem, state: State, here: Point, noise: Any = 0.0, heading: Vector | None = None
) -> tuple[Aim, Hunt]:
    """The search from `here` along the quasi-Newton direction.

    `noise` is that of f, if measured. An optax chain may give a `heading` in place of the gradient.
    """
    x, g, region = here.x, here.g, problem.region
    d = region.direction(state.model, x, g if heading is None else heading)
    pull = jnp.ones_like(here.f) if heading is None else (heading @ g) / (g @ g)
    if isinstance(problem.plan.update, SR1):  # an indefinite model may point uphill
        d, pull = select(g @ d > 0, (region.restrict(x, -d), -pull), (d, pull))
    d = each(stored, d)
    target = along(problem, state, here, d, noise)._replace(pull=pull)
    first = jnp.where(state.first_trial > 0, state.first_trial, first_trial(x, d))
    if problem.plan.careful:
        stride = largest(d / stopping.spans(x, state.monitor.floor))
        trusted = jnp.where(state.model.pairs > 0, TRUSTED[0], TRUSTED[1]) / stride
        target = target._replace(line=target.line._replace(trusted=trusted))
    return target, open_hunt(target, here, first)


def first_trial(x: Vector, d: Vector) -> Array:
    """The step length to try while the model has yet to learn the scale of f."""
    size = largest(x)
    trial = FIRST_STEP * jnp.where(size > 0, size, 1) / largest(d)
    return jnp.where(jnp.isfinite(trial), trial, 1)


def along(problem: Problem, state: State, here: Point, d: Vector, noise: Any = 0.0) -> Aim:
    """A search along any direction."""
    reach, zero = largest(d / stopping.sizes(here.x, state.monitor.floor)), jnp.zeros_like(here.f)
    line = Line(
        value=here.f,
        slope=here.g @ d,
        noise=jnp.maximum(assumed_noise(problem, here.f), 4 * noise),
        shortest=problem.layout.eps / reach,
        longest=stopping.far(here.f.dtype) / stopping.NEAR_ZERO / reach,  # just past the horizon
        squared_length=d @ d if isinstance(problem.plan.line_search, YuanWeiLu) else zero,
        trusted=zero + jnp.inf,
    )
    return Aim(d, line, reach, zero, jnp.bool_(True))


def assumed_noise(problem: Problem, f: Array) -> Array:
    """Generous, since the slopes still have to agree. With gtol nobody measures it, and so more."""
    share = problem.eps**0.5
    return jnp.abs(f) * (
        share if problem.limits.gtol is not None else min(share, max(1e-8, 30 * problem.eps))
    )


def open_hunt(target: Aim, here: Point, first: Array) -> Hunt:
    zero, slope = jnp.zeros_like(here.f), target.line.slope
    return Hunt(_bracket.begin(target.line, first), here, zero, slope, slope, zero)


def at_rest(here: Point, d: Vector) -> tuple[Aim, Hunt]:
    """No search. To conclude it changes nothing."""
    zero = jnp.zeros_like(here.f)
    target = Aim(d, Line(*[zero] * len(Line._fields)), zero, zero, jnp.bool_(False))
    return target, open_hunt(target, here, zero)


def leap(problem: Problem, state: State, here: Point, there: Point) -> tuple[Aim, Hunt]:
    """A search that has already ended at `there`, a lower point that somebody else has found."""
    target, one = along(problem, state, here, there.x - here.x), jnp.ones_like(here.f)
    yes, slope = jnp.bool_(True), there.g @ target.d
    ended = _bracket.begin(target.line, one)._replace(accepted=yes, done=yes)
    return target, Hunt(ended, there, one, slope, slope, 0 * one)


def search(
    evaluate: Evaluate,
    propose: Callable[[Hunt], Vector],
    digest: Callable[[Hunt, Point], Hunt],
    hunt: Hunt,
    once: Any = False,
    wanted: Any = True,
) -> Hunt:
    """Evaluate at `propose(hunt)` and `digest` the point, to the end of the hunt or `once`."""

    def going(carry: tuple[Hunt, Array]) -> Array:
        return ~carry[0].search.done & carry[1]

    def attempt(carry: tuple[Hunt, Array]) -> tuple[Hunt, Array]:
        return fused(digest)(carry[0], evaluate(propose(carry[0]))), carry[1] & ~jnp.bool_(once)

    return while_loop(going, attempt, (hunt, jnp.bool_(wanted)))[0]


def trial_point(problem: Problem, state: State, target: Aim, hunt: Hunt) -> Vector:
    # A row that seems to depend on the trial is not copied out ahead of the search.
    ring = state.window._replace(newest=state.window.newest + jnp.minimum(hunt.search.trials, 0))
    x = ring.at()[0]
    return problem.region.within(x, hunt.shy).project(x + target.d * hunt.search.alpha)


def record(
    problem: Problem, state: State, target: Aim, hunt: Hunt, trial: Point, take: Any = False
) -> Hunt:
    """Tell the line search of the evaluation at `trial_point`. With `take`, it ends there."""
    rule, alpha, shy = problem.plan.line_search, hunt.search.alpha, hunt.shy
    (x, _, g), bounded = state.window.at(), not isinstance(problem.region, Everywhere)
    if isinstance(rule, Wolfe) and bounded:
        # A projected path has corners, and near one no slope may be small.
        rule = dataclasses.replace(rule, strong=False)
    slope = trial.g @ problem.region.within(x, shy).restrict(trial.x, target.d)
    promise = g @ (trial.x - x) if bounded else None
    search = _bracket.advance(rule, target.line, hunt.search, trial.f, slope, promise)
    finite = jnp.isfinite(trial.f) & jnp.isfinite(slope)
    if bounded:
        # Where f is not defined on a bound, as with a logarithm, a shorter step would let one
        # variable hold back all the others. Try the same step, stopping short of the bounds.
        again = ~finite & (shy == 0) & (search.trials < rule.max_evaluations)
        again &= largest(problem.region.restrict(trial.x, target.d) - target.d) > 0
        search = select(again, hunt.search._replace(trials=search.trials), search)
        shy = jnp.where(again, SHY, shy)
    if problem.limits.gtol is not None:  # near the limit of precision, any trial may be the one
        level = finite & (jnp.abs(trial.f - target.line.value) <= target.line.noise)
        met = level & (problem.gradient_norm(trial.x, trial.g) <= problem.limits.gtol)
        search = search._replace(accepted=search.accepted | met, done=search.done | met)
    done = search.done | take | _out_of_evaluations(problem, state.nfev + search.trials)

    better = search.accepted | take | (finite & (trial.f < hunt.best.f))
    steepest = jnp.where(finite, jnp.maximum(slope, hunt.steepest), hunt.steepest)
    best = select(better, (trial, alpha, slope), (hunt.best, hunt.alpha, hunt.slope))
    return Hunt(search._replace(done=done), *best, steepest, shy)


def conclude(
    problem: Problem, state: State, target: Aim, hunt: Hunt, over: Array, noise: Any = 0.0
) -> tuple[State, stopping.Outcome]:
    """If the hunt is `over`: move to its best point, update the model, and judge the run."""
    search, best, over = hunt.search, hunt.best, over & target.real
    moved = over & (hunt.alpha > 0)
    gnorm = jnp.where(moved, problem.gradient_norm(best.x, best.g), state.gnorm)
    nit, nfev = state.nit + moved.astype(jnp.int32), state.nfev + jnp.where(over, search.trials, 0)

    step = hunt.alpha * target.reach
    end = stopping.Outcome(
        best.f, gnorm, largest(best.x), step, search.trials, moved, search.accepted & over, noise
    )
    verdict = stopping.judge(problem, state._replace(nit=nit), target.line.value, end)
    # A search that the budget cut short is evidence of nothing.
    judged = over & (search.accepted | ~_out_of_evaluations(problem, nfev))
    met = over & stopping.meets_gtol(problem, gnorm)
    unjudged = first_of((met, Status.CONVERGED), default=state.status)
    monitor, status = select(judged, verdict, (state.monitor, unjudged))

    window = state.window.pushed(best[:3], moved)
    seen = window.window(best[:3])
    # Where B s is not known, y in its place tells the rules that the model was right.
    Bs = select(target.pull == 0, seen.y, seen.g[-2] * (-target.pull * hunt.alpha))
    seen = seen._replace(alpha=hunt.alpha, Bs=Bs)
    # A run that has settled keeps its model, for the result, unless it makes progress again.
    telling = ~state.monitor.probing | (monitor.idle == 0)
    model = learn(problem, state.model, seen, moved & telling)
    if problem.plan.careful and problem.plan.scaling == "diagonal":
        diagonal = separable.repaired(model.diagonal, window, best[:3], moved & telling)
        model = model._replace(diagonal=diagonal)
    trial = jnp.where(moved, _next_trial(problem, state, model, seen, target), state.first_trial)
    new = State(
        state.version, state.method, window, model, monitor, gnorm, trial, nit, nfev, status
    )
    return new, end


def _next_trial(problem: Problem, old: State, model: Model, seen: Window, target: Aim) -> Array:
    """The step length that the next search tries first."""
    trial = jnp.ones_like(seen.alpha)
    if problem.plan.wary:
        # Self-scaling only enlarges H, so the unit step is often too long, many times in a row.
        # Try the geometric mean of the last step length and the one that would have been best.
        mean = jnp.sqrt(seen.alpha * stiffness(seen))
        trial = jnp.where(old.model.pairs > 0, jnp.clip(mean, LEAST_TRIAL, 1), 1)
    # A model that is still blank has not learnt the scale of f, but its last step length has.
    return jnp.where(model.pairs > 0, trial, jnp.where(target.pull == 0, 0, seen.alpha))


def _out_of_evaluations(problem: Problem, nfev: Array) -> Any:
    return jnp.bool_(False) if problem.limits.maxfev is None else nfev >= problem.limits.maxfev
