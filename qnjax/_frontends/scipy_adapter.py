"""qnjax as a custom method of `scipy.optimize.minimize`."""

import inspect
import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from qnjax._bounds.parse import from_pairs
from qnjax._frontends.driver import Iterate
from qnjax._frontends.minimize import minimize
from qnjax._frontends.untraced import minimize_untraced
from qnjax._iteration.method import Method, choose
from qnjax._iteration.problem import Limits
from qnjax.linesearch import Wolfe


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
    disp: bool = False,
    return_all: bool = False,
    method: str | Method = "nmbfgs",
    memory: int | str | None = None,
    scaling: str | None = None,
    line_search: Any = None,
    **unknown: Any,
) -> Any:
    """Pass as `scipy.optimize.minimize(fun, x0, method=qnjax.scipy_method)`.

    Without `jac`, JAX must be able to trace `fun`. With it, both may be plain NumPy. The solve
    runs in float64 either way. `options` takes those of SciPy's BFGS and L-BFGS-B that are
    listed here, and `method`, `memory`, `scaling` and `line_search` as in `qnjax.minimize`.
    """
    from scipy import optimize

    if constraints is not None and (not isinstance(constraints, tuple | list) or constraints):
        raise ValueError(
            "qnjax handles box bounds but no other constraints. Pass them as bounds= if they are "
            "a box, or use method='SLSQP' or 'trust-constr'."
        )
    if unused := [k for k, v in {"hess": hess, "hessp": hessp, **unknown}.items() if v is not None]:
        message = f"qnjax does not use the options: {', '.join(unused)}"
        warnings.warn(message, optimize.OptimizeWarning, stacklevel=3)

    search = {"decrease": c1, "curvature": c2, "max_evaluations": maxls}
    if search := {name: value for name, value in search.items() if value is not None}:
        if line_search is not None:
            raise ValueError("Pass either line_search, or c1, c2 and maxls, but not both.")
        line_search = Wolfe(**search)  # type: ignore[arg-type]
    memory = maxcor if memory is None else memory
    chosen = choose(method, memory=memory, scaling=scaling, line_search=line_search)
    limits = Limits(tol if gtol is None else gtol, ftol, xrtol, maxiter, maxfun)
    x0 = np.asarray(x0, float)
    if bounds is not None and not isinstance(bounds, optimize.Bounds):
        bounds = from_pairs(bounds)

    path = [x0]

    def watch(iterate: Iterate) -> None:
        if return_all:
            path.append(np.array(iterate.x))
        if callback is not None:
            _call_as_scipy_does(callback, iterate, optimize.OptimizeResult)

    watcher = watch if callback is not None or return_all else None
    with _x64():
        if jac is None:
            res = minimize(
                fun, x0, args, method=chosen, bounds=bounds, callback=watcher, **limits._asdict()
            )
        else:
            res = minimize_untraced(fun, jac, x0, args, chosen, bounds, limits, watcher)

    result = optimize.OptimizeResult(
        x=np.array(res.x),
        fun=float(res.fun),
        jac=np.array(res.jac),
        success=bool(res.success),
        status=int(res.status),
        message=res.message,
        nit=int(res.nit),
        nfev=int(res.nfev),
        njev=int(res.nfev),
        hess_inv=_operator(res.hess_inv),
        **({"allvecs": path} if return_all else {}),
    )
    if disp:
        print(f"{result.message}\nf = {result.fun:g}, nit = {result.nit}, nfev = {result.nfev}")
    return result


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


def _operator(hess_inv: Any) -> Any:
    """A SciPy `LinearOperator` with `todense`, like that of L-BFGS-B."""
    from scipy.sparse.linalg import LinearOperator

    def times(v: Any) -> np.ndarray:
        with _x64():
            return np.array(hess_inv @ np.asarray(v, float))

    operator = LinearOperator(hess_inv.shape, times, times, times, dtype=float)
    operator.todense = lambda: times(np.eye(hess_inv.shape[0]))
    return operator


def _x64() -> Any:
    if hasattr(jax, "enable_x64"):
        return jax.enable_x64(True)
    return jax.experimental.enable_x64()  # type: ignore[attr-defined]  # before JAX 0.8
