"""Euclidean lengths that neither overflow nor underflow."""

from jax import Array

from qnjax._backend import xp
from qnjax._space.vector import Vector, largest


def length(v: Vector | Array) -> Array:
    v = v if isinstance(v, Vector) else Vector((v,))
    size = unit_of(largest(v))
    scaled = v * (1 / size)
    return size * xp.sqrt(scaled @ scaled)


def unit_of(size: Array) -> Array:
    """The power of two below `size`, by which dividing is exact. One for zero, NaN or infinity."""
    info = xp.finfo(size.dtype)
    exponent = xp.stop_gradient(size).view(f"i{size.itemsize}") >> info.nmant
    power = (exponent << info.nmant).view(size.dtype)
    return xp.where((power > 0) & (power < xp.inf), xp.minimum(power, 1 / info.tiny), 1)


def reciprocal(size: Array) -> Array:
    """Zero for zero."""
    return xp.where(size > 0, 1 / xp.where(size > 0, size, 1), 0)


def row_lengths(matrix: Array) -> Array:
    units = unit_of(xp.sum(xp.abs(matrix), axis=1))
    return units * xp.linalg.norm(matrix / units[:, None], axis=1)
