"""qnjax as a custom method of `scipy.optimize.minimize`."""

import inspect
import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from qnjax._constrained.solve import refuse
from qnjax._driver.guards import x64
from qnjax._driver.host import Iterate
from qnjax._driver.limits import Limits
from qnjax._driver.status import Status
from qnjax._iteration.method import Method, choose
from qnjax._minimize.result import Result
from qnjax._region.parse import from_pairs
from qnjax._scipy import constraints as scipy_constraints
from qnjax._scipy import routes
from qnjax._scipy.routes import Counted, Job
from qnjax.linesearch import Wolfe

_LIMITS = (Status.MAX_ITERATIONS, Status.MAX_EVALUATIONS)
# Programs written for SciPy compare these messages with its own, so they are to the letter.
_AS_SCIPY = {
    Status.MAX_ITERATIONS: "STOP: TOTAL NO. OF ITERATIONS REACHED LIMIT",
    Status.MAX_EVALUATIONS: "STOP: TOTAL NO. OF F,G EVALUATIONS EXCEEDS LIMIT",
    Status.CALLBACK: "`callback` raised `StopIteration`.",
}
_ALL_FIXED = "All independent variables were fixed by bounds."


def scipy_method(
    fun: Callable[..., Any],
    x0: Any,
    args: tuple[Any, ...] = (),
    *,
    jac: Any = None,
    hess: Any = None,
    hessp: Any = None,
    bounds: Any = None,
    constraints: Any = (),
    callback: Any = None,
    tol: float | None = None,
    gtol: float | None = None,
    ftol: float | None = None,
    xrtol: float | None = None,
    maxiter: int | None = None,
    maxfun: int | None = None,
    maxcor: int | None = None,
    maxls: int | None = None,
    c1: float | None = None,
    c2: float | None = None,
    eps: Any = None,
    finite_diff_rel_step: Any = None,
    norm: float = np.inf,
    hess_inv0: Any = None,
    disp: bool = False,
    return_all: bool = False,
    method: str | Method = "nmbfgs",
    memory: int | str | None = None,
    scaling: str | None = None,
    line_search: Any = None,
    **unknown: Any,
) -> Any:
    """Pass as `scipy.optimize.minimize(fun, x0, method=qnjax.scipy_method)`.

    The objective may be plain NumPy. Without `jac`, one that returns a JAX array is traced and
    differentiated, and any other gets finite differences. `options` takes those of SciPy's BFGS
    and L-BFGS-B that are listed here, and `method`, `memory`, `scaling` and `line_search` as in
    `qnjax.minimize`.
    """
    from scipy import optimize

    from qnjax._scipy.operator import InverseHessian

    if unused := [k for k, v in {"hess": hess, "hessp": hessp, **unknown}.items() if v is not None]:
        message = f"qnjax does not use the options: {', '.join(unused)}"
        warnings.warn(message, optimize.OptimizeWarning, stacklevel=3)

    search = {"decrease": c1, "curvature": c2, "max_evaluations": maxls}
    if search := {name: value for name, value in search.items() if value is not None}:
        if line_search is not None:
            raise ValueError("Pass either line_search, or c1, c2 and maxls, but not both.")
        line_search = Wolfe(**search)  # type: ignore[arg-type]
    if given := scipy_constraints.listed(constraints):
        refuse(line_search=line_search)
        if hess_inv0 is not None:
            raise ValueError("hess_inv0 cannot be combined with constraints. Leave it out.")
    memory = maxcor if memory is None else memory
    chosen = choose(method, memory=memory, scaling=scaling, line_search=line_search)
    x0 = np.array(x0, float).ravel()
    box = None if bounds is None else _box(bounds, x0.size)
    x0 = x0 if box is None else np.clip(x0, *box)
    gtol = tol if gtol is None else gtol
    if gtol is not None:  # max|g| <= gtol / n^(1/p) gives ‖g‖ₚ <= gtol
        gtol = gtol / x0.size ** (1 / norm if norm > 0 else 0)
    limits = Limits(gtol, ftol, xrtol, maxiter, maxfun)

    path = [x0]

    def watch(iterate: Iterate) -> None:
        if return_all:
            path.append(np.array(iterate.x))
        if callback is not None:
            _call_as_scipy_does(callback, iterate, optimize.OptimizeResult)

    watcher = watch if callback is not None or return_all else None
    job = Job(x0, chosen, box, limits, watcher, _checked_matrix(hess_inv0, x0.size))
    if given:
        job = job._replace(rows=scipy_constraints.rows_of(given, job, eps, finite_diff_rel_step))
    counted = Counted(
        fun, args if isinstance(args, tuple) else (args,), jax.config.read("jax_enable_x64")
    )
    with x64(True):
        res = _solve(counted, jac, job, eps, finite_diff_rel_step)

    status = int(res.status)
    message = _AS_SCIPY.get(Status(status), res.message)
    if res.success and box is not None and np.array_equal(*box):
        message = _ALL_FIXED
    if status == Status.GTOL_NOT_MET and _stopped_by_request(res, limits):
        status, message = Status.CONVERGED.value, "Converged: ftol or xrtol is met."
    result = optimize.OptimizeResult(
        x=np.array(res.x, float),
        fun=float(res.fun),
        jac=np.array(res.jac, float),
        success=status in (Status.CONVERGED, Status.PRECISION_LIMIT),
        determined=None if res.determined is None else bool(res.determined),
        status=status,
        message=message,
        nit=int(res.nit),
        nfev=counted.calls,
        njev=counted.gradients,
        hess_inv=InverseHessian(res.hess_inv),
        **({"allvecs": path} if return_all else {}),
    )
    if job.rows is not None:
        multipliers = scipy_constraints.as_in_slsqp(job.rows, np.array(res.multipliers[0]))
        result.update(multipliers=multipliers, maxcv=float(res.violation))
    if box is not None and counted.differenced:  # no difference can be taken within equal bounds
        result.jac[box[0] == box[1]] = np.nan
    if disp and not result.success:
        limit = "Maximum number of iterations or evaluations. " * (status in _LIMITS)
        warnings.warn(limit + message, optimize.OptimizeWarning, stacklevel=3)
    if disp:
        print(f"{result.message}\nf = {result.fun:g}, nit = {result.nit}, nfev = {result.nfev}")
    return result


def _solve(fun: Counted, jac: Any, job: Job, absolute: Any, relative: Any) -> Result:
    if callable(jac):
        return routes.with_jac(fun, jac, job)
    fun(job.x0)
    may_trace = absolute is None and relative is None and job.matrix is None
    if job.rows is not None:
        gradient = routes.gradient_by_jax(fun, job.x0) if may_trace and fun.is_jax else None
        return (
            routes.with_jac(fun, gradient, job)
            if gradient
            else routes.by_differences(fun, job, absolute, relative)
        )
    if may_trace and fun.is_jax and (res := routes.traced(fun, job)):
        return res
    res = routes.by_differences(fun, job, absolute, relative)
    # Plain arithmetic can be traced too. That comes last, since the function sees tracers.
    if (
        may_trace
        and not fun.is_jax
        and res.status == Status.GTOL_NOT_MET
        and not _stopped_by_request(res, job.limits)
    ):
        return routes.traced(fun, job._replace(x0=np.array(res.x))) or res
    return res


def _stopped_by_request(res: Result, limits: Limits) -> bool:
    """Whether ftol or xrtol ended the run. For SciPy either is enough, even beside gtol."""
    given = bool(limits.ftol or limits.xtol)
    # They end a run at once. The limit of precision ends it only after further tries, or with
    # constraints after a verdict.
    was_judged = res.multipliers is not None and res.state.monitor.probing
    return given and not res.state.monitor.probes and not was_judged


def _box(bounds: Any, n: int) -> tuple[np.ndarray, np.ndarray]:
    """SciPy's bounds, whose entries may be None or arrays of one number."""
    if hasattr(bounds, "lb"):
        sides: Any = bounds.lb, bounds.ub
    else:
        sides = [
            [missing if bound is None else np.asarray(bound).item() for bound in side]
            for side, missing in zip(from_pairs(bounds), (-np.inf, np.inf))
        ]
    if any(np.size(side) not in (1, n) for side in sides):
        raise ValueError(
            f"The number of bounds is not compatible with the length of `x0`, which is {n}. Give "
            "one (min, max) pair for each entry."
        )
    low, high = (np.broadcast_to(np.asarray(side, float).ravel(), n) for side in sides)
    if not np.all(low <= high):
        raise ValueError(
            "An upper bound is less than the corresponding lower bound, or one is NaN: lower "
            f"{low}, upper {high}. Use None or ±inf for no bound."
        )
    return low, high


def _checked_matrix(matrix: Any, n: int) -> np.ndarray | None:
    if matrix is None:
        return None
    matrix = np.asarray(matrix, float)
    if matrix.shape != (n, n) or not np.linalg.eigvalsh(matrix)[0] > 0:
        raise ValueError(f"'hess_inv0' matrix isn't positive definite, or not {n} by {n}.")
    return matrix


def _call_as_scipy_does(callback: Any, iterate: Iterate, result_type: Any) -> None:
    """SciPy tells the two forms of callback apart by the name of their argument."""
    try:
        names = set(inspect.signature(callback).parameters)
    except ValueError:  # a built-in without a signature
        names = set()
    x = np.array(iterate.x)
    if names == {"intermediate_result"}:
        callback(intermediate_result=result_type(x=x, fun=float(iterate.fun)))
    else:
        callback(x)
