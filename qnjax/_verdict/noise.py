"""The noise in f, from points a few units in the last place away (after Moré and Wild 2011).

A value that is the small difference of large terms, as 1 - cos x, moves in steps far above its own
rounding. Such a sample leaves it as it was, and tells nothing: the next goes further.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from qnjax._space.vector import Vector, largest, scatter, select
from qnjax._verdict.ruling import Charge
from qnjax._verdict.site import Curvature, Site

# The samples of a noisy objective. Any other gets one; or half as many if the gradient is the
# user's, since one in ten is low enough by chance for noise to be taken for an error in it.
SAMPLES = 6
# The samples lie the rounding unit to this power away: 200 units in float64, and 10 in float32.
JITTER = 0.85
# A blind sample is lengthened by at least the unit to this power, and in all to at most the
# second: from there the cubic term of f would pass for noise.
GROWTH, FURTHEST = -0.1, 0.25
# f is noisy if it strays by this many times its rounding.
NOISY = 8


class Change(NamedTuple):
    """In f, over the step s to a trial."""

    seen: Array
    foreseen: Array  # by the trapezoid rule
    signal: Array  # s·y
    stray: Array


class Sampling(NamedTuple):
    """After a sample."""

    noise: Array
    stretch: Array  # of the next sample
    made: Array  # samples that count
    is_done: Array


def change_of(site: Site, seen: Array, slope: Array, signal: Array) -> Change:
    foreseen = slope + signal / 2
    # Less the rounding of the change itself, which a wall makes large.
    stray = jnp.abs(seen - foreseen) - site.eps**0.5 * jnp.abs(signal)
    return Change(seen, foreseen, signal, jnp.where(jnp.isfinite(stray), stray, 0))


def least(site: Site) -> Array:
    return site.rounding * jnp.abs(site.point.f)


def is_zero(site: Site, charge: Charge) -> Array:
    return jnp.abs(site.point.f) <= charge.remnant


def jitter(site: Site, charge: Charge, made: Array, stretch: Array) -> Vector:
    """The step to the next sample. Where f is zero, x may be too, and then has no last place."""
    scales = select((stretch > 1) & is_zero(site, charge), site.spans, site.point.x)
    return scales * scatter(scales, made) * (stretch * site.rounding**JITTER)


def digest(
    site: Site, noise: Array, made: Array, stretch: Array, change: Change, charge: Charge
) -> Sampling:
    """Take in a sample. A gradient of the user's is held against the noise, so that must show."""
    rounding, size, most = least(site), jnp.abs(change.signal), site.rounding ** (FURTHEST - JITTER)
    own_jac, due = charge.own_jac, jnp.abs(change.foreseen) >= rounding
    blind = (change.seen == 0) & (due | is_zero(site, charge) | own_jac)
    noise = jnp.maximum(noise, jnp.where(blind & (stretch > 1), 0, change.stray))
    aimed = jnp.where(size > 0, jnp.sqrt(4 * NOISY * rounding / size), 0)
    longer = jnp.minimum(stretch * jnp.maximum(aimed, site.rounding**GROWTH), most)
    grows = blind & (stretch < most)
    # Noise matters if it is more than rounding, and a probe's curvature will not dwarf it.
    probe = site.eps / (stretch * site.rounding**JITTER) ** 2 * size
    noisy = ~blind & (noise > NOISY * rounding) & ((noise > 0.01 * probe) | (stretch > 1) | own_jac)
    made = jnp.where(grows, SAMPLES // 2, made + 1)
    is_done = ~grows & (made >= jnp.where(noisy, SAMPLES, SAMPLES // 2 if own_jac else 1))
    return Sampling(noise, jnp.where(grows, longer, stretch), made, is_done)


def in_newtons_step(site: Site, charge: Charge, curvature: Curvature, change: Change) -> Array:
    """The noise that the full step shows, if it is short and ends where the slope is zero.

    f is then smooth along it, so whatever its value does otherwise is noise.
    """
    short = largest(curvature.newton / site.spans) <= site.eps ** (1 / 3)
    # A start near zero by chance understates a scale. Then the size of the change must tell.
    short |= is_zero(site, charge) & (change.stray <= charge.remnant)
    return jnp.where(short & is_near(-change.foreseen, curvature.gain), change.stray, 0)


def is_near(fall: Array, gain: Array) -> Array:
    """Where the curvature vanishes, Newton's step gains at least a fifth more than it predicts."""
    return jnp.abs(fall - gain) < 0.1 * gain
