"""From the measurements to a status and its grounds. Success needs evidence."""

import jax
from jax import Array

from qnjax._backend import xp
from qnjax._backend.control import select
from qnjax._driver.finding import Finding, Reason, first_grounds
from qnjax._driver.status import Status, first_of
from qnjax._iteration.trend import STAGNATED, Stop
from qnjax._space.vector import largest
from qnjax._verdict import kink
from qnjax._verdict.candidate import SHORT, Candidate
from qnjax._verdict.curvature import Curvature
from qnjax._verdict.differences import Stencil
from qnjax._verdict.noise import Noise, small_error
from qnjax._verdict.obstacle import Obstacle
from qnjax._verdict.trials import OUT_OF_REACH, negligible_change, newton_moves

# The gradient is not small if it is this share of its change over a probe.
STEEP = 0.03
# Values contradict a gradient if they deviate from it by this many times the noise.
CONTRADICTS = 10
# At a degenerate minimum f rises, a tenth away, millions of times more than its curvature says.
QUADRATIC = 100
# A run that so many second descents have refuted is being led along a valley that it cannot follow.
MOST_RESTARTS = 10
# With noise above this share of f, and of its rise a tenth away, not two digits of f are known.
DROWNED = 0.01
# A curvature is clearly negative from this share of that of the variables. The errors of the
# differences are a few per cent at most.
NEGATIVE = -0.1
# Near a minimiser, rounding alone makes the gradient vary by less than this factor.
STEEPENED = 1000


def has_wrong_gradient(at: Candidate, noise: Noise, curvature: Curvature) -> Array:
    contradicted = curvature.checks.excess > CONTRADICTS * noise.level
    return at.stopped_by(Stop.SETTLED, Stop.KINK) & at.own_jac & contradicted


def is_unspent(at: Candidate, noise: Noise, curvature: Curvature) -> Array:
    """Whether Newton's step promises so much that it is a failure if no trial delivers it."""
    # The noise excuses a small gain only at what looks like a minimum.
    least = xp.where(curvature.least < NEGATIVE, 1, OUT_OF_REACH).astype(noise.level.dtype)
    unspent = newton_moves(at, curvature, noise) & (curvature.gain > least * noise.level)
    return at.stopped_by(Stop.SETTLED) & (unspent | xp.isnan(curvature.gain + curvature.margin))


def is_steep(at: Candidate, noise: Noise, curvature: Curvature, stencil: Stencil) -> Array:
    """Whether the gradient is too large for a smooth minimum."""
    slope, response = largest(stencil.g * curvature.lengths), curvature.checks.response
    steep = (slope > STEEP * response) & (response > noise.level / 16)
    is_spent = (curvature.gain <= noise.level) & (largest(curvature.newton / at.scales) <= SHORT)
    accounted_for = (curvature.margin > 1) & (is_spent | ~newton_moves(at, curvature, noise))
    steep &= at.stopped_by(Stop.SETTLED) & ~accounted_for
    return steep | is_unspent(at, noise, curvature)


def is_funnel(at: Candidate, noise: Noise) -> Array:
    """Whether the valley has narrowed to the last digits of x, and only their rounding ends it.

    The gradient has then grown on the way down, and promises more than f and all its fall.
    """
    slope = largest(at.region.gradient(at.point.x, at.point.g) * at.scales)
    has_grown = (at.steepened > STEEPENED) & (at.fall > OUT_OF_REACH * noise.level)
    return has_grown & (slope > at.fall + xp.abs(at.point.f))


def conclusion(
    at: Candidate,
    noise: Noise,
    curvature: Curvature,
    quartic: Array,
    obstacle: Obstacle,
    kinked: Array,
    lower: Array,
) -> tuple[Array, Finding]:
    """The status and its grounds, if the run ends here, though a trial may have been `lower`."""
    size, level, gain = xp.abs(at.point.f), noise.level, curvature.gain
    moves, unspent = newton_moves(at, curvature, noise), is_unspent(at, noise, curvature) | lower
    weak = ~(curvature.margin > 1) | curvature.checks.blocked
    bearable = xp.maximum(DROWNED * xp.fmax(size, curvature.d2f / 2), small_error(at))
    arrived = xp.maximum(OUT_OF_REACH * level, STAGNATED * size)
    stagnant = at.stopped_by(Stop.STAGNATION)
    # Steps at a regular zero of f look rough too, once they are down to the rounding of x.
    regular = size <= xp.maximum(noise.by_curvature, OUT_OF_REACH * level)
    regular &= (2 * quartic <= QUADRATIC) & ~weak & ~(moves & (gain > level))

    failures = (
        (
            has_wrong_gradient(at, noise, curvature),
            Reason.WRONG_GRADIENT,
            curvature.checks.excess,
            CONTRADICTS * level,
        ),
        (obstacle.found & xp.isnan(obstacle.jump), Reason.EDGE, gain, level),
        (obstacle.found, Reason.JUMP, obstacle.jump, noise.most),
        (kinked > kink.SMOOTH, Reason.KINK, kinked, kink.SMOOTH),
        (is_funnel(at, noise), Reason.FUNNEL, at.steepened, STEEPENED),
        (lower, Reason.SEARCHES_FAIL, gain, level),
        (unspent, Reason.OUT_OF_REACH, gain, OUT_OF_REACH * level),
        (~at.stopped_by(Stop.REQUESTED) & (level > bearable), Reason.NOISE, level, bearable),
        (weak & (at.restarts >= MOST_RESTARTS), Reason.SLOPING, at.restarts, MOST_RESTARTS),
        (stagnant & (at.negligible > arrived), Reason.STAGNATION, at.negligible, arrived),
    )
    flat = weak & (curvature.least <= curvature.resolution)
    loose_successes = (
        (stagnant, Reason.STAGNATION, at.negligible, arrived),
        (at.stopped_by(Stop.VANISHING) & ~regular, Reason.VANISHING, gain, at.negligible),
        (flat, Reason.FLAT, curvature.least, curvature.resolution),
        (weak, Reason.SOFT, curvature.d2f / 2, level),
    )
    reason, measured, threshold = first_grounds(
        *failures, *loose_successes, default=(Reason.DETERMINED, gain, level)
    )
    promising = at.stopped_by(Stop.SETTLED) & moves & (gain > negligible_change(at, noise))
    status = first_of(
        *((case[0], Status.STALLED) for case in failures),
        (promising, Status.PRECISION_LIMIT),
        default=Status.CONVERGED,
    )
    direction = select(unspent, curvature.newton, curvature.weak) / at.scales
    finding = Finding(
        reason=reason,
        noise=level,
        gain=gain,
        measured=measured,
        threshold=threshold,
        direction=select(obstacle.found, obstacle.variable, direction),
    )
    return status, jax.tree.map(xp.nan_to_num, finding)
