"""Placing a state at an evaluated point: to begin, to resume, or to follow a new objective."""

import jax.numpy as jnp
from jax import Array

from qnjax._iteration import stopping
from qnjax._iteration.problem import Problem
from qnjax._iteration.state import VERSION, State, lone_point
from qnjax._iteration.status import Status, first_of
from qnjax._space.objective import Point
from qnjax._space.vector import Vector, all_finite, each, largest, select
from qnjax.hessian._model import restart
from qnjax.hessian._scaling import from_sizes

# The first trial moves a variable by this share of the largest. Shares from 0.1 to 1 cost about
# the same; the larger ones jump more often onto the plateaus of exponential models.
FIRST_STEP = 0.3


def begin(problem: Problem, state: State, point: Point) -> State:
    """`state`, moved to `point` with nothing else in its window. The model is kept."""
    x, f, g = point.x, point.f, point.g
    gnorm = problem.gradient_norm(x, g)
    status = first_of(
        (state.version != VERSION, Status.INVALID_STATE),
        (problem.region.is_empty(), Status.INVALID_BOUNDS),
        (~all_finite(x), Status.NONFINITE_START),
        (~jnp.isfinite(f), Status.NONFINITE_VALUE),
        (~all_finite(g), Status.NONFINITE_GRADIENT),
        (stopping.is_converged(problem, gnorm), Status.CONVERGED),
    )
    if problem.plan.sized:
        state = state._replace(model=restart(state.model, from_sizes(x), state.model.pairs == 0))
    return state._replace(
        window=lone_point(len(state.window.x), x, f, g),
        monitor=stopping.watch(x, f, gnorm),
        gnorm=gnorm,
        first_trial=first_trial(state, x, problem.region.restrict(x, -g)),
        status=status,
    )


def resume(problem: Problem, state: State, point: Point) -> tuple[State, Array]:
    """Go on exactly as before if `point` is where `state` stands, and otherwise begin anew.

    Also says which it was. The objective, its data or the bounds may all have changed.
    """
    (*_, x_, x), f, g = state.window.x, state.window.f[-1], state.window.g[-1]
    # x + (x_new - x) need not round to x_new, and two compilations need not round alike.
    slack = each(lambda a, b: 2 * problem.layout.eps * jnp.maximum(abs(a), abs(b)), x, x_)
    same = (
        (state.nfev > 0)
        & (largest(each(lambda a, b, most: jnp.maximum(abs(a - b) - most, 0), point.x, x, slack)) == 0)
        & (jnp.abs(point.f - f) <= stopping.value_noise(problem, f))
        & (largest(point.g - g) <= problem.eps**0.5 * largest(g))
    )
    anew = begin(problem, state, select(same, point._replace(x=x, f=f, g=g), point))
    window, monitor, trial = select(
        same,
        (state.window, state.monitor, state.first_trial),
        (anew.window, anew.monitor, anew.first_trial),
    )
    return anew._replace(window=window, monitor=monitor, first_trial=trial), same


def first_trial(state: State, x: Vector, descent: Vector) -> Array:
    """The step to try first: one, unless the model has yet to learn the scale of f."""
    size = largest(x)
    trial = FIRST_STEP * jnp.where(size > 0, size, 1) / largest(state.model.diagonal * descent)
    return jnp.where((state.model.pairs == 0) & jnp.isfinite(trial), trial, 1)
