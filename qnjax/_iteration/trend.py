"""Runs that would go on for thousands of steps, each of which gains a little.

Near a well-determined minimiser f becomes quadratic along the steps, and the end comes quickly.
Three kinds of run never get there. The trend of one call is watched for their signs, and the
descent pauses with a *doubt*, for the verdict to confirm or dismiss.
"""

import enum
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from qnjax._iteration import stopping
from qnjax._iteration.descent import Aim, Hunt
from qnjax._iteration.problem import Problem
from qnjax._iteration.state import State
from qnjax._space.vector import largest, select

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
# Evaluations in a spell, at least. Spells grow to a quarter of all evaluations so far.
SPELL = 40
# A spell is slow if f falls by less than this share of its scale.
SLOW = 1e-3
# x drifts if it moves by this share of its scale in a spell. In a crawl f is flat: a move of the
# whole scale would change it by less than the second share of its part for one variable.
DRIFT, FLAT = 0.003, 1e-3
# A crawl has as good as arrived when a spell of drift gains less than this share of f. Otherwise
# it is given so many spells, since some valleys do lead somewhere.
CRAWLED, CRAWLS = 1e-8, 4


class Doubt(enum.IntEnum):
    NONE = 0
    SETTLED = 1  # see `stopping`
    REQUESTED = 2  # ftol or xtol is met
    VANISHING = 3  # f tends to zero, at a degenerate minimum or at infinity
    CRAWL = 4  # x drifts along a valley, and f hardly falls
    KINK = 5  # the steps shrink, but the gradient does not


class Trend(NamedTuple):
    doubt: Array
    negligible: Array  # the change in f that the doubt takes for none
    noise: Array  # in f, as the last verdict measured it
    f_start: Array
    bent: Array  # the running share of rough steps
    rough: Array  # and of those that are short too
    crawls: Array  # the spells that have been a crawl
    # Where this spell began, how far x has moved in it, and how far f fell in the one before.
    nfev: Array
    f: Array
    gnorm: Array
    path: Array
    fall: Array


def begin(state: State, f: Array) -> Trend:
    zero = jnp.zeros_like(f)
    return Trend(
        jnp.int32(0),
        zero,
        zero,
        f,
        zero,
        zero,
        jnp.int32(0),
        state.nfev,
        f,
        state.gnorm,
        zero,
        zero,
    )


def zero_level(fall: Array) -> Array:
    """What counts as zero for f after this `fall`. A steep start must not make everything so."""
    return NOTHING * jnp.minimum(fall, 1)


def follow(
    problem: Problem, trend: Trend, state: State, target: Aim, hunt: Hunt, end: stopping.Outcome
) -> Trend:
    """The trend after a search that has been concluded into `state`."""
    line, f, floor = target.line, end.f, state.monitor.floor
    step = hunt.alpha * largest(target.d / stopping.spans(hunt.best.x, floor))
    cubic = 2 * (line.value - f) + hunt.alpha * (line.slope + hunt.slope)
    is_rough = jnp.abs(cubic) > ROUGH * hunt.alpha * (hunt.slope - line.slope)
    nothing = zero_level(trend.f_start - f)
    bent = trend.bent + MEMORY * (is_rough.astype(f.dtype) - trend.bent)
    # Long steps are rough everywhere.
    is_rough &= (step <= SHORT) | (jnp.abs(f) <= nothing)
    rough, path = trend.rough + MEMORY * (is_rough.astype(f.dtype) - trend.rough), trend.path + step
    vanishing = (rough > 0.5) & (
        jnp.abs(f) <= nothing * jnp.where(step <= ARRIVED, 1, NOTHING).astype(f.dtype)
    )

    spell = state.nfev - trend.nfev
    ended = spell >= jnp.maximum(min(SPELL + problem.layout.size, 10 * SPELL), state.nfev // 4)
    fall, scale = trend.f - f, jnp.minimum(jnp.abs(f), trend.f_start - f)
    slowing = ended & (fall <= trend.fall)
    # Rounding alone makes steps rough at the end of any run. It is not the cause if x drifts, or
    # if it is under the share `ROUGH` of what a step gains. One crawl vouches for the next.
    drifts = path >= DRIFT
    gains = ROUGH * fall > spell.astype(f.dtype) * jnp.finfo(f.dtype).eps * jnp.abs(f)
    crawl = slowing & (bent > 0.5) & (drifts | gains | (trend.crawls > 0))
    crawl &= fall <= scale * jnp.minimum(path, 1) ** 2 * (FLAT / problem.layout.size)
    crawls = trend.crawls + crawl.astype(jnp.int32)
    crawl &= (crawls >= CRAWLS) | (drifts & (fall <= CRAWLED * jnp.abs(f)))
    kink = slowing & (fall <= SLOW * scale) & (rough > 0.5) & (end.gnorm > 0.1 * trend.gnorm)

    doubt = jnp.int32(Doubt.NONE.value)
    for holds, code in (
        (kink, Doubt.KINK),
        (crawl, Doubt.CRAWL),
        (crawl & (fall <= 0), Doubt.SETTLED),  # x only wanders in the noise
        (vanishing, Doubt.VANISHING),
        (
            stopping.small_by_request(problem.limits, line.value, f, end.step) & end.accepted,
            Doubt.REQUESTED,
        ),
    ):
        doubt = jnp.where(holds, code.value, doubt)
    negligible = jnp.where(vanishing, 4 * jnp.abs(f), jnp.where(crawl & (fall > 0), fall, 0))
    this_spell = trend.nfev, trend.f, trend.gnorm, path, trend.fall
    next_spell = state.nfev, f, end.gnorm, jnp.zeros_like(f), fall
    rough = jnp.where(vanishing, 0, rough)  # if this doubt is dismissed, it must build up again
    new = Trend(
        doubt,
        negligible,
        trend.noise,
        trend.f_start,
        bent,
        rough,
        crawls,
        *select(ended, next_spell, this_spell),
    )
    return select(end.moved, new, trend)
