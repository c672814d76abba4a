"""The Hessian model alone as an optax transformation: others choose the length of the step."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from qnjax._frontends import options
from qnjax._iteration import start
from qnjax._iteration.learn import learn
from qnjax._iteration.method import Method, Plan, choose
from qnjax._iteration.problem import Everywhere, Limits, Problem
from qnjax._iteration.ring import Ring
from qnjax._iteration.state import VERSION, State, blank, check_saved
from qnjax._space.layout import Layout
from qnjax._space.objective import Objective, Point, trace_objective
from qnjax._space.program import compiled, is_traced
from qnjax._space.vector import largest, select

Chooser = Callable[[State | None], Method]


class PreconditionerState(NamedTuple):
    count: Array  # type: ignore[assignment]  # optax's name, though tuples have a method so named
    solver: State


def scale_by_nmbfgs(
    memory_size: int = 10, scale_init_precond: bool = True
) -> optax.GradientTransformationExtraArgs:
    """Multiply updates by NMBFGS's inverse Hessian, as `optax.scale_by_lbfgs` does by its own.

    It learns from successive `params` and `updates`, which must be gradients of one objective,
    and from the values too if `update` is given `value=`. It never evaluates the objective, so
    for minibatches use `qnjax.nmbfgs`.
    """
    method = functools.partial(limited_nmbfgs, memory_size, scale_init_precond)

    def update(
        updates: Any, state: Any, params: Any = None, *, value: Any = None, **others: Any
    ) -> tuple[Any, PreconditionerState]:
        del others  # optax hands every extra argument to every link of a chain
        return _precondition(method, updates, state, params, value)

    return optax.GradientTransformationExtraArgs(functools.partial(_init, method), update)


def chained(
    method: Chooser, learning_rate: Any, linesearch: Any
) -> optax.GradientTransformationExtraArgs:
    """The preconditioner, the learning rate, and an optax line search or none."""
    if not (linesearch is None or isinstance(linesearch, optax.GradientTransformation)):
        raise TypeError(
            f"linesearch={linesearch!r} is not known. Pass 'wolfe', a search from "
            "qnjax.linesearch, one of optax's, or None."
        )
    rate = optax.scale_by_learning_rate(1.0 if learning_rate is None else learning_rate)
    rest = optax.chain(rate, linesearch or optax.identity())

    def init(params: Any) -> Any:
        return _init(method, params), *rest.init(params)

    def update(updates: Any, state: Any, params: Any = None, **extra: Any) -> Any:
        value, value_fn = extra.get("value"), extra.get("value_fn")
        recheck = None
        if value_fn is not None:
            # A line search remembers the value where it ended; a new one means a new objective.
            kwargs = {k: v for k, v in extra.items() if k not in ("value", "grad", "value_fn")}
            recheck = value_fn, kwargs, optax.tree.get(state[1:], "value")
        updates, own = _precondition(method, updates, state[0], params, value, recheck)
        updates, others = rest.update(updates, tuple(state[1:]), params, **extra)
        return updates, (own, *others)

    return optax.GradientTransformationExtraArgs(init, update)


def limited_nmbfgs(memory_size: Any, scaled: Any, state: State | None) -> Method:
    """The method of `optax.lbfgs`'s arguments, which `optax.inject_hyperparams` may be tracing."""
    if state is not None and is_traced(memory_size):
        memory_size = len(state.model.weights)
    if is_traced(memory_size) or not float(memory_size) >= 1:
        raise ValueError(
            f"memory_size must be a plain integer of at least 1, but it is {memory_size}. With "
            "optax.inject_hyperparams, pass static_args='memory_size'."
        )
    return choose("nmbfgs", memory=int(memory_size), scaling=None if scaled else "none")


def blank_for(plan: Plan, layout: Layout, params: Any) -> State:
    """Compiled, so that no two leaves share a buffer and the state can be donated."""
    return compiled(_blank, plan, layout)(layout.leaves(params))


def trace_value_fn(
    value_fn: Any, params: Any, layout: Layout, kwargs: dict[str, Any]
) -> tuple[Objective, list[Any]]:
    return trace_objective(lambda x, kwargs: value_fn(x, **kwargs), params, layout, (kwargs,))


def _blank(plan: Plan, layout: Layout, leaves: list[Array]) -> State:
    return blank(plan, layout.pack(leaves))


def _init(method: Chooser, params: Any) -> PreconditionerState:
    return PreconditionerState(
        jnp.int32(0), blank_for(*options.arrange(method(None), params), params)
    )


def _precondition(
    method: Chooser, updates: Any, state: Any, params: Any, value: Any, recheck: Any = None
) -> tuple[Any, PreconditionerState]:
    if params is None:
        raise TypeError("NMBFGS learns from the parameters: call update(grad, state, params).")
    plan, layout = options.arrange(method(state.solver), params)
    check_saved(state.solver, options.expected_state(plan, layout))
    objective, data, remembered = None, None, None
    if recheck is not None:
        value_fn, kwargs, remembered = recheck
        objective, data = trace_value_fn(value_fn, params, layout, kwargs)
    given = layout.leaves(params), value, layout.leaves(updates)
    leaves, solver = compiled(_apply, plan, layout, objective)(
        state.solver, given, data, remembered
    )
    return layout.tree(leaves, updates), PreconditionerState(
        optax.safe_increment(state.count), solver
    )


def _apply(
    plan: Plan,
    layout: Layout,
    objective: Objective | None,
    state: State,
    given: tuple[list[Array], Any, list[Array]],
    data: Any,
    remembered: Any,
) -> tuple[list[Array], State]:
    problem = Problem(plan, layout, layout.eps, Everywhere(), Limits())
    x, value, g = layout.pack(given[0]), given[1], layout.pack(given[2])
    f = jnp.asarray(0 if value is None else value, layout.dtype).reshape(())
    first, ring = state.nfev == 0, state.window
    if objective is not None:
        ring = _on_this_objective(objective, data, ring, f, remembered, first)

    ring = ring.pushed((x, f, g), jnp.bool_(True))
    window = ring.window((x, f, g))
    if value is None:  # a rule ignores values that are NaN, as it does those lost in rounding
        window = window._replace(f=tuple(jnp.nan * entry for entry in window.f))
    model = learn(problem, state.model, window._replace(Bs=window.y), ~first)

    begun = start.begin(problem, state, Point(x, f, g))
    ring, diagonal = select(first, (begun.window, begun.model.diagonal), (ring, model.diagonal))
    state = state._replace(window=ring, model=model._replace(diagonal=diagonal))
    d = state.model.apply(g)
    if plan.scaling != "none":
        d = d * start.first_trial(state, x, g)
    d = d * jnp.where(state.version == VERSION, 1, jnp.nan)
    return layout.unpack(d), state._replace(nfev=state.nfev + 1, gnorm=largest(g))


def _on_this_objective(
    objective: Objective, data: Any, ring: Ring, f: Array, remembered: Any, first: Array
) -> Ring:
    """The ring, or if the objective has changed, its newest point alone, evaluated again."""

    def again() -> Ring:
        x, _, g = ring.at()
        point = objective(data, x)
        same = largest(point.g - g) <= objective.eps**0.5 * largest(g)
        return select(same, ring, Ring.around(len(ring.f), *point[:3]))

    unchanged = first
    if remembered is not None:
        unchanged |= jnp.abs(f - remembered) <= objective.eps**0.75 * jnp.abs(f)
    return jax.lax.cond(unchanged, lambda: ring, again)
