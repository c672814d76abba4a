"""The linear least-squares problem min ‖A p + r‖² + λ ‖p‖², without forming AᵀA."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jax import Array

from qnjax._backend import xp
from qnjax._backend.control import when, while_loop
from qnjax._backend.on_jax import SMALL
from qnjax._linear.lengths import reciprocal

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
    n, columns = A.shape[1], xp.sqrt(xp.sum(A * A, axis=0))
    by_columns = functools.partial(_gram_schmidt, A, r, NULL * eps * columns)
    if n <= GRAM_SCHMIDT_UP_TO:
        return by_columns
    # The SVD is accurate only beside the longest column, and would take a short one for null.
    is_graded = xp.any((columns > 0) & (columns < eps**0.5 * xp.max(columns)))
    missing = max(n - len(A), 0)
    U, values, basis = xp.svd(xp.pad(A, ((0, missing), (0, 0))))
    values = xp.where(values > NULL * eps * values[0], values, 0)
    slopes = values * xp.matmul(xp.pad(r, (0, missing)), U)

    def damped(damping: Array) -> Factors:
        lengths = xp.sqrt(values * values + damping)
        factors = Factors(basis=basis, lengths=lengths, parts=slopes * reciprocal(lengths))
        return when(is_graded, lambda _: by_columns(damping), factors)

    return damped


def _gram_schmidt(A: Array, r: Array, rounding: Array, damping: Array) -> Factors:
    """Modified Gram-Schmidt on [A r], which is backward stable for least squares (Björck 1967).

    Beside each column go its weights on the original ones. Those are the basis, and times √λ
    they are also the column's part in the rows of the damping.
    """
    m, n = A.shape
    eye = np.eye(n + 1, n, dtype=A.dtype)
    work = xp.concatenate([xp.concatenate([A.T, r[None]]), eye + 0 * damping], axis=1)
    metric = xp.where(np.arange(m + n) < m, 1, damping)
    numbers = np.arange(n + 1, dtype=np.int32)

    def sweep(carry: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        k, work, lengths, parts = carry
        column = xp.index(work, k)
        products = xp.matvec(work, column * metric, 2 * SMALL)  # type: ignore[call-arg]
        square = xp.sum(xp.where(numbers == k, products, 0))
        length = xp.where(square > xp.sum((column[m:] * rounding) ** 2), xp.sqrt(square), 0)
        along = products * reciprocal(length)
        work = work - xp.where(numbers > k, along * reciprocal(length), 0)[:, None] * column[None]
        this = numbers[:n] == k
        return k + 1, work, xp.where(this, length, lengths), xp.where(this, along[n], parts)

    zeros = xp.zeros_like(rounding)
    _, work, lengths, parts = while_loop(
        lambda c: c[0] < n, sweep, (xp.int32(0), work, zeros, zeros)
    )
    return Factors(basis=work[:n, m:], lengths=lengths, parts=parts)
