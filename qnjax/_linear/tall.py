"""A tall least-squares problem min ‖A p + r‖, reduced to the same problem in n rows.

A is a stack of its n columns, each laid out like r.
"""

from jax import Array

from qnjax._backend import xp
from qnjax._backend.control import while_loop
from qnjax._backend.mesh import on_mesh
from qnjax._backend.on_jax import SMALL
from qnjax._linear.lengths import reciprocal
from qnjax._space.vector import Vector, each, gram

# From this many rows A outgrows the cache, and the time is that of the passes over it. Householder
# makes 2 n of them, and a Gram matrix takes one.
TALL = 20_000
# Each round takes a factor √eps off the condition number, so two leave any A well conditioned.
MOST_ROUNDS = 2


def reduce_rows(A: Vector, r: Vector) -> tuple[Array, Array]:
    """R and Qᵀr from A = Q R, where Q has orthonormal columns. R need not be triangular."""
    if on_mesh((A, r)) or r.size >= TALL:
        return _by_gram_matrices(A, r)
    (columns,), (rest,) = A.blocks, r.blocks
    n, m = columns.shape
    if m <= n:
        return columns.T, rest
    if n <= SMALL:
        both = _gram_schmidt([*columns, rest])
    else:
        both = xp.linalg.qr(xp.concatenate([columns, rest[None]]).T, mode="r")
    return both[:n, :n], both[:n, n]


def reduced_rows(r: Vector, n: int) -> int:
    """Of the R that `reduce_rows` gives."""
    return n if on_mesh(r) or r.size >= TALL else min(r.size, n)


def _gram_schmidt(columns: list[Array]) -> Array:
    """Modified, and so backward stable for least squares (Björck 1967).

    Under `vmap` this runs across the members, where LAPACK would be called for each.
    """
    n, entries = len(columns) - 1, []
    for k in range(n):
        first = columns[0]
        products = xp.reduce_together([first * column for column in columns])
        inverse = reciprocal(xp.sqrt(products[0]))
        row = [product * inverse for product in products]
        columns = [c - first * (part * inverse) for c, part in zip(columns[1:], row[1:])]
        entries += [xp.zeros_like(inverse)] * k + row
    return xp.stack(entries).reshape(n, n + 1)


def _by_gram_matrices(A: Vector, r: Vector) -> tuple[Array, Array]:
    """Whiten the columns by their Gram matrix until that is well conditioned.

    This is SVQB (Stathopoulos and Wu 2002). The rows meet only in sums, so they may be sharded.
    """
    n, eps = len(A.blocks[0]), float(xp.finfo(r.dtype).eps)

    def spectrum(columns: Vector) -> tuple[Array, Array, Array]:
        G = gram(columns)
        sizes = xp.sqrt(xp.diagonal(G))
        G = G * reciprocal(sizes)[None] * reciprocal(sizes)[:, None]
        values, V = xp.eigh(G + xp.diag((sizes == 0).astype(G.dtype)))
        return values, V.T * sizes[None], V.T * reciprocal(sizes)[None]

    def is_ill_conditioned(carry: tuple) -> Array:
        rounds, _, _, (values, _, _) = carry
        return (rounds < MOST_ROUNDS) & (values[0] < eps ** (1 / 3))

    def whiten(carry: tuple) -> tuple:
        rounds, columns, R, (values, there, back) = carry
        roots = xp.sqrt(xp.maximum(values, eps))[:, None]
        columns = each(lambda b: xp.tensordot(back / roots, b, axes=1), columns)
        return rounds + 1, columns, xp.matmat(there * roots, R), spectrum(columns)

    start = xp.int32(0), A, xp.eye(n, dtype=r.dtype), spectrum(A)
    _, columns, R, (values, there, back) = while_loop(is_ill_conditioned, whiten, start)
    roots = xp.sqrt(xp.where(values > n * eps, values, 0))
    parts = xp.matvec(back, columns @ r) * reciprocal(roots)
    return xp.matmat(there * roots[:, None], R), parts
