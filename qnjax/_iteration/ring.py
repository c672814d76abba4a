"""The last three iterates, values and gradients, as the state stores them.

They are rows of a ring, so that a step writes one point rather than moving three.
"""

from typing import NamedTuple

import jax
from jax import Array

from qnjax._backend import xp
from qnjax._space.vector import Vector
from qnjax.secant._window import Window

Entry = tuple[Vector, Array, Vector]


class Ring(NamedTuple):
    x: Vector
    f: Array
    g: Vector
    newest: Array  # the row of the current point
    steps: Array  # how many of the steps between the rows are real

    @staticmethod
    def around(points: int, x: Vector, f: Array, g: Vector) -> "Ring":
        """A ring filled with one point."""
        x, f, g = jax.tree.map(lambda entry: xp.repeated(entry, points), (x, f, g))
        return Ring(x, f, g, xp.int32(0), xp.int32(0))

    def at(self, age: int = 0) -> Entry:
        """(x, f, g) of `age` steps ago."""
        row = self._row(-age) if age else self.newest
        return jax.tree.map(lambda rows: xp.get_row(rows, row), self[:3])

    def window(self, *newest: Entry) -> Window:
        """The points in order. Those that the caller has at hand need not be copied out."""
        ages = range(len(self.f) - 1, len(newest) - 1, -1)
        x, f, g = zip(*map(self.at, ages), *newest)
        return Window(x, f, g, self.steps)

    def pushed(self, entry: Entry, moved: Array) -> "Ring":
        """The ring with `entry` as its newest point, if `moved`."""
        row = self._row(1)
        steps = xp.minimum(self.steps + moved.astype(xp.int32), len(self.f) - 1)
        x, f, g = jax.tree.map(lambda rows, new: xp.put_row(rows, new, row, moved), self[:3], entry)
        return Ring(x, f, g, xp.where(moved, row, self.newest), steps)

    def _row(self, offset: int) -> Array:
        points = xp.int32(len(self.f))
        return xp.rem(self.newest + offset % len(self.f), points)
