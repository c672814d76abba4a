"""The linear least-squares problem min ‖A p + r‖² + λ ‖p‖², without forming AᵀA."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from qnjax._linear.lengths import reciprocal
from qnjax._space.batch import while_loop
from qnjax._space.vector import HIGHEST, SMALL, matvec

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
        return Factors(basis=basis, lengths=lengths, parts=pulls * reciprocal(lengths))

    return damped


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
        products = matvec(work, column * metric, written_out=2 * SMALL)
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
    return Factors(basis=work[:n, m:], lengths=lengths, parts=parts)
