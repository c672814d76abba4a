"""The principal axes of JᵀJ, from the singular values of J, which keeps all its digits."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from qnjax._linear.lengths import unit_of
from qnjax._linear.tall import reduce_rows
from qnjax._residuals import jacobian
from qnjax._residuals.factor import NULL
from qnjax._space.vector import Vector, each


class Axes(NamedTuple):
    vectors: Array  # in columns, each scaled to a curvature of one
    flat: Array  # which have no curvature; those are left unscaled
    sizes: Array  # by which a variable's part in a flat one is judged


def of_jacobian(J: Vector, held: Array, eps: float) -> Axes:
    """Each `held` variable is an axis of its own."""
    units = jnp.where(held, 1, 1 / unit_of(jacobian.column_sizes(J)))

    def scaled(column: Vector, unit: Array, is_held: Array) -> Vector:
        return each(lambda block: jnp.where(is_held, 0, block * unit), column)

    A = jax.vmap(scaled)(J, units, held)
    R, _ = reduce_rows(A, each(lambda block: 0 * block[0], A))
    lengths = jnp.linalg.norm(R, axis=0)
    lengths = jnp.where(lengths > 0, lengths, 1)
    rows = jnp.concatenate([R / lengths[None], jnp.diag(held.astype(R.dtype))])
    _, values, basis = jnp.linalg.svd(rows, full_matrices=False)
    flat, sizes = ~(values > NULL * eps * values[0]), units / lengths
    vectors = basis.T * sizes[:, None] / jnp.where(flat, 1, values)[None]
    return Axes(vectors=vectors, flat=flat, sizes=sizes)
