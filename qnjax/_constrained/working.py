"""The working set of a QP: independent rows, whose normals are the columns of Q R.

Each row has one of n slots, which is also its column of Q. The other columns span the null space.
A row comes or goes by one Householder reflection, in O(n²). R then does not stay triangular, so
its inverse is kept (Nocedal and Wright 2006, section 16.5, has the triangular form).
"""

from typing import NamedTuple

import numpy as np
from jax import Array

from qnjax._backend import xp
from qnjax._backend.control import while_loop

# A unit normal depends on others if it is this many rounding units from their span.
DEPENDENT = 50


class WorkingSet(NamedTuple):
    rows: Array  # the number of the row in each slot
    used: Array
    basis: Array  # Q
    inverse: Array  # R⁻¹, with zeros for the slots that are not used


def empty(like: Array) -> WorkingSet:
    n, zeros = len(like), xp.zeros((len(like),) * 2, like.dtype)
    return WorkingSet(
        rows=xp.zeros(n, xp.int32), used=xp.zeros(n, bool), basis=zeros, inverse=zeros
    )


def factorised(normals: Array, wanted: Array, first: Array) -> WorkingSet:
    """Of the `wanted` rows, less those that depend on the `first` or on each other."""
    n, eps = normals.shape[1], xp.finfo(normals.dtype).eps

    def attempt(old: tuple[Array, WorkingSet, Array]) -> tuple[Array, WorkingSet, Array]:
        order = xp.where(old[0], xp.where(first, 0, 1), 2)
        rows = xp.argsort(order, stable=True)[:n].astype(xp.int32)
        used = old[0][rows]
        Q, R = xp.linalg.qr(xp.where(used[:, None], normals[rows], 0).T)
        dependent = used & (xp.abs(xp.diagonal(R)) <= DEPENDENT * eps / 2)
        found = WorkingSet(rows=rows, used=used, basis=Q, inverse=R)
        return xp.set_at(old[0], rows, used & ~dependent), found, xp.any(dependent)

    start = wanted, empty(normals[0]), xp.bool_(True)
    rows, used, Q, R = while_loop(lambda old: old[2], attempt, start)[1]
    unused = xp.diag(~used).astype(R.dtype)
    inverse = xp.solve_triangular(R + unused, xp.diag(used).astype(R.dtype))
    return WorkingSet(rows=rows, used=used, basis=Q, inverse=inverse)


def with_row(old: WorkingSet, row: Array, normals: Array) -> WorkingSet:
    parts, slot = xp.matvec(old.basis.T, normals[row]), _first(~old.used)
    h, pivot = _reflection(xp.where(old.used, 0, parts), slot)
    column = xp.where(slot, 1, -xp.matvec(old.inverse, parts)) / pivot
    return WorkingSet(
        rows=xp.where(slot, row, old.rows),
        used=old.used | slot,
        basis=_reflected(old.basis, h),
        inverse=xp.where(slot[None], column[:, None], old.inverse),
    )


def without(old: WorkingSet, row: Array) -> WorkingSet:
    """Its row of R⁻¹ is the direction that changes no other, which joins the null space."""
    slot = old.used & (old.rows == row.astype(xp.int32))
    h, _ = _reflection(old.inverse[xp.argmax(slot)], slot)
    return old._replace(
        used=old.used & ~slot,
        basis=_reflected(old.basis, h),
        inverse=xp.where(slot[None] | slot[:, None], 0, _reflected(old.inverse, h)),
    )


def spread(working: WorkingSet, entries: Array, like: Array) -> Array:
    """From one entry for each slot to one for each row."""
    places = xp.where(working.used, working.rows, len(like))
    return xp.set_at(xp.zeros(len(like) + 1, like.dtype), places, entries)[:-1]


def _first(flags: Array) -> Array:
    return np.arange(len(flags), dtype=np.int32) == xp.argmax(flags).astype(xp.int32)


def _reflection(v: Array, axis: Array) -> tuple[Array, Array]:
    """The h for which I - h hᵀ turns v onto the `axis`, and its entry there."""
    size, own = xp.linalg.norm(v), xp.sum(xp.where(axis, v, 0))
    entry = -xp.copysign(size, own)
    return xp.where(axis, v - entry, v) / xp.sqrt(size) / xp.sqrt(size + xp.abs(own)), entry


def _reflected(matrix: Array, h: Array) -> Array:
    return matrix - xp.outer(xp.matvec(matrix, h), h)
