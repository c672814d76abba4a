"""Why a solve stopped."""

import enum

import jax
import jax.numpy as jnp
from jax import Array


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


@jax.jit
def is_success(status: Array) -> Array:
    return (status == Status.CONVERGED.value) | (status == Status.PRECISION_LIMIT.value)


def has_derivative(status: Array) -> Array:
    """Whether the run ended at a solution, even if not to the tolerance that was asked for."""
    return is_success(status) | (status == Status.GTOL_NOT_MET.value)


def first_of(
    *cases: tuple[Array | bool, enum.IntEnum], default: Array | enum.IntEnum = Status.RUNNING
) -> Array:
    """The code of the first case that holds."""
    code = jnp.asarray(default.value if isinstance(default, enum.Enum) else default, jnp.int32)
    for holds, case in reversed(cases):
        if holds is not False:
            code = jnp.where(holds, case.value, code)
    return code
