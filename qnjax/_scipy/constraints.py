"""SciPy's three forms of constraint, as one function on the host with its Jacobian."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from qnjax._driver.guards import x64
from qnjax._minimize.run import Accuracy
from qnjax._scipy import differences
from qnjax._scipy.differences import Scheme
from qnjax._scipy.routes import Job
from qnjax._scipy.untraced import Rows


class _Given(NamedTuple):
    fun: Callable[[np.ndarray], Any]
    jac: Callable[[np.ndarray], Any] | None
    lower: Any
    upper: Any


def listed(constraints: Any) -> list[Any]:
    if constraints is None or (isinstance(constraints, dict) and not constraints):
        return []
    return list(constraints) if isinstance(constraints, list | tuple) else [constraints]


def rows_of(constraints: list[Any], job: Job) -> Rows:
    """Those without a `jac` get central differences. Those that use JAX run in float64."""
    given, floor = [*map(_read, constraints)], differences.floor_of(job.x0)
    with x64(True):
        starts = [np.asarray(one.fun(job.x0.copy())) for one in given]
    eps = max(float(np.finfo(c.dtype if c.dtype in ("f2", "f4") else float).eps) for c in starts)
    scheme = Scheme(2, eps)

    def both(one: _Given, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        def values(x: np.ndarray) -> np.ndarray:
            return np.asarray(one.fun(x.copy()), float).ravel()

        c = values(x)
        if one.jac is None:
            steps = scheme.steps(x, np.maximum(np.abs(x), floor))
            return c, differences.gradient(values, x, c, steps, scheme.order, job.sides).T
        jacobian = _dense(one.jac(x.copy()))
        if jacobian.size != c.size * x.size:
            raise ValueError(
                f"The jac of a constraint must return shape {(c.size, x.size)}, but it returned "
                f"{jacobian.shape}."
            )
        return c, jacobian.reshape(c.size, x.size)

    def function(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        with x64(True):
            values, jacobians = zip(*(both(one, x) for one in given))
        return np.concatenate(values), np.concatenate(jacobians)

    lower, upper = (
        np.concatenate([np.broadcast_to(np.ravel(side), c.size) for side, c in zip(sides, starts)])
        for sides in zip(*((one.lower, one.upper) for one in given))
    )
    error = scheme.error if any(one.jac is None for one in given) else eps
    accuracy = Accuracy(eps=eps, gradient_eps=error, own_jac=False)
    return Rows(
        function=function, lower=lower.astype(float), upper=upper.astype(float), accuracy=accuracy
    )


def _read(one: Any) -> _Given:
    if np.any(getattr(one, "keep_feasible", False)):
        raise ValueError(
            "qnjax keeps bounds feasible, but no other constraint: drop keep_feasible."
        )
    if hasattr(one, "A"):
        return _Given(fun=lambda x: one.A @ x, jac=lambda x: one.A, lower=one.lb, upper=one.ub)
    if hasattr(one, "lb") and hasattr(one, "fun"):
        return _Given(
            fun=one.fun, jac=one.jac if callable(one.jac) else None, lower=one.lb, upper=one.ub
        )
    kind = str(one.get("type")).lower() if isinstance(one, dict) else None
    if kind not in ("eq", "ineq") or not callable(one.get("fun")):
        raise ValueError(
            "A constraint must be a LinearConstraint, a NonlinearConstraint, or a dict with a "
            f"'fun' and the 'type' 'eq' or 'ineq', but got {one!r}."
        )
    args, jac = one.get("args", ()), one.get("jac")
    return _Given(
        fun=lambda x: one["fun"](x, *args),
        jac=(lambda x: jac(x, *args)) if callable(jac) else None,
        lower=0.0,
        upper=0.0 if kind == "eq" else np.inf,
    )


def _dense(matrix: Any) -> np.ndarray:
    return np.asarray(matrix.toarray() if hasattr(matrix, "toarray") else matrix, float)
