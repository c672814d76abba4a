"""Placing a state at an evaluated point: to begin, to resume, or to follow a new objective."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from qnjax._iteration import stopping
from qnjax._iteration.problem import Problem
from qnjax._iteration.ring import Ring
from qnjax._iteration.state import VERSION, State
from qnjax._iteration.status import Status, first_of
from qnjax._space.objective import Point
from qnjax._space.vector import Vector, all_finite, each, largest
from qnjax.hessian._model import restart
from qnjax.hessian._scaling import from_sizes

# The first trial moves a variable by this share of the largest. Shares from 0.1 to 1 cost about
# the same; the larger ones jump more often onto the plateaus of exponential models.
FIRST_STEP = 0.3


def begin(problem: Problem, state: State, point: Point) -> State:
    """`state`, moved to `point` with nothing else in its window. The model is kept."""
    x, f, g = point.x, point.f, point.g
    gnorm = problem.gradient_norm(x, g)
    if problem.plan.sized:
        state = state._replace(model=restart(state.model, from_sizes(x), state.model.pairs == 0))
    return state._replace(
        window=Ring.around(len(state.window.f), x, f, g),
        monitor=stopping.watch(x, f, gnorm),
        gnorm=gnorm,
        first_trial=first_trial(state, x, problem.region.restrict(x, -g)),
        status=_status(problem, state, point, gnorm),
    )


def resume(problem: Problem, state: State, point: Point) -> tuple[State, Array]:
    """Go on exactly as before if `point` is where `state` stands, and otherwise begin anew.

    Also says which it was. The objective, its data or the bounds may all have changed.
    """
    (x, f, g), (x_, _, _) = state.window.at(0), state.window.at(1)
    # x + (x_new - x) need not round to x_new, and two compilations need not round alike.
    slack = each(lambda a, b: 2 * problem.layout.eps * jnp.maximum(abs(a), abs(b)), x, x_)
    same = (
        (state.nfev > 0)
        & (
            largest(each(lambda a, b, most: jnp.maximum(abs(a - b) - most, 0), point.x, x, slack))
            == 0
        )
        & (jnp.abs(point.f - f) <= stopping.value_noise(problem, f))
        & (largest(point.g - g) <= problem.eps**0.5 * largest(g))
    )

    def go_on() -> Any:
        status = _status(problem, state, Point(x, f, g), state.gnorm)
        return (
            state.window,
            state.monitor,
            state.model.diagonal,
            state.gnorm,
            state.first_trial,
            status,
        )

    def anew() -> Any:
        new = begin(problem, state, point)
        return new.window, new.monitor, new.model.diagonal, new.gnorm, new.first_trial, new.status

    window, monitor, diagonal, gnorm, trial, status = jax.lax.cond(same, go_on, anew)
    model = state.model._replace(diagonal=diagonal)
    return state._replace(
        window=window, monitor=monitor, model=model, gnorm=gnorm, first_trial=trial, status=status
    ), same


def _status(problem: Problem, state: State, point: Point, gnorm: Array) -> Array:
    return first_of(
        (state.version != VERSION, Status.INVALID_STATE),
        (problem.region.is_empty(), Status.INVALID_BOUNDS),
        (~all_finite(point.x), Status.NONFINITE_START),
        (~jnp.isfinite(point.f), Status.NONFINITE_VALUE),
        (~all_finite(point.g), Status.NONFINITE_GRADIENT),
        (stopping.is_converged(problem, gnorm), Status.CONVERGED),
    )


def first_trial(state: State, x: Vector, descent: Vector) -> Array:
    """The step to try first: one, unless the model has yet to learn the scale of f."""
    size = largest(x)
    trial = FIRST_STEP * jnp.where(size > 0, size, 1) / largest(state.model.diagonal * descent)
    return jnp.where((state.model.pairs == 0) & jnp.isfinite(trial), trial, 1)
