"""The record of a run, kept in buffers of fixed length."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from qnjax._iteration.state import State


class History(NamedTuple):
    """Row k describes the point after k iterations of one call. Unused rows are NaN, or 0."""

    fun: Any
    grad_norm: Any
    nfev: Any
    x: Any  # None unless history="full"


class Log(NamedTuple):
    first: Array  # `nit` at row 0
    rows: History


def open_log(state: State, length: int, with_x: bool) -> Log:
    def unused(entry: Array) -> Array:
        fill = jnp.nan if jnp.issubdtype(entry.dtype, jnp.floating) else 0
        return jax.lax.broadcast(jnp.full_like(entry, fill), (length,))

    return noted(Log(state.nit, jax.tree.map(unused, _row(state, with_x))), state)


def noted(log: Log, state: State) -> Log:
    """The log with the state's row filled in."""

    def write(rows: Array, entry: Array) -> Array:
        return jax.lax.dynamic_update_index_in_dim(rows, entry, state.nit - log.first, 0)

    return log._replace(rows=jax.tree.map(write, log.rows, _row(state, log.rows.x is not None)))


def _row(state: State, with_x: bool) -> History:
    x, f, _ = state.window.at()
    return History(f, state.gnorm, state.nfev, x if with_x else None)
