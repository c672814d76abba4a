"""Runs that would go on for thousands of steps, each of which gains a little.

Near a well-determined minimiser f becomes quadratic along the steps, and the end comes quickly.
Three kinds of run never get there. The trend of one call is watched for their signs, and the
descent stops, for the verdict to confirm or dismiss the reason.
"""

import enum
from typing import NamedTuple

from jax import Array

from qnjax._backend import xp
from qnjax._backend.control import select
from qnjax._driver.status import first_of
from qnjax._iteration import stopping
from qnjax._iteration.problem import Problem
from qnjax._iteration.search import Direction, Step
from qnjax._iteration.state import State
from qnjax._types import Scalar

# A step is rough if the cubic term of f along it is above this share of the quadratic one. The
# share is about 0.1 at a degenerate minimum, and the relative step length at a regular one.
ROUGH = 0.01
# The weight of the newest step in the running share of rough steps.
MEMORY = 0.15
# f is nothing below this share of its fall: the rounding of float64. That of float32 would take
# the residual of a close fit for zero.
NOTHING = 1e-16
# x has arrived, on the scale of the problem, when its steps are this small.
ARRIVED = 1e-5
# Over a step this short, a smooth function on that scale is not rough.
SHORT = 3e-3
# Evaluations in a period, at least. Periods grow to a quarter of all evaluations so far.
PERIOD = 40
# A period is slow if f falls by less than this share of its scale.
SLOW = 1e-3
# x drifts if it moves by this share of its scale in a period. A stagnant f is flat: a move of the
# whole scale would change it by less than the second share of its part for one variable.
DRIFT, FLAT = 0.003, 1e-3
# A stagnant run has as good as arrived when a period of drift gains less than this share of f.
# Otherwise it is given so many periods, since some valleys do lead somewhere.
STAGNATED, STAGNATIONS = 1e-8, 4


class Stop(enum.IntEnum):
    """Why the descent has stopped."""

    NONE = 0
    SETTLED = 1  # see `stopping`
    REQUESTED = 2  # ftol or xtol is met
    VANISHING = 3  # f tends to zero, at a degenerate minimum or at infinity
    STAGNATION = 4  # x drifts along a valley, and f hardly falls
    KINK = 5  # the steps shrink, but the gradient does not
    LOWER = 6  # the verdict has found a point to go on from


class Trend(NamedTuple):
    """Pickles hold these fields in this order."""

    stop: Array
    negligible: Array  # the change in f that this reason takes for none
    noise: Array  # in f, as the last verdict measured it
    f_start: Array
    cubic: Array  # the running share of rough steps
    rough: Array  # and of those that are short too
    stagnations: Array  # the periods that have been stagnant
    # Where this period began, how far x has moved in it, and how far f fell in the one before.
    nfev: Array
    f: Array
    gnorm: Array
    path: Array
    fall: Array


def begin(state: State, fall: Scalar = 0.0) -> Trend:
    """After an earlier `fall` in f."""
    f = state.window.at()[1]
    zero = xp.zeros_like(f)
    return Trend(
        stop=first_of((state.monitor.probing, Stop.SETTLED), default=Stop.NONE),
        negligible=zero,
        noise=zero,
        f_start=f + fall,
        cubic=zero,
        rough=zero,
        stagnations=xp.int32(0),
        nfev=state.nfev,
        f=f,
        gnorm=state.gnorm,
        path=zero,
        fall=zero,
    )


def resumed(trend: Trend, noise: Array) -> Trend:
    """For a descent that goes on after a stop, with the `noise` in f as it is now known."""
    return trend._replace(stop=xp.int32(Stop.NONE.value), negligible=0 * noise, noise=noise)


def zero_level(fall: Array) -> Array:
    """What counts as zero for f after this `fall`. A steep start must not make everything so."""
    return NOTHING * xp.minimum(fall, 1)


def follow(problem: Problem, trend: Trend, state: State, direction: Direction, step: Step) -> Trend:
    """The trend after a `step` that `state` has taken."""
    line, end, f = direction.line, step.end, step.end.point.f
    length, nothing = end.alpha * direction.per_scale, zero_level(trend.f_start - f)
    third = 2 * (line.value - f) + end.alpha * (line.slope + end.slope)
    is_cubic = xp.abs(third) > ROUGH * end.alpha * (end.slope - line.slope)
    is_rough = is_cubic & ((length <= SHORT) | (xp.abs(f) <= nothing))  # long steps always are
    new = trend._replace(
        cubic=trend.cubic + MEMORY * (is_cubic.astype(f.dtype) - trend.cubic),
        rough=trend.rough + MEMORY * (is_rough.astype(f.dtype) - trend.rough),
        path=trend.path + length,
    )
    is_zero = xp.abs(f) <= xp.where(length <= ARRIVED, nothing, NOTHING * nothing)
    vanishing, fall = (new.rough > 0.5) & is_zero, trend.f - f
    new, stagnant, kink = _after_period(problem, new, state, f)
    requested = step.search.accepted & stopping.small_by_request(
        problem.limits, line.value, f, end.alpha * direction.per_size
    )
    stop = first_of(
        (requested, Stop.REQUESTED),
        (step.moved & vanishing, Stop.VANISHING),
        (step.moved & stagnant & (fall > 0), Stop.STAGNATION),
        (state.monitor.probing | (step.moved & stagnant), Stop.SETTLED),  # x wanders in the noise
        (step.moved & kink, Stop.KINK),
        default=Stop.NONE,
    )
    negligible = xp.where(stop == Stop.STAGNATION.value, fall, 0)
    negligible = xp.where(step.moved & vanishing, 4 * xp.abs(f), negligible)
    # If the verdict finds that f does not vanish, the signs of that must build up again.
    new = new._replace(rough=xp.where(vanishing, 0, new.rough))
    return select(step.moved, new, trend)._replace(stop=stop, negligible=negligible)


def _after_period(
    problem: Problem, trend: Trend, state: State, f: Array
) -> tuple[Trend, Array, Array]:
    """If a period ends here: the next one's trend, and whether this was stagnant, or at a kink."""
    n, period = problem.layout.size, state.nfev - trend.nfev
    ended = period >= xp.maximum(min(PERIOD + n, 10 * PERIOD), state.nfev // 4)
    fall, scale = trend.f - f, xp.minimum(xp.abs(f), trend.f_start - f)
    slowing = ended & (fall <= trend.fall)
    # Noise alone makes steps rough at the end of any run. It is not the cause if x drifts, or if
    # it is under the share `ROUGH` of what a step gains. One stagnant period vouches for the next.
    noise = xp.maximum(problem.eps * xp.abs(f), trend.noise)
    drifts, gains = trend.path >= DRIFT, ROUGH * fall > period.astype(f.dtype) * noise
    stagnant = slowing & (trend.cubic > 0.5) & (drifts | gains | (trend.stagnations > 0))
    stagnant &= fall <= scale * xp.minimum(trend.path, 1) ** 2 * (FLAT / n)
    stagnations = trend.stagnations + stagnant.astype(xp.int32)
    stagnant &= (stagnations >= STAGNATIONS) | (drifts & (fall <= STAGNATED * xp.abs(f)))
    kink = slowing & (fall <= SLOW * scale) & (trend.rough > 0.5)
    kink &= state.gnorm > 0.1 * trend.gnorm

    fresh = trend._replace(
        stagnations=stagnations, nfev=state.nfev, f=f, gnorm=state.gnorm, path=0 * f, fall=fall
    )
    return select(ended, fresh, trend), stagnant, kink
