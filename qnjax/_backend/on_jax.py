"""`jax.numpy`, and the few other operations of a solver in the forms that suit XLA."""

import builtins
import functools
import operator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.numpy import *  # noqa: F403
from jax.scipy.linalg import cho_solve as cho_solve
from jax.scipy.linalg import solve_triangular as solve_triangular
from jax.sharding import PartitionSpec

from qnjax._backend.mesh import explicit_sharding
from qnjax._backend.sums import reduce_together as reduce_together

# A sum of this few terms is best written out: under vmap, a batch of tiny products is slow.
SMALL = 6
# Up to this size a row of a stack is chosen by selects: under vmap, indexing would be a gather.
SHORT = 64
# From this length a stack of vectors outgrows the cache. Time is then passes over memory, and sums
# that share one pass beat a matrix product.
LONG = 2**16
MOST_SUMS = 16  # that fit into the registers

stop_gradient, make_complex, rem, rsqrt, vmap = (
    lax.stop_gradient,
    lax.complex,
    lax.rem,
    lax.rsqrt,
    jax.vmap,
)
map_in_turn = lax.map
cholesky, inv, solve = jnp.linalg.cholesky, jnp.linalg.inv, jnp.linalg.solve
eigh = functools.partial(jnp.linalg.eigh, symmetrize_input=False)
svd = functools.partial(jnp.linalg.svd, full_matrices=False)


def _in_full_precision(product: Any, left: Array, right: Array, **options: Any) -> Array:
    """Accelerators round the factors unless told otherwise. A CPU never does, and from JAX 0.12 on
    is eight times as slow if it is told."""
    on_cpu, elsewhere = (
        functools.partial(product, precision=precision, **options)
        for precision in (lax.Precision.DEFAULT, lax.Precision.HIGHEST)
    )
    return lax.platform_dependent(left, right, cpu=on_cpu, default=elsewhere)


matmul = jax.jit(functools.partial(_in_full_precision, jnp.matmul), inline=True)
tensordot = jax.jit(
    functools.partial(_in_full_precision, jnp.tensordot),
    static_argnames=("axes", "out_sharding"),
    inline=True,
)


def set_at(array: Array, index: Any, value: Any) -> Array:
    return array.at[index].set(value)


def repeated(array: Array, count: int) -> Array:
    """A stack of `count` copies, each sharded like `array`."""
    return lax.broadcast(array, (count,))


def index(rows: Array, number: Array) -> Array:
    return lax.dynamic_index_in_dim(rows, number, 0, False, allow_negative_indices=False)


def get_row(rows: Array, number: Array) -> Array:
    """`index`, for a stack of few rows."""
    if rows.size > SHORT * len(rows):
        return index(rows, number)
    return lax.select_n(number, *(lax.index_in_dim(rows, i, 0, False) for i in range(len(rows))))


def put_row(rows: Array, row: Array, index: Array, wanted: Array) -> Array:
    """`rows`, with `row` at `index` if `wanted`."""
    if row.size > SHORT:
        old = lax.dynamic_slice_in_dim(rows, index, 1, allow_negative_indices=False)
        new = jnp.where(wanted, row[None], old)
        return lax.dynamic_update_slice_in_dim(rows, new, index, 0, allow_negative_indices=False)
    numbers = np.arange(len(rows), dtype=np.int32).reshape(-1, *[1] * row.ndim)
    return jnp.where(numbers == jnp.where(wanted, index, -1), row[None], rows)


def matvec(matrix: Array, x: Array, written_out: int = SMALL) -> Array:  # type: ignore[no-redef]
    if len(x) <= written_out:
        return functools.reduce(operator.add, (matrix[:, j] * x[j] for j in range(len(x))))
    return matmul(matrix, x)


def matmat(left: Array, right: Array) -> Array:
    if len(right) <= SMALL:
        terms = (left[:, j, None] * right[None, j] for j in range(len(right)))
        return functools.reduce(operator.add, terms)
    return matmul(left, right)


def diagonal(matrix: Array) -> Array:  # type: ignore[no-redef]
    """As a sum, where `jnp.diagonal` would be a gather."""
    return jnp.sum(jnp.where(np.eye(len(matrix), dtype=builtins.bool), matrix, 0), axis=0)


def combine(weights: Array, rows: Array) -> Array:
    """The weighted sum of a stack of arrays."""
    if _is_bound_by_memory(rows):
        return functools.reduce(operator.add, map(operator.mul, weights, rows))
    return tensordot(weights, rows, axes=1)


def contract(rows: Array, block: Array) -> Array:
    """The inner product of `block` with an array like it, or with each of a stack of them."""
    if rows.ndim == block.ndim:
        return jnp.sum(rows * block)
    if _is_bound_by_memory(rows):
        return jnp.stack(reduce_together([row * block for row in rows]))
    return _over_axes(rows, block, tuple(range(block.ndim)))


def gram(left: Array, right: Array) -> Array:
    """The inner product of each of a stack of arrays with each of another."""
    if left is right and _is_bound_by_memory(left):
        pairs = [(i, j) for i in range(len(left)) for j in range(i + 1)]
        sums = dict(zip(pairs, reduce_together([left[i] * left[j] for i, j in pairs])))
        sums |= {(j, i): entry for (i, j), entry in sums.items()}
        return jnp.array([[sums[i, j] for j in range(len(left))] for i in range(len(left))])
    return _over_axes(left, right, tuple(range(1, right.ndim)))


def _is_bound_by_memory(rows: Array) -> builtins.bool:
    is_long = rows.size >= LONG * len(rows) and len(rows) <= MOST_SUMS
    return is_long and jax.default_backend() == "cpu"


def _over_axes(rows: Array, right: Array, axes: tuple[int, ...]) -> Array:
    sharding = explicit_sharding(right)
    whole = sharding and sharding.update(spec=PartitionSpec())
    return tensordot(rows, right, axes=(tuple(range(1, rows.ndim)), axes), out_sharding=whole)
