"""A real vector kept in blocks, so that each block keeps its shape and sharding."""

from __future__ import annotations

import functools
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import PartitionSpec

from qnjax._space.mesh import explicit_sharding, on_mesh
from qnjax._space.sums import reduce_together

T = TypeVar("T")

# Accelerators multiply float32 at reduced precision unless told otherwise.
HIGHEST = jax.lax.Precision.HIGHEST
# A sum of this few terms is best written out: under vmap, a batch of tiny products is slow.
SMALL = 6
# Up to this size a row of a stack is chosen by selects: under vmap, indexing would be a gather.
_SHORT = 64
# From this length a stack of vectors outgrows the cache. Time is then passes over memory, and sums
# that share one pass beat a matrix product.
LONG = 2**16
_MOST_SUMS = 16  # that fit into the registers


class Vector(NamedTuple):
    """A vector with `+ - * /` entry by entry, and `@` for the inner product."""

    blocks: tuple[Array, ...]

    def __add__(self, other: Any) -> Vector:
        return each(operator.add, self, other)

    def __sub__(self, other: Any) -> Vector:
        return each(operator.sub, self, other)

    def __mul__(self, other: Any) -> Vector:
        return each(operator.mul, self, other)

    def __rmul__(self, other: Any) -> Vector:
        return each(operator.mul, other, self)

    def __truediv__(self, other: Any) -> Vector:
        return each(operator.truediv, self, other)

    def __neg__(self) -> Vector:
        return each(operator.neg, self)

    def __abs__(self) -> Vector:
        return each(jnp.abs, self)

    def __matmul__(self, other: Vector) -> Array:
        """The inner product; one for each row if `self` is a stack of vectors."""
        return functools.reduce(operator.add, map(_contract, self.blocks, other.blocks))

    @property
    def size(self) -> int:
        return sum(block.size for block in self.blocks)

    @property
    def dtype(self) -> jnp.dtype:
        return self.blocks[0].dtype


# NumPy scalars then leave `scalar * vector` to the methods above.
Vector.__array_ufunc__ = None  # type: ignore[attr-defined]


def joined(v: Vector) -> Array:
    """All entries in one 1-D array, whole on every device."""
    return jnp.concatenate([_reshard(block, None).ravel() for block in v.blocks])


def parted(flat: Array, like: Sequence[Any]) -> Vector:
    """The inverse of `joined`, for blocks with the shapes and shardings of `like`."""
    parts = jnp.split(flat, np.cumsum([block.size for block in like])[:-1])
    return Vector(
        tuple(_reshard(p.reshape(b.shape), explicit_sharding(b)) for p, b in zip(parts, like))
    )


def where(mask: Vector, if_true: Any, if_false: Any) -> Vector:
    return each(jnp.where, mask, if_true, if_false)


def each(fn: Callable[..., Any], *operands: Any) -> Vector:
    """Apply `fn` block by block. Operands that are not vectors go to every block."""
    count = next(len(v.blocks) for v in operands if isinstance(v, Vector))
    columns = (v.blocks if isinstance(v, Vector) else [v] * count for v in operands)
    return Vector(tuple(map(fn, *columns)))


def largest(v: Vector) -> Array:
    """The maximum norm."""
    return functools.reduce(jnp.maximum, (jnp.max(jnp.abs(block)) for block in v.blocks))


def totals(summed: Sequence[Vector], measured: Sequence[Vector] = ()) -> list[Array]:
    """The sum of each of `summed`, and then the maximum norm of each of `measured`, in one pass."""
    count, blocks = len(summed), zip(*(v.blocks for v in (*summed, *measured)))
    columns = zip(*(reduce_together(block[:count], block[count:]) for block in blocks))
    combiners = [operator.add] * count + [jnp.maximum] * len(measured)
    return [*map(functools.reduce, combiners, columns)]


def all_finite(v: Vector) -> Array:
    return v @ (v * 0) == 0


def full_like(v: Vector, value: Any) -> Vector:
    """A constant vector. On a mesh it depends on `v`, so that the compiler shards it like `v`."""
    if not on_mesh(v):
        return each(lambda block: jnp.full(block.shape, value, block.dtype), v)
    return each(lambda block: 0 * jnp.isnan(block).astype(block.dtype) + value, v)


def positions(v: Vector) -> Vector:
    """The number of each entry, from zero, as uint32."""
    blocks, first = [], 0
    for block in v.blocks:
        number = jnp.full(block.shape, first, jnp.uint32)
        for axis in range(block.ndim):
            stride = np.uint32(math.prod(block.shape[axis + 1 :]))
            number += jax.lax.broadcasted_iota(jnp.uint32, block.shape, axis) * stride
        blocks.append(number)
        first += block.size
    return Vector(tuple(blocks))


def scatter(v: Vector, seed: Any) -> Vector:
    """Numbers in (-1, 1) with no pattern, laid out like `v`. The same for the same `seed`."""

    def hashed(zeros: Array, number: Array) -> Array:
        word = jnp.asarray(seed).astype(jnp.uint32) * np.uint32(0x9E3779B9) + number + np.uint32(1)
        for shift, factor in ((16, 0x85EBCA6B), (13, 0xC2B2AE35)):  # MurmurHash3's finaliser
            word = (word ^ (word >> shift)) * np.uint32(factor)
        return zeros + word.astype(zeros.dtype) * 2.0**-31 - 1

    return each(hashed, full_like(v, 0), positions(v))


def zero_rows(v: Vector, count: int) -> Vector:
    """A stack of `count` zero vectors, each sharded like `v`."""
    return each(lambda block: jax.lax.broadcast(block, (count,)), full_like(v, 0))


def combine(weights: Array, rows: Vector) -> Vector:
    """The weighted sum of a stack of vectors."""

    def of(block: Array) -> Array:
        if block.size >= LONG * len(block) and len(block) <= _MOST_SUMS:
            return functools.reduce(operator.add, map(operator.mul, weights, block))
        return jnp.tensordot(weights, block, 1, precision=HIGHEST)

    return each(of, rows)


def gram(rows: Vector, others: Vector | None = None) -> Array:
    """The inner product of each of a stack of vectors with each of `others`, or of the same."""

    def of(left: Array, right: Array) -> Array:
        if left is right and left[0].size >= LONG and len(left) <= _MOST_SUMS:
            pairs = [(i, j) for i in range(len(left)) for j in range(i + 1)]
            sums = dict(zip(pairs, reduce_together([left[i] * left[j] for i, j in pairs])))
            numbers = range(len(left))
            return jnp.array([[sums[max(i, j), min(i, j)] for j in numbers] for i in numbers])
        sharding, axes = explicit_sharding(left), tuple(range(1, left.ndim))
        whole = sharding and sharding.update(spec=PartitionSpec())
        return jax.lax.dot_general(
            left, right, ((axes, axes), ((), ())), HIGHEST, out_sharding=whole
        )

    return functools.reduce(operator.add, map(of, rows.blocks, (others or rows).blocks))


def get_row(rows: Array, index: Array) -> Array:
    if rows.size > _SHORT * len(rows):
        return jax.lax.dynamic_index_in_dim(rows, index, 0, False, allow_negative_indices=False)
    return jax.lax.select_n(
        index, *(jax.lax.index_in_dim(rows, i, 0, False) for i in range(len(rows)))
    )


def put_row(rows: Array, row: Array, index: Array, wanted: Array) -> Array:
    """`rows`, with `row` at `index` if `wanted`."""
    if row.size > _SHORT:
        old = jax.lax.dynamic_slice_in_dim(rows, index, 1, allow_negative_indices=False)
        new = jnp.where(wanted, row[None], old)
        return jax.lax.dynamic_update_slice_in_dim(
            rows, new, index, 0, allow_negative_indices=False
        )
    numbers = np.arange(len(rows), dtype=np.int32).reshape(-1, *[1] * row.ndim)
    return jnp.where(numbers == jnp.where(wanted, index, -1), row[None], rows)


def matvec(matrix: Array, x: Array, written_out: int = SMALL) -> Array:
    if len(x) <= written_out:
        return functools.reduce(operator.add, (matrix[:, j] * x[j] for j in range(len(x))))
    return jnp.matmul(matrix, x, precision=HIGHEST)


def matmul(left: Array, right: Array) -> Array:
    if len(right) <= SMALL:
        terms = (left[:, j, None] * right[None, j] for j in range(len(right)))
        return functools.reduce(operator.add, terms)
    return jnp.matmul(left, right, precision=HIGHEST)


def diagonal_of(matrix: Array) -> Array:
    """As a sum, where `jnp.diagonal` would be a gather."""
    return jnp.sum(jnp.where(np.eye(len(matrix), dtype=bool), matrix, 0), axis=0)


def stored(tree: T) -> T:
    """`tree`, worked out once. XLA would repeat the arithmetic for each entry that it goes into.

    That takes a third off the time of a batch of small fits, from JAX 0.12 on.
    """
    return jax.lax.optimization_barrier(tree)


def select(condition: Any, if_true: T, if_false: T) -> T:
    """`jnp.where` on whole pytrees, with one scalar condition."""
    return tree_where(stored(condition), if_true, if_false)


def tree_where(condition: Any, if_true: T, if_false: T) -> T:
    """`select`, for a condition that is `stored` already, or that XLA may find to be constant."""
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(condition, a, b), if_true, if_false)


def _reshard(block: Array, sharding: Any) -> Array:
    if sharding is None and (current := explicit_sharding(block)):
        sharding = current.update(spec=PartitionSpec())
    return jax.sharding.reshard(block, sharding) if sharding else block


def _contract(rows: Array, block: Array) -> Array:
    if rows.ndim == block.ndim:
        return jnp.sum(rows * block)
    if block.size >= LONG and len(rows) <= _MOST_SUMS:
        return jnp.stack(reduce_together([row * block for row in rows]))
    sharding = explicit_sharding(block)
    whole = sharding and sharding.update(spec=PartitionSpec())
    axes = tuple(range(1, rows.ndim)), tuple(range(block.ndim))
    return jax.lax.dot_general(rows, block, (axes, ((), ())), HIGHEST, out_sharding=whole)
