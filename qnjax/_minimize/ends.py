"""Where a second descent stands beside its origin, and what that changes in the finding."""

from jax import Array

from qnjax._backend import xp
from qnjax._backend.control import select
from qnjax._driver.finding import Finding, Reason
from qnjax._driver.status import first_of
from qnjax._function.objective import Point
from qnjax._iteration import stopping
from qnjax._minimize.run import Run, Task
from qnjax._space.vector import Vector, largest
from qnjax._types import Flag
from qnjax._verdict.candidate import VICINITY
from qnjax._verdict.trials import REAL

# A flat floor keeps over this share of a move along it. Otherwise its other side may be lower.
KEPT = 0.5
# The descent is back when this share is left of a move along the weakest direction.
BACK = 0.03


def scales_of(run: Run) -> Vector:
    """Those of the origin."""
    assert run.restart is not None
    return stopping.scales(run.restart.origin.x, run.state.monitor.floor)


def way_of(run: Run) -> Vector:
    """From the origin, relative to the scales."""
    assert run.restart is not None
    return (run.point.x - run.restart.origin.x) / scales_of(run)


def is_back(run: Run) -> Array:
    assert run.restart is not None
    return largest(way_of(run)) <= run.restart.back * xp.minimum(run.restart.length, 2 * VICINITY)


def is_zero(run: Run) -> Array:
    """Whether f is so at the origin. A slope is then only the error of a close fit."""
    assert run.restart is not None
    f = run.restart.origin.f
    return xp.abs(f) <= f - run.restart.lower


def steepness(task: Task, run: Run) -> Array:
    """The most that a variable's slope at the origin promises over its scale, in clear falls."""
    assert run.restart is not None
    x, f, g = run.restart.origin[:3]
    return largest(task.region.gradient(x, g) * scales_of(run)) / (f - run.restart.lower)


def curvature(origin: Point, point: Point, way: Vector) -> Array:
    return (point.x - origin.x) @ (point.g - origin.g) / (way @ way)


def finding_of(task: Task, run: Run, returns: Array, is_loose: Array, is_odd: Flag) -> Finding:
    """The verdict's, unless the descents have shown otherwise whether x is determined.

    A surrogate's penalty brings any descent back, so only a parabola determines its x.
    """
    assert run.restart is not None and run.finding is not None
    finding, way = run.finding, way_of(run)
    was_determined = finding.reason == Reason.DETERMINED.value
    # Coming back does not place x if Newton's step has promised a real fall, and not delivered it.
    is_placed = finding.gain <= 2 * REAL * xp.maximum(finding.noise, run.restart.trend.negligible)
    is_isolated = (returns == 2) & is_placed & (finding.reason == Reason.FLAT.value)
    reason = first_of(
        (task.is_surrogate & is_odd & was_determined, Reason.UNCURVED),
        (is_isolated & (not task.is_surrogate), Reason.DETERMINED),
        default=finding.reason,
    )
    elsewhere = finding._replace(
        reason=xp.int32(Reason.ELSEWHERE.value),
        measured=largest(way),
        threshold=run.point.f - run.restart.origin.f,
        direction=way,
    )
    return select(is_loose & was_determined, elsewhere, finding._replace(reason=reason))
