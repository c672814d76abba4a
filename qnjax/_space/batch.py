"""Loops under `vmap`: what the members do together, and not waiting for those that are done."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_batching import custom_vmap
from jax.extend import core

from qnjax._space.fusion import fused_sums
from qnjax._space.mesh import on_mesh, varying, varying_axes

T = TypeVar("T")

# Members that run at one time on a CPU: enough to hide the cost of starting a kernel, and few
# enough for a small fit's arrays to stay in the cache.
CREW = 256
# A crew is filled up when only so many still go. Half left too many places idle.
STAYING = 192


@custom_vmap
def in_batch(value: Array) -> Array:
    """Whether `vmap` maps over `value`. A constant, so the compiler keeps one side of a choice."""
    return jnp.bool_(False)


in_batch.def_vmap(lambda size, mapped, value: (jnp.bool_(True), False))


def count(flag: Array) -> Array:
    """For how many members of the batch `flag` holds. All members get the same answer.

    A loop that tests it spares the select that `vmap` would make over its whole carry.
    """
    return _total(flag.astype(jnp.int32))


@custom_vmap
def _total(number: Array) -> Array:
    return number


_total.def_vmap(lambda size, mapped, numbers: (_total(jnp.sum(numbers, dtype=jnp.int32)), False))


def while_loop(going: Callable[[T], Any], body: Callable[[T], T], start: T) -> T:
    """`lax.while_loop`, whose carry varies as a whole over the axes of a `shard_map`."""
    axes = varying_axes(start)
    return jax.lax.while_loop(going, lambda c: varying(body(c), axes), varying(start, axes))


def when(wanted: Array, fn: Callable[[T], T], value: T) -> T:
    """`fn(value)` if `wanted`, and otherwise `value`.

    Unlike `lax.cond` it copies nothing, and under `vmap` it costs nothing if no member wants it.
    """

    def body(carry: tuple[Array, T]) -> tuple[Array, T]:
        # The compiler would move ahead of the loop, and so always run, all that is the same in
        # every trip. Tied to the flag, no array is.
        closed, shapes = jax.make_jaxpr(lambda value: fn(value), return_shape=True)(carry[1])
        inputs, axes = (closed.consts, jax.tree.leaves(carry[1])), varying_axes(carry[0])
        arrays = jax.tree.map(lambda a: a if a.ndim and varying_axes(a) == axes else None, inputs)
        flag, arrays = jax.lax.optimization_barrier((carry[0], arrays))
        consts, leaves = jax.tree.map(lambda a, tied: a if tied is None else tied, inputs, arrays)
        results = core.jaxpr_as_fun(core.ClosedJaxpr(closed.jaxpr, consts))(*leaves)
        return ~flag, jax.tree.unflatten(jax.tree.structure(shapes), results)

    return while_loop(lambda carry: carry[0], body, (wanted, value))[1]


def fused_in_batch(fn: Callable[..., T]) -> Callable[..., T]:
    """`fn` as it was written; but under `vmap`, where each short sum is slow, with `fused_sums`."""
    mapped_fn = custom_vmap(lambda *args: fn(*args))

    @mapped_fn.def_vmap
    def _(size: int, mapped: Any, *args: Any) -> tuple[T, Any]:
        results = jax.vmap(fused_sums(fn), _axes(tuple(mapped)))(*args)
        return results, jax.tree.map(lambda _: True, results)

    return mapped_fn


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


def repeat(
    going: Callable[[T, Any], Array], body: Callable[[T, Any], T], carry: T, fixed: Any, apart: bool
) -> T:
    """Apply `body(carry, fixed)` while `going(carry, fixed)`. Neither may close over arrays.

    `body` must leave a member that is not going as it is. Under `vmap` a loop runs every member
    until the slowest is done. This one takes a crew from those still going, and replaces those
    that finish; so a large batch costs the sum of its members' work.
    That needs members that can run `apart`, with no side effects and no collectives.
    """

    def plain(carry: T, fixed: Any) -> T:
        return while_loop(lambda c: count(going(c, fixed)) > 0, lambda c: body(c, fixed), carry)

    if not apart or jax.default_backend() != "cpu" or on_mesh((carry, fixed)):
        return plain(carry, fixed)  # an accelerator runs all members at once

    body = jax.jit(body, inline=True)  # traced once, for `plain` and `batched` alike

    def batched(size: int, mapped: Any, carry: T, fixed: Any) -> tuple[T, Any]:
        def spread(leaf: Array, has_axis: bool) -> Array:
            return leaf if has_axis else jax.lax.broadcast(leaf, (size,))

        carry = jax.tree.map(spread, carry, mapped[0])
        axes = 0, _axes(mapped[1])
        if size < 2 * CREW or on_mesh((carry, fixed)):
            carry = jax.vmap(plain, axes)(carry, fixed)
        else:
            carry = _by_crews(jax.vmap(going, axes), jax.vmap(body, axes), carry, fixed, mapped[1])
        return carry, jax.tree.map(lambda _: True, carry)

    loop = custom_vmap(plain)
    loop.def_vmap(batched)
    return loop(carry, fixed)


def _axes(mapped: Any) -> Any:
    return jax.tree.map(lambda has_axis: 0 if has_axis else None, mapped)


def _by_crews(going: Any, body: Any, carry: T, fixed: Any, mapped: Any) -> T:
    def shift(both: tuple[T, Array, Array]) -> tuple[T, Array, Array]:
        carry, places, waiting = both
        # Members that are done make room for the next in line, while there are any.
        free = ~going(_rows(carry, places), _rows(fixed, places, mapped))
        line = waiting + jnp.cumsum(free, dtype=jnp.int32) - 1
        places = jnp.where(free & (line < size), line, places)
        waiting = jnp.minimum(line[-1] + 1, size)
        theirs, least = _rows(fixed, places, mapped), jnp.where(waiting < size, STAYING, 0)
        crew = jax.lax.while_loop(
            lambda c: jnp.sum(going(c, theirs)) > least,
            lambda c: body(c, theirs),
            _rows(carry, places),
        )
        carry = jax.tree.map(lambda a, b: a.at[places].set(b, unique_indices=True), carry, crew)
        return carry, places, jnp.where(least == 0, size + 1, waiting)

    size = len(jax.tree.leaves(carry)[0])
    start = carry, jnp.arange(CREW, dtype=jnp.int32), jnp.int32(CREW)
    return jax.lax.while_loop(lambda both: both[2] <= size, shift, start)[0]


def _rows(tree: T, places: Array, mapped: Any = None) -> T:
    mapped = jax.tree.map(lambda _: True, tree) if mapped is None else mapped
    return jax.tree.map(lambda leaf, has_axis: leaf[places] if has_axis else leaf, tree, mapped)
