"""A variable counts as zero only if f agrees.

The floors come from the start. If the data are in tiny units, an amplitude ends far below its
floor, where no step of it counts. Such a variable shows when it is tried at zero: f rises.
"""

from typing import NamedTuple

from jax import Array

from qnjax._backend import xp
from qnjax._backend.control import select
from qnjax._function.objective import Point
from qnjax._iteration import stopping
from qnjax._iteration.problem import Evaluate
from qnjax._iteration.stopping import NEAR_ZERO
from qnjax._region.parse import Region
from qnjax._space.vector import Vector, each, largest, scatter, totals, where
from qnjax._verdict.probes import Probes, evaluated, probe_while

# The rise must be this share of f: a fit that has hardly begun explains little of its data.
LEAST_RISE = 1e-3


class Zeros(NamedTuple):
    floor: Vector
    rise: Array  # of f with the small variables at zero, if that has lowered a floor; or zero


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
        s, y, rise = probes.last.x - x, probes.last.g - g, probes.last.f - f
        slope, sy = totals([s * g, s * y])
        # Noise does not follow the slopes.
        is_real = (rise > LEAST_RISE * xp.abs(f)) & (xp.abs(slope + sy / 2 - rise) < rise / 2)
        units = each(xp.maximum, each(xp.divide, sy, abs(y)), abs(x))  # as in `units.py`
        lower = where(each(xp.less, units, floor), stopping.within(floor, units), floor)
        is_shown = (made == 0) & is_real & (sy > 0) & (largest(lower - floor) > 0)
        stands = found.rise * NEAR_ZERO > xp.abs(sy)
        found = select(is_shown, Zeros(floor=lower, rise=rise), select(stands, found, none))
        return (made + 1, found), probes

    def going(old: tuple[Array, Zeros]) -> Array:
        return wanted & ((old[0] == 0) | ((old[0] == 1) & (old[1].rise > 0)))

    none = Zeros(floor=floor, rise=xp.zeros_like(f))
    wanted = (largest(to_zero) > 0) & (xp.abs(f) < NEAR_ZERO * xp.maximum(fall, 1))
    (_, found), probes = probe_while(going, attempt, (xp.int32(0), none), probes)
    return found, probes
