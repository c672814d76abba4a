"""A real vector kept in blocks, so that each block keeps its shape and sharding."""

from __future__ import annotations

import functools
import itertools
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from jax.sharding import PartitionSpec

from qnjax._backend import xp
from qnjax._backend.mesh import explicit_sharding, on_mesh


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
        return each(xp.abs, self)

    def __matmul__(self, other: Vector) -> Array:
        """The inner product; one for each row if `self` is a stack of vectors."""
        return functools.reduce(operator.add, map(xp.contract, self.blocks, other.blocks))

    @property
    def size(self) -> int:
        return sum(block.size for block in self.blocks)

    @property
    def dtype(self) -> xp.dtype:
        return self.blocks[0].dtype


# NumPy scalars then leave `scalar * vector` to the methods above.
Vector.__array_ufunc__ = None  # type: ignore[attr-defined]


def joined(v: Vector) -> Array:
    """All entries in one 1-D array, whole on every device."""
    return xp.concatenate([_reshard(block, None).ravel() for block in v.blocks])


def parted(flat: Array, like: Sequence[Any]) -> Vector:
    """The inverse of `joined`, for blocks with the shapes and shardings of `like`."""
    ends = [*itertools.accumulate(block.size for block in like)][:-1]
    parts = xp.split(flat, ends) if ends else [flat]
    return Vector(
        tuple(_reshard(p.reshape(b.shape), explicit_sharding(b)) for p, b in zip(parts, like))
    )


def where(mask: Vector, if_true: Any, if_false: Any) -> Vector:
    return each(xp.where, mask, if_true, if_false)


def each(fn: Callable[..., Any], *operands: Any) -> Vector:
    """Apply `fn` block by block. Operands that are not vectors go to every block."""
    count = max(len(v.blocks) for v in operands if isinstance(v, Vector))
    if count == 1:  # the usual case, which on NumPy is mostly the time of this function
        return Vector((fn(*[v.blocks[0] if isinstance(v, Vector) else v for v in operands]),))
    columns = (v.blocks if isinstance(v, Vector) else [v] * count for v in operands)
    return Vector(tuple(map(fn, *columns)))


def largest(v: Vector) -> Array:
    """The maximum norm."""
    return functools.reduce(xp.maximum, (xp.max(xp.abs(block)) for block in v.blocks))


def totals(summed: Sequence[Vector], measured: Sequence[Vector] = ()) -> list[Array]:
    """The sum of each of `summed`, and then the maximum norm of each of `measured`, in one pass."""
    count, blocks = len(summed), zip(*(v.blocks for v in (*summed, *measured)))
    columns = zip(*(xp.reduce_together(block[:count], block[count:]) for block in blocks))
    combiners = [operator.add] * count + [xp.maximum] * len(measured)
    return [*map(functools.reduce, combiners, columns)]


def all_finite(v: Vector) -> Array:
    return v @ (v * 0) == 0


def full_like(v: Vector, value: Any) -> Vector:
    """A constant vector. On a mesh it depends on `v`, so that the compiler shards it like `v`."""
    if not on_mesh(v):
        return each(lambda block: xp.full(block.shape, value, block.dtype), v)
    return each(lambda block: 0 * xp.isnan(block).astype(block.dtype) + value, v)


def positions(v: Vector) -> Vector:
    """The number of each entry, from zero, as uint32."""
    blocks, first = [], 0
    for block in v.blocks:
        number = xp.full(block.shape, first, xp.uint32)
        for axis, index in enumerate(xp.indices(block.shape, xp.uint32, sparse=True)):
            number = number + index * np.uint32(math.prod(block.shape[axis + 1 :]))
        blocks.append(number)
        first += block.size
    return Vector(tuple(blocks))


def scatter(v: Vector, seed: Array | int) -> Vector:
    """Numbers in (-1, 1) with no pattern, laid out like `v`. The same for the same `seed`."""

    def hashed(zeros: Array, number: Array) -> Array:
        word = xp.asarray(seed).astype(xp.uint32) * np.uint32(0x9E3779B9) + number + np.uint32(1)
        for shift, factor in ((16, 0x85EBCA6B), (13, 0xC2B2AE35)):  # MurmurHash3's finaliser
            word = (word ^ (word >> shift)) * np.uint32(factor)
        return zeros + word.astype(zeros.dtype) * 2.0**-31 - 1

    return each(hashed, full_like(v, 0), positions(v))


def zero_rows(v: Vector, count: int) -> Vector:
    """A stack of `count` zero vectors, each sharded like `v`."""
    return each(xp.repeated, full_like(v, 0), count)


def combine(weights: Array, rows: Vector) -> Vector:
    """The weighted sum of a stack of vectors."""
    return each(xp.combine, weights, rows)


def gram(rows: Vector, others: Vector | None = None) -> Array:
    """The inner product of each of a stack of vectors with each of `others`, or of the same."""
    return functools.reduce(operator.add, map(xp.gram, rows.blocks, (others or rows).blocks))


def _reshard(block: Array, sharding: Any) -> Array:
    if sharding is None and (current := explicit_sharding(block)):
        sharding = current.update(spec=PartitionSpec())
    return jax.sharding.reshard(block, sharding) if sharding else block
