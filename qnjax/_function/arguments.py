"""Tracing a user's function, so that its `args` mean what they mean in a plain call.

An argument that is traced can change without a new compilation, but JAX's arithmetic is not
Python's: integers wrap, and without x64 a float has seven digits. So only those are traced for
which that makes no difference. The rest are left to Python and NumPy.
"""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from qnjax._function.program import Program, trace
from qnjax._space.layout import is_array
from qnjax._types import PyTree

# Beyond this range float32 loses whole units, as of a time stamp, or the square of a number.
SMALLEST, LARGEST = 1e-18, 2.0**24


def trace_with_args(
    fn: Callable[[Any, Any], Any], x: PyTree, args: PyTree
) -> tuple[Program, list[Any]]:
    """The program of `fn(x, args)`, and its data."""
    try:
        return _trace_with_args(fn, x, args)
    except Exception:
        if not any(map(is_from_pandas, jax.tree.leaves(args))):
            raise
    # These come second, since a function may use the methods of a column, as in a plain call.
    return _trace_with_args(fn, x, jax.tree.map(_as_arrays, args))


class _Columns(dict[Any, Any]):
    """A data frame's columns as arrays, by key or as attributes."""

    def __getattr__(self, name: str) -> Any:
        if name not in self:
            raise AttributeError(f"The data frame has become arrays, and has no column {name!r}.")
        return self[name]


jax.tree_util.register_pytree_node(
    _Columns, lambda d: ((*d.values(),), (*d,)), lambda keys, values: _Columns(zip(keys, values))
)


def is_from_pandas(leaf: Any) -> bool:
    return hasattr(leaf, "to_numpy")


def _as_arrays(leaf: Any) -> Any:
    if not is_from_pandas(leaf):
        return leaf
    if hasattr(leaf, "columns"):
        return _Columns((name, leaf[name].to_numpy()) for name in leaf.columns)
    return leaf.to_numpy()


def _trace_with_args(
    fn: Callable[[Any, Any], Any], x: PyTree, args: PyTree
) -> tuple[Program, list[Any]]:
    leaves, treedef = jax.tree.flatten(args)

    def attempt(chosen: tuple[int, ...]) -> tuple[Program, list[Any]]:
        def call(x: PyTree, given: dict[int, Any]) -> Any:
            filled = [given.get(i, leaf) for i, leaf in enumerate(leaves)]
            return fn(x, jax.tree.unflatten(treedef, filled))

        while True:
            program, data = trace(call, x, {i: leaves[i] for i in chosen})
            # A number that seems unused may have met `isinstance`, or an error that was caught.
            places = enumerate(chosen, len(data) - len(chosen))
            used = tuple(i for place, i in places if is_array(leaves[i]) or program.reads(place))
            if used == chosen:
                return program, data
            chosen = used

    def those(test: Callable[[Any], bool]) -> tuple[int, ...]:
        return tuple(i for i, leaf in enumerate(leaves) if test(leaf))

    # A float may steer an `if`, and an array may give a shape. Only trying tells. The last resort
    # is for a function that treats its numbers as arrays, which a plain call would refuse.
    safe = those(_survives)
    choices = (
        safe,
        tuple(i for i in safe if is_array(leaves[i])),
        (),
        those(is_array),
        those(_is_data),
    )
    errors = {}
    for chosen in dict.fromkeys(choices):
        try:
            return attempt(chosen)
        except Exception as error:
            errors[chosen] = error
    raise errors[()]


def _is_data(leaf: Any) -> bool:
    return is_array(leaf) or type(leaf) in (int, float, complex)


def _survives(leaf: Any) -> bool:
    """Whether JAX would compute with `leaf` as Python or NumPy does, up to rounding."""
    if isinstance(leaf, jax.Array):
        return True
    if not _is_data(leaf) or isinstance(leaf, int | np.integer):
        return False
    array = np.asarray(leaf)
    if array.dtype.kind in "OSUMm":
        return False
    if jax.dtypes.canonicalize_dtype(array.dtype) == array.dtype or array.size == 0:
        return True
    if array.dtype.kind in "iu":
        return False
    size = np.max(np.abs(array), where=np.isfinite(array), initial=0)
    # 0.999999999 would become one.
    collapses = array.ndim == 0 and size > 0 and 0 < abs(array - np.round(array)) < size / LARGEST
    return (size == 0 or SMALLEST < size < LARGEST) and not collapses
