"""Variables that no gradient reaches: those that are unused, or under `stop_gradient`.

No descent moves one. Nor may a probe, since the run may go on from there.
"""

from collections.abc import Callable
from typing import NamedTuple

from jax import Array

from qnjax._backend import xp
from qnjax._backend.control import select
from qnjax._iteration.stopping import NEAR_ZERO
from qnjax._region.parse import Region
from qnjax._space.vector import Vector, each, largest, scatter, where
from qnjax._types import Flag
from qnjax._verdict.probes import Probes, probe_while

# The share of their scales by which all variables move, to leave a saddle but not saturate.
NEAR = 0.01
# A variable with no slope is tried down to this share of its size.
SHRUNK = NEAR_ZERO**2


class Flat(NamedTuple):
    """Which variables have no slope nearby."""

    frozen: Vector  # nor anywhere else
    saturated: Vector  # but have one further off


class _Suspects(NamedTuple):
    made: Array
    left: Vector  # their scales, and zero for the other variables
    nearby: Vector  # likewise, after the first move


def find_frozen(
    response: Callable[[Vector], tuple[Vector, Flag]],
    region: Region,
    x: Vector,
    suspects: Vector,
    scales: Vector,
    probes: Probes,
) -> tuple[Flat, Probes]:
    """Those `suspects` that get no slope when all variables move a little, as one at a saddle does.

    Nor when they alone move far the other way, as one near the edge of a plateau does; or shrink,
    as a rate that is far too high does. A `response` is the gradient, and whether its zeros are in
    doubt: those of the user's may be a mistake, if the value has changed.
    """

    def attempt(old: _Suspects, probes: Probes) -> tuple[_Suspects, Probes]:
        step = select(old.made == 0, scales * NEAR, -old.left) * scatter(x, 3)
        shrunk = where(each(xp.equal, old.left, 0), x, x * SHRUNK)
        end = region.project(select(old.made < 2, x + region.reflect(x, step), shrunk))
        g, in_doubt = response(end)
        # Equal bounds allow no move.
        is_flat = each(lambda g, s: (g == 0) & ((s != 0) | (old.made > 0)), g, end - x)
        left = select(in_doubt & (old.made > 0), x * 0, where(is_flat, old.left, 0))
        new = _Suspects(
            made=old.made + 1, left=left, nearby=select(old.made == 0, left, old.nearby)
        )
        return new, probes._replace(left=probes.left - 1)

    def going(old: _Suspects) -> Array:
        return (old.made < 3) & (largest(old.left) > 0)

    start = _Suspects(made=xp.int32(0), left=where(suspects, scales, 0), nearby=x * 0)
    end, probes = probe_while(going, attempt, start, probes)
    frozen, saturated = (each(xp.greater, v, 0) for v in (end.left, end.nearby - end.left))
    return Flat(frozen=frozen, saturated=saturated), probes
