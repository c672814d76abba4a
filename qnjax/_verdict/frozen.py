"""Variables that no gradient reaches: those that are unused, or under `stop_gradient`.

No descent moves one. Nor may a probe, since the run may go on from there.
"""

from collections.abc import Callable
from typing import NamedTuple

from jax import Array

from qnjax._backend import xp
from qnjax._backend.control import select
from qnjax._region.parse import Region
from qnjax._space.vector import Vector, each, largest, scatter, where
from qnjax._verdict.probes import Probes, probe_while

# The share of their scales by which all variables move, to leave a saddle but not saturate.
NEAR = 0.01


class _Suspects(NamedTuple):
    made: Array
    left: Vector  # their scales, and zero for the other variables


def find_frozen(
    gradient: Callable[[Vector], Vector],
    region: Region,
    x: Vector,
    suspects: Vector,
    scales: Vector,
    probes: Probes,
) -> tuple[Vector, Probes]:
    """Those `suspects` that get no slope when all variables move a little, as one at a saddle does.

    Nor when they move far the other way, as one near the edge of a plateau does.
    """

    def attempt(old: _Suspects, probes: Probes) -> tuple[_Suspects, Probes]:
        step = select(old.made == 0, scales * NEAR, -old.left) * scatter(x, 3)
        end = region.project(x + region.reflect(x, step))  # where equal bounds allow no move
        left = where(each(lambda g, s: (g == 0) & (s != 0), gradient(end), end - x), old.left, 0)
        return _Suspects(made=old.made + 1, left=left), probes._replace(left=probes.left - 1)

    def going(old: _Suspects) -> Array:
        return (old.made < 2) & (largest(old.left) > 0)

    start = _Suspects(made=xp.int32(0), left=where(suspects, scales, 0))
    end, probes = probe_while(going, attempt, start, probes)
    return each(xp.greater, end.left, 0), probes
