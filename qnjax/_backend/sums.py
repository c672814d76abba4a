"""Several sums and maximum norms in one pass over memory.

On a CPU, XLA reads the operands anew for each `jnp.sum`. A `lax.reduce` with several operands reads
them once, which halves the time of a large problem's step.
"""

import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from qnjax._backend.mesh import on_mesh

# A long sum goes by rows of about this length. That shares it among threads, and keeps its
# rounding near that of a pairwise sum. Up to the second length it is one row.
ROW, ONE_ROW = 1024, 4096


def reduce_together(summed: Sequence[Array], measured: Sequence[Array] = ()) -> list[Array]:
    """The sum of each of `summed`, and then the maximum norm of each of `measured`.

    All have one shape and dtype.
    """
    # JAX knows how to shard only its own reductions, and accelerators fuse those by themselves.
    if on_mesh((summed, measured)) or jax.default_backend() != "cpu":
        return [*map(jnp.sum, summed), *(jnp.max(jnp.abs(array)) for array in measured)]
    operands = [array.ravel() for array in (*summed, *map(_size_as_integer, measured))]
    zeros = [np.zeros((), array.dtype) for array in operands]
    combiners = [lax.add] * len(summed) + [lax.max] * len(measured)

    def combine(left: list[Array], right: list[Array]) -> list[Array]:
        return [combiner(a, b) for combiner, a, b in zip(combiners, left, right)]

    if operands[0].size > ONE_ROW:
        operands = lax.reduce([*map(_in_rows, operands)], zeros, combine, (1,))
    totals = lax.reduce(operands, zeros, combine, (0,))
    norms = (total.view(array.dtype) for total, array in zip(totals[len(summed) :], measured))
    return [*totals[: len(summed)], *norms]


def _size_as_integer(array: Array) -> Array:
    """The bits of |array|, which are in the order of the sizes, with NaN above infinity.

    XLA uses vector instructions for a sum only if all that is reduced beside it is whole numbers.
    """
    bits = array.view(f"i{array.itemsize}")
    return bits & np.asarray(np.iinfo(bits.dtype).max, bits.dtype)


def _in_rows(array: Array) -> Array:
    # Padding costs a test at each entry, so a row length that divides the size is better.
    row = max(range(ROW // 8, ROW + 1), key=lambda length: (array.size % length == 0, length))
    return jnp.pad(array, (0, math.ceil(array.size / row) * row - array.size)).reshape(-1, row)
