"""Ways to steer which kernels XLA makes on a CPU. None changes more than rounding."""

import collections
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from qnjax._space.mesh import on_mesh

# A long sum goes by rows of about this length. That shares it among threads, and keeps its
# rounding near that of a pairwise sum. Up to the second length it is one row.
ROW, ONE_ROW = 1024, 4096
# From this length a stack of vectors outgrows the cache. Time is then passes over memory, and sums
# that share one pass beat a matrix product.
LONG = 2**16
# XLA uses vector instructions across the results of a reduction, if its loop is short enough to
# unroll. So sums that go together are first folded, by the largest of these that divides their
# length. That halves their time, but a shorter sum has too little to save, and a longer one
# waits for memory. Those beside a norm are too rarely run to repay the second kernel.
FOLDS, FOLDED = range(3, 9), range(512, LONG)
# From so many entries, sharing the passes over a matrix among threads repays their start.
THREADED_FROM = 10**6


class Reduction(NamedTuple):
    combine: Callable[[Array, Array], Array]
    identity: Any
    as_bits: bool = False


REDUCTIONS = {
    "reduce_sum": Reduction(lax.add, 0.0),
    "reduce_max": Reduction(lax.max, -np.inf),
    "reduce_min": Reduction(lax.min, np.inf),
    "reduce_or": Reduction(lax.bitwise_or, False),
}
# XLA uses vector instructions for a sum only if all that is reduced beside it is whole numbers,
# and is then ten times as fast. Absolute values, NaN too, are in the order of their bits.
MAXIMUM_NORM = Reduction(lax.max, 0, as_bits=True)


def reduce_together(
    kinds: list[Reduction], operands: list[Array], axes: tuple[int, ...]
) -> list[Array]:
    """Reductions of arrays of one shape, in one pass. A long one must be over all its axes."""
    size, dtypes = operands[0].size, [operand.dtype for operand in operands]
    if len(kinds) == 1 and size <= ONE_ROW:
        # Alone it would be several kernels, or under vmap a library call that costs more than it.
        return [jnp.maximum(*reduce_together(2 * kinds, 2 * operands, axes))]
    several_sums = operands[0] is not operands[-1] and not any(kind.as_bits for kind in kinds)
    operands = [a.view(f"i{a.itemsize}") if k.as_bits else a for k, a in zip(kinds, operands)]
    starts = [np.asarray(kind.identity, a.dtype) for kind, a in zip(kinds, operands)]

    def combine(left: list[Array], right: list[Array]) -> list[Array]:
        return [kind.combine(a, b) for kind, a, b in zip(kinds, left, right)]

    fold = max((k for k in FOLDS if size % k == 0), default=0)
    is_whole = len(axes) == operands[0].ndim
    if fold and is_whole and size in FOLDED and several_sums:
        operands = lax.reduce([a.reshape(fold, -1) for a in operands], starts, combine, (0,))
        size, axes = size // fold, (0,)
    if size > ONE_ROW:
        # Padding costs a test at each entry, so a row length that divides the size is better.
        row = max(range(ROW // 8, ROW + 1), key=lambda length: (size % length == 0, length))
        padding = [(0, math.ceil(size / row) * row - size, 0)]
        rows = [lax.pad(a.ravel(), s, padding).reshape(-1, row) for a, s in zip(operands, starts)]
        operands, axes = lax.reduce(rows, starts, combine, (1,)), (0,)
    results = lax.reduce(operands, starts, combine, axes)
    return [a.view(dtype) if k.as_bits else a for k, a, dtype in zip(kinds, results, dtypes)]


def in_one_kernel(fn: Callable[..., Any], inputs: list[Any], dtypes: list[Any]) -> list[Array]:
    """`fn(*inputs)`, as the reduction of two copies of the inputs.

    An element is a rank with some slots, which hold nothing (rank 0), the inputs (1) or the
    results (2). To combine two, take one that holds something, and finish it. No order of
    combining changes the outcome, and the compiler drops the evaluation that is not used.
    """
    slots = [jnp.asarray(value) for value in inputs]
    spare, places = list(range(len(slots))), []
    for dtype in dtypes:
        place = next((i for i in spare if slots[i].dtype == dtype), len(slots))
        if place == len(slots):
            slots.append(jnp.zeros((), dtype))
        else:
            spare.remove(place)
        places.append(place)

    def combine(left: list[Array], right: list[Array]) -> list[Array]:
        later = lax.ne(right[-1], np.int32(0))
        *chosen, rank = (lax.select(later, b, a) for a, b in zip(left, right))
        raw = lax.eq(rank, np.int32(1))
        for place, result in zip(places, fn(*chosen[: len(inputs)])):
            chosen[place] = lax.select(raw, jnp.asarray(result, slots[place].dtype), chosen[place])
        return [*chosen, lax.select(raw, np.int32(2), rank)]

    operands = [lax.broadcast(slot, (2,)) for slot in (*slots, jnp.int32(1))]
    reduced = lax.reduce(operands, [np.zeros((), a.dtype) for a in operands], combine, (0,))
    return [reduced[place] for place in places]


def threaded(flag: Array, entries: int) -> Array:
    """`flag`; beside a matrix of many `entries`, by way of a sort, so that its loop keeps threads.

    With JAX 0.12 a loop that calls no library becomes one kernel on one thread, at any size.
    """
    return lax.sort(jnp.stack([flag, ~flag]))[1] & flag if entries >= THREADED_FROM else flag


def stored(array: Array, least: int = LONG) -> Array:
    """`array`, in a kernel of its own if it has at `least` so many entries.

    The compiler works a result out anew in each kernel that uses it, even a sum of ten rows. Not
    so an array of which one entry has been written again.
    """
    if array.size < least or on_mesh(array) or not jnp.issubdtype(array.dtype, jnp.floating):
        return array
    first = array[(slice(1),) * array.ndim]
    same = jnp.where(jnp.isnan(first), jnp.nan, first)
    return lax.dynamic_update_slice(array, same, (0,) * array.ndim)


def by_shape(arrays: list[Array]) -> list[Array]:
    """`arrays`, with the small ones made by one kernel wherever several have one shape.

    The layers of a network then read their weights alike, and so share their kernels too. Cut from
    one vector where they are used, each would have an offset, and kernels, of its own.
    """
    places = collections.defaultdict(list)
    for place, array in enumerate(arrays):
        if isinstance(array, jax.core.Tracer) and 1 < array.size < LONG and not on_mesh(array):
            places[array.shape].append(place)
    made: dict[int, Array] = {}
    for group in places.values():
        if len(group) > 2 and jax.default_backend() == "cpu":
            made.update(zip(group, _together([arrays[place] for place in group])))
    return [made.get(place, array) for place, array in enumerate(arrays)]


@jax.custom_jvp
def _together(arrays: list[Array]) -> list[Array]:
    twice = [lax.broadcast(array, (2,)) for array in arrays]
    lowest = [np.asarray(-np.inf, array.dtype) for array in arrays]
    return lax.reduce(twice, lowest, lambda a, b: [*map(lax.max, a, b)], (0,))


_together.defjvp(lambda primals, tangents: (primals[0], tangents[0]))
