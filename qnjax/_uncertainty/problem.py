"""The problem that a result has solved, traced again as a function of one flat vector."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np

from qnjax._constrained.constraint import read_constraints
from qnjax._constrained.result import ConstrainedResult
from qnjax._minimize.result import Result
from qnjax._residuals.api import LeastSquaresResult
from qnjax._residuals.outputs import Function
from qnjax._residuals.system import Data, System, trace_system
from qnjax._types import PyTree

# The covariance of this many variables takes 200 MB in float64, and its factors a few times that.
MOST_VARIABLES = 5000
# A Jacobian of this many entries takes 1.6 GB.
MOST_ENTRIES = 200_000_000

PASS_AGAIN = "Pass the same constraints= here as to minimize."


def check(res: Any, caller: str) -> None:
    if not isinstance(res, Result | LeastSquaresResult):
        raise TypeError(
            f"{caller} needs the result of qnjax.least_squares or qnjax.minimize, but got a "
            f"{type(res).__name__}."
        )
    if np.ndim(res.status):
        raise ValueError(f"res is a batch. Take one member, res[i], or call {caller} under vmap.")
    if (n := res._layout.whole.size) > MOST_VARIABLES:
        raise ValueError(
            f"The covariance of {n:,} variables would hold {n * n:,} numbers; the limit is "
            f"{MOST_VARIABLES:,} variables, fixed ones included. For the variance of one quantity, "
            "take the derivative of the solution with respect to a linear term in it."
        )
    if isinstance(res, ConstrainedResult) and res._rows is None:
        raise ValueError(f"An earlier release has saved this result. For {caller}, solve again.")


def traced(
    fun: Callable[..., Any], res: Result | LeastSquaresResult, args: PyTree, constraints: Any
) -> tuple[System, Data]:
    """The residuals of a fit. Or f, followed by the rows of its constraints."""
    if isinstance(res, LeastSquaresResult):
        function = Function(fun, *res._traced, scale=res._scale, mask=res._mask)
    else:
        function = Function(_with_rows(fun, _functions(res, constraints)))
    system, data = trace_system(function, res.x, res._layout, args)
    if (entries := system.size * system.layout.size) > MOST_ENTRIES:
        raise ValueError(
            f"The Jacobian would hold {entries:,} numbers; the limit is {MOST_ENTRIES:,}. "
            "Bin the data, or fit fewer variables."
        )
    rows = getattr(res, "_rows", None)
    if rows is not None and system.size != 1 + len(rows.values):
        raise ValueError(f"The constraints have other shapes than in the solve. {PASS_AGAIN}")
    return system, data


def _functions(res: Result, constraints: Any) -> tuple[Callable[..., Any], ...]:
    given = tuple(one.fun for one in read_constraints(constraints))
    if not isinstance(res, ConstrainedResult):
        if given:
            raise ValueError("res was found without constraints. Solve with them first.")
        return ()
    if functions := given or res._closures.functions or res._callables.functions:
        return functions
    raise ValueError(
        "This result does not hold its constraints: it was saved, or they close over traced "
        f"values. {PASS_AGAIN}"
    )


def _with_rows(fun: Callable[..., Any], rows: tuple[Callable[..., Any], ...]) -> Callable[..., Any]:
    def value_and_rows(*inputs: Any) -> Any:
        output = fun(*inputs)
        while isinstance(output, tuple | list):  # an aux or a gradient comes second
            output = output[0]
        return jnp.reshape(output, (1,)), [row(*inputs) for row in rows]

    return value_and_rows
