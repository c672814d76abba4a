"""Solving J z = b for the Jacobian of a system of equations, which need not be symmetric."""

import functools
from typing import Any

import jax.numpy as jnp
from jax import Array

from qnjax._backend.on_jax import matmul
from qnjax._derivative.implicit import Solved
from qnjax._derivative.linear import Product, checked_solve, matrix_of
from qnjax._function import modes
from qnjax._linear import square
from qnjax._linear.lengths import length, unit_of
from qnjax._space.vector import Vector

# Up to this n the singular values of J are taken, which copes with a J that is singular.
DIRECT_UP_TO = 1000


def solve(jacobian: Product, b: Vector, preconditioner: Any, eps: float, solved: Solved) -> Vector:
    """A z with J z = b, differentiable and transposable. NaN if the run failed or there is none."""

    def direct(product: Product, b: Vector, size: Array) -> tuple[Vector, Array]:
        J = matrix_of(product, b).T
        rows = 1 / unit_of(jnp.max(jnp.abs(J), axis=1))
        columns = 1 / unit_of(jnp.max(jnp.abs(J) * rows[:, None], axis=0))
        # Rounding alone moves a singular value by a few eps times the largest.
        rtol = jnp.where(solved.regular, 0, 4 * eps).astype(J.dtype)
        inverse = jnp.linalg.pinv(J * rows[:, None] * columns[None], rtol=rtol)
        z = Vector((columns * matmul(inverse, rows * b.blocks[0]),))
        left = length((b - product(z)) * rows)
        return z, solved.regular | (left <= eps ** (1 / 3) * length(b * rows))

    def iterative(inverse: Any, product: Product, b: Vector, size: Array) -> tuple[Vector, Array]:
        goal = eps ** (2 / 3) * length(b)
        found = square.solve(lambda z: product(Vector((z,))).blocks[0], b.blocks[0], goal, inverse)
        # An ill-conditioned J leaves the rounding of its own terms, however exact z is.
        terms = length(
            product(Vector((found.z * jnp.cos(jnp.arange(b.size, dtype=b.dtype) ** 2),)))
        )
        allowed = eps ** (1 / 3) * length(b) + jnp.where(solved.regular, 4 * eps * terms, 0)
        return Vector((found.z,)), length(found.left) <= allowed

    if b.size <= DIRECT_UP_TO:
        return checked_solve(jacobian, b, solved.valid, direct, direct)
    (like,) = solved.point.x.blocks
    transposed = preconditioner and (modes.transpose(preconditioner, like, like) or preconditioner)
    solvers = (functools.partial(iterative, inverse) for inverse in (preconditioner, transposed))
    return checked_solve(jacobian, b, solved.valid, *solvers)
