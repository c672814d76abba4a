"""Branches and loops: Python's on NumPy, and on JAX ones that suit `vmap` and `shard_map`."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_batching import custom_vmap

from qnjax._backend import is_numpy
from qnjax._backend.mesh import varying, varying_axes
from qnjax._types import Flag

T = TypeVar("T")


def while_loop(going: Callable[[T], Flag], body: Callable[[T], T], start: T) -> T:
    """`lax.while_loop`, whose carry varies as a whole over the axes of a `shard_map`."""
    if not is_numpy():
        axes = varying_axes(start)
        return jax.lax.while_loop(going, lambda c: varying(body(c), axes), varying(start, axes))
    carry = start
    while going(carry):
        carry = body(carry)
    if carry is not start:
        _check_dtypes(start, carry)
    return carry


def _check_dtypes(start: Any, end: Any) -> None:
    """As `lax.while_loop` does. NumPy widens where JAX would not, as in `where(c, -1, 1) * x`."""
    for number, (old, new) in enumerate(zip(jax.tree.leaves(start), jax.tree.leaves(end))):
        if old is not new and old.dtype != new.dtype:
            name = jax.tree_util.keystr(jax.tree.leaves_with_path(start)[number][0])
            raise TypeError(f"A loop has changed carry{name} from {old.dtype} to {new.dtype}.")


def branch(wanted: Flag, fn: Callable[[T], T], value: T) -> T:
    """`fn(value)` if `wanted`, and otherwise `value`, as a `lax.cond`."""
    if is_numpy():
        return fn(value) if wanted else value
    axes = varying_axes((wanted, value))
    return jax.lax.cond(wanted, lambda v: varying(fn(v), axes), lambda v: v, varying(value, axes))


def when(wanted: Flag, fn: Callable[[T], T], value: T) -> T:
    """A `branch` that under `vmap` costs nothing if no member wants it."""
    if isinstance(wanted, bool):
        return fn(value) if wanted else value
    return branch(any_member(wanted), lambda old: for_members(wanted, fn(old), old), value)


def select(condition: Flag, if_true: T, if_false: T) -> T:
    """`where` on whole pytrees, with one scalar condition."""
    if is_numpy():
        return if_true if condition else if_false
    return _tree_where(stored(condition), if_true, if_false)


def either(flag: Flag, if_true: Callable[[], T], if_false: Callable[[], T]) -> T:
    """A `select` that works out only one side if the `flag` is known."""
    if isinstance(flag, bool) or is_numpy():
        return if_true() if flag else if_false()
    return select(flag, if_true(), if_false())


def for_members(wanted: Array, new: T, old: T) -> T:
    """`select`, where it is known that some member is `wanted`. Without a batch that is `new`."""
    return new if is_numpy() else _tree_where(_known(wanted), new, old)


def any_member(flag: Array) -> Array:
    """Whether `flag` holds for any member of the batch. All members get the same answer."""
    return flag if is_numpy() else _total(flag.astype(jnp.int32)) > 0


def stored(tree: T) -> T:
    """`tree`, worked out once. XLA would repeat the arithmetic for each entry that it goes into.

    That takes a third off the time of a batch of small fits, from JAX 0.12 on.
    """
    return tree if is_numpy() else jax.lax.optimization_barrier(tree)


def _tree_where(condition: Flag, if_true: T, if_false: T) -> T:
    def leaf(a: Any, b: Any) -> Any:
        if a is b:
            return a
        # `jnp.where` is a nested jit, which takes far longer to trace, batch and lower.
        return (jax.lax.select if jax.typeof(a) == jax.typeof(b) else jnp.where)(condition, a, b)

    return jax.tree.map(leaf, if_true, if_false)


@custom_vmap
def _total(number: Array) -> Array:
    return number


_total.def_vmap(lambda size, mapped, numbers: (_total(jnp.sum(numbers, dtype=jnp.int32)), False))


@custom_vmap
def _known(flag: Array) -> Array:
    return jnp.bool_(True)


_known.def_vmap(lambda size, mapped, flags: (stored(flags), True))


def members(tree: Any) -> int:
    """Over how many members `vmap` is mapping `tree` here. A `jit` in between hides them."""
    sizes = [1]

    @custom_vmap
    def look(leaves: list[Array]) -> list[Array]:
        return leaves

    @look.def_vmap
    def _(size: int, mapped: Any, leaves: list[Array]) -> Any:
        sizes.append(sizes[-1] * size)
        return look(leaves), mapped[0]

    traced = [leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, jax.core.Tracer)]
    if traced:
        look(jax.lax.stop_gradient(traced))
    return sizes[-1]
