"""One update of the optax optimiser: an iteration of the descent, from the user's evaluation."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from qnjax._backend.control import select, when
from qnjax._driver.limits import Limits
from qnjax._driver.status import Status
from qnjax._function.objective import Objective, Point
from qnjax._iteration import retry, start
from qnjax._iteration.descent import take_step
from qnjax._iteration.direction import choose
from qnjax._iteration.learn import is_positive
from qnjax._iteration.method import Plan
from qnjax._iteration.problem import Evaluate, Problem
from qnjax._iteration.search import Direction, Step, line_search
from qnjax._iteration.state import State
from qnjax._optax import chain, held
from qnjax._region.everywhere import Everywhere
from qnjax._region.parse import Region, Sides, region_of
from qnjax._space.layout import Layout
from qnjax._space.vector import Vector, each, largest, where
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


class Last(NamedTuple):
    """Of the update before: where it ended, and what it was given."""

    value: Array
    grad: list[Array]
    params: list[Array]
    updates: list[Array]
    shift: Vector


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
    last: Last,
    data: Any,
    call: Call,
) -> Outcome:
    layout = objective.layout
    region = region_of(layout, call.sides, call.params)
    # A tolerance of zero: when to stop is the business of the user's loop.
    problem = Problem(plan, layout, objective.eps, region, Limits(gtol=0.0))

    def evaluate(x: Vector) -> Point:
        return Point(*objective(data, x)[:3])

    point, heading = _read_point(problem, evaluate, state, last, call)
    last_x, last_g, last_h = map(layout.pack, (last.params, last.grad, last.updates))
    refused = held.refused(state, point.x, last_x, layout.eps)
    state = held.placed(state, refused, point.x)
    pushing, heading = where(refused, heading, 0), where(refused, 0, heading)
    frozen, still = held.masked(point.g, heading, last_g, last_h)
    state, shift, penalty, here, same = _resume(
        problem, state, last, _without(frozen, point), heading
    )
    direction = _direction(problem, state, here, here.g + (shift - penalty.slope), call.rate, same)
    is_settled = state.monitor.probing
    direction = when(is_settled, lambda _: retry.direction(problem, state, here), direction)
    direction = direction._replace(d=where(still, 0, direction.d))
    running = state.status == Status.RUNNING.value
    step = line_search(
        problem,
        lambda x: penalty.added_to(_without(frozen, evaluate(x))),
        direction,
        lowest=here,
        budget=jnp.where(running, plan.line_search.max_evaluations, 0),
    )
    new, _ = take_step(problem, state, direction, step)
    new = select(is_settled, retry.conclude(problem, state.monitor, new, direction.line, step), new)
    # A solver that has stopped has made no search, and so it stays as it is.
    status, monitor = select(running, (new.status, new.monitor), (state.status, state.monitor))
    end = step.end.point
    x = region.project(held.offered(new, end.x, pushing, layout.eps))
    return Outcome(
        steps=_steps(layout, region, call.params, x, status),
        value=end.fun,
        grad=layout.unpack(end.aux, gradient=True),
        learning_rate=step.end.alpha,
        info=_info(plan, direction.line, step),
        solver=held.placed(new, refused, x)._replace(status=status, monitor=monitor),
        shift=shift,
    )


def _read_point(
    problem: Problem, evaluate: Evaluate, state: State, last: Last, call: Call
) -> tuple[Point, Vector]:
    """The point that the user evaluated, and the gradient as the chain so far has changed it."""
    layout = problem.layout
    x, g = layout.pack(call.params), layout.pack(call.grad, gradient=True)
    given = Point(x, jnp.asarray(call.value, layout.dtype).reshape(()), g)
    heading, inside = layout.pack(call.updates), problem.region.project(x)
    own = layout.pack(last.grad, gradient=True)

    # A value from the state is stale if the data have changed, and the descent then falters.
    # Once that has shown, the window stays short, and so each update checks.
    is_doubtful = (state.window.steps < 2) | (state.monitor.idle > 0)
    is_doubtful |= state.status != Status.RUNNING.value
    is_remembered, is_outside = given.f == last.value, largest(inside - x) > 0
    wanted = is_outside | (is_remembered & is_doubtful) | layout.is_complex
    point = when(wanted, lambda _: evaluate(inside), given)
    if layout.is_complex:
        # Loops written for optax conjugate both gradients, or neither, or only the updates.
        mirrored = layout.pack(call.updates, gradient=True)
        gaps = [largest(h - point.g) for h in (heading, mirrored)]
        heading = select(gaps[0] <= gaps[1], heading, mirrored)

    is_stale = is_remembered & ~start.same_gradient(problem.eps, point.g, own) & wanted
    # The chain has seen the stale gradient. What it has zeroed stays so, and a penalty stays too.
    fresh = where(each(jnp.equal, heading, 0), 0, point.g + chain.added(g, heading, problem.eps))
    heading = select(is_outside, point.g, select(is_stale, fresh, heading))
    return point, heading


def _without(frozen: Vector, point: Point) -> Point:
    """Its `fun` and `aux` keep the objective's own value and gradient."""
    return point._replace(g=where(frozen, 0, point.g), fun=point.f, aux=point.g)


def _resume(
    problem: Problem, old: State, last: Last, point: Point, heading: Vector
) -> tuple[State, Vector, chain.Penalty, Point, Array]:
    """The state at `point`, the chain's shift and penalty, and whether f is as before."""
    shift = chain.shift_of(point.g, heading, problem.eps)
    (_, f, _), (x_, _, _) = old.window.at(), old.window.at(1)
    # The step is unknown at first, and after a search that found nothing.
    s = (point.x - x_) * (old.window.steps > 0).astype(f.dtype)
    penalty = chain.penalty(point, shift, s, last.shift, f - last.value, problem.eps)
    point = penalty.added_to(point)

    state, same = start.resume(problem, old, point)
    # On an unchanged objective, a solver that has stopped would only repeat its last searches.
    status = jnp.where(same & (old.status > 0), old.status, state.status)
    state = state._replace(status=status, nfev=state.nfev + (~same).astype(jnp.int32))
    return state, shift, penalty, Point(*state.window.at(), point.fun, point.aux), same


def _direction(
    problem: Problem, state: State, here: Point, heading: Vector, rate: Any, same: Array
) -> Direction:
    """Its first trial is shortened as much as the `heading` is, against the gradient."""
    direction, g = choose(problem, state, here), here.g
    share = (heading @ g) / (g @ g)
    share = jnp.where(is_positive(share) & (state.model.pairs > 0), share, 1)
    first = direction.first * share * jnp.asarray(rate, g.dtype)
    # Going on to the minimum of one minibatch would only fit its noise.
    longest = jnp.where(same | (state.model.pairs == 0), direction.line.longest, first)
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
