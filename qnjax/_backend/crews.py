"""Loops that, under `vmap`, do not make the whole batch wait for its slowest member.

They take a *crew* from the members that are still going, and replace those that finish. So a large
batch costs the sum of its members' work, and a crew's arrays stay in the cache.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_batching import custom_vmap, sequential_vmap

from qnjax._backend import is_numpy
from qnjax._backend.control import any_member, branch, for_members, select, when, while_loop
from qnjax._backend.mesh import on_mesh

T = TypeVar("T")
Going = Callable[[Any, Any], Array]

# On a CPU, one in so many members runs at a time, so that the last few leave few places idle. But
# enough to hide the cost of starting a kernel, and few enough for their arrays to stay in cache.
SHIFTS, LEAST_CREW, CACHE_BYTES = 5, 64, 3_500_000
# A crew is filled up when only this share still goes. Half left too many places idle.
STAYING = 0.75


class Inner(NamedTuple):
    """A loop inside a loop. Each function also gets the outer carry, and what is fixed."""

    begin: Callable[[Any, Any], Any]
    going: Callable[[Any, Any, Any], Array]
    body: Callable[[Any, Any, Any], Any]

    def seeing(self, view: Callable[[Any, Any], tuple[Any, Any]]) -> "Inner":
        """The same loop inside another, of whose carry and fixed part `view` gives its own."""

        def adapted(fn: Any) -> Callable[..., Any]:
            return lambda *inputs: fn(*inputs[:-2], *view(*inputs[-2:]))

        return Inner(*map(adapted, self))


def repeat(going: Going, body: Callable[[T, Any], T], carry: T, fixed: Any, apart: bool) -> T:
    """Apply `body(carry, fixed)` while `going(carry, fixed)`. Neither may close over arrays.

    Crews need members that can run `apart`, with no side effects.
    """
    body = _traced_once(body)
    masked = functools.partial(_masked, going, body)
    if not apart:  # JAX allows ordered effects only in a loop that all members leave together
        return while_loop(lambda c: any_member(going(c, fixed)), lambda c: masked(c, fixed), carry)

    def alone(carry: T, fixed: Any) -> T:
        return while_loop(lambda c: going(c, fixed), lambda c: body(c, fixed), carry)

    return _either(alone, functools.partial(_together, going, masked), carry, fixed)


def once(wanted: Going, body: Callable[[T, Any], T], carry: T, fixed: Any, apart: bool) -> T:
    """`repeat`, for a `body` after which, as a rule, no more is `wanted`."""
    body = _traced_once(body)
    if not apart:
        return when(wanted(carry, fixed), lambda carry: body(carry, fixed), carry)

    def alone(carry: T, fixed: Any) -> T:
        return branch(wanted(carry, fixed), lambda carry: body(carry, fixed), carry)

    masked = functools.partial(_masked, wanted, body)
    return _either(alone, functools.partial(_together, wanted, masked), carry, fixed)


def repeat_nested(
    going: Going, inner: Inner, body: Callable[[Any, T, Any], T], carry: T, fixed: Any, apart: bool
) -> T:
    """`repeat`, where each trip first runs an `inner` loop, and hands its end to `body`.

    In a batch the two become one loop, so that no member waits for another's inner loop.
    """
    begin, step, body = map(_traced_once, (inner.begin, inner.body, body))

    def trip(carry: T, fixed: Any) -> T:
        wanted = apart or going(carry, fixed)
        end = while_loop(
            lambda part: wanted & inner.going(part, carry, fixed),
            lambda part: step(part, carry, fixed),
            begin(carry, fixed),
        )
        return body(end, carry, fixed)

    if not apart:
        return repeat(going, trip, carry, fixed, apart)

    def alone(carry: T, fixed: Any) -> T:
        return while_loop(lambda c: going(c, fixed), lambda c: trip(c, fixed), carry)

    def flat_trip(both: tuple[T, Any, Array], fixed: Any) -> tuple[T, Any, Array]:
        carry, part, is_inside = both
        part = select(is_inside, part, begin(carry, fixed))
        part = select(inner.going(part, carry, fixed), step(part, carry, fixed), part)
        is_inside = inner.going(part, carry, fixed)
        carry = select(going(carry, fixed) & ~is_inside, body(part, carry, fixed), carry)
        return carry, part, is_inside

    def together(carry: T, fixed: Any, axes: Any) -> T:
        shapes = jax.eval_shape(jax.vmap(begin, (0, axes)), carry, fixed)
        outside = jnp.zeros_like(jax.vmap(going, (0, axes))(carry, fixed))
        both = carry, jax.tree.map(jnp.zeros_like, shapes), outside
        return _together(lambda both, fixed: going(both[0], fixed), flat_trip, both, fixed, axes)[0]

    return _either(alone, together, carry, fixed)


def in_turn(body: Callable[[T, Any], T], carry: T, fixed: Any) -> T:
    """`body(carry, fixed)`, which has no side effects. A batch on a CPU runs member by member."""
    if is_numpy() or jax.default_backend() != "cpu" or on_mesh((carry, fixed)):
        return body(carry, fixed)
    return sequential_vmap(body)(carry, fixed)


def _traced_once(fn: Any) -> Callable[..., Any]:
    """For a function that is needed both alone and in a batch."""
    return fn if is_numpy() else jax.jit(fn, inline=True)


def _masked(going: Going, body: Callable[[T, Any], T], carry: T, fixed: Any) -> T:
    """`body`, for the members that are `going`, of which there is at least one."""
    return for_members(going(carry, fixed), body(carry, fixed), carry)


def _either(alone: Callable[[T, Any], T], together: Any, carry: T, fixed: Any) -> T:
    """`alone(carry, fixed)`, or under `vmap` `together(carries, fixed, axes of fixed)`."""
    if is_numpy() or on_mesh((carry, fixed)):
        return alone(carry, fixed)
    loop = custom_vmap(alone)

    @loop.def_vmap
    def _(size: int, mapped: Any, carry: T, fixed: Any) -> tuple[T, Any]:
        def spread(leaf: Array, has_axis: bool) -> Array:
            return leaf if has_axis else jax.lax.broadcast(leaf, (size,))

        carry = jax.tree.map(spread, carry, mapped[0])
        axes = jax.tree.map(lambda has_axis: 0 if has_axis else None, mapped[1])
        run = jax.vmap(alone, (0, axes)) if on_mesh((carry, fixed)) else None
        carry = run(carry, fixed) if run else together(carry, fixed, axes)
        return carry, jax.tree.map(lambda _: True, carry)

    return loop(carry, fixed)


def _together(going: Going, body: Any, carry: T, fixed: Any, axes: Any) -> T:
    """The loop for a batch. `body` must leave a member as it is unless that is `going`."""
    going, body = jax.vmap(going, (0, axes)), jax.vmap(body, (0, axes))
    size = len(jax.tree.leaves(carry)[0])
    if size <= LEAST_CREW or jax.default_backend() != "cpu":  # an accelerator runs all at once
        return while_loop(lambda c: going(c, fixed).any(), lambda c: body(c, fixed), carry)
    return _by_crews(going, body, carry, fixed, axes)


class _Roster(NamedTuple):
    carry: Any  # of the whole batch
    crew: Array  # which members are in it
    called: Array  # how many of the queue have been
    done: Array


def _by_crews(going: Any, body: Any, carry: T, fixed: Any, axes: Any) -> T:
    is_going = going(carry, fixed)
    size, weight = len(is_going), sum(a.size * a.dtype.itemsize for a in jax.tree.leaves(carry))
    places = max(min(size // SHIFTS, size * CACHE_BYTES // weight), LEAST_CREW)
    queue = jnp.argsort(~is_going, stable=True).astype(jnp.int32)
    length = jnp.sum(is_going, dtype=jnp.int32)

    def shift(roster: _Roster) -> _Roster:
        carry, crew, called, _ = roster
        vacant = ~going(_rows(carry, crew), _rows(fixed, crew, axes))
        turn = called + jnp.cumsum(vacant, dtype=jnp.int32) - 1
        crew = jnp.where(vacant & (turn < length), queue[turn], crew)
        called = turn[-1] + 1
        theirs = _rows(fixed, crew, axes)
        least = jnp.where(called < length, int(STAYING * places), 0)
        rows = jax.lax.while_loop(
            lambda c: jnp.sum(going(c, theirs)) > least,
            lambda c: body(c, theirs),
            _rows(carry, crew),
        )
        carry = jax.tree.map(lambda a, b: a.at[crew].set(b, unique_indices=True), carry, rows)
        return _Roster(carry=carry, crew=crew, called=called, done=called >= length)

    first = _Roster(carry=carry, crew=queue[:places], called=jnp.int32(places), done=length == 0)
    return jax.lax.while_loop(lambda roster: ~roster.done, shift, first).carry


def _rows(tree: T, places: Array, axes: Any = 0) -> T:
    def take(axis: int | None, part: Any) -> Any:
        return part if axis is None else jax.tree.map(lambda leaf: leaf[places], part)

    return jax.tree.map(take, axes, tree, is_leaf=lambda axis: axis is None)
