"""Which variable takes a step out of the domain of f, or across a jump."""

from collections.abc import Callable
from typing import NamedTuple

from jax import Array

from qnjax._backend import xp
from qnjax._backend.control import select
from qnjax._space.vector import Vector, each, full_like, positions, where
from qnjax._verdict.probes import Probes, probe_while

# Evaluates a step, and gives whether it is blocked, and the jump.
Cross = Callable[[Vector, Probes], tuple[Array, Array, Probes]]


class Obstacle(NamedTuple):
    found: Array
    jump: Array  # in f; NaN if the value or the gradient beyond is not finite
    variable: Vector  # one there, and zero elsewhere


class _Bisection(NamedTuple):
    free: Array  # so many variables can take the step
    blocked: Array  # and so many cannot
    jump: Array


def locate_obstacle(
    cross: Cross, probes: Probes, step: Vector, wanted: Array
) -> tuple[Obstacle, Probes]:
    """This `step` is blocked. Bisect for how many of its variables must move for that."""
    numbers = positions(step)

    def halve(old: _Bisection, probes: Probes) -> tuple[_Bisection, Probes]:
        middle = (old.free + old.blocked) // 2
        blocked, jump, probes = cross(where(each(xp.less, numbers, middle), step, 0), probes)
        blocked |= middle == step.size
        new = select(blocked, old._replace(blocked=middle, jump=jump), old._replace(free=middle))
        return new, probes

    # The first trial is then the whole step.
    start = _Bisection(
        free=xp.uint32(0), blocked=xp.uint32(2 * step.size), jump=xp.zeros((), step.dtype)
    )
    end, probes = probe_while(
        lambda part: wanted & (part.blocked - part.free > 1), halve, start, probes
    )
    variable = where(each(xp.equal, numbers, end.free), 1, full_like(step, 0))
    return Obstacle(found=wanted, jump=end.jump, variable=variable), probes
