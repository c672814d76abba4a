"""The search for one end of a profile-likelihood interval.

The profile is the least f with one variable held at some distance from its best value. Its *rise*
is in units in which the interval ends at one. Newton's method finds that distance, within a bracket
(Press et al. 2007, section 9.4), and on logarithmic axes, where any power of it is a straight line.
"""

import enum
from collections.abc import Callable
from typing import NamedTuple

from jax import Array

from qnjax._backend import xp
from qnjax._backend.control import select, while_loop
from qnjax._driver.status import first_of

# The first two trials aim this far, in units of the end. They bracket it, and shape the plot.
NEAR, BEYOND = 0.6, 1.2
# A trial goes at most this many times as far as the last, so that it follows the same valley.
GROWTH = 4
# Newton's step from a rise that is within this of one leaves an error of about its square.
CLOSE = 2e-3
# A bracket of this relative width holds a jump, or the edge of the feasible set.
NARROW = 1e-4
# The profile has levelled off if a trial closes less than this share of what is left to rise.
LEVEL = 0.01
# Enough to go out to the limit of float64, and to narrow a bracket twice.
MOST_TRIALS = 60


class Outcome(enum.IntEnum):
    SEARCHING = 0
    FOUND = 1
    ON_BOUND = 2  # or at the edge of the feasible set, or of the domain of f
    LEVEL = 3  # the data do not bound it
    FAILED = 4
    BETTER = 5  # f has fallen below its supposed minimum


class Trial(NamedTuple):
    distance: Array
    x: Array
    rise: Array  # NaN where there is no feasible point
    slope: Array  # of the rise, by the distance
    is_solved: Array  # otherwise the true rise may be less


class Side(NamedTuple):
    """What is known before the search."""

    x: Array  # the minimiser
    heading: Array  # how it moves for each unit of distance
    guess: Array  # of the distance to the end
    room: Array  # the distance to the bound
    far: Array  # from here on, a level profile counts as level for ever
    resolution: Array  # of the distance
    noise: Array  # of the rise


class End(NamedTuple):
    outcome: Array
    distance: Array
    x: Array  # of the last trial
    rise: Array  # likewise
    curve: Array  # the distance and the rise of each trial that was solved, and then NaN


class _Search(NamedTuple):
    outcome: Array
    trials: Array
    inner: Trial  # the farthest below one
    outer: Array  # the nearest distance that is not; or infinity
    last: Trial
    heading: Array
    curve: Array


def find(hold: Callable[[Array, Array], Trial], side: Side) -> End:
    """`hold(distance, start)` minimises over the other variables."""
    zero = xp.zeros_like(side.guess)
    origin = Trial(distance=zero, x=side.x, rise=zero, slope=zero, is_solved=xp.bool_(True))
    first = _Search(
        outcome=first_of(
            (xp.isnan(side.guess), Outcome.FAILED),
            (side.room <= 0, Outcome.ON_BOUND),
            default=Outcome.SEARCHING,
        ),
        trials=xp.int32(0),
        inner=origin,
        outer=zero + xp.inf,
        last=origin,
        heading=side.heading,
        curve=xp.full((MOST_TRIALS, 2), xp.nan, zero.dtype),
    )
    end = while_loop(
        lambda search: search.outcome == Outcome.SEARCHING.value,
        lambda search: _try_next(hold, side, search),
        first,
    )
    last, is_found = end.last, end.outcome == Outcome.FOUND.value
    refined = xp.clip(_newton(last, 1.0), end.inner.distance, xp.minimum(end.outer, side.room))
    distance = xp.where(is_found & (xp.abs(last.rise - 1) <= CLOSE), refined, end.inner.distance)
    distance = xp.where(end.outcome == Outcome.LEVEL.value, side.room, distance)
    distance = xp.where(end.outcome >= Outcome.FAILED.value, xp.nan, distance)
    return End(outcome=end.outcome, distance=distance, x=last.x, rise=last.rise, curve=end.curve)


def _try_next(hold: Callable[[Array, Array], Trial], side: Side, search: _Search) -> _Search:
    inner, outer = search.inner, search.outer
    # A poor start may have spoilt the outer trial. So it is made again, from next to it.
    is_narrow = (outer - inner.distance <= NARROW * outer + side.resolution) & (outer < xp.inf)
    distance = xp.where(is_narrow, outer, _next_distance(side, search))
    step = distance - inner.distance
    trial = hold(distance, inner.x + xp.where(is_narrow, 0, step) * search.heading)
    # Where f is too noisy to show the rise, the trapezoid rule on its slopes does.
    smooth = inner.rise + step * (inner.slope + trial.slope) / 2
    rise = trial.rise + xp.clip(xp.nan_to_num(smooth - trial.rise), -side.noise, side.noise)
    trial = trial._replace(rise=rise)

    is_inside, is_closed = rise < 1, is_narrow & ~(rise < 1)
    is_level = is_inside & (distance >= side.far) & (rise - inner.rise <= LEVEL * (1 - rise))
    outcome = first_of(
        (rise < -(CLOSE + side.noise), Outcome.BETTER),
        (trial.is_solved & (is_closed | (xp.abs(rise - 1) <= CLOSE)), Outcome.FOUND),
        ((is_inside & (distance >= side.room)) | (is_closed & xp.isnan(rise)), Outcome.ON_BOUND),
        (is_level, Outcome.LEVEL),
        (is_closed | (search.trials == MOST_TRIALS - 1), Outcome.FAILED),
        default=Outcome.SEARCHING,
    )
    has_moved = step > NARROW * distance
    point = xp.stack([distance, xp.where(trial.is_solved, rise, xp.nan)])
    return _Search(
        outcome=outcome,
        trials=search.trials + 1,
        inner=select(is_inside, trial, inner),
        outer=xp.where(is_inside, xp.where(is_narrow, xp.inf, outer), distance),
        last=trial,
        heading=xp.where(is_inside & has_moved, (trial.x - inner.x) / step, search.heading),
        curve=xp.set_at(search.curve, search.trials, point),
    )


def _next_distance(side: Side, search: _Search) -> Array:
    low, high, last = search.inner.distance, search.outer, search.last
    aim = xp.where((search.trials == 1) & (last.rise < 1), BEYOND**2, xp.ones_like(low))
    wanted = xp.minimum(_newton(last, aim), GROWTH * last.distance)
    wanted = xp.minimum(xp.where(search.trials == 0, NEAR * side.guess, wanted), side.room)
    middle = xp.where(low > 0, (low + high) / 2, high / GROWTH**2)
    return xp.where(((low < wanted) & (wanted < high)) | (high == xp.inf), wanted, middle)


def _newton(trial: Trial, aim: Array | float) -> Array:
    """Where a power of the distance, with the trial's rise and slope, reaches the `aim`."""
    power = trial.distance * trial.slope / trial.rise
    distance = trial.distance * (aim / trial.rise) ** (1 / power)
    return xp.where((trial.rise > 0) & (power > 0), distance, xp.inf)
