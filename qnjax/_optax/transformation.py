"""The iteration as an optax transformation, line search included."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array
from jax.typing import DTypeLike

from qnjax._function.compiling import compiled
from qnjax._function.objective import Jac
from qnjax._iteration.method import Method, choose
from qnjax._iteration.state import State
from qnjax._optax import common, preconditioner
from qnjax._optax import update as one_update
from qnjax._optax.common import Chooser
from qnjax._region.parse import read_bounds
from qnjax._space.vector import Vector, full_like
from qnjax._types import PyTree
from qnjax.linesearch._conditions import LineSearch

_USAGE = """qnjax's update needs the parameters, their value and gradient, and the objective:

    value, grad = jax.value_and_grad(loss)(params)
    updates, state = opt.update(grad, state, params, value=value, grad=grad, value_fn=loss)

Further keyword arguments go to value_fn. This call lacks: """


class OptimizerState(NamedTuple):
    """Named as in `optax.lbfgs`, for `optax.tree.get`. `value` and `grad` follow the update."""

    count: Array  # type: ignore[assignment]  # hides tuple.count, as in optax
    value: Array
    grad: PyTree
    learning_rate: Array  # the length of the last step along its direction
    info: optax.ZoomLinesearchInfo
    solver: State
    params: PyTree  # those given to the last update
    updates: PyTree
    shift: Vector  # what the chain in front had added to the gradient then

    @property
    def num_linesearch_steps(self) -> Array:
        return self.info.num_linesearch_steps


def optimizer(
    method: str | Method = "nmbfgs",
    learning_rate: optax.ScalarOrSchedule | None = None,
    *,
    memory: int | str | None = None,
    scaling: str | None = None,
    line_search: LineSearch | str | None = None,
    bounds: Any = None,
    jac: Jac = None,
) -> optax.GradientTransformationExtraArgs:
    """Any method as an optax optimiser. Each update is one iteration of `qnjax.minimize`.

    Call `update(grad, state, params, value=value, grad=grad, value_fn=fun, **fun_kwargs)`.
    The objective may change between updates, as with minibatches.

    Args:
      method, memory, scaling, line_search, bounds: as in `qnjax.minimize`.
      learning_rate: a number or schedule that multiplies the first trial step. While the
        objective keeps changing, the search goes no further than that step.
      jac: "forward" differentiates `value_fn` in forward mode, as a `lax.while_loop` needs.
    """
    chosen = choose(method, memory=memory, scaling=scaling, line_search=line_search)
    return _searching(lambda state: chosen, learning_rate, bounds, jac)


def nmbfgs(
    learning_rate: optax.ScalarOrSchedule | None = None,
    memory_size: int = 10,
    scale_init_precond: bool = True,
    linesearch: Any = "wolfe",
    *,
    bounds: Any = None,
    jac: Jac = None,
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
      jac: as in `qnjax.optimizer`.
    """
    method = functools.partial(common.limited_nmbfgs, memory_size, scale_init_precond)
    if isinstance(linesearch, str | LineSearch):
        return _searching(
            lambda state: choose(method(state), line_search=linesearch), learning_rate, bounds, jac
        )
    if bounds is not None:
        raise ValueError("bounds need a projected line search. Leave linesearch at its default.")
    common.check_jac(jac)
    return preconditioner.chained(method, learning_rate, linesearch, jac)


def no_search(dtype: DTypeLike) -> optax.ZoomLinesearchInfo:
    """As optax reports before the first update."""
    return optax.ZoomLinesearchInfo(jnp.int32(0), *(jnp.full((), jnp.inf, dtype) for _ in range(2)))


def _searching(
    method: Chooser, learning_rate: Any, bounds: Any, jac: Jac
) -> optax.GradientTransformationExtraArgs:
    common.check_jac(jac)

    def init(params: PyTree) -> OptimizerState:
        plan, layout = common.arrange(method, params)
        read_bounds(bounds, layout)
        solver, (grad, last, updates) = common.blank_for(plan, layout, params, 3)
        inf, one = (jnp.asarray(number, layout.dtype) for number in (jnp.inf, 1))
        shift, info = full_like(solver.monitor.floor, 0), no_search(layout.dtype)
        return OptimizerState(jnp.int32(0), inf, grad, one, info, solver, last, updates, shift)

    def update(
        updates: PyTree,
        state: OptimizerState,
        params: PyTree = None,
        *,
        value: Any = None,
        grad: PyTree = None,
        value_fn: Any = None,
        **extra: Any,
    ) -> tuple[Any, OptimizerState]:
        given = {"params": params, "value": value, "grad": grad, "value_fn": value_fn}
        if missing := [name for name, entry in given.items() if entry is None]:
            raise TypeError(_USAGE + ", ".join(missing))
        plan, layout = common.arrange(method, params, state.solver)
        objective, data = common.trace_value_fn(value_fn, params, layout, extra, jac)
        rate = learning_rate(state.count) if callable(learning_rate) else learning_rate
        call = one_update.Call(
            layout.leaves(params),
            layout.leaves(_like(params, grad)),
            layout.leaves(updates),
            value,
            1.0 if rate is None else rate,
            read_bounds(bounds, layout),
        )
        last = one_update.Last(
            value=state.value,
            grad=layout.leaves(state.grad),
            params=layout.leaves(state.params),
            updates=layout.leaves(state.updates),
            shift=state.shift,
        )
        out = compiled(one_update.update, plan, objective)(state.solver, last, data, call)
        new = OptimizerState(
            optax.safe_increment(state.count),
            out.value,
            layout.tree(out.grad),
            out.learning_rate,
            out.info,
            out.solver,
            common.kept(layout, params),
            common.kept(layout, updates),
            out.shift,
        )
        return layout.tree(out.steps, updates), new

    return optax.GradientTransformationExtraArgs(init, update)


def _like(params: PyTree, grad: PyTree) -> Any:
    """`grad` without the leaves that `optax.masked` has hidden in `params`."""

    def is_masked(node: Any) -> bool:
        return isinstance(node, optax.MaskedNode)

    return jax.tree.map(lambda p, g: p if is_masked(p) else g, params, grad, is_leaf=is_masked)
