"""The moves that keep the active rows as they are, and those that change them as asked."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from qnjax._backend import xp
from qnjax._constrained.estimate import DIRECTIONS
from qnjax._constrained.tableau import Tableau
from qnjax._derivative.linear import Product
from qnjax._linear.lengths import reciprocal, row_lengths
from qnjax._space.vector import Vector, joined, parted, scatter


class Spaces(NamedTuple):
    """For the Jacobian J of the active rows in the free variables, with J Z = 0 and J Y = I."""

    along: Product  # Z
    reduce: Product  # Zᵀ
    inside: Product  # the part of a vector that Z reads
    onto: Callable[[Array], Vector]  # Y
    back: Callable[[Vector], Array]  # Yᵀ
    lengths: Array  # of the rows of J, roughly


def by_elimination(tableau: Tableau, J: Array, scales: Vector, free: Vector) -> Spaces:
    """The variables count in units of their `scales`, as everywhere here."""
    T, places, unit = tableau.entries, tableau.places, joined(scales)
    is_read = (joined(free) > 0) & ~places.basic

    def basics(columns: Array) -> Array:
        return places.to_columns(xp.matvec(T, columns)) / unit

    def transposed(v: Vector) -> Array:
        return xp.matvec(T.T, places.to_rows(joined(v) / unit))

    def read(flat: Array) -> Vector:
        return parted(jnp.where(is_read, flat, 0), scales.blocks)

    def along(v: Vector) -> Vector:
        own = read(joined(v))
        return own + parted(basics(joined(own) * unit), scales.blocks)

    return Spaces(
        along=along,
        reduce=lambda v: read(joined(v) + transposed(v) * unit),
        inside=lambda v: read(joined(v)),
        onto=lambda w: parted(basics(places.to_columns(w)), scales.blocks),
        back=lambda v: places.to_rows(transposed(v)),
        lengths=row_lengths(J * unit[None]),
    )


def by_projection(
    forward: Callable[[Vector], Array],
    backward: Callable[[Array], Vector],
    free: Vector,
    m: int,
    eps: float,
) -> Spaces:
    """From products with J and Jᵀ, by conjugate gradients on rows that are made alike in length."""
    seeds = jnp.arange(DIRECTIONS, dtype=jnp.int32)
    lengths = jnp.max(jnp.abs(jax.vmap(lambda seed: forward(scatter(free, seed)))(seeds)), axis=0)
    units = reciprocal(lengths)
    cg = functools.partial(
        jax.scipy.sparse.linalg.cg, tol=eps**0.75, maxiter=10 * min(m, free.size)
    )

    def onto(w: Array) -> Vector:
        return cg(lambda v: backward(units * units * forward(v)), backward(units * units * w))[0]

    def back(v: Vector) -> Array:
        return units * cg(lambda w: units * forward(backward(units * w)), units * forward(v))[0]

    def along(v: Vector) -> Vector:
        return v * free - backward(back(v * free))

    return Spaces(along=along, reduce=along, inside=along, onto=onto, back=back, lengths=lengths)
