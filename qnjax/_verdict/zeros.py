"""A variable counts as zero only if f agrees.

The floors come from the start. If the data are in tiny units, an amplitude ends far below its
floor, where no step of it counts. Such a variable shows when it is tried at zero: f rises.
Or f has seemed to vanish with it, as (x - 10⁻²⁰)² does, and at zero has not.
"""

from typing import NamedTuple

from jax import Array

from qnjax._backend import xp
from qnjax._backend.control import select
from qnjax._function.objective import Point
from qnjax._iteration import stopping
from qnjax._iteration.problem import Evaluate
from qnjax._iteration.stopping import NEAR_ZERO
from qnjax._iteration.trend import zero_level
from qnjax._region.parse import Region
from qnjax._space.vector import Vector, each, largest, scatter, where
from qnjax._verdict.probes import Probes, evaluated, probe_while

# The rise must be this share of f: a fit that has hardly begun explains little of its data.
LEAST_RISE = 1e-3
# f stays if its slopes promise less than this share of it. Those of 1/√x promise half.
STAYS = 0.1


class Zeros(NamedTuple):
    floor: Vector
    rise: Array  # from which the fall of f now counts, if a floor has been lowered; or zero


def try_zeros(
    evaluate: Evaluate, region: Region, point: Point, floor: Vector, fall: Array, probes: Probes
) -> tuple[Zeros, Probes]:
    """At a `point` to which f has had this `fall`, which counts as one at least.

    The second trial goes a little downhill from zero: rounding has slopes, but no fall.
    The third moves the other variables. If they do far more to f, its units are theirs.
    """
    x, f, g = point[:3]
    is_small = each(xp.less, abs(x), floor)
    to_zero, others = where(is_small, -x, 0), where(is_small, 0, x * scatter(x, 0) * NEAR_ZERO)

    def attempt(old: tuple[Array, Zeros], probes: Probes) -> tuple[tuple[Array, Zeros], Probes]:
        (trial, found), zero = old, probes.last
        up = where(is_small, region.gradient(zero.x, zero.g), 0)
        down = zero.x - each(xp.nan_to_num, up * (NEAR_ZERO * _left(point, zero) / (up @ up)))
        place = select(trial == 0, x + to_zero, x + region.reflect(x, others))
        probes = evaluated(probes, evaluate(region.project(select(trial == 1, down, place))))
        last, risen = probes.last, _by_rise(point, probes.last, floor)
        shown = select(risen.rise > 0, risen, _by_what_is_left(point, last, floor, fall))
        is_real = xp.where(largest(up) > 0, _follows_slopes(zero, last), is_degenerate)
        is_own = found.rise * NEAR_ZERO > xp.abs((last.x - x) @ (last.g - g))
        found = select(xp.where(trial == 1, is_real, is_own), found, none)
        return (trial + 1, select(trial == 0, shown, found)), probes

    def going(old: tuple[Array, Zeros]) -> Array:
        return wanted & ((old[0] == 0) | ((old[0] < 3) & (old[1].rise > 0)))

    is_degenerate = xp.abs(to_zero @ g) > 3 * xp.abs(f)  # 2 for a parabola, 4 for (x² - 10⁻¹⁴)²
    none = Zeros(floor=floor, rise=xp.zeros_like(f))
    wanted = (largest(to_zero) > 0) & (xp.abs(f) < NEAR_ZERO * xp.maximum(fall, 1))
    (_, found), probes = probe_while(going, attempt, (xp.int32(0), none), probes)
    return found, probes


def lowered_to(floor: Vector, units: Vector) -> Vector:
    """The floor, lower for each variable whose `units` are under it."""
    return where(each(xp.less, units, floor), stopping.within(floor, units), floor)


def _by_rise(point: Point, zero: Point, floor: Vector) -> Zeros:
    y, rise = zero.g - point.g, zero.f - point.f
    sy = (zero.x - point.x) @ y
    is_real = (rise > LEAST_RISE * xp.abs(point.f)) & _follows_slopes(point, zero)
    units = each(xp.maximum, each(xp.divide, sy, abs(y)), abs(point.x))  # as in `units.py`
    return _shown(floor, units, rise, is_real & (sy > 0))


def _by_what_is_left(point: Point, zero: Point, floor: Vector, fall: Array) -> Zeros:
    """Where f has passed for zero, and the other variables do not take away what is left of it."""
    size, left = xp.abs(point.f), _left(point, zero)
    is_left = (left <= zero_level(fall)) & (abs(zero.g) @ abs(zero.x) < STAYS * left)
    is_left &= left * NEAR_ZERO < size  # far more would be the rounding of terms that cancel
    return _shown(floor, where(each(xp.equal, point.x, 0), floor, abs(point.x)), size, is_left)


def _left(point: Point, zero: Point) -> Array:
    """f at zero, or if that is more, twice what it could still fall on the line to the `point`."""
    slope, sy = ((point.x - zero.x) @ v for v in (zero.g, point.g - zero.g))
    return xp.fmax(xp.abs(zero.f), slope * (slope / sy))


def _follows_slopes(start: Point, end: Point) -> Array:
    """Whether the trapezoid rule gives the change in f to within half. For noise it does not."""
    seen = end.f - start.f
    return xp.abs((end.x - start.x) @ (start.g + end.g) / 2 - seen) < xp.abs(seen) / 2


def _shown(floor: Vector, units: Vector, rise: Array, wanted: Array) -> Zeros:
    lower = select(wanted, lowered_to(floor, units), floor)
    return Zeros(floor=lower, rise=xp.where(largest(floor - lower) > 0, rise, 0))
