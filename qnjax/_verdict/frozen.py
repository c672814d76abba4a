"""Variables on which f depends, but not by its gradient: `stop_gradient` has frozen them.

No descent moves one. Nor may a probe, whose lower f would be taken for a way on.
"""

from typing import NamedTuple

from jax import Array

from qnjax._backend import xp
from qnjax._backend.control import select
from qnjax._function.objective import Point
from qnjax._iteration.problem import Evaluate
from qnjax._region.parse import Region
from qnjax._space.vector import Vector, each, largest, scatter, where
from qnjax._verdict.probes import Probes, probe_while

# The share of its scale by which a variable is moved: a parabola then shows in float32 too.
MOVE = 0.01


class _Suspects(NamedTuple):
    made: Array
    left: Vector  # their scales, and zero for the other variables


def find_frozen(
    evaluate: Evaluate,
    region: Region,
    point: Point,
    suspects: Vector,
    scales: Vector,
    probes: Probes,
) -> tuple[Vector, Probes]:
    """Those `suspects` that have no slope when all variables move, as one at a saddle would.

    If f stays the same when they move alone, they are only unused, or on a plateau.
    """
    x = point.x

    def attempt(old: _Suspects, probes: Probes) -> tuple[_Suspects, Probes]:
        step = select(old.made == 0, scales, old.left) * scatter(x, 3) * MOVE
        trial = evaluate(region.project(x + region.reflect(x, step)))
        left = where(each(xp.equal, trial.g, 0), old.left, 0)
        left = select(trial.f == point.f, left * 0, left)
        return _Suspects(made=old.made + 1, left=left), probes._replace(left=probes.left - 1)

    def going(old: _Suspects) -> Array:
        return (old.made < 2) & (largest(old.left) > 0)

    start = _Suspects(made=xp.int32(0), left=where(suspects, scales, 0))
    end, probes = probe_while(going, attempt, start, probes)
    return each(xp.greater, end.left, 0), probes
