"""The Hessian model alone as an optax transformation: others choose the length of the step."""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import optax
from jax import Array

from qnjax._backend.control import select, when
from qnjax._driver.limits import Limits
from qnjax._function.compiling import compiled
from qnjax._function.objective import Jac, Objective, Point
from qnjax._iteration import start
from qnjax._iteration.direction import first_trial
from qnjax._iteration.learn import PairCounts, learn, when_due
from qnjax._iteration.method import Plan
from qnjax._iteration.problem import Problem
from qnjax._iteration.ring import Ring
from qnjax._iteration.state import State, is_readable
from qnjax._optax import common
from qnjax._optax.common import Chooser, limited_nmbfgs
from qnjax._region.everywhere import Everywhere
from qnjax._space.layout import Layout
from qnjax._space.vector import totals
from qnjax._types import PyTree
from qnjax.hessian._model import Model


class PreconditionerState(NamedTuple):
    count: Array  # type: ignore[assignment]  # optax's name, though tuples have a method so named
    solver: State
    params: PyTree = None  # those given to the last update; None in a state of format 1
    updates: PyTree = None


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
        updates: PyTree, state: Any, params: PyTree = None, *, value: Any = None, **others: Any
    ) -> tuple[Any, PreconditionerState]:
        del others  # optax hands every extra argument to every link of a chain
        return _precondition(method, updates, state, params, value)

    return optax.GradientTransformationExtraArgs(functools.partial(_init, method), update)


def chained(
    method: Chooser, learning_rate: Any, linesearch: Any, jac: Jac
) -> optax.GradientTransformationExtraArgs:
    """The preconditioner, the learning rate, and an optax line search or none."""
    if not (linesearch is None or isinstance(linesearch, optax.GradientTransformation)):
        raise TypeError(
            f"linesearch={linesearch!r} is not known. Pass 'wolfe', a search from "
            "qnjax.linesearch, one of optax's, or None."
        )
    rate = optax.scale_by_learning_rate(1.0 if learning_rate is None else learning_rate)
    rest = optax.chain(rate, linesearch or optax.identity())

    def init(params: PyTree) -> Any:
        return _init(method, params), *rest.init(params)

    def update(updates: PyTree, state: Any, params: PyTree = None, **extra: Any) -> Any:
        value, value_fn = extra.get("value"), extra.get("value_fn")
        recheck = None
        if value_fn is not None:
            # A line search remembers the value where it ended; a new one means a new objective.
            kwargs = {k: v for k, v in extra.items() if k not in ("value", "grad", "value_fn")}
            recheck = value_fn, kwargs, jac, optax.tree.get(state[1:], "value")
        updates, own = _precondition(method, updates, state[0], params, value, recheck)
        updates, others = rest.update(updates, tuple(state[1:]), params, **extra)
        return updates, (own, *others)

    return optax.GradientTransformationExtraArgs(init, update)


def _init(method: Chooser, params: PyTree) -> PreconditionerState:
    solver, zeros = common.blank_for(*common.arrange(method, params), params, 2)
    return PreconditionerState(jnp.int32(0), solver, *zeros)


def _precondition(
    method: Chooser, updates: PyTree, state: Any, params: PyTree, value: Any, recheck: Any = None
) -> tuple[Any, PreconditionerState]:
    if params is None:
        raise TypeError("NMBFGS learns from the parameters: call update(grad, state, params).")
    plan, layout = common.arrange(method, params, state.solver)
    objective, data, remembered = None, None, None
    if recheck is not None:
        value_fn, kwargs, jac, remembered = recheck
        objective, data = common.trace_value_fn(value_fn, params, layout, kwargs, jac)
    given = layout.leaves(params), value, layout.leaves(updates)
    leaves, solver = compiled(_apply, plan, layout, objective)(
        state.solver, given, data, remembered
    )
    last = [] if state.params is None else [common.kept(layout, t) for t in (params, updates)]
    new = PreconditionerState(optax.safe_increment(state.count), solver, *last)
    return layout.tree(leaves, updates), new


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
    first = state.nfev == 0
    if objective is not None:
        ring = _on_this_objective(objective, data, state.window, f, remembered, first)
        state = state._replace(window=ring)

    ring = state.window.pushed((x, f, g), ~first)
    window = ring.window((x, f, g))
    if value is None:  # a rule ignores values that are NaN, as it does those lost in rounding
        window = window._replace(f=tuple(jnp.nan * entry for entry in window.f))

    def update(model: Model, wanted: Array) -> tuple[Model, PairCounts]:
        return learn(problem, window._replace(Bs=window.y), jnp.ones_like(f), model, wanted)

    model, _ = when_due(plan, state.nfev, update, state.model, ~first)
    state = state._replace(window=ring, model=model)
    state = select(first, start.begin(problem, state, Point(x, f, g)), state)

    d = state.model.apply(g)
    size, length, gnorm = totals([], [x, d, g])
    if plan.scaling != "none":
        d = d * jnp.where(state.model.pairs == 0, first_trial(size, length), 1)
    d = d * jnp.where(is_readable(state), 1, jnp.nan)
    return layout.unpack(d), state._replace(nfev=state.nfev + 1, gnorm=gnorm)


def _on_this_objective(
    objective: Objective, data: Any, ring: Ring, f: Array, remembered: Any, first: Array
) -> Ring:
    """The ring, or if the objective has changed, its newest point alone, evaluated again."""

    def again(ring: Ring) -> Ring:
        x, _, g = ring.at()
        point = objective(data, x)
        same = start.same_gradient(objective.eps, point.g, g)
        return select(same, ring, Ring.around(len(ring.f), *point[:3]))

    unchanged = first | (remembered is not None and start.same_value(objective.eps, f, remembered))
    return when(~unchanged, again, ring)
