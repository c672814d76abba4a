"""The region of a problem without bounds."""

from typing import Any, NamedTuple

from jax import Array

from qnjax._space.vector import Vector


class Everywhere(NamedTuple):
    """`Box` is the other region, with the same methods."""

    def is_empty(self) -> Any:
        return False

    def within(self, x: Vector, share: Array) -> "Everywhere":
        """The region, drawn in by a `share` of its distance from `x`."""
        return self

    def project(self, x: Vector) -> Vector:
        """The nearest point of the region."""
        return x

    def gradient(self, x: Vector, g: Vector) -> Vector:
        """The gradient as far as it tells of a possible descent: zero at a solution."""
        return g

    def restrict(self, x: Vector, d: Vector) -> Vector:
        """The part of `d` that can be followed from `x`."""
        return d

    def reflect(self, x: Vector, d: Vector) -> Vector:
        """`d`, with the other part reversed."""
        return d

    def direction(self, model: Any, x: Vector, g: Vector) -> Vector:
        """The quasi-Newton direction."""
        return model.apply(-g)  # XLA would work out -(H g) anew for each of its uses

    def on_face(self, x: Vector, u: Vector, v: Vector) -> Vector:
        """The part of `v` that concerns the variables in play."""
        return v
