"""Why a solve stopped."""

import enum
import functools
import operator
from collections.abc import Iterable

from jax import Array

from qnjax._backend import xp


class Status(enum.IntEnum):
    """The values of `Result.status`. Those from 0 to 3 mean what they do in SciPy's BFGS."""

    RUNNING = -1
    CONVERGED = 0
    MAX_ITERATIONS = 1
    STALLED = 2
    NONFINITE_VALUE = 3
    NONFINITE_GRADIENT = 4
    NONFINITE_START = 5
    MAX_EVALUATIONS = 6
    UNBOUNDED = 7
    PRECISION_LIMIT = 8
    GTOL_NOT_MET = 9
    CALLBACK = 10
    INVALID_BOUNDS = 11
    INVALID_STATE = 12
    NO_ROOT = 13
    INFEASIBLE = 14


def is_success(status: Array) -> Array:
    return (status == Status.CONVERGED.value) | (status == Status.PRECISION_LIMIT.value)


def has_derivative(status: Array) -> Array:
    """Whether the run ended at a solution, even if not to the tolerance that was asked for."""
    return is_success(status) | (status == Status.GTOL_NOT_MET.value)


def is_among(code: Array, cases: Iterable[enum.IntEnum]) -> Array:
    return functools.reduce(operator.or_, (code == case.value for case in cases))


def first_of(
    *cases: tuple[Array | bool, enum.IntEnum], default: Array | enum.IntEnum = Status.RUNNING
) -> Array:
    """The code of the first case that holds."""
    code = xp.asarray(default.value if isinstance(default, enum.Enum) else default, xp.int32)
    for holds, case in reversed(cases):
        if holds is not False:
            code = xp.where(holds, case.value, code)
    return code
