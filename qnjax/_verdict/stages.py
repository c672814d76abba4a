"""The stages of an examination, and which follows which.

1. NOISE. A few points close by show how far f strays from what its gradient says.
2. CURVATURE. Differences of the gradient give Newton's step and the weakest direction.
3. NEWTON. If that step would gain more than the noise, try it, and then shorter ones.
4. WEAK. If the curvature along some direction is negative or zero, look along it both ways.
   Otherwise check that f is quadratic there: beside an inflection the curvature is positive too.
5. VALLEY. If only one direction is flat, follow it round its bend.
6. KINK. If the gradient is not small, see whether it jumps.

Only values are trusted: the run is sent on from a trial whose f is lower beyond the noise.
"""

import enum
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from qnjax._iteration.trend import Doubt
from qnjax._verdict import kink
from qnjax._verdict.noise import Change, Sampling, is_near
from qnjax._verdict.ruling import REAL, Charge, Weighed

# The most trials along one direction. They shorten the step by a factor of 10⁷.
MOST_TRIALS = 12
# A positive curvature is checked where it should raise f by this many times the least fall that
# counts, and at least so many times as far away as it was measured.
PLAIN, BEYOND = 1e3, 30
# It holds if f strays from a quadratic by less than this share of its rise. A cubic does by half.
CUBIC = 0.1


class Stage(enum.IntEnum):
    OPEN = 0
    NOISE = 1
    CURVATURE = 2
    NEWTON = 3
    WEAK = 4
    VALLEY = 5
    KINK = 6
    # The ends:
    LOWER = 7  # the last trial is a way on
    DISMISSED = 8  # the doubt was groundless
    JUDGED = 9


class Flags(NamedTuple):
    """Which stage it is."""

    OPEN: Array
    NOISE: Array
    CURVATURE: Array
    NEWTON: Array
    WEAK: Array
    VALLEY: Array
    KINK: Array


class Place(NamedTuple):
    stage: Array
    made: Array  # evaluations in this stage
    t: Array  # the next trial's place along the stage's direction

    @property
    def flags(self) -> Flags:
        return Flags(*(self.stage == Stage[name].value for name in Flags._fields))


class News(NamedTuple):
    """What the last trial has brought."""

    change: Change
    noise: Array
    probe: Array  # the longest probe of the curvature, as a share of the room
    sampling: Sampling
    studied: Array  # whether it was the last probe
    walked: Array  # or the last step along a valley
    pinned: Array  # whether the bisection has found a kink


def following(
    place: Place, charge: Charge, seen: Weighed, bisection: kink.Bisection, news: News
) -> Place:
    was, count, t, curvature = place.flags, place.made + 1, place.t, seen.curvature
    fall, has_noise = -news.change.seen, news.sampling.is_done
    only_kink = charge.doubt == Doubt.KINK.value
    may_move = charge.doubt != Doubt.REQUESTED.value
    vanishing = charge.doubt == Doubt.VANISHING.value
    endless = vanishing | (charge.doubt == Doubt.CRAWL.value)
    # Where noise hides what Newton's step gains, the slopes tell.
    hidden = seen.moves & (jnp.maximum(curvature.gain, -fall) <= REAL * news.noise)
    gained = jnp.where(hidden, -news.change.foreseen, fall)
    regular = was.NEWTON & vanishing & is_near(gained, curvature.gain)
    checking = (curvature.margin > 1) & ~endless
    # A fall that Newton's step foresaw has been weighed already.
    least = jnp.maximum(seen.least_fall, jnp.where(was.WEAK & checking, 2 * curvature.gain, 0))
    lower = regular | ((was.NEWTON | was.WEAK) & (fall > least) & jnp.isfinite(fall))
    confirmed = was.WEAK & checking & (news.change.stray < CUBIC * jnp.abs(fall))

    # Newton's step is quartered. The weak direction is tried both ways, and then an eighth of it.
    t = jnp.where(was.NEWTON, t / 4, jnp.where(t > 0, -t, -t / 8))
    hopeless = (
        jnp.where(was.NEWTON, -seen.slope * t, -curvature.bend * t * t / 2) <= seen.least_fall
    )
    hopeless |= was.WEAK & (curvature.margin >= -1)
    spent = confirmed | (hopeless & (t > 0)) | (count >= jnp.where(was.NEWTON, 1, 2) * MOST_TRIALS)

    to_newton = news.studied & may_move & (seen.promising | vanishing)
    past_newton = (news.studied & ~to_newton) | (was.NEWTON & spent)
    to_weak = past_newton & may_move & ((curvature.margin < jnp.inf) | endless)
    to_valley = was.WEAK & spent & ~endless & ~checking
    to_valley &= curvature.valley is not None and curvature.valley.is_lone
    past_weak = (past_newton & ~to_weak) | (was.WEAK & spent & ~to_valley)
    past_weak |= was.VALLEY & news.walked
    # A change in slope that noise could make is no kink.
    faint = only_kink & (bisection.whole < kink.CLEAR * news.noise)
    smooth = was.KINK & (kink.is_smooth(bisection) | faint)
    # A descent that took the noise for a rise deserves another go, now that it is known.
    misled = may_move & ~endless & (news.noise > charge.allowed) & (news.sampling.stretch == 1)

    stage = place.stage
    for holds, code in (
        (was.OPEN, Stage.NOISE),
        (has_noise, Stage.CURVATURE),
        (to_newton, Stage.NEWTON),
        (to_weak, Stage.WEAK),
        (to_valley, Stage.VALLEY),
        (past_weak | smooth | (was.KINK & news.pinned), Stage.JUDGED),
        ((past_weak & seen.suspect) | (has_noise & only_kink), Stage.KINK),
        ((smooth & only_kink) | (has_noise & misled), Stage.DISMISSED),
        (lower, Stage.LOWER),
        (news.studied & seen.wrong, Stage.JUDGED),
    ):
        stage = jnp.where(holds, code.value, stage)
    stays = stage == place.stage
    near = jnp.clip(jnp.sqrt(PLAIN * seen.least_fall / curvature.bend), BEYOND * news.probe, 1)
    first = jnp.where((stage == Stage.WEAK.value) & checking, near, 1)
    t = jnp.where(was.KINK, kink.middle(bisection), jnp.where(was.NOISE, news.sampling.stretch, t))
    count = jnp.where(was.NOISE, news.sampling.made, count)
    return Place(stage, jnp.where(stays, count, 0), jnp.where(stays, t, first))
