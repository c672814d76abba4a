"""Whether the slope jumps along a segment, by bisection towards the greater change.

On a smooth function the change halves with the interval. At a kink it stays.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from qnjax._space.vector import Vector, largest, select
from qnjax._verdict.site import Site

# The segment is smooth once the change is below this share of the whole: it may hold many kinks.
SMOOTH = 1 / 64
# Enough halvings for a smooth segment to show itself, with some to spare.
LEAST_HALVINGS = 9
# A change in slope counts if over the segment it makes this many times the noise.
CLEAR = 100


class Bisection(NamedTuple):
    low: tuple[Array, Array]  # a place on the segment [0, 1], and the slope there
    high: tuple[Array, Array]
    whole: Array  # the change in slope over the segment


def retraced(site: Site, noise: Array) -> Vector:
    """The last step backwards, lengthened until a slope like the present one is `CLEAR`."""
    step = site.before - site.point.x
    wanted = 4 * CLEAR * noise / jnp.abs(site.point.g @ step)
    factor = jnp.minimum(wanted, 1 / largest(step / site.room))
    return step * jnp.where((factor > 1) & (factor < jnp.inf), factor, 1)


def digest(old: Bisection, count: Array, t: Array, slope: Array, at_zero: Array) -> Bisection:
    """Take in the slope at t, which is 1 at first and then the `middle`."""
    zero = jnp.zeros_like(t)
    first = Bisection((zero, at_zero), (t, slope), jnp.abs(slope - at_zero))
    lower = jnp.abs(slope - old.low[1]) > jnp.abs(old.high[1] - slope)
    halved = Bisection(*select(lower, (old.low, (t, slope)), ((t, slope), old.high)), old.whole)
    return select(count == 0, first, halved)


def middle(b: Bisection) -> Array:
    return (b.low[0] + b.high[0]) / 2


def is_smooth(b: Bisection) -> Array:
    return ~(jnp.abs(b.high[1] - b.low[1]) > SMOOTH * b.whole)


def is_kink(b: Bisection, least_width: Array) -> Array:
    width = b.high[0] - b.low[0]
    return ~is_smooth(b) & (width <= jnp.minimum(least_width, 2.0**-LEAST_HALVINGS))
