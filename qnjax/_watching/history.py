"""The record of a run, kept in buffers of fixed length."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from qnjax._space.program import is_traced
from qnjax._watching.guards import FORBIDS_NAN


class History(NamedTuple):
    """Row k describes the point after k iterations of one call. Unused rows are NaN, or 0."""

    fun: Any
    grad_norm: Any
    nfev: Any
    x: Any  # None unless history="full"


class Log(NamedTuple):
    first: Array  # `nit` at row 0
    rows: History


def open_log(nit: Array, like: History, length: int) -> Log:
    def unused(entry: Array) -> Array:
        return jax.lax.broadcast(jnp.zeros_like(entry), (length,))

    return Log(nit, jax.tree.map(unused, like))


def noted(log: Log, nit: Array, row: History) -> Log:
    """The log with the row of iteration `nit` filled in."""

    def write(rows: Array, entry: Array) -> Array:
        return jax.lax.dynamic_update_index_in_dim(rows, entry, nit - log.first, 0)

    return log._replace(rows=jax.tree.map(write, log.rows, row))


def finished(history: History) -> History:
    """Without the unused rows; or if their number is not known, with NaN in them."""
    used = history.nfev > 0
    if not is_traced(history):
        return jax.tree.map(lambda rows: np.asarray(rows)[np.asarray(used)], history)

    filling = 0 if FORBIDS_NAN.get() else jnp.nan

    def marked(rows: Array) -> Array:
        if not jnp.issubdtype(rows.dtype, jnp.inexact):
            return rows
        return jnp.where(used.reshape(-1, *[1] * (rows.ndim - 1)), rows, filling)

    return jax.tree.map(marked, history)
