"""Branches and loops that behave well under `vmap` and `shard_map`."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_batching import custom_vmap

from qnjax._space.mesh import varying, varying_axes
from qnjax._space.vector import stored, tree_where

T = TypeVar("T")


def count(flag: Array) -> Array:
    """For how many members of the batch `flag` holds. All members get the same answer."""
    return _total(flag.astype(jnp.int32))


@custom_vmap
def _total(number: Array) -> Array:
    return number


_total.def_vmap(lambda size, mapped, numbers: (_total(jnp.sum(numbers, dtype=jnp.int32)), False))


def while_loop(going: Callable[[T], Any], body: Callable[[T], T], start: T) -> T:
    """`lax.while_loop`, whose carry varies as a whole over the axes of a `shard_map`."""
    axes = varying_axes(start)
    return jax.lax.while_loop(going, lambda c: varying(body(c), axes), varying(start, axes))


def branch(wanted: Array, fn: Callable[[T], T], value: T) -> T:
    """`fn(value)` if `wanted`, and otherwise `value`, as a `lax.cond`."""
    axes = varying_axes((wanted, value))
    return jax.lax.cond(wanted, lambda v: varying(fn(v), axes), lambda v: v, varying(value, axes))


def when(wanted: Array, fn: Callable[[T], T], value: T) -> T:
    """A `branch` that under `vmap` costs nothing if no member wants it."""
    return branch(count(wanted) > 0, lambda old: for_members(wanted, fn(old), old), value)


def for_members(wanted: Array, new: T, old: T) -> T:
    """`select`, where it is known that some member is `wanted`. Without a batch that is `new`."""
    return tree_where(_known(wanted), new, old)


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
