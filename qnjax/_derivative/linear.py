"""Solving G z = b for a Hessian G given as a product. Failure is NaN, never a wrong z."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from qnjax._space.vector import HIGHEST, Vector, full_like, joined, largest, parted, select

Product = Callable[[Vector], Vector]

# Up to this n, form the Hessian. That takes n products, about what conjugate gradients
# needs on a hard problem, and it shows for certain whether the Hessian is singular.
DIRECT_UP_TO = 100


class _Progress(NamedTuple):
    z: Vector
    residual: Vector
    direction: Vector
    energy: Array  # residual · preconditioned residual
    steps: Array


def solve(hessian: Product, b: Vector, preconditioner: Product, eps: float, valid: Array) -> Vector:
    """G⁻¹ b, differentiable and transposable. NaN unless `valid` and G is positive definite."""

    def checked(product: Product, b: Vector) -> Vector:
        size = largest(b)
        unit = b / jnp.where(size > 0, size, 1)
        if b.size <= DIRECT_UP_TO:
            z, solved = direct(product, unit, eps)
        else:
            z, solved, _ = conjugate_gradients(product, unit, preconditioner, eps)
        # A zero cotangent stays zero, so that a failed member of a batch can be masked out.
        return select(size == 0, b, z * jnp.where(valid & solved, size, jnp.nan))

    # JAX transposes a solve only if every block of b depends on the tangents. Now each does.
    b = b + 0 * sum(jnp.sum(block) for block in b.blocks)
    return jax.lax.custom_linear_solve(hessian, b, checked, symmetric=True)


def direct(product: Product, b: Vector, eps: float) -> tuple[Vector, Array]:
    """By the eigenvalues of G with its diagonal scaled to one, which removes the units of x."""
    flat, columns = joined(b), jax.vmap(lambda e: joined(product(parted(e, b.blocks))))
    G = columns(jnp.eye(b.size, dtype=b.dtype))
    scale = jax.lax.rsqrt(jnp.diagonal(G))
    values, Q = jnp.linalg.eigh(G * jnp.outer(scale, scale))
    z = jnp.matmul(Q, jnp.matmul(scale * flat, Q, precision=HIGHEST) / values, precision=HIGHEST)
    # Rounding alone moves an eigenvalue by a few eps times the largest.
    return parted(scale * z, b.blocks), values[0] > 4 * eps * values[-1]


def conjugate_gradients(
    product: Product, b: Vector, preconditioner: Product, eps: float
) -> tuple[Vector, Array, Array]:
    """The solution, whether it is one, and the steps taken (Nocedal and Wright 2006, 5.3)."""
    bb = b @ b
    # Aim for two thirds of the digits; accept one third in the true residual, which lags.
    goal, enough = eps ** (4 / 3) * bb, eps ** (2 / 3) * bb
    # In exact arithmetic n steps suffice. Rounding costs a small multiple; SciPy allows ten.
    most_steps = min(10 * b.size, 20_000)

    def going(p: _Progress) -> Array:
        return (p.residual @ p.residual > goal) & (p.steps < most_steps)

    def step(p: _Progress) -> _Progress:
        eased = preconditioner(p.residual)
        energy = p.residual @ eased
        direction = eased + p.direction * (energy / p.energy)
        image = product(direction)
        curvature = direction @ image
        alpha = jnp.where(curvature > 0, energy / curvature, jnp.nan)  # NaN ends the loop
        z, residual = p.z + direction * alpha, p.residual - image * alpha
        return _Progress(z, residual, direction, energy, p.steps + 1)

    zero = full_like(b, 0)
    end = jax.lax.while_loop(going, step, _Progress(zero, b, zero, jnp.ones_like(bb), jnp.int32(0)))
    residual = b - product(end.z)
    return end.z, residual @ residual <= enough, end.steps
