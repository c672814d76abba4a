"""The principal axes of JᵀJ, from the singular values of J, which keeps all its digits."""

from typing import NamedTuple

from jax import Array

from qnjax._backend import xp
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
    units = xp.where(held, 1, 1 / unit_of(jacobian.column_sizes(J)))

    def scaled(column: Vector, unit: Array, is_held: Array) -> Vector:
        return each(lambda block: xp.where(is_held, 0, block * unit), column)

    A = xp.vmap(scaled)(J, units, held)
    R, _ = reduce_rows(A, each(lambda block: 0 * block[0], A))
    lengths = xp.linalg.norm(R, axis=0)
    lengths = xp.where(lengths > 0, lengths, 1)
    rows = xp.concatenate([R / lengths[None], xp.diag(held.astype(R.dtype))])
    _, values, basis = xp.svd(rows)
    flat, sizes = ~(values > NULL * eps * values[0]), units / lengths
    vectors = basis.T * sizes[:, None] / xp.where(flat, 1, values)[None]
    return Axes(vectors=vectors, flat=flat, sizes=sizes)


def free_axes(axes: Axes, held: Array) -> Array:
    """How many the data determine."""
    return xp.sum(~axes.flat, dtype=xp.int32) - xp.sum(held, dtype=xp.int32)
