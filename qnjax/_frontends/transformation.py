"""The iteration as an optax transformation, line search included."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from qnjax._bounds.parse import read_bounds
from qnjax._frontends import options, preconditioner, stages
from qnjax._frontends.stages import Setup
from qnjax._iteration import loop, start, step
from qnjax._iteration.method import Method, choose
from qnjax._iteration.problem import Everywhere, Limits
from qnjax._iteration.state import State, check_saved
from qnjax._iteration.status import Status
from qnjax._space.layout import Layout
from qnjax._space.objective import Point
from qnjax._space.program import compiled
from qnjax._space.vector import Vector, largest, select
from qnjax.linesearch._conditions import LineSearch

_USAGE = """qnjax's update needs the parameters, their value and gradient, and the objective:

    value, grad = jax.value_and_grad(loss)(params)
    updates, state = opt.update(grad, state, params, value=value, grad=grad, value_fn=loss)

Further keyword arguments go to value_fn. This call lacks: """


class OptimizerState(NamedTuple):
    """Named as in `optax.lbfgs`, for `optax.tree.get`. `value` and `grad` follow the update."""

    count: Array  # type: ignore[assignment]  # hides tuple.count, as in optax
    value: Array
    grad: Any
    learning_rate: Array  # the length of the last step along its direction
    num_linesearch_steps: Array
    solver: State


def optimizer(
    method: str | Method = "nmbfgs",
    learning_rate: optax.ScalarOrSchedule | None = None,
    *,
    memory: int | str | None = None,
    scaling: str | None = None,
    line_search: LineSearch | str | None = None,
    bounds: Any = None,
) -> optax.GradientTransformationExtraArgs:
    """Any method as an optax optimiser. Each update is one iteration of `qnjax.minimize`.

    Call `update(grad, state, params, value=value, grad=grad, value_fn=fun, **fun_kwargs)`.
    The objective may change between updates, as with minibatches.

    Args:
      method, memory, scaling, line_search, bounds: as in `qnjax.minimize`.
      learning_rate: a number or schedule that multiplies the first trial step. While the
        objective keeps changing, the search goes no further than that step.
    """
    chosen = choose(method, memory=memory, scaling=scaling, line_search=line_search)
    return _searching(lambda state: chosen, learning_rate, bounds)


def nmbfgs(
    learning_rate: optax.ScalarOrSchedule | None = None,
    memory_size: int = 10,
    scale_init_precond: bool = True,
    linesearch: Any = "wolfe",
    *,
    bounds: Any = None,
) -> optax.GradientTransformationExtraArgs:
    """Limited-memory NMBFGS, a drop-in replacement for `optax.lbfgs`.

    >>> import jax, jax.numpy as jnp, optax, qnjax
    >>> loss = lambda x: jnp.sum((x - 3) ** 2)
    >>> opt, x = qnjax.nmbfgs(), jnp.zeros(2)
    >>> state = opt.init(x)
    >>> for _ in range(3):
    ...     value, grad = jax.value_and_grad(loss)(x)
    ...     updates, state = opt.update(grad, state, x, value=value, grad=grad, value_fn=loss)
    ...     x = optax.apply_updates(x, updates)
    >>> x.round(3).tolist()
    [3.0, 3.0]

    Args:
      learning_rate: as in `qnjax.optimizer`.
      memory_size: the number of stored pairs.
      scale_init_precond: False starts the model from the identity and never rescales it.
      linesearch: one of qnjax's, by name or instance; an optax line search; or None for steps
        of length `learning_rate`.
      bounds: as in `qnjax.minimize`. They need one of qnjax's line searches.
    """
    method = functools.partial(preconditioner.limited_nmbfgs, memory_size, scale_init_precond)
    if isinstance(linesearch, str | LineSearch):
        return _searching(
            lambda state: choose(method(state), line_search=linesearch), learning_rate, bounds
        )
    if bounds is not None:
        raise ValueError("bounds need a projected line search. Leave linesearch at its default.")
    return preconditioner.chained(method, learning_rate, linesearch)


def _searching(
    method: Callable[[State | None], Method], learning_rate: Any, bounds: Any
) -> optax.GradientTransformationExtraArgs:
    def init(params: Any) -> OptimizerState:
        plan, layout = options.arrange(method(None), params)
        read_bounds(bounds, layout)
        solver = preconditioner.blank_for(plan, layout, params)
        zeros = [
            jnp.zeros_like(x, v.dtype) for x, v in zip(layout.leaves(params), layout.variables)
        ]
        inf, one = (jnp.asarray(number, layout.dtype) for number in (jnp.inf, 1))
        return OptimizerState(jnp.int32(0), inf, layout.tree(zeros), one, jnp.int32(0), solver)

    def update(
        updates: Any,
        state: OptimizerState,
        params: Any = None,
        *,
        value: Any = None,
        grad: Any = None,
        value_fn: Any = None,
        **extra: Any,
    ) -> tuple[Any, OptimizerState]:
        given = {"params": params, "value": value, "grad": grad, "value_fn": value_fn}
        if missing := [name for name, entry in given.items() if entry is None]:
            raise TypeError(_USAGE + ", ".join(missing))
        plan, layout = options.arrange(method(state.solver), params)
        leaves = layout.leaves(params)
        check_saved(state.solver, options.expected_state(plan, layout))
        objective, data = preconditioner.trace_value_fn(value_fn, params, layout, extra)
        rate = learning_rate(state.count) if callable(learning_rate) else learning_rate
        steps, new_grad, new = compiled(_update, Setup(plan, objective))(
            state._replace(grad=None),
            data,
            read_bounds(bounds, layout),
            (leaves, value, layout.leaves(_like(params, grad))),
            layout.leaves(updates),
            1.0 if rate is None else rate,
        )
        return layout.tree(steps, updates), new._replace(grad=layout.tree(new_grad))

    return optax.GradientTransformationExtraArgs(init, update)


def _update(
    setup: Setup,
    state: OptimizerState,
    data: list[Any],
    sides: Any,
    given: tuple[list[Array], Array, list[Array]],
    updates: list[Array],
    rate: Array,
) -> tuple[list[Array], list[Array], OptimizerState]:
    layout, leaves = setup.objective.layout, given[0]
    # A tolerance of zero: when to stop is the business of the user's loop.
    problem = setup.problem(stages.region_of(layout, sides, leaves), Limits(gtol=0.0))

    def evaluate(x: Vector) -> Point:
        return Point(*setup.objective(data, x)[:3])

    point, heading = _read_point(setup, evaluate, problem.region, given, updates)

    solver, same = start.resume(problem, state.solver, point)
    # On an unchanged objective, a solver that has stopped would only repeat its last searches.
    status = jnp.where(same & (state.solver.status > 0), state.solver.status, solver.status)
    solver = solver._replace(status=status, nfev=solver.nfev + (~same).astype(jnp.int32))
    here = solver.window.at()
    heading = here[2] + (heading - point.g)
    first = start.first_trial(solver, here[0], problem.region.restrict(here[0], -heading))
    solver = solver._replace(first_trial=jnp.where(same, solver.first_trial, first))

    aim = step.aim(problem, solver, here, heading)
    trial = aim.first_trial * jnp.where(solver.monitor.probing, 1, rate).astype(layout.dtype)
    # Going on to the minimum of one minibatch would only fit its noise.
    longest = jnp.where(same | (solver.model.pairs == 0), aim.line.longest, trial)
    running = status == Status.RUNNING.value
    line = aim.line._replace(longest=longest, slope=jnp.where(running, aim.line.slope, 0))
    aim = aim._replace(first_trial=trial, line=line)
    hunt = step.open_hunt(aim, Point(*here))
    hunt = loop.search(problem, evaluate, solver, aim, hunt)
    new = step.conclude(problem, solver, aim, hunt)
    new = new._replace(status=jnp.where(running, new.status, status))

    best = hunt.best
    steps = _steps(layout, problem.region, leaves, best.x, status)
    state = OptimizerState(
        optax.safe_increment(state.count), best.f, None, hunt.alpha, hunt.search.trials, new
    )
    return steps, layout.unpack(best.g, gradient=True), state


def _read_point(
    setup: Setup, evaluate: Callable[[Vector], Point], region: Any, given: Any, updates: list[Array]
) -> tuple[Point, Vector]:
    """The point that the user evaluated, and the gradient as the chain so far has changed it."""
    layout = setup.objective.layout
    x, g = layout.pack(given[0]), layout.pack(given[2], gradient=True)
    point = Point(x, jnp.asarray(given[1], layout.dtype).reshape(()), g)
    heading, inside = layout.pack(updates), region.project(x)

    def afresh() -> tuple[Point, Vector]:
        new = evaluate(inside)
        return new, new.g

    if layout.is_complex:
        # Loops written for optax conjugate one gradient, or both, or neither.
        point, mirrored = afresh()[0], layout.pack(updates, gradient=True)
        heading = select(heading @ point.g >= mirrored @ point.g, heading, mirrored)
    if isinstance(region, Everywhere):
        return point, heading
    return jax.lax.cond(largest(inside - x) > 0, afresh, lambda: (point, heading))


def _steps(
    layout: Layout, region: Any, leaves: list[Array], x: Vector, status: Array
) -> list[Array]:
    """The updates that take `leaves` to `x`. NaN if the state or the bounds cannot be used."""
    steps = [new - old for new, old in zip(layout.unpack(x), leaves)]
    if not isinstance(region, Everywhere):
        steps = list(map(_inside, leaves, steps, *map(layout.unpack, region)))
    invalid = (status == Status.INVALID_STATE.value) | (status == Status.INVALID_BOUNDS.value)
    return [jnp.where(invalid, jnp.nan, entry) for entry in steps]


def _inside(x: Array, step: Array, low: Array, high: Array) -> Array:
    """`step`, nudged where x + step would round to just outside the box."""
    if jnp.iscomplexobj(step):
        return step
    step = jnp.where(x + step < low, jnp.nextafter(step, jnp.full_like(step, np.inf)), step)
    return jnp.where(x + step > high, jnp.nextafter(step, jnp.full_like(step, -np.inf)), step)


def _like(params: Any, grad: Any) -> Any:
    """`grad` without the leaves that `optax.masked` has hidden in `params`."""

    def is_masked(node: Any) -> bool:
        return isinstance(node, optax.MaskedNode)

    return jax.tree.map(lambda p, g: p if is_masked(p) else g, params, grad, is_leaf=is_masked)
