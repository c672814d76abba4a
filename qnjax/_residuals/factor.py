"""The linear least-squares problem min ‖A p + r‖² + λ ‖p‖², without forming AᵀA."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from qnjax._space.batch import while_loop
from qnjax._space.vector import HIGHEST, SMALL

# Up to this n, Gram-Schmidt written in JAX. Under vmap that runs across the members, where
# LAPACK would be called for each.
GRAM_SCHMIDT_UP_TO = 16
# A direction is null if A shrinks it to this many times the rounding of its columns.
NULL = 16


class Factors(NamedTuple):
    """Directions whose images under [A; √λ I] are orthogonal."""

    basis: Array  # a direction in each row
    lengths: Array  # of their images; zero for a null direction
    parts: Array  # of r along those


def triangle(A: Array, r: Array) -> tuple[Array, Array]:
    """R and Qᵀr from A = QR: the same problem in at most n rows, for every λ."""
    m, n = A.shape
    if m <= n:
        return A, r
    if n > SMALL:
        both = jnp.linalg.qr(jnp.column_stack([A, r]), mode="r")
    else:  # modified Gram-Schmidt, in one pass over the rows for each column
        columns, rows = [*jnp.unstack(A, axis=1), r], []
        for k in range(n):
            first = columns[0]
            products = [jnp.sum(first * column) for column in columns]
            inverse = reciprocal(jnp.sqrt(products[0]))
            row = [product * inverse for product in products]
            columns = [c - first * (part * inverse) for c, part in zip(columns[1:], row[1:])]
            rows += [jnp.zeros_like(inverse)] * k + row
        both = jnp.stack(rows).reshape(n, n + 1)
    return both[:n, :n], both[:n, n]


def factoriser(A: Array, r: Array, eps: float) -> Callable[[Array], Factors]:
    """The factors as a function of λ."""
    n, columns = A.shape[1], jnp.sqrt(jnp.sum(A * A, axis=0))
    if n <= GRAM_SCHMIDT_UP_TO:
        return lambda damping: _gram_schmidt(A, r, damping, NULL * eps * columns)
    missing = max(n - len(A), 0)
    U, values, basis = jnp.linalg.svd(jnp.pad(A, ((0, missing), (0, 0))), full_matrices=False)
    values = jnp.where(values > NULL * eps * values[0], values, 0)
    pulls = values * jnp.matmul(jnp.pad(r, (0, missing)), U, precision=HIGHEST)

    def damped(damping: Array) -> Factors:
        lengths = jnp.sqrt(values * values + damping)
        return Factors(basis, lengths, pulls * reciprocal(lengths))

    return damped


def reciprocal(lengths: Array) -> Array:
    return jnp.where(lengths > 0, 1 / lengths, 0)


def _gram_schmidt(A: Array, r: Array, damping: Array, rounding: Array) -> Factors:
    """Modified Gram-Schmidt on [A r], which is backward stable for least squares (Björck 1967).

    Beside each column go its weights on the original ones. Those are the basis, and times √λ
    they are also the column's part in the rows of the damping.
    """
    m, n = A.shape
    eye = np.eye(n + 1, n, dtype=A.dtype)
    work = jnp.concatenate([jnp.concatenate([A.T, r[None]]), eye + 0 * damping], axis=1)
    metric = jnp.where(np.arange(m + n) < m, 1, damping)
    numbers = np.arange(n + 1, dtype=np.int32)

    def sweep(carry: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        k, work, lengths, parts = carry
        column = jax.lax.dynamic_index_in_dim(work, k, 0, False, allow_negative_indices=False)
        products = jnp.sum(work * (column * metric)[None], axis=1)
        square = jnp.sum(jnp.where(numbers == k, products, 0))
        length = jnp.where(square > jnp.sum((column[m:] * rounding) ** 2), jnp.sqrt(square), 0)
        along = products * reciprocal(length)
        work -= jnp.where(numbers > k, along * reciprocal(length), 0)[:, None] * column[None]
        this = numbers[:n] == k
        return k + 1, work, jnp.where(this, length, lengths), jnp.where(this, along[n], parts)

    zeros = jnp.zeros_like(rounding)
    _, work, lengths, parts = while_loop(
        lambda c: c[0] < n, sweep, (jnp.int32(0), work, zeros, zeros)
    )
    return Factors(work[:n, m:], lengths, parts)
