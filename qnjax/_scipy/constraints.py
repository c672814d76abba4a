"""SciPy's three forms of constraint, as one function on the host with its Jacobian."""

from collections.abc import Callable, Iterable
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
    relative: Any = None  # its own step for differences


def listed(constraints: Any) -> list[Any]:
    if constraints is None or (isinstance(constraints, dict) and not constraints):
        return []
    is_several = isinstance(constraints, Iterable) and not isinstance(constraints, dict)
    return [*constraints] if is_several else [constraints]


def rows_of(constraints: list[Any], job: Job, absolute: Any, relative: Any) -> Rows:
    """Those without a `jac` get central differences, with the user's steps if there are any.

    Those that use JAX run in float64.
    """
    given, floor = [*map(_read, constraints)], differences.floor_of(job.x0)
    with x64(True):
        starts = [np.asarray(one.fun(job.x0.copy())) for one in given]
    eps = max(float(np.finfo(c.dtype if c.dtype in ("f2", "f4") else float).eps) for c in starts)

    def scheme_of(one: _Given) -> Scheme:
        if one.relative is not None:
            return Scheme(order=2, eps=eps, relative=one.relative)
        return Scheme(order=2, eps=eps, absolute=absolute, relative=relative)

    def both(one: _Given, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        def values(x: np.ndarray) -> np.ndarray:
            return np.asarray(one.fun(x.copy()), float).ravel()

        c = values(x)
        if one.jac is None:
            steps = scheme_of(one).steps(x, np.maximum(np.abs(x), floor))
            return c, differences.gradient(values, x, c, steps, 2, job.sides).T
        jacobian = _dense(one.jac(x.copy()))
        if jacobian.squeeze().shape != np.empty((c.size, x.size)).squeeze().shape:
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
    error = max([eps, *(scheme_of(one).error for one in given if one.jac is None)])
    accuracy = Accuracy(eps=eps, gradient_eps=error, own_jac=False)
    return Rows(
        function=function,
        lower=lower.astype(float),
        upper=upper.astype(float),
        accuracy=accuracy,
        ends=np.cumsum([c.size for c in starts]).tolist(),
    )


def as_in_slsqp(rows: Rows, multipliers: np.ndarray) -> np.ndarray:
    """The equalities first. Then one for each finite limit of the others, and none negative."""
    is_equal, parts = rows.lower == rows.upper, []
    for own in np.split(np.arange(len(is_equal)), rows.ends):
        for sign, limits in ((1, rows.lower), (-1, rows.upper)):
            chosen = own[~is_equal[own] & np.isfinite(limits[own])]
            parts.append(np.maximum(sign * multipliers[chosen], 0))
    return np.concatenate([multipliers[is_equal], *parts])


def _read(one: Any) -> _Given:
    if hasattr(one, "lb") and np.any(
        getattr(one, "keep_feasible", False) & np.not_equal(one.lb, one.ub)
    ):
        raise ValueError(
            "qnjax keeps bounds feasible, but no other constraint: drop keep_feasible."
        )
    if hasattr(one, "A"):
        return _Given(fun=lambda x: one.A @ x, jac=lambda x: one.A, lower=one.lb, upper=one.ub)
    if hasattr(one, "lb") and hasattr(one, "fun"):
        return _Given(
            fun=one.fun,
            jac=one.jac if callable(one.jac) else None,
            lower=one.lb,
            upper=one.ub,
            relative=getattr(one, "finite_diff_rel_step", None),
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
