"""A variable counts as zero only if f agrees.

The floors come from the start. If the data are in tiny units, an amplitude ends far below its
floor, where no step of it counts. Such a variable shows when it is tried at zero: f rises.
Or f has seemed to vanish with it, as (x² - 10⁻¹⁴)² does, and at zero has not.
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
from qnjax._space.vector import Vector, each, largest, scatter, totals, where
from qnjax._verdict.probes import Probes, evaluated, probe_while

# The rise must be this share of f: a fit that has hardly begun explains little of its data.
LEAST_RISE = 1e-3
# f stays if its slopes promise less than this share of it. Those of 1/√x promise half.
STAYS = 0.1
# A quartic is under this share of a parabola wherever x is under its floor.
DEGENERATE = NEAR_ZERO**2


class Zeros(NamedTuple):
    floor: Vector
    rise: Array  # from which the fall of f now counts, if a floor has been lowered; or zero


def try_zeros(
    evaluate: Evaluate, region: Region, point: Point, floor: Vector, fall: Array, probes: Probes
) -> tuple[Zeros, Probes]:
    """At a `point` to which f has had this `fall`, which counts as one at least.

    The second trial moves the other variables. If they do far more to f, its units are theirs.
    """
    x, f, g = point[:3]
    is_small = each(xp.less, abs(x), floor)
    to_zero, others = where(is_small, -x, 0), where(is_small, 0, x * scatter(x, 0) * NEAR_ZERO)

    def attempt(old: tuple[Array, Zeros], probes: Probes) -> tuple[tuple[Array, Zeros], Probes]:
        made, found = old
        step = select(made == 0, to_zero, region.reflect(x, others))
        probes = evaluated(probes, evaluate(region.project(x + step)))
        shown = _by_rise(point, probes.last, floor)
        shown = select(shown.rise > 0, shown, _by_what_is_left(point, probes.last, floor, fall))
        stands = found.rise * NEAR_ZERO > xp.abs((probes.last.x - x) @ (probes.last.g - g))
        return (made + 1, select(made == 0, shown, select(stands, found, none))), probes

    def going(old: tuple[Array, Zeros]) -> Array:
        return wanted & ((old[0] == 0) | ((old[0] == 1) & (old[1].rise > 0)))

    none = Zeros(floor=floor, rise=xp.zeros_like(f))
    wanted = (largest(to_zero) > 0) & (xp.abs(f) < NEAR_ZERO * xp.maximum(fall, 1))
    (_, found), probes = probe_while(going, attempt, (xp.int32(0), none), probes)
    return found, probes


def lowered_to(floor: Vector, units: Vector) -> Vector:
    """The floor, lower for each variable whose `units` are under it."""
    return where(each(xp.less, units, floor), stopping.within(floor, units), floor)


def _by_rise(point: Point, zero: Point, floor: Vector) -> Zeros:
    s, y, rise = zero.x - point.x, zero.g - point.g, zero.f - point.f
    slope, sy = totals([s * point.g, s * y])
    # Noise does not follow the slopes.
    is_real = (rise > LEAST_RISE * xp.abs(point.f)) & (xp.abs(slope + sy / 2 - rise) < rise / 2)
    units = each(xp.maximum, each(xp.divide, sy, abs(y)), abs(point.x))  # as in `units.py`
    return _shown(floor, units, rise, is_real & (sy > 0))


def _by_what_is_left(point: Point, zero: Point, floor: Vector, fall: Array) -> Zeros:
    """Where f has passed for zero, and the other variables do not take away what is left of it."""
    size, left = xp.abs(point.f), xp.abs(zero.f)
    is_left = (size <= zero_level(fall)) & (abs(zero.g) @ abs(zero.x) < STAYS * left)
    is_left &= left * NEAR_ZERO < size  # far more would be the rounding of terms that cancel
    # At a regular minimum what is left is rounding too. There f has vanished like a parabola.
    step = point.x - zero.x
    share = NEAR_ZERO * largest(step) / largest(where(each(xp.equal, step, 0), 0, floor))
    is_left &= size < DEGENERATE * xp.minimum(fall, 1) * share**2
    return _shown(floor, where(each(xp.equal, point.x, 0), floor, abs(point.x)), size, is_left)


def _shown(floor: Vector, units: Vector, rise: Array, wanted: Array) -> Zeros:
    lower = select(wanted, lowered_to(floor, units), floor)
    return Zeros(floor=lower, rise=xp.where(largest(floor - lower) > 0, rise, 0))
