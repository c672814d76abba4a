"""What the verdict is told of a point, and what a study of its curvature answers."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from qnjax._space.objective import Point
from qnjax._space.vector import Vector, each

# Up to this n the whole Hessian is measured, for about the evaluations that a sample of it takes.
WHOLE_UP_TO = 32
# x is determined if f can tell it from a point this share of max(|x|, 1) away.
ROOM = 0.1
# A probe's curvature must change f by this many times the noise, or it is too short.
VISIBLE = 0.25
# A probe is lengthened at most so often, and shortened after NaN up to twice as often.
TRIES = 4


class Site(NamedTuple):
    """The point to judge. Nothing here changes during an examination."""

    point: Point
    before: Vector  # the iterate before it
    sizes: Vector  # against which the digits of x are counted
    spans: Vector  # the scales of the variables in the problem
    region: Any
    rounding: float  # the relative error of f
    eps: float  # and of its gradient
    tolerance: float  # a step this short, relative to the sizes, is none
    ease: Callable[[Vector], Vector]  # a positive definite guess at the inverse Hessian
    diagonal: Vector  # a guess at its diagonal
    effort: Array  # the iterations that led here

    @property
    def grain(self) -> Array:
        """The rounding of a sum that makes up the gradient, along a direction of curvature one.

        For a sum of squares the terms have about the length of the residuals.
        """
        return 2 * self.eps * jnp.sqrt(2 * jnp.abs(self.point.f))

    @property
    def room(self) -> Vector:
        return each(room_of, self.point.x)


class Ground(NamedTuple):
    """What the probes of the curvature stand on."""

    free: Vector  # one for a variable that no bound holds, otherwise zero
    g: Vector  # the gradient in those
    lengths: Vector  # how far to move each, at first
    longest: Vector  # and at most
    noise: Array


class Valley(NamedTuple):
    """The weakest direction, as a floor between walls that are the other directions."""

    is_lone: Array  # whether those are all determined
    probe: Array  # how many rooms the floor's own probe spanned; zero if the axes sufficed
    way: Vector  # along the floor, so far that the least curvature of the dtype would show
    least_rise: Array  # that counts over this way
    back: Vector  # Newton's step from the last trial to the floor
    height: Array  # and its gain; infinite if it would leave the size of x


class Curvature(NamedTuple):
    """What the Hessian G says of a point."""

    gain: Array  # the fall in f that Newton's step predicts, with |G| for G
    newton: Vector
    weak: Vector  # the direction that f determines least, as long as `Site.room` allows
    bend: Array  # the second derivative of f along `weak`
    least: Array  # the curvature there, relative to that of the variables
    resolution: Array  # below which that is not told from zero
    margin: Array  # above 1 if x is determined, and below -1 at a saddle or a maximum
    valley: Valley | None = None  # if all of G is known


def room_of(x: Array) -> Array:
    return ROOM * jnp.maximum(jnp.abs(x), 1)


def shares(n: int, dtype: Any) -> np.ndarray:
    """Weights from a half to one with no pattern, for a mixture in which nothing cancels."""
    return np.cos(np.arange(n, dtype=dtype)) / 4 + 0.75


def growth(signal: Array, noise: Array, eps: float) -> Array:
    """The factor for a probe whose curvature changed f by only `signal`; or for NaN, -1/16."""
    factor = jnp.minimum(2 * jnp.sqrt(noise / jnp.abs(signal)), eps**-0.33)
    return jnp.where(jnp.isfinite(signal), jnp.where(signal == 0, eps**-0.33, factor), -1 / 16)


def newton_length(slope: Array, bend: Array, extent: Array) -> tuple[Array, Array]:
    """Newton's step along a direction that spans `extent` rooms, and its gain.

    It stays within the size of x, beyond which a vanishing curvature predicts nothing.
    """
    length = jnp.minimum(jnp.abs(slope / bend), 1 / (ROOM * extent))
    length = jnp.where((slope != 0) & (extent > 0), length, 0)
    return -jnp.sign(slope) * length, length * (jnp.abs(slope) - jnp.abs(bend) * length / 2)
