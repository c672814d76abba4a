"""A two-metric gradient projection method (Bertsekas 1982) with a projected search.

A variable is held when it lies on a bound and the gradient pushes it outwards. The rest take a
quasi-Newton step, and the search follows the projection of that line onto the box, so one step
can fix any number of variables, and the next can free any number. Secant pairs are confined to
the variables in play, so the model learns the inverse Hessian of the current face.
"""

from typing import Any, NamedTuple

from jax import Array

from qnjax._backend import xp
from qnjax._space.vector import Vector, each, full_like, largest, where


class Box(NamedTuple):
    """The region lower ≤ x ≤ upper. `Everywhere` describes the methods."""

    lower: Vector
    upper: Vector

    @staticmethod
    def without_bounds(like: Vector) -> "Box":
        return Box(full_like(like, -xp.inf), full_like(like, xp.inf))

    def is_empty(self) -> Array:
        def empty(low: Array, high: Array) -> Array:
            return (~(low <= high) | (low == xp.inf) | (high == -xp.inf)).astype(low.dtype)

        return largest(each(empty, *self)) > 0

    def within(self, x: Vector, share: Array) -> "Box":
        def drawn(bound: Array, x: Array) -> Array:
            return bound + share * xp.where(xp.isinf(bound), 0, x - bound)

        return Box(each(drawn, self.lower, x), each(drawn, self.upper, x))

    def project(self, x: Vector) -> Vector:
        return each(xp.clip, x, *self)

    def gradient(self, x: Vector, g: Vector) -> Vector:
        """x - P(x - g), as in L-BFGS-B, written so that a small g is not rounded away."""
        return each(xp.clip, g, x - self.upper, x - self.lower)

    def restrict(self, x: Vector, d: Vector) -> Vector:
        return where(self._blocked(x, d), 0, d)

    def reflect(self, x: Vector, d: Vector) -> Vector:
        return where(self._blocked(x, d), -d, d)

    def direction(self, model: Any, x: Vector, g: Vector) -> Vector:
        held = self.held(x, g)
        # Dropping a component that leaves the box against the gradient only helps the descent.
        return self.restrict(x, where(held, 0, -model.apply(where(held, 0, g))))

    def on_face(self, x: Vector, u: Vector, v: Vector) -> Vector:
        idle = each(lambda side, u: (side != 0) & (u == 0), self.side(x), u)
        return where(idle, 0, v)

    def held(self, x: Vector, g: Vector) -> Vector:
        """Which variables the bounds keep from moving downhill."""
        fixed = each(xp.equal, *self)
        return each(xp.logical_or, self._blocked(x, -g), fixed)

    def side(self, x: Vector) -> Vector:
        """-1 for a variable on its lower bound, 1 on its upper bound, and otherwise 0."""

        def entry(x: Array, low: Array, high: Array) -> Array:
            return xp.where(x <= low, -1, xp.where(x >= high, 1, 0)).astype(xp.int8)

        return each(entry, x, *self)

    def _blocked(self, x: Vector, d: Vector) -> Vector:
        def entry(x: Array, d: Array, low: Array, high: Array) -> Array:
            return ((x <= low) & (d < 0)) | ((x >= high) & (d > 0))

        return each(entry, x, d, *self)
