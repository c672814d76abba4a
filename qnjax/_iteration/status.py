"""Why a solve stopped."""

import enum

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


_GO_ON = (
    "Raise it, or continue with state=res.state. If progress is slow and you passed jac, "
    "check it against jax.grad."
)

MESSAGES = {
    Status.RUNNING: "Still running.",
    Status.CONVERGED: "Converged.",
    Status.MAX_ITERATIONS: f"Reached maxiter. {_GO_ON}",
    Status.MAX_EVALUATIONS: f"Reached maxfev. {_GO_ON}",
    Status.STALLED: (
        "Stalled: no step lowers the objective, yet this point does not look like a minimiser. "
        "If you passed jac, check it against jax.grad. Otherwise the objective may be noisy, "
        "kinked or undefined nearby, or may need float64."
    ),
    Status.NONFINITE_VALUE: "The objective is NaN or infinite at the start. Check x0 and the data.",
    Status.NONFINITE_GRADIENT: (
        "The gradient is NaN or infinite at the start. Look for sqrt, norm or log at zero, also "
        "in the unused branch of a jnp.where."
    ),
    Status.NONFINITE_START: "x0 contains NaN or infinity.",
    Status.UNBOUNDED: "The objective seems unbounded below. Check its sign, or add bounds.",
    Status.PRECISION_LIMIT: "Converged as far as rounding allows.",
    Status.GTOL_NOT_MET: (
        "Stopped at the limit of precision, or by ftol or xtol, with the gradient still above "
        "gtol. Raise gtol, leave it out, or use float64."
    ),
    Status.CALLBACK: "Stopped by the callback.",
    Status.INVALID_BOUNDS: "The bounds are NaN or empty. Each lower bound must be <= its upper.",
    Status.INVALID_STATE: "The state has a format version that this release cannot read.",
}


def is_success(status: Array) -> Array:
    return (status == Status.CONVERGED.value) | (status == Status.PRECISION_LIMIT.value)


def first_of(
    *cases: tuple[Array | bool, Status], default: Array | Status = Status.RUNNING
) -> Array:
    """The status of the first case that holds."""
    status = jnp.asarray(default.value if isinstance(default, Status) else default, jnp.int32)
    for holds, code in reversed(cases):
        if holds is not False:
            status = jnp.where(holds, code.value, status)
    return status
