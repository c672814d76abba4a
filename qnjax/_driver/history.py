"""The record of a run. The loop writes it into a log of fixed length."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from qnjax._backend import numpy_backend, xp
from qnjax._backend.control import members
from qnjax._driver.guards import FORBIDS_NAN
from qnjax._driver.limits import NEVER
from qnjax._driver.task import Task
from qnjax._function.program import is_traced
from qnjax._space.layout import Layout
from qnjax._types import PyTree

# A plain call empties its log when that has so many rows, or so many numbers: a megabyte or two.
MOST_ROWS, PLAIN_NUMBERS = 256, 2**18
# A traced call holds a row for each iteration that it may take: here 800 MB in float64.
TRACED_NUMBERS = 10**8


class History(NamedTuple):
    """Row k describes the point after k iterations of one call. Unused rows are NaN, or 0."""

    fun: Array
    grad_norm: Array
    nfev: Array
    x: PyTree  # None unless history="full"


class Recording(NamedTuple):
    rows: int  # of the log
    with_x: bool


class Log(NamedTuple):
    first: Array  # `nit` at row 0
    rows: History  # with a stack of vectors for x


def recording(
    history: bool | str, maxiter: Array, task: Task, start: PyTree, traced: bool
) -> Recording | None:
    if not history:
        return None
    with_x = history == "full"
    width = len(History._fields) - 1 + with_x * task.layout.size
    if not traced:
        return Recording(rows=min(max(PLAIN_NUMBERS // width, 2), MOST_ROWS), with_x=with_x)
    if is_traced(maxiter) or maxiter >= NEVER:
        raise ValueError(
            "Under jit, vmap or grad, history needs maxiter + 1 rows, but maxiter is traced or "
            "unlimited. Pass a plain integer."
        )
    shape = members((start, task)), int(maxiter) + 1, width
    if math.prod(shape) > TRACED_NUMBERS:
        raise ValueError(
            f"Under jit, vmap or grad, history={history!r} needs a row for each of maxiter = "
            f"{int(maxiter):,} iterations: {math.prod(shape):,} numbers, where the limit is "
            f"{TRACED_NUMBERS:,}. Pass a smaller maxiter. A plain call keeps only the rows it uses."
        )
    return Recording(rows=shape[1], with_x=with_x)


def open_log(nit: Array, row: History, length: int) -> Log:
    """With `row` as its first."""
    unused = jax.tree.map(lambda entry: xp.repeated(xp.zeros_like(entry), length), row)
    return noted(Log(first=nit, rows=unused), nit, row)


def noted(log: Log, nit: Array, row: History) -> Log:
    """The log with the row of iteration `nit` filled in."""
    rows = jax.tree.map(lambda rows, new: xp.set_at(rows, nit - log.first, new), log.rows, row)
    return log._replace(rows=rows)


def finished_rows(log: Log) -> History:
    """Of a full log, all but the last, with which the next log begins."""
    return jax.tree.map(lambda rows: np.array(rows)[:-1], log.rows)


def joined(parts: list[History], layout: Layout, fixed: PyTree) -> History:
    """The history of a plain call, in NumPy, with no unused rows."""
    used = np.concatenate([part.nfev for part in parts]) > 0
    with numpy_backend():
        history = jax.tree.map(lambda *rows: np.concatenate(rows)[used], *parts)
        return _unpacked(history, layout, fixed)


def padded(history: History, layout: Layout, fixed: PyTree) -> History:
    """The history of a traced call, with NaN in its unused rows."""
    used, filling = history.nfev > 0, 0 if FORBIDS_NAN.get() else jnp.nan

    def marked(rows: Array) -> Array:
        if not jnp.issubdtype(rows.dtype, jnp.inexact):
            return rows
        return jnp.where(used.reshape(-1, *[1] * (rows.ndim - 1)), rows, filling)

    return jax.tree.map(marked, _unpacked(history, layout, fixed))


def _unpacked(history: History, layout: Layout, fixed: PyTree) -> History:
    trees = xp.vmap(lambda x: layout.tree(layout.unpack(x), fixed))
    return history._replace(x=history.x and trees(history.x))
