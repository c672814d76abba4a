"""Solving J z = b for the Jacobian of a system of equations, which need not be symmetric."""

import jax
import jax.numpy as jnp
from jax import Array

from qnjax._derivative.linear import Product, checked_solve, matrix_of
from qnjax._space.vector import HIGHEST, Vector, joined, parted

# GMRES may stall where a factorisation cannot, so the matrix is formed up to a larger n than a
# Hessian is.
DIRECT_UP_TO = 1000
# The vectors that GMRES keeps, and how often it may restart.
KEPT, RESTARTS = 50, 200


def solve(jacobian: Product, b: Vector, eps: float, valid: Array) -> Vector:
    """A z with J z = b, differentiable and transposable. NaN unless `valid` and there is one."""

    def solver(product: Product, unit: Vector, size: Array) -> tuple[Vector, Array]:
        z, rows = (
            _direct(product, unit, eps) if b.size <= DIRECT_UP_TO else _gmres(product, unit, eps)
        )
        left, whole = joined(unit - product(z)) * rows, joined(unit) * rows
        return z, jnp.linalg.norm(left) <= eps ** (1 / 3) * jnp.linalg.norm(whole)

    return checked_solve(jacobian, b, solver, valid, symmetric=False)


def _direct(product: Product, b: Vector, eps: float) -> tuple[Vector, Array]:
    """The solution, and the factors that take the units out of the equations."""

    def units(matrix: Array, axis: int) -> Array:
        largest = jnp.max(jnp.abs(matrix), axis=axis)
        return 1 / jnp.where(largest > 0, largest, 1)

    J = matrix_of(product, b).T
    rows = units(J, 1)
    columns = units(J * rows[:, None], 0)
    # Rounding alone moves a singular value by a few eps times the largest.
    inverse = jnp.linalg.pinv(J * rows[:, None] * columns[None], rtol=4 * eps)
    return parted(
        columns * jnp.matmul(inverse, rows * joined(b), precision=HIGHEST), b.blocks
    ), rows


def _gmres(product: Product, b: Vector, eps: float) -> tuple[Vector, float]:
    z, _ = jax.scipy.sparse.linalg.gmres(
        product, b, tol=eps ** (2 / 3), restart=KEPT, maxiter=RESTARTS, solve_method="incremental"
    )
    return z, 1.0
