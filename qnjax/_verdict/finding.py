"""What the verdict is asked, and what it found."""

import enum
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from qnjax._iteration.status import is_success
from qnjax._space.vector import select


class Reason(enum.IntEnum):
    NONE = 0  # no verdict was reached
    DETERMINED = 1
    FLAT = 2  # the curvature is zero along some direction
    SOFT = 3  # f changes by less than its noise along some direction
    VANISHING = 4  # f tends to zero, and its curvature with it
    CRAWL = 5
    KINK = 6
    WRONG_GRADIENT = 7
    OUT_OF_REACH = 8  # Newton's step promises a fall that no trial delivers
    WRONG_JACOBIAN = 9
    NO_ROOT = 10
    SINGULAR = 11  # the gradient is zero because the Jacobian is singular


class Finding(NamedTuple):
    reason: Array
    noise: Array  # in f
    gain: Array  # see `Curvature`
    measured: Array  # the number that the reason rests on
    threshold: Array  # and what it was compared with
    direction: Any  # the variables concerned, each relative to its size


def no_finding(like: Array) -> Finding:
    zero = jnp.zeros_like(like)
    return Finding(jnp.int32(Reason.NONE.value), zero, zero, zero, zero, None)


def first_grounds(
    *cases: tuple[Any, Reason, Any, Any], default: tuple[Reason, Array, Array]
) -> Any:
    """The reason, the measured number and its threshold, of the first case that holds."""
    grounds = jnp.int32(default[0].value), *default[1:]
    for holds, reason, *numbers in reversed(cases):
        grounds = select(holds, (jnp.int32(reason.value), *numbers), grounds)
    return grounds


@jax.jit
def is_determined(status: Array, reason: Array) -> Array:
    return is_success(status) & (reason == Reason.DETERMINED.value)
