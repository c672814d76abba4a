"""What a verdict has found."""

import enum
from typing import Any, NamedTuple

import jax
from jax import Array

from qnjax._backend import xp
from qnjax._backend.control import select
from qnjax._driver.status import is_among, is_success
from qnjax._types import Flag, PyTree, Scalar


class Reason(enum.IntEnum):
    NONE = 0  # no verdict was reached
    DETERMINED = 1
    FLAT = 2  # the curvature is zero along some direction
    SOFT = 3  # f changes by less than its noise along some direction
    VANISHING = 4  # f tends to zero, and its curvature with it
    STAGNATION = 5
    KINK = 6
    WRONG_GRADIENT = 7
    OUT_OF_REACH = 8  # Newton's step promises a fall that no trial delivers
    WRONG_JACOBIAN = 9
    NO_ROOT = 10
    SINGULAR = 11  # the gradient is zero because the Jacobian is singular
    EDGE = 12  # f or its gradient is not finite just beyond
    JUMP = 13
    NOISE = 14  # as large as f
    FUNNEL = 15
    ROOT = 16  # and determined
    COARSE = 17  # determined, but only to the last digit of a variable that is far from zero
    MISMATCH = 18  # the residuals do not follow their derivative
    NONFINITE_JACOBIAN = 19
    UNSOLVED = 20  # the linear system of a step
    SEARCHES_FAIL = 21
    ELSEWHERE = 22  # a second descent has not come back
    SLOPING = 23  # second descents keep ending lower, or cannot get down to the floor
    UNPROVEN = 24  # linear solves do not show that J is regular
    UNCURVED = 25  # along the constraints, f shows no curvature
    FROZEN = 26  # the others are determined, but some variables have no gradient


DETERMINED = (Reason.DETERMINED, Reason.ROOT, Reason.COARSE)


class Finding(NamedTuple):
    reason: Array
    noise: Array  # in f
    gain: Array  # see `Curvature`
    measured: Array  # the number that the reason rests on
    threshold: Array  # and what it was compared with
    direction: Any  # the variables concerned, each relative to its size


Case = tuple[Flag, Reason, Scalar, Scalar]  # whether it holds, and the grounds


def no_finding(x: PyTree) -> Finding:
    """For a vector or an array `x`."""
    zero, reason = xp.zeros((), x.dtype), xp.int32(Reason.NONE.value)
    direction = jax.tree.map(lambda block: 0 * xp.isnan(block).astype(x.dtype), x)
    return Finding(
        reason=reason, noise=zero, gain=zero, measured=zero, threshold=zero, direction=direction
    )


def first_grounds(*cases: Case, default: tuple[Reason, Array, Array]) -> tuple[Array, ...]:
    """The reason, the measured number and its threshold, of the first case that holds."""
    grounds: tuple[Array, ...] = xp.int32(default[0].value), *default[1:]
    for holds, reason, *numbers in reversed(cases):
        typed = (xp.asarray(number, grounds[1].dtype) for number in numbers)
        grounds = select(holds, (xp.int32(reason.value), *typed), grounds)
    return grounds


def is_determined(status: Array, reason: Array) -> Array:
    return is_success(status) & is_among(reason, DETERMINED)
