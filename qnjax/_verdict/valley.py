"""Whether f curves upwards along a valley whose curvature is too small for differences.

A straight trial climbs the wall of a curved valley. So each trial is followed by Newton's step in
the directions that are well known, until it is back on the floor: a predictor and a corrector, as
in a profile likelihood.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from qnjax._space.vector import Vector, full_like, select
from qnjax._verdict.ruling import OUT_OF_REACH
from qnjax._verdict.site import Curvature, Valley

# Trials on both sides together. Each correction gains several digits, or the walk is too long.
MOST_TRIALS = 12
# A trial is on the floor if the next correction would gain less than this share of the rise.
# The margin is wide since rounding may overrate the curvature of a second soft direction.
LANDED = 1 / 32
# A curvature is in doubt if the walls seem to account for this share of it. It is below one since
# the trial mixes the soft directions, and walls may be less steep far out than q t⁴.
WALLED = 1 / 4


class Walk(NamedTuple):
    bend: Vector  # the sum of the corrections, which is about the same on either side
    turned: Array  # whether the first side is done
    rise: Array  # in f on that side
    slope: Array  # there, along the floor and outwards
    is_hollow: Array  # the floor has its minimum here, so x is determined
    climb: Array  # the share of the measured curvature that was the walls'


def begin(x: Vector) -> Walk:
    zero, no = jnp.zeros((), x.dtype), jnp.bool_(False)
    return Walk(full_like(x, 0), no, zero, zero, no, zero)


def offset(walk: Walk, valley: Valley) -> Vector:
    """From the point to the next trial."""
    return select(walk.turned, -valley.way, valley.way) + walk.bend


def climb(valley: Valley, bend: Array, t: Array, stray: Array) -> Array:
    """`Walk.climb`, from a straight trial at t whose value is `stray` from the trapezoid rule's.

    The walls add q t⁴ to f, which is that much. They added 4 q h² to a curvature measured over h.
    """
    return 4 * (stray / (bend * t * t)) * (valley.probe / t) ** 2


def amended(curvature: Curvature, walk: Walk) -> Curvature:
    """The curvature with what the trials along its weakest direction have shown."""
    doubted = walk.climb > WALLED
    margin = jnp.where(doubted, jnp.minimum(curvature.margin, 1), curvature.margin)
    return curvature._replace(
        margin=jnp.where(walk.is_hollow, jnp.inf, margin),
        resolution=jnp.where(doubted, curvature.least * walk.climb / WALLED, curvature.resolution),
    )


def digest(
    walk: Walk, valley: Valley, count: Array, rise: Array, g: Vector, noise: Array
) -> tuple[Walk, Array]:
    """Take in the `rise` in f at a trial, and its gradient. Also says whether the walk is over."""
    landed = valley.height <= LANDED * jnp.maximum(jnp.abs(rise), valley.least_rise)
    slope = g @ (offset(walk, valley) + walk.bend)
    # Along the floor f is a t + b t², at t = ±1. Noise would not make values and slopes agree on b.
    a, b, by_slopes = (walk.rise - rise) / 2, (walk.rise + rise) / 2, (walk.slope + slope) / 4
    hollow = (b > valley.least_rise) & (jnp.abs(b - by_slopes) < b / 2)
    hollow &= a * a <= 4 * b * OUT_OF_REACH * noise
    ended = landed & walk.turned
    first = select(walk.turned, (walk.rise, walk.slope), (rise, slope))
    new = Walk(walk.bend + valley.back, walk.turned | landed, *first, ended & hollow, walk.climb)
    return new, ended | ~jnp.isfinite(rise + valley.height) | (count + 1 >= MOST_TRIALS)
