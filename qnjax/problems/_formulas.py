"""The objectives. MGH is Moré, Garbow and Hillstrom (1981); docs/problems.md has the formulas."""

import jax.numpy as jnp
from jax import Array


def _index(x: Array) -> Array:
    return jnp.arange(1, len(x) + 1, dtype=x.dtype)


def _neighbours(x: Array) -> tuple[Array, Array]:
    """The entries before and after each, with zeros beyond the ends."""
    padded = jnp.pad(x, 1)
    return padded[:-2], padded[2:]


def _squares(r: Array) -> Array:
    return jnp.sum(r**2)


def watson(x: Array) -> Array:
    """MGH 20."""
    t, polynomial = jnp.arange(1, 30, dtype=x.dtype) / 29, x[::-1]
    r = jnp.polyval(jnp.polyder(polynomial), t) - jnp.polyval(polynomial, t) ** 2 - 1
    return _squares(r) + x[0] ** 2 + (x[1] - x[0] ** 2 - 1) ** 2


def extended_rosenbrock(x: Array, steepness: float = 100.0) -> Array:
    """MGH 21."""
    a, b = x.reshape(-1, 2).T
    return jnp.sum(steepness * (b - a**2) ** 2 + (1 - a) ** 2)


def generalised_shallow(x: Array) -> Array:
    return extended_rosenbrock(x, steepness=1.0)


def extended_powell(x: Array) -> Array:
    """MGH 22."""
    a, b, c, d = x.reshape(-1, 4).T
    return jnp.sum((a + 10 * b) ** 2 + 5 * (c - d) ** 2 + (b - 2 * c) ** 4 + 10 * (a - d) ** 4)


def penalty_1(x: Array) -> Array:
    """MGH 23."""
    return 1e-5 * _squares(x - 1) + (_squares(x) - 0.25) ** 2


def variably_dimensioned(x: Array) -> Array:
    """MGH 25."""
    total = jnp.sum(_index(x) * (x - 1))
    return _squares(x - 1) + total**2 + total**4


def _trigonometric_residuals(x: Array) -> Array:
    versine = 2 * jnp.sin(x / 2) ** 2  # 1 - cos x, without the cancellation
    return jnp.sum(versine) + _index(x) * versine - jnp.sin(x)


def trigonometric(x: Array) -> Array:
    """MGH 26."""
    return _squares(_trigonometric_residuals(x))


def modified_trigonometric(x: Array) -> Array:
    return _squares(_trigonometric_residuals(x) + jnp.expm1(x))


def broyden_tridiagonal(x: Array) -> Array:
    """MGH 30."""
    before, after = _neighbours(x)
    return _squares((3 - 2 * x) * x - before - 2 * after + 1)


def discrete_boundary_value(x: Array) -> Array:
    """MGH 28."""
    (before, after), h = _neighbours(x), 1 / (len(x) + 1)
    return _squares(2 * x - before - after + h**2 * (x + h * _index(x) + 1) ** 3 / 2)


def oren_spedicato(x: Array) -> Array:
    return jnp.sum(_index(x) * x**2) ** 2


def distinct_eigenvalues(x: Array) -> Array:
    return (x[0] - 1) ** 2 + _squares(2 * x[1:] - x[:-1])


def tridiagonal(x: Array) -> Array:
    return (x[0] - 1) ** 2 + jnp.sum(_index(x)[1:] * (2 * x[1:] - x[:-1]) ** 2)


def wolfe(x: Array) -> Array:
    before, after = _neighbours(x)
    return _squares(before - x * (3 - x / 2) + 2 * after - 1)


def diagonal_rosenbrock(x: Array) -> Array:
    return 100 * _squares(x[0] - x[1:] ** 2) + _squares(1 - x[1:])


def helical_valley(x: Array) -> Array:
    """MGH 7, on each triple (x₁, xᵢ₊₁, xᵢ₊₂)."""
    a, b, c = x[0], x[1:-1], x[2:]
    turns = jnp.arctan2(b, a) / (2 * jnp.pi)
    turns = jnp.where(turns < -0.25, turns + 1, turns)
    return 100 * _squares(c - 10 * turns) + 100 * _squares(jnp.hypot(a, b) - 1) + _squares(c)
