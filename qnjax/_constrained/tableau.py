"""Gauss–Jordan elimination on the active rows (Nocedal and Wright 2006, section 15.3).

Each row in turn takes the place of one *basic* variable, unless it depends on those before. The
basic variables are then a linear function of those rows and of the other variables.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jax import Array

from qnjax._backend import xp
from qnjax._backend.control import when, while_loop

# An entry has cancelled if it is within so many rounding units of its terms.
CANCELLED = 50

# From a row's number, and the sizes of its entries that may be pivots, to the merit of each.
Merits = Callable[[Array, Array], Array]


class Places(NamedTuple):
    """Which row has the place of which variable. None is -1."""

    rows: Array  # of the variables
    columns: Array  # of the rows

    @staticmethod
    def none(m: int, n: int) -> "Places":
        return Places(rows=xp.full(n, -1, xp.int32), columns=xp.full(m, -1, xp.int32))

    @property
    def basic(self) -> Array:
        return self.rows >= 0

    @property
    def placed(self) -> Array:
        return self.columns >= 0

    def to_columns(self, of_rows: Array) -> Array:
        return xp.where(self.basic, of_rows[self.rows], 0)

    def to_rows(self, of_columns: Array) -> Array:
        return xp.where(self.placed, of_columns[self.columns], 0)


class Tableau(NamedTuple):
    """Column j stands for variable j, or if that is basic, for the row that has its place."""

    entries: Array  # row i gives the change in its basic variable, if it has one
    places: Places
    pivots: Array  # of the columns; one for a variable that is not basic


def eliminate(J: Array, scales: Array, precedence: Array, merits: Merits, eps: float) -> Tableau:
    """Rows come in order of their `precedence`, and not at all where it is zero."""
    m, n = J.shape

    def next_row(carry: tuple[Tableau, Array, Array]) -> tuple[Tableau, Array, Array]:
        old, left, _ = carry
        i, own = xp.argmax(left), xp.abs(J[xp.argmax(left)])
        sizes = xp.abs(old.entries[i])
        terms = own + xp.sum(old.places.to_rows(own)[:, None] * xp.abs(old.entries), axis=0)
        is_real = (sizes > CANCELLED * eps * terms) & (sizes * scales > eps * xp.max(own * scales))
        merit = merits(i, xp.where(is_real & ~old.places.basic, sizes, 0))
        j = xp.argmax(merit)
        row, column = np.arange(m, dtype=i.dtype) == i, np.arange(n, dtype=j.dtype) == j

        def exchanged(old: Tableau) -> Tableau:
            pivot = old.entries[i, j]
            solved = xp.where(column, 1, -old.entries[i]) / pivot
            others = xp.where(column[None], 0, old.entries) + xp.outer(old.entries[:, j], solved)
            places = Places(
                rows=xp.where(column, i.astype(xp.int32), old.places.rows),
                columns=xp.where(row, j.astype(xp.int32), old.places.columns),
            )
            return Tableau(
                entries=xp.where(row[:, None], solved[None], others),
                places=places,
                pivots=xp.where(column, pivot, old.pivots),
            )

        new, left = when(merit[j] > 0, exchanged, old), xp.where(row, 0, left)
        return new, left, xp.any(left > 0) & ~xp.all(new.places.basic)

    entries = xp.where((precedence > 0)[:, None], J, 0)
    blank = Tableau(entries=entries, places=Places.none(m, n), pivots=xp.ones_like(scales))
    start = blank, precedence, xp.any(precedence > 0)
    return while_loop(lambda carry: carry[2], next_row, start)[0]
