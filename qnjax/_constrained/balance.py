"""The floor of a variable whose units are tiny, which the start does not show.

The tolerance of a row grows with the floors of its variables, so one that is far too high excuses
any violation. Such a variable dwarfs the others both in a row and in f. Either alone says little:
the entries of a kernel span as many digits.
"""

from jax import Array

from qnjax._backend import xp
from qnjax._backend.control import when
from qnjax._constrained.task import Sample, Task
from qnjax._iteration.stopping import NEAR_ZERO, within
from qnjax._space.vector import Vector, scatter

# The small slopes of a row lie this many standard deviations below its mean, in their logarithms.
SMALL = 2


def balanced(task: Task, floor: Vector, start: Sample, nfev: Array) -> tuple[Vector, Array]:
    """The floor, and `nfev` with a second point: at the `start` alone, slopes are often zero."""
    if start.jacobian is None:
        return floor, nfev
    scales, slopes = floor.blocks[0] / NEAR_ZERO, _slopes(start)

    def lower(_: tuple[Vector, Array]) -> tuple[Vector, Array]:
        x = task.region.project(start.point.x + floor * abs(scatter(floor, 0)))
        shares = _shares(
            xp.fmax(slopes, _slopes(task.functions.sample(task.data, x))) * scales[None]
        )
        share = xp.maximum(shares[0], xp.min(shares[1:], axis=0))
        return within(floor, Vector((scales * xp.where(share < NEAR_ZERO, share, 1),))), nfev + 1

    is_uneven = xp.min(_shares(slopes * scales[None])) < NEAR_ZERO
    return when(is_uneven & (nfev < task.limits.maxfev), lower, (floor, nfev))


def _slopes(sample: Sample) -> Array:
    """Those of f, and below them those of the rows."""
    assert sample.jacobian is not None
    return xp.abs(xp.concatenate([sample.point.g.blocks[0][None], sample.jacobian]))


def _shares(slopes: Array) -> Array:
    """The small slopes of each row, as a share of each of its own. One where there is no slope."""
    counts = (slopes > 0) & (slopes < xp.inf)
    logs = xp.log(xp.where(counts, slopes, 1))
    weights = counts.astype(logs.dtype)
    weights /= xp.maximum(xp.sum(weights, axis=1, keepdims=True), 1)
    mean = xp.sum(weights * logs, axis=1, keepdims=True)
    deviation = xp.sqrt(xp.sum(weights * (logs - mean) ** 2, axis=1, keepdims=True))
    least = xp.min(xp.where(counts, logs, mean), axis=1, keepdims=True)
    return xp.exp(xp.where(counts, xp.maximum(mean - SMALL * deviation, least) - logs, 0))
