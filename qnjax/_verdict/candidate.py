"""What the verdict is told of the point that it is to judge."""

from collections.abc import Callable
from typing import NamedTuple

from jax import Array

from qnjax._backend import xp
from qnjax._driver.status import is_among
from qnjax._function.objective import Point
from qnjax._iteration.problem import Evaluate
from qnjax._iteration.trend import Stop
from qnjax._region.parse import Region
from qnjax._space.vector import Vector, each
from qnjax._types import Flag, Scalar

# x is determined if f can tell it from a point this share of max(|x|, 1) away.
VICINITY = 0.1
# A step that gains less than the noise in f is not worth taking if it is shorter than this share.
SHORT = 1e-6


class Candidate(NamedTuple):
    evaluate: Evaluate
    point: Point
    previous: Vector  # the iterate before it
    region: Region
    is_whole: Flag  # whether all of the Hessian is to be measured, and not a sample
    frozen: Vector  # which variables no probe may move
    saturated: Vector  # and which are on a plateau, where their slopes have underflowed
    sizes: Vector  # against which the digits of x are counted
    scales: Vector  # of the variables in the problem
    tolerance: float  # a step this short, relative to the sizes, is none
    eps: float  # the relative error of f
    gradient_eps: float  # and of its gradient
    own_jac: bool  # whether that is the user's, and so may be wrong
    blur: Scalar  # the share by which the curvature of f itself may be off
    precondition: Callable[[Vector], Vector]  # a positive definite guess at the inverse Hessian
    diagonal: Vector  # a guess at its diagonal
    stop: Array  # why the descent stopped
    is_last: Array  # whether it has given up, so that a lower point is only evidence
    restarts: Array  # how often a second descent has refuted a success
    negligible: Array  # a change in f that counts as none for that reason, beside the noise
    steepened: Array  # the factor by which the gradient has grown since it was least
    fall: Array  # in f since then
    zero: Array  # a value of f that is as good as zero in this problem
    magnitude: Array  # of the terms that may have cancelled in f
    allowed_noise: Array  # by the line search

    def stopped_by(self, *reasons: Stop) -> Array:
        return is_among(self.stop, reasons)

    @property
    def vicinity(self) -> Vector:
        return each(vicinity_of, self.point.x)

    @property
    def height(self) -> Array:
        """The size of f, or of its terms if they have cancelled."""
        return xp.abs(self.point.f) + xp.abs(self.magnitude)

    @property
    def remnant(self) -> Array:
        """What rounding may leave of terms that cancel, with room for a long sum."""
        return 10 * self.eps**0.75 * self.magnitude

    @property
    def has_cancelled(self) -> Array:
        return xp.abs(self.point.f) <= self.remnant

    @property
    def gradient_rounding(self) -> Array:
        """That of a sum which makes up the gradient, along a direction of curvature one.

        For a sum of squares the terms have about the length of the residuals.
        """
        return 2 * self.gradient_eps * xp.sqrt(2 * xp.abs(self.point.f))


def vicinity_of(x: Array) -> Array:
    return VICINITY * xp.maximum(xp.abs(x), 1)
