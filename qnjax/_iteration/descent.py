"""The end of an iteration: move to where the line search ended, and update the model."""

import functools

from jax import Array

from qnjax._backend import xp
from qnjax._backend.control import select
from qnjax._function.objective import Point
from qnjax._iteration import stopping
from qnjax._iteration.learn import PairCounts, is_positive, learn, when_due
from qnjax._iteration.problem import Problem
from qnjax._iteration.search import Direction, Step
from qnjax._iteration.state import State
from qnjax._types import Scalar
from qnjax.secant._window import Window, products

# A first trial much shorter than this would fail the curvature condition if the model is right.
LEAST_TRIAL = 0.05


def take_step(
    problem: Problem, state: State, direction: Direction, step: Step, noise: Scalar = 0.0
) -> tuple[State, PairCounts]:
    """The state after a line search, with the model that has learnt from it."""
    end, new = step.end, after_search(problem, state, direction, step, noise)
    window = _window(new, direction, step)
    stiffness = _stiffness(window, direction)
    update = functools.partial(learn, problem, window, stiffness)
    model, counts = when_due(problem.plan, new.nit, update, state.model, step.moved)
    # A model that is still blank has not learnt the scale of f, but its last step length has.
    guess = xp.where(direction.multiple == 0, 0, end.alpha)
    trial = xp.where(model.pairs > 0, _next_trial(problem, state, end.alpha, stiffness), guess)
    trial = xp.where(step.moved, trial, state.first_trial)
    return new._replace(model=model, first_trial=trial), counts


def after_search(
    problem: Problem, state: State, direction: Direction, step: Step, noise: Scalar = 0.0
) -> State:
    """At the end of the `step`, with its status. `noise` is that of f, if measured."""
    end, moved = step.end, step.moved
    new = state._replace(
        window=state.window.pushed(end.point[:3], moved),
        gnorm=xp.where(moved, end.gnorm, state.gnorm),
        nit=state.nit + moved.astype(xp.int32),
        nfev=state.nfev + step.search.trials,
    )
    return stopping.check(problem, new, direction.line.value, step, direction.per_size, noise)


def move_to(problem: Problem, state: State, point: Point, wanted: Array) -> State:
    """If `wanted`, the state at a `point` that no line search has led to."""
    gnorm = problem.gradient_norm(point.x, point.g)
    monitor = state.monitor._replace(
        f_mark=point.f,
        g_mark=gnorm,
        idle=xp.int32(0),
        probes=xp.int32(0),
        probing=xp.bool_(False),
        stationary=xp.bool_(False),
    )
    moved = select(wanted, state._replace(monitor=monitor, gnorm=gnorm), state)
    # The three-point rules must not take this step for part of a smooth path.
    steps = xp.where(wanted, 0, state.window.steps)
    return moved._replace(window=state.window.pushed(point[:3], wanted)._replace(steps=steps))


def _window(state: State, direction: Direction, step: Step) -> Window:
    window, alpha = state.window.window(direction.start[:3], step.end.point[:3]), step.end.alpha
    # Where B s is not known, y in its place tells the rules that the model was right.
    Bs = select(direction.multiple == 0, window.y, window.g[-2] * (-direction.multiple * alpha))
    return window._replace(alpha=alpha, Bs=Bs, sums=products(window))


def _stiffness(window: Window, direction: Direction) -> Array:
    """s·Bs/s·y, the model's curvature along the newest step over the true one; or else one."""
    p = products(window)
    ratio = direction.multiple * window.alpha * (p.s_y - p.s_g) / p.s_y
    return xp.where(is_positive(ratio), ratio, 1)


def _next_trial(problem: Problem, old: State, alpha: Array, stiffness: Array) -> Array:
    """The step length that the next search tries first."""
    if not (problem.plan.adaptive and problem.plan.scaling == "self"):
        return xp.ones_like(alpha)
    # Self-scaling only enlarges H, so the unit step is often too long, many times in a row.
    # Try the geometric mean of the last step length and the one that would have been best.
    return xp.where(old.model.pairs > 0, xp.clip(xp.sqrt(alpha * stiffness), LEAST_TRIAL, 1), 1)
