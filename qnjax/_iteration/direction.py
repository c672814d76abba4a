"""The search direction, and what the line search must know of it."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from qnjax._iteration import retry, stopping
from qnjax._iteration.problem import Problem
from qnjax._iteration.search import Direction
from qnjax._iteration.state import State
from qnjax._space.batch import when
from qnjax._space.vector import Vector, select, totals
from qnjax.hessian import SR1
from qnjax.linesearch import YuanWeiLu
from qnjax.linesearch._conditions import Line

# The first trial moves a variable by this share of the largest. Shares from 0.1 to 1 cost about
# the same; the larger ones jump more often onto the plateaus of exponential models.
FIRST_STEP = 0.3
# The default takes a step on trust up to this share of the scale of the variables: with a model,
# and without. A longer one must prove itself.
TRUSTED = (0.1, 0.01)


def choose(
    problem: Problem, state: State, noise: Any = 0.0, gradient: Vector | None = None
) -> Direction:
    """The quasi-Newton direction; or that of a retry, if the descent has settled short of gtol.

    `noise` is that of f, if measured. An optax chain may give a `gradient` of its own.
    """
    (x, f, g), floor = state.window.at(), state.monitor.floor
    d, multiple = _quasi_newton(problem, state, gradient)
    retrying = problem.limits.gtol is not None and state.monitor.probing
    if problem.limits.gtol is not None:
        d = when(state.monitor.probing, lambda _: retry.direction(problem, state), d)

    slope, per_size, per_scale, length, size = totals(
        [g * d], [d / stopping.sizes(x, floor), d / stopping.scales(x, floor), d, x]
    )
    first = jnp.where(state.first_trial > 0, state.first_trial, first_trial(size, length))
    trusted = jnp.where(state.model.pairs > 0, TRUSTED[0], TRUSTED[1]) / per_scale
    noise = stopping.allowed_noise(problem, f, noise)
    line = Line(
        value=f,
        slope=slope,
        noise=noise,
        shortest=problem.layout.eps / per_size,
        longest=stopping.far(f.dtype) / stopping.NEAR_ZERO / per_size,  # just past the horizon
        squared_length=d @ d if isinstance(problem.plan.line_search, YuanWeiLu) else 0 * f,
        trusted=jnp.where(retrying | (not problem.plan.adaptive), jnp.inf, trusted),
        ceiling=state.monitor.f_mark + 2 * noise,  # so that rises within the noise do not add up
    )
    return Direction(
        d=d,
        line=line,
        first=jnp.where(retrying, retry.first_step(problem.eps) / per_size, first),
        multiple=jnp.where(retrying, 0, multiple),
        per_size=per_size,
        per_scale=per_scale,
    )


def first_trial(size: Array, length: Array) -> Array:
    """The step length to try, from max|x| and max|d|, until the model has learnt the scale of f."""
    trial = FIRST_STEP * jnp.where(size > 0, size, 1) / length
    return jnp.where(jnp.isfinite(trial), trial, 1)


def _quasi_newton(problem: Problem, state: State, gradient: Vector | None) -> tuple[Vector, Array]:
    x, f, g = state.window.at()
    d = problem.region.direction(state.model, x, g if gradient is None else gradient)
    multiple = jnp.ones_like(f) if gradient is None else (gradient @ g) / (g @ g)
    if isinstance(problem.plan.update, SR1):  # an indefinite model may point uphill
        return select(g @ d > 0, (problem.region.restrict(x, -d), -multiple), (d, multiple))
    return d, multiple
