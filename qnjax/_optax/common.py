"""What the optax transformations share."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from qnjax._function.compiling import compiled
from qnjax._function.objective import Jac, Objective, trace_objective
from qnjax._function.program import is_traced
from qnjax._iteration import options
from qnjax._iteration.method import Method, Plan, choose
from qnjax._iteration.state import State, blank
from qnjax._space.layout import Layout, layout_of
from qnjax._types import PyTree
from qnjax.hessian._limited import Limited

Chooser = Callable[[State | None], Method]


def limited_nmbfgs(memory_size: Any, scaled: Any, state: State | None) -> Method:
    """The method of `optax.lbfgs`'s arguments, which `optax.inject_hyperparams` may be tracing."""
    if state is not None and isinstance(state.model, Limited) and is_traced(memory_size):
        memory_size = len(state.model.weights)
    if is_traced(memory_size) or not float(memory_size) >= 1:
        raise ValueError(
            f"memory_size must be a plain integer of at least 1, but it is {memory_size}. With "
            "optax.inject_hyperparams, pass static_args='memory_size'."
        )
    return choose("nmbfgs", memory=int(memory_size), scaling=None if scaled else "none")


def arrange(method: Chooser, params: PyTree, state: State | None = None) -> tuple[Plan, Layout]:
    return options.arrange(method(state), layout_of(params), state)


def blank_for(plan: Plan, layout: Layout, params: PyTree, trees: int) -> tuple[State, list[Any]]:
    """A blank state, and so many trees of zeros like `params`."""
    # Compiled, so that no two leaves share a buffer and the state can be donated.
    state = compiled(_blank, plan, layout)(layout.leaves(params))
    pairs = [*zip(layout.leaves(params), layout.variables)]
    return state, [
        layout.tree([jnp.zeros_like(x, v.dtype) for x, v in pairs]) for _ in range(trees)
    ]


def kept(layout: Layout, tree: PyTree) -> Any:
    """The variables of `tree`, typed as in the state."""
    pairs = zip(layout.leaves(tree), layout.variables)
    return layout.tree([jnp.array(leaf, variable.dtype) for leaf, variable in pairs])


def trace_value_fn(
    value_fn: Any, params: PyTree, layout: Layout, kwargs: dict[str, Any], jac: Jac
) -> tuple[Objective, list[Any]]:
    def fun(x: PyTree, kwargs: dict[str, Any]) -> Any:
        return value_fn(x, **kwargs)

    return trace_objective(fun, params, layout, (kwargs,), jac=jac)


def check_jac(jac: Any) -> None:
    if jac not in (None, "forward"):
        raise ValueError(
            f"jac={jac!r} is not known. Leave it out to use jax.grad on value_fn, or pass "
            "'forward'. For a gradient of your own, give value_fn a jax.custom_jvp."
        )


def _blank(plan: Plan, layout: Layout, leaves: list[Array]) -> State:
    return blank(plan, layout.pack(leaves))
