"""Whether the slope jumps along a segment, by bisection towards the greater change.

On a smooth function the change halves with the interval. At a kink it stays.
"""

from typing import NamedTuple

from jax import Array

from qnjax._backend import xp
from qnjax._backend.control import select
from qnjax._space.vector import Vector, largest, totals
from qnjax._verdict.candidate import VICINITY, Candidate
from qnjax._verdict.noise import Noise
from qnjax._verdict.probes import Probes, change_between, probe, probe_while

# The segment is smooth once the change is below this share of the whole: it may hold many kinks.
SMOOTH = 1 / 64
# Enough halvings for a smooth segment to show itself, with some to spare.
LEAST_HALVINGS = 9
# A change in slope counts if over the segment it makes this many times the noise.
CLEAR = 100


class _Interval(NamedTuple):
    low: tuple[Array, Array]  # a place on the segment [0, 1], and the slope there
    high: tuple[Array, Array]
    whole: Array  # the change in slope over the segment
    t: Array  # the place of the next trial
    blocked: Array

    @property
    def share(self) -> Array:
        return xp.nan_to_num(xp.abs(self.high[1] - self.low[1]) / self.whole)


def find_kink(
    at: Candidate, probes: Probes, noise: Noise, segment: Vector, least: Array, wanted: Array
) -> tuple[Array, Array, Probes]:
    """The share of the slope's change that lies at one point; above `SMOOTH`, that is a kink.

    It is zero if the whole change is under `least`. Also says if the segment meets NaN or a jump.
    """
    slope, length = totals([at.point.g * segment], [segment / at.sizes])
    # A place on the segment has only so many digits.
    narrowest = xp.clip(at.tolerance / length, 2 * xp.finfo(slope.dtype).eps, 2.0**-LEAST_HALVINGS)

    def going(part: _Interval) -> Array:
        unclear = (part.share > SMOOTH) & (part.high[0] - part.low[0] > narrowest)
        return wanted & ((part.t == 1) | (unclear & (part.whole >= least) & ~part.blocked))

    def halve(old: _Interval, probes: Probes) -> tuple[_Interval, Probes]:
        probes = probe(at, probes, segment * old.t)
        new, first = (old.t, probes.last.g @ segment), old.t == 1
        below = xp.abs(new[1] - old.low[1])
        low, high = select(
            first | (below > xp.abs(old.high[1] - new[1])), (old.low, new), (new, old.high)
        )
        whole = xp.where(first, below, old.whole)
        blocked = first & change_between(at, at.point, probes.last).is_blocked(noise.most)
        t = (low[0] + high[0]) / 2
        return _Interval(low=low, high=high, whole=whole, t=t, blocked=blocked), probes

    zero = xp.zeros_like(slope)
    start = _Interval(
        low=(zero, slope), high=(zero, slope), whole=zero, t=zero + 1, blocked=xp.bool_(False)
    )
    end, probes = probe_while(going, halve, start, probes)
    return xp.where(end.whole >= least, end.share, 0), end.blocked, probes


def last_step_backwards(at: Candidate, noise: Array) -> Vector:
    """Lengthened until a slope like the present one is `CLEAR`."""
    step = at.previous - at.point.x
    slope, extent = totals([at.point.g * step], [step / at.vicinity])
    factor = xp.minimum(4 * CLEAR * noise / xp.abs(slope), 1 / extent)
    return _lengthened(step, factor)


def over_rounding(at: Candidate, segment: Vector) -> Vector:
    """Lengthened until the last place of 1 is no kink in it: a variable may be added to one."""
    length, extent = totals([], [segment, segment / at.scales])
    factor = xp.minimum(8 / SMOOTH * at.eps / length, VICINITY / extent)
    return _lengthened(segment, factor)


def downhill(g: Vector, lengths: Vector) -> Vector:
    """Along the gradient as the `lengths` scale it, for a few of them."""
    slope = largest(g * lengths)
    return g * lengths * (-4 / xp.where(slope > 0, slope, 1)) * lengths


def _lengthened(segment: Vector, factor: Array) -> Vector:
    return segment * xp.where((factor > 1) & (factor < xp.inf), factor, 1)
