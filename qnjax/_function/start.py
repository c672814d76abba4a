"""Which numbers of a start are variables.

Floats are, but for the state that a neural network keeps beside its parameters. A whole number is
one if the function varies smoothly with it, and passes through if it is a shape, an index or a
switch. Only tracing the function tells which.
"""

import functools
import numbers
import sys
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero

from qnjax._function.arguments import is_from_pandas, trace_with_args
from qnjax._space.layout import Layout, has_dtype, is_array, is_variable, layout_of
from qnjax._space.prefix import marked, spread
from qnjax._types import PyTree

# Where Flax's linen keeps the running means of a model.
_STATISTICS = jax.tree_util.DictKey("batch_stats")

# From x and the arguments to the values that the solver looks at.
Use = Callable[[PyTree, tuple[Any, ...]], PyTree]


class Start(NamedTuple):
    x0: PyTree  # with its variables as floats, and its lists of them as arrays
    layout: Layout


def use_of(fun: Callable[..., Any], has_aux: bool, jac: Any, *others: Callable[..., Any]) -> Use:
    """The value of `fun`, without an aux or a derivative beside it, and those of the `others`."""

    def use(x: PyTree, args: tuple[Any, ...]) -> PyTree:
        output = fun(x, *args)
        for _ in range(bool(has_aux) + (jac is True)):
            output = output[0]
        return output, [other(x, *args) for other in others]

    return use


def read_start(x0: PyTree, use: Use, args: PyTree, fixed: PyTree = None) -> Start:
    entries, treedef = jax.tree.flatten_with_path(x0, is_leaf=_is_list_or_state)
    is_kept = [_is_state(node) or _STATISTICS in path for path, node in entries]
    if all(is_kept):  # then that is what the user means to optimise
        is_kept = [False] * len(entries)
    nodes = [_array(node) if is_variable(_array(node)) else node for _, node in entries]
    floats = {i for i, node in enumerate(nodes) if is_variable(node) and not is_kept[i]}
    whole = {i for i, node in enumerate(nodes) if _is_whole(_array(node)) and not is_kept[i]}

    def call(moved: dict[int, Any], args: tuple[Any, ...]) -> PyTree:
        return use(
            jax.tree.unflatten(treedef, [moved.get(i, node) for i, node in enumerate(nodes)]), args
        )

    def is_fixed(i: int) -> bool:
        return bool(marked(fixed, treedef, "fixed", "x0")[i].any())

    if whole and (floats or len(whole) > 1):
        examples = {i: _as_float(nodes[i]) for i in floats | whole}
        args = args if type(args) is tuple else (args,)
        whole = _varied(call, examples, whole, args) or (set() if floats else whole)
    for i in whole:
        if floats and is_array(nodes[i]) and nodes[i].ndim and not is_fixed(i):
            raise TypeError(
                f"x0{jax.tree_util.keystr(entries[i][0])} holds integers, and the function uses "
                "them as numbers. To optimise them, convert them with .astype(float). If they are "
                "data, pass them in args."
            )
        nodes[i] = _as_float(nodes[i])
    start = jax.tree.unflatten(treedef, nodes)
    kept = [flag for node, flag in zip(nodes, is_kept) for _ in jax.tree.leaves(node)]
    return _with_fixed(start, {i for i, flag in enumerate(kept) if flag}, fixed)


def as_arrays(x0: PyTree) -> PyTree:
    """With an array for each list of numbers."""
    return jax.tree.map(_array, x0, is_leaf=_is_number_list)


def _with_fixed(x0: PyTree, kept: set[int], fixed: PyTree) -> Start:
    if fixed is None:
        return Start(x0=x0, layout=layout_of(x0, kept))
    leaves, treedef = jax.tree.flatten(x0)
    masks = {
        i: spread(flags, np.shape(leaves[i]), "fixed")
        for i, flags in enumerate(marked(fixed, treedef, "fixed", "x0"))
        if flags.any() and is_variable(leaves[i])
    }
    # The function still sees them as JAX's arrays.
    leaves = [jax.device_put(a) if i in masks else a for i, a in enumerate(leaves)]
    x0 = jax.tree.unflatten(treedef, leaves)
    return Start(x0=x0, layout=layout_of(x0, kept, masks))


def _varied(call: Use, examples: dict[int, Any], whole: set[int], args: PyTree) -> set[int]:
    """Those of the `whole` numbers that may be floats, and in which `call` has a derivative."""

    def traces(fn: Use, floats: set[int]) -> bool:
        given = {i: value for i, value in examples.items() if i in floats or i not in whole}
        try:
            trace_with_args(fn, given, args)
        except Exception:  # the user's code refuses a float in a way of its own
            return False
        return True

    def plain(moved: PyTree, args: PyTree) -> None:
        call(moved, args)

    floats = set(whole) if traces(plain, whole) else set()
    while more := next(({i} for i in whole - floats if traces(plain, floats | {i})), None):
        floats |= more

    def has_derivative(i: int) -> bool:
        reached: list[bool] = []

        def vary(moved: PyTree, args: PyTree) -> None:
            def of_one(value: Any) -> PyTree:
                return _noting(reached.append, call(moved | {i: value}, args))

            jax.jvp(of_one, (moved[i],), (moved[i],))

        return not traces(vary, floats) or any(reached)

    return set(filter(has_derivative, floats))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _noting(note: Callable[[bool], None], values: PyTree) -> None:
    """Under `jax.jvp`, `note` learns whether any of the `values` has a tangent."""


@functools.partial(_noting.defjvp, symbolic_zeros=True)
def _noting_jvp(note: Callable[[bool], None], primals: PyTree, tangents: PyTree) -> Any:
    note(any(not isinstance(t, SymbolicZero) for t in jax.tree.leaves(tangents)))
    return None, None


def _is_state(node: Any) -> bool:
    """Whether Flax or Equinox holds this apart from the parameters."""
    nnx, nn = sys.modules.get("flax.nnx"), sys.modules.get("equinox.nn")
    if nnx is not None and isinstance(node, nnx.Variable):
        return not isinstance(node, nnx.Param)
    return nn is not None and isinstance(node, nn.State | nn.StateIndex | nn.Dropout)


def _is_list_or_state(node: Any) -> bool:
    return _is_number_list(node) or _is_state(node)


def _is_number_list(node: Any) -> bool:
    if type(node) is not list or not node:
        return False
    if all(isinstance(item, numbers.Number) for item in node):
        return True
    return all(map(_is_number_list, node)) and len({np.shape(item) for item in node}) == 1


def _array(node: Any) -> Any:
    is_column = is_from_pandas(node) and np.ndim(node) == 1
    return np.asarray(node) if is_column or _is_number_list(node) else node


def _is_whole(leaf: Any) -> bool:
    return has_dtype(leaf, jnp.integer) and np.size(leaf) > 0


def _as_float(node: Any) -> Any:
    if is_variable(node):
        return node
    return (jnp if isinstance(node, jax.Array) else np).asarray(node, float)
