"""Solving J z = b for the Jacobian of a system of equations, which need not be symmetric.

Each solve is differentiable and transposable. It gives NaN if the run failed or there is no z.
"""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from qnjax._backend.on_jax import matmul
from qnjax._derivative.implicit import Solved
from qnjax._derivative.linear import Product, checked_solve, matrix_of, refined
from qnjax._function import modes
from qnjax._linear import square
from qnjax._linear.lengths import length, unit_of
from qnjax._space.vector import Vector

# Up to this n the singular values of J are taken, which copes with a J that is singular.
DIRECT_UP_TO = 1000


class Units(NamedTuple):
    """diag(rows) J diag(columns) has rows of about length one, in the scales of the variables."""

    rows: Array
    columns: Array


def direct(jacobian: Product, b: Vector, eps: float, solved: Solved) -> Vector:
    def solver(product: Product, b: Vector, size: Array) -> tuple[Vector, Array]:
        J = matrix_of(product, b).T
        rows = 1 / unit_of(jnp.max(jnp.abs(J), axis=1))
        columns = 1 / unit_of(jnp.max(jnp.abs(J) * rows[:, None], axis=0))
        # Rounding alone moves a singular value by a few eps times the largest.
        rtol = jnp.where(solved.regular, 0, 4 * eps).astype(J.dtype)
        inverse = jnp.linalg.pinv(J * rows[:, None] * columns[None], rtol=rtol)
        z = Vector((columns * matmul(inverse, rows * b.blocks[0]),))
        left = length((b - product(z)) * rows)
        return z, solved.regular | (left <= eps ** (1 / 3) * length(b * rows))

    return checked_solve(jacobian, b, solved.valid, solver, solver)


def iterative(
    jacobian: Product, b: Vector, eps: float, solved: Solved, units: Units, preconditioner: Any
) -> Vector:
    (like,) = solved.point.x.blocks
    transposed = preconditioner and (modes.transpose(preconditioner, like, like) or preconditioner)
    solver = functools.partial(_in_two_rounds, eps, solved.regular)
    forward = functools.partial(solver, units, preconditioner)
    backward = functools.partial(solver, Units(rows=units.columns, columns=units.rows), transposed)
    return checked_solve(jacobian, b, solved.valid, forward, backward)


def _in_two_rounds(
    eps: float, regular: Array, units: Units, inverse: Any, product: Product, b: Vector, size: Array
) -> tuple[Vector, Array]:
    """First with J as it is, which keeps a symmetry. But the norm then hides equations in small
    units. So if those are left, a second round corrects z in the `units`."""
    numbers = jnp.arange(b.size, dtype=b.dtype)

    def is_off(share: float, z: Vector, left: Vector) -> Array:
        # An ill-conditioned J leaves the rounding of its own terms, however exact z is.
        terms = jnp.where(regular, length(product(z * jnp.cos(numbers**2)) * units.rows), 0)
        return ~(length(left * units.rows) <= share * length(b * units.rows) + 4 * eps * terms)

    def correction(made: Array, left: Vector) -> Vector:
        rows, columns = (jnp.where(made == 0, 1, unit) for unit in units)
        found = square.solve(
            lambda y: rows * product(Vector((columns * y,))).blocks[0],
            rows * left.blocks[0],
            eps ** (2 / 3) * length(b * rows),
            inverse and (lambda v: inverse(v / rows) / columns),
        )
        return Vector((columns * found.z,))

    z, left = refined(product, b, correction, functools.partial(is_off, eps**0.6), rounds=2)
    return z, ~is_off(eps ** (1 / 3), z, left)
