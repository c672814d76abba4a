"""The search for an acceptable step, one trial at a time.

It keeps an interval [low, high] that holds an acceptable step: at `low` the value is low enough
but still falling steeply; at `high` it is too high, rising, or not finite.
"""

from typing import NamedTuple

from jax import Array

from qnjax._backend import xp
from qnjax._backend.control import select
from qnjax.linesearch._conditions import Line, LineSearch, Trial

# Bisect unless two trials shrink the interval to this share (Moré and Thuente 1994).
SHRINK = 0.66
# A trial keeps this share of the interval from its ends (Fletcher 1987, section 2.6).
MARGIN = 0.1
# The default search may go much nearer the low end: a first step can be far too long.
LOW_MARGIN = 1e-4
# Where the slopes point to a minimum, it is often right however far away: for a quadratic, always.
FURTHEST = 500
# A step beyond `Line.trusted` must gain this share of α φ'(0). The minimum of a quadratic gains a
# half. A leap onto a plateau, or far down a steep wall, gains much less.
DELIVERED = 0.25


class Search(NamedTuple):
    alpha: Array  # the step to try next
    low: Trial
    high: Trial  # high.alpha is inf until the interval closes
    width: Array  # of the interval one trial ago
    trials: Array
    accepted: Array
    done: Array


def begin(line: Line, alpha: Array) -> Search:
    zero, inf, no = xp.zeros_like(alpha), xp.full_like(alpha, xp.inf), xp.bool_(False)
    low, high = Trial(zero, line.value, line.slope), Trial(inf, zero, zero)
    downhill = (line.slope < 0) & xp.isfinite(line.slope) & xp.isfinite(alpha)
    return Search(
        alpha=xp.minimum(alpha, line.longest),
        low=low,
        high=high,
        width=inf,
        trials=xp.int32(0),
        accepted=no,
        done=~downhill,
    )


def judge(
    rule: LineSearch,
    line: Line,
    search: Search,
    value: Array,
    slope: Array,
    promise: Array | None = None,
) -> tuple[Array, Array]:
    """From φ and φ' at `search.alpha`: whether that step is acceptable, and whether too short.

    `promise` is the change in φ that the first gradient foretells, if the path is not straight.
    """
    trial = Trial(search.alpha, value, slope)
    low_enough, flat = rule._judge(line, trial)
    low_enough &= xp.isfinite(value) & xp.isfinite(slope) & (value <= line.ceiling)
    promise = trial.alpha * line.slope if promise is None else promise
    delivers = value - line.value <= DELIVERED * promise + line.noise
    low_enough &= delivers | (trial.alpha <= line.trusted)
    short = low_enough & (slope < 0) & (value <= search.low.value + line.noise)
    return (low_enough & flat) | (short & (trial.alpha >= line.longest)), short


def narrowed(
    rule: LineSearch, line: Line, search: Search, value: Array, slope: Array, is_short: Array
) -> Search:
    """With the step to try next, after `search.alpha` has been counted and refused."""
    trial = Trial(search.alpha, value, slope)
    low, high = select(is_short, (trial, search.high), (search.low, trial))
    width, trials = high.alpha - low.alpha, search.trials
    # Each further miss in one direction makes the next move bolder: 2, 4, 8, ...
    boldness = xp.exp2(trials.astype(value.dtype))
    if rule.doubling:
        longer = 2 * trial.alpha
        share = xp.clip(_cubic(low, high), MARGIN, 1 - MARGIN)
    else:
        longer = _extrapolate(search.low, trial, boldness)
        share = xp.clip(_interpolate(low, high, line.noise), LOW_MARGIN, 1 - MARGIN)
    # With no model to go by, or a model that is not shrinking the interval, split it.
    blind = xp.isnan(share) | ~xp.isfinite(high.value) | (width > SHRINK * search.width)
    from_zero = xp.where(xp.isfinite(high.value), 0.5, 0.5 / boldness) * high.alpha
    split = xp.where(low.alpha > 0, low.alpha * xp.sqrt(high.alpha / low.alpha), from_zero)
    inside = xp.where(blind, split, low.alpha + share * width)
    alpha = xp.where(xp.isinf(width), xp.minimum(longer, line.longest), inside)

    collapsed = width <= line.shortest + xp.finfo(value.dtype).eps * low.alpha
    return search._replace(
        alpha=alpha,
        low=low,
        high=high,
        width=search.high.alpha - search.low.alpha,
        done=collapsed | (trials >= rule.max_evaluations),
    )


def _extrapolate(before: Trial, last: Trial, boldness: Array) -> Array:
    """Where the slope would reach zero, but between 2 and FURTHEST boldness² times as far."""
    root = last.alpha + (last.alpha - before.alpha) * last.slope / (before.slope - last.slope)
    guess = xp.where(last.slope > before.slope, root, 2 * boldness * last.alpha)
    return xp.clip(guess, 2 * last.alpha, FURTHEST * boldness**2 * last.alpha)


def _cubic(low: Trial, high: Trial) -> Array:
    """The minimiser of the Hermite cubic, as a share of the interval.

    Nocedal and Wright (2006), equation (3.59), divided through by the slopes against overflow.
    """
    size = xp.abs(low.slope) + xp.abs(high.slope)
    a, b = low.slope / size, high.slope / size
    d1 = a + b - 3 * (high.value - low.value) / (high.alpha - low.alpha) / size
    d2 = xp.sqrt(d1**2 - a * b)
    return (d2 + d1 - a) / (b - a + 2 * d2)


def _interpolate(low: Trial, high: Trial, noise: Array) -> Array:
    """The minimiser of φ(low) + φ'(low) t + c tᵖ if p > 3, and otherwise of the cubic.

    A cubic cannot follow steeper growth, and would cut an overshoot only threefold a trial.
    Where values are lost in rounding the slopes decide alone, which is p = 2.
    """
    width, rise, slope_change = (
        high.alpha - low.alpha,
        high.value - low.value,
        high.slope - low.slope,
    )
    flat = xp.abs(rise) <= noise
    power = xp.where(flat, 2, slope_change / (rise / width - low.slope))
    share = (-low.slope / slope_change) ** (1 / (power - 1))
    return xp.where((flat | (power > 3)) & (high.slope > 0), share, _cubic(low, high))
