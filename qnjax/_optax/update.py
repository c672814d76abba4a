"""One update of the optax optimiser: an iteration of the descent, from the user's evaluation."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from qnjax._backend.control import select
from qnjax._driver.limits import Limits
from qnjax._driver.status import Status
from qnjax._function.objective import Objective, Point
from qnjax._iteration import start
from qnjax._iteration.descent import take_step
from qnjax._iteration.direction import choose
from qnjax._iteration.method import Plan
from qnjax._iteration.problem import Evaluate, Problem
from qnjax._iteration.search import Direction, Step, line_search
from qnjax._iteration.state import State
from qnjax._optax import chain
from qnjax._region.everywhere import Everywhere
from qnjax._region.parse import Region, Sides, region_of
from qnjax._space.layout import Layout
from qnjax._space.vector import Vector, largest
from qnjax.linesearch import Wolfe
from qnjax.linesearch._conditions import Line


class Call(NamedTuple):
    """What the user gave, with each tree as its leaves."""

    params: list[Array]
    grad: list[Array]
    updates: list[Array]
    value: Array
    rate: Any
    sides: Sides | None


class Outcome(NamedTuple):
    steps: list[Array]
    value: Array
    grad: list[Array]
    learning_rate: Array
    info: optax.ZoomLinesearchInfo
    solver: State
    shift: Vector


def update(
    plan: Plan,
    objective: Objective,
    state: State,
    value: Array,
    shift: Vector,
    data: Any,
    call: Call,
) -> Outcome:
    """`value` and `shift` are those of the last outcome."""
    layout = objective.layout
    region = region_of(layout, call.sides, call.params)
    # A tolerance of zero: when to stop is the business of the user's loop.
    problem = Problem(plan, layout, objective.eps, region, Limits(gtol=0.0))

    def evaluate(x: Vector) -> Point:
        return Point(*objective(data, x)[:3])

    point, heading = _read_point(problem, evaluate, call)
    state, shift, penalty, here, same = _resume(problem, state, value, shift, point, heading)
    direction = _direction(problem, state, here.g + (shift - penalty.slope), call.rate, same)
    running = state.status == Status.RUNNING.value
    step = line_search(
        problem,
        lambda x: penalty.added_to(evaluate(x)),
        here,
        direction,
        budget=jnp.where(running, plan.line_search.max_evaluations, 0),
    )
    new = take_step(problem, state, direction, step)
    # A solver that has stopped has made no search, and so it stays as it is.
    status, monitor = select(running, (new.status, new.monitor), (state.status, state.monitor))
    end = step.end.point
    return Outcome(
        steps=_steps(layout, region, call.params, end.x, status),
        value=end.fun,
        grad=layout.unpack(end.aux, gradient=True),
        learning_rate=step.end.alpha,
        info=_info(plan, direction.line, step),
        solver=new._replace(status=status, monitor=monitor),
        shift=shift,
    )


def _read_point(problem: Problem, evaluate: Evaluate, call: Call) -> tuple[Point, Vector]:
    """The point that the user evaluated, and the gradient as the chain so far has changed it."""
    layout = problem.layout
    x, g = layout.pack(call.params), layout.pack(call.grad, gradient=True)
    point = Point(x, jnp.asarray(call.value, layout.dtype).reshape(()), g)
    heading, inside = layout.pack(call.updates), problem.region.project(x)

    def afresh() -> tuple[Point, Vector]:
        new = evaluate(inside)
        return new, new.g

    if layout.is_complex:
        # Loops written for optax conjugate both gradients, or neither, or only the updates.
        point, mirrored = evaluate(inside), layout.pack(call.updates, gradient=True)
        gaps = [largest(h - point.g) for h in (heading, mirrored)]
        heading = select(gaps[0] <= gaps[1], heading, mirrored)
    if isinstance(problem.region, Everywhere):
        return point, heading
    return jax.lax.cond(largest(inside - x) > 0, afresh, lambda: (point, heading))


def _resume(
    problem: Problem, old: State, value: Array, before: Vector, point: Point, heading: Vector
) -> tuple[State, Vector, chain.Penalty, Point, Array]:
    """The state at `point`, the chain's shift and penalty, and whether f is as before."""
    shift = chain.shift_of(point.g, heading, problem.eps)
    (_, f, _), (x_, _, _) = old.window.at(), old.window.at(1)
    # The step is unknown at first, and after a search that found nothing.
    s = (point.x - x_) * (old.window.steps > 0).astype(f.dtype)
    penalty = chain.penalty(point, shift, s, before, f - value, problem.eps)
    point = penalty.added_to(point)

    state, same = start.resume(problem, old, point)
    # On an unchanged objective, a solver that has stopped would only repeat its last searches.
    status = jnp.where(same & (old.status > 0), old.status, state.status)
    state = state._replace(status=status, nfev=state.nfev + (~same).astype(jnp.int32))
    return state, shift, penalty, Point(*state.window.at(), point.fun, point.aux), same


def _direction(
    problem: Problem, state: State, gradient: Vector, rate: Any, same: Array
) -> Direction:
    direction, retrying = choose(problem, state, gradient=gradient), state.monitor.probing
    first = direction.first * jnp.where(retrying, 1, jnp.asarray(rate, gradient.dtype))
    # Going on to the minimum of one minibatch would only fit its noise.
    longest = jnp.where(same | retrying | (state.model.pairs == 0), direction.line.longest, first)
    return direction._replace(first=first, line=direction.line._replace(longest=longest))


def _info(plan: Plan, line: Line, step: Step) -> optax.ZoomLinesearchInfo:
    """By how much the step misses each of the Wolfe conditions. An accepted one misses neither."""
    rule, end = plan.line_search if isinstance(plan.line_search, Wolfe) else Wolfe(), step.end
    misses = (
        end.point.f - line.value - rule.decrease * end.alpha * line.slope,
        jnp.abs(end.slope) - rule.curvature * jnp.abs(line.slope),
    )
    errors = (jnp.where(step.search.accepted, 0, jnp.maximum(miss, 0)) for miss in misses)
    return optax.ZoomLinesearchInfo(step.search.trials, *errors)


def _steps(
    layout: Layout, region: Region, leaves: list[Array], x: Vector, status: Array
) -> list[Array]:
    """The updates that take `leaves` to `x`. NaN if the state or the bounds cannot be used."""
    invalid = (status == Status.INVALID_STATE.value) | (status == Status.INVALID_BOUNDS.value)
    x = x * jnp.where(invalid, jnp.nan, 1)
    if isinstance(region, Everywhere):
        return layout.unpack(x - layout.pack(leaves))
    steps = [new - old for new, old in zip(layout.unpack(x), leaves)]
    return list(map(_inside, leaves, steps, *map(layout.unpack, region)))


def _inside(x: Array, step: Array, low: Array, high: Array) -> Array:
    """`step`, nudged where x + step would round to just outside the box."""
    if jnp.iscomplexobj(step):
        return step
    step = jnp.where(x + step < low, jnp.nextafter(step, jnp.full_like(step, np.inf)), step)
    return jnp.where(x + step > high, jnp.nextafter(step, jnp.full_like(step, -np.inf)), step)
