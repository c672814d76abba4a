"""From the measurements to what is worth trying, and in the end to a status."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from qnjax._iteration.status import Status, first_of
from qnjax._iteration.trend import CRAWLED, Doubt
from qnjax._space.vector import Vector, each, largest, select
from qnjax._verdict import kink
from qnjax._verdict.finding import Finding, Reason, first_grounds
from qnjax._verdict.site import Curvature, Ground, Site

# A fall in f is real if it is this many times the noise.
REAL = 2
# Newton's gain may be this many times the noise, if no trial delivers it: both are estimates.
OUT_OF_REACH = 16
# The gradient is not small if it is this share of its change over a probe.
STEEP = 0.03
# Values contradict a gradient if they stray from it by this many times the noise.
CONTRADICTS = 10
# At a degenerate minimum f rises, a tenth away, millions of times more than its curvature says.
QUADRATIC = 100


class Charge(NamedTuple):
    """Why the point is examined."""

    doubt: Array
    negligible: Array  # a change in f that counts as none, beside the noise
    nothing: Array  # a value of f that is zero on the scale of the problem
    remnant: Array  # and one that may be all that rounding leaves of terms on that scale
    allowed: Array  # the noise that the line search has allowed for
    own_jac: bool  # whether the gradient is the user's, and so may be wrong


class Evidence(NamedTuple):
    """What the values and gradients at the probes have shown, beside the curvature."""

    noise: Array
    sampled: Array  # the noise as its own stage found it, which sets the lengths of the probes
    excess: Array  # the most by which a probe's value left the range that its slopes allow
    response: Array  # the most by which a probe changed the gradient
    jolt: Array  # the change in f by its curvature, over the short step of a noise sample
    wall: Array  # the most by which f rose along the weak direction, over what its curvature says


class Weighed(NamedTuple):
    curvature: Curvature
    least_fall: Array  # that would count
    slope: Array  # along Newton's step
    moves: Array  # whether that step changes x
    promising: Array  # and is worth trying
    unspent: Array  # whether it is a failure if no trial delivers its gain
    suspect: Array  # whether to look for a kink
    wrong: Array  # whether the values contradict the user's gradient
    downhill: Vector  # where to look for it


def least_of_note(evidence: Evidence, charge: Charge) -> Array:
    """The fall that shows a variable near zero to be only small, beyond the others' last digits."""
    return jnp.maximum(charge.nothing, evidence.jolt)


def weigh(
    evidence: Evidence,
    curvature: Curvature,
    lengths: Vector,
    site: Site,
    charge: Charge,
    ground: Ground,
) -> Weighed:
    settled = charge.doubt == Doubt.SETTLED.value
    level = jnp.maximum(evidence.noise, charge.negligible)
    moves = largest(curvature.newton / site.spans) > site.tolerance
    # A variable that counts as zero may only be small. Then its step still makes a difference.
    beyond = each(jnp.maximum, abs(curvature.newton) - abs(site.point.x) * site.tolerance, 0)
    moves |= (largest(beyond) > 0) & (
        curvature.gain > jnp.maximum(least_of_note(evidence, charge), OUT_OF_REACH * level)
    )
    if site.eps > site.rounding:  # a blurred gradient has its zero about this far from the true one
        moves &= curvature.gain > evidence.response * site.eps**0.5
    promising = moves & (curvature.gain > level)
    unspent = settled & moves & (curvature.gain > OUT_OF_REACH * evidence.noise)
    unspent |= settled & jnp.isnan(curvature.gain + curvature.margin)
    pull = largest(ground.g * lengths)
    steep = (
        settled
        & moves
        & (pull > STEEP * evidence.response)
        & (evidence.response > evidence.noise / 16)
    )
    downhill = ground.g * lengths * (-4 / jnp.where(pull > 0, pull, 1)) * lengths
    wrong = settled & charge.own_jac & (evidence.excess > CONTRADICTS * evidence.noise)
    slope = ground.g @ curvature.newton
    return Weighed(
        curvature, REAL * level, slope, moves, promising, unspent, steep | unspent, wrong, downhill
    )


def conclusion(
    evidence: Evidence, seen: Weighed, bisection: kink.Bisection, site: Site, charge: Charge
) -> tuple[Array, Finding]:
    """The status and its grounds, once no trial has found a way on."""
    curvature, doubt, noise = seen.curvature, charge.doubt, evidence.noise
    settled, crawl = doubt == Doubt.SETTLED.value, doubt == Doubt.CRAWL.value
    kinked = (doubt == Doubt.KINK.value) | (seen.suspect & ~kink.is_smooth(bisection))
    wrong = seen.wrong
    weak = curvature.margin <= 1
    # Steps at a regular zero of f look rough too, once they are down to the rounding of x.
    regular = jnp.abs(site.point.f) <= jnp.maximum(evidence.jolt, OUT_OF_REACH * noise)
    regular &= (evidence.wall <= QUADRATIC) & ~weak & ~(seen.moves & (curvature.gain > noise))
    arrived = jnp.maximum(OUT_OF_REACH * noise, CRAWLED * jnp.abs(site.point.f))
    jump = jnp.abs(bisection.high[1] - bisection.low[1]) / bisection.whole
    cases = (
        (wrong, Reason.WRONG_GRADIENT, evidence.excess, CONTRADICTS * noise),
        (kinked, Reason.KINK, jump, kink.SMOOTH),
        (seen.unspent, Reason.OUT_OF_REACH, curvature.gain, OUT_OF_REACH * noise),
        (crawl, Reason.CRAWL, charge.negligible, arrived),
        (
            (doubt == Doubt.VANISHING.value) & ~regular,
            Reason.VANISHING,
            curvature.gain,
            charge.negligible,
        ),
        (
            weak & (curvature.least <= curvature.resolution),
            Reason.FLAT,
            curvature.least,
            curvature.resolution,
        ),
        (weak, Reason.SOFT, curvature.bend / 2, noise),
    )
    grounds = first_grounds(*cases, default=(Reason.DETERMINED, curvature.gain, noise))
    status = first_of(
        (wrong | kinked | seen.unspent | (crawl & (charge.negligible > arrived)), Status.STALLED),
        (settled & seen.promising, Status.PRECISION_LIMIT),
        default=Status.CONVERGED,
    )
    direction = select(seen.unspent, curvature.newton, curvature.weak) / site.spans
    numbers = jax.tree.map(jnp.nan_to_num, (noise, curvature.gain, *grounds[1:], direction))
    return status, Finding(grounds[0], *numbers)
