"""The three ways to a gradient: the user's, JAX's, and finite differences."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from qnjax._driver.guards import x64
from qnjax._driver.limits import Limits
from qnjax._driver.status import Status
from qnjax._iteration.method import Method
from qnjax._minimize.api import minimize
from qnjax._minimize.result import Result
from qnjax._minimize.run import Accuracy
from qnjax._scipy import differences
from qnjax._scipy.differences import Scheme
from qnjax._scipy.untraced import Rows, minimize_untraced

# A trace in float64 is the user's function if their values agree to this share: float32's
# rounding, with room for a long sum.
AGREEMENT = 1e-4


class Job(NamedTuple):
    x0: np.ndarray  # inside the box
    method: Method
    box: tuple[np.ndarray, np.ndarray] | None
    limits: Limits
    callback: Any
    matrix: np.ndarray | None  # the inverse Hessian to start from
    rows: Rows | None = None

    @property
    def sides(self) -> tuple[np.ndarray, np.ndarray]:
        return self.box or (np.full(self.x0.size, -np.inf), np.full(self.x0.size, np.inf))


@dataclasses.dataclass
class Counted:
    """The user's function as SciPy calls it, under the user's own settings of JAX."""

    fun: Callable[..., Any]
    args: tuple[Any, ...]
    x64: bool
    calls: int = 0
    gradients: int = 0
    eps: float = 0.0  # the rounding unit of its values
    is_jax: bool = False
    differenced: bool = False
    _last: tuple[bytes, float] = (b"", 0.0)

    def __call__(self, x: np.ndarray) -> float:
        if x.tobytes() != self._last[0]:
            self.calls += 1
            with x64(self.x64):
                output = self.fun(x.copy(), *self.args)
            value = np.asarray(output)
            if value.size != 1 or value.dtype.kind not in "fiub":
                raise ValueError(
                    "The user-provided objective function must return a scalar value, and a real "
                    f"one, but it returned {value.dtype} of shape {value.shape}."
                )
            self.is_jax = isinstance(output, jax.Array)
            self.eps = float(np.finfo(value.dtype if value.dtype in ("f2", "f4") else float).eps)
            self._last = x.tobytes(), float(value.item())
        return self._last[1]


def with_jac(fun: Counted, jac: Callable[..., Any], job: Job) -> Result:
    def evaluate(x: np.ndarray) -> tuple[float, np.ndarray]:
        value = fun(x)
        with x64(fun.x64):
            grad = np.asarray(jac(x.copy(), *fun.args))
        fun.gradients += 1
        if grad.size != x.size or np.iscomplexobj(grad):
            raise ValueError(
                f"jac must return {x.size} real numbers, but it returned {grad.dtype} of shape "
                f"{grad.shape}."
            )
        return value, grad.reshape(x.shape)

    # A function of JAX's that gives the same in float64 had better run in it.
    fun(job.x0)
    if not fun.x64 and fun.is_jax and _is_same_in_float64(fun, job.x0):
        fun.x64, fun._last = True, (b"", 0.0)
        fun(job.x0)
    limits = job.limits._replace(maxfev=_left(job, fun, 1, paid=1))
    accuracy = Accuracy(eps=fun.eps, gradient_eps=fun.eps, own_jac=True)
    return _untraced(evaluate, accuracy, job._replace(limits=limits))


def _untraced(evaluate: Any, accuracy: Accuracy, job: Job, saved: Any = None) -> Result:
    if job.rows is not None:
        eps, error = (max(pair) for pair in zip(accuracy[:2], job.rows.accuracy[:2]))
        accuracy = accuracy._replace(eps=eps, gradient_eps=error)
    return minimize_untraced(evaluate, accuracy, *job, saved)


def traced(fun: Counted, job: Job) -> Result | None:
    """By `minimize`, if a trace of the function gives what the user's own call does."""
    start = fun(job.x0)
    for wide in dict.fromkeys((True, fun.x64)):
        with x64(wide):
            if not _traces_to(fun, job.x0, start, wide):
                continue
            limits = job.limits._replace(maxfev=_left(job, fun, 1, paid=1))
            res = minimize(
                lambda x: fun.fun(x, *fun.args),
                job.x0,
                method=job.method,
                bounds=job.box,
                callback=job.callback,
                **limits._asdict(),
            )
        end = fun(np.array(res.x, float))
        # The two calls of the user's function repeat points that the solve has counted.
        fun.calls, fun.gradients = fun.calls + int(res.nfev) - 2, fun.gradients + int(res.nfev)
        if _agree(float(res.fun), end, start):
            return res
    return None


def by_differences(fun: Counted, job: Job, absolute: Any, relative: Any) -> Result:
    """Forward differences, and once they have done what they can, central ones."""
    n, res, fun.differenced = job.x0.size, None, True
    box, floor = job.sides, differences.floor_of(job.x0)
    eps = max(fun.eps, _hidden_eps(fun, job.x0, box))

    def run(scheme: Scheme, limits: Limits) -> Result:
        def evaluate(x: np.ndarray) -> tuple[float, np.ndarray]:
            value, steps = fun(x), scheme.steps(x, np.maximum(np.abs(x), floor))
            fun.gradients += 1
            if not np.isfinite(value):
                return value, np.full_like(x, np.nan)
            return value, differences.gradient(fun, x, value, steps, scheme.order, box)

        limits = limits._replace(maxfev=_left(job, fun, 1 + scheme.order * n, paid=res is None))
        if res is not None and limits.maxiter is not None:
            limits = limits._replace(maxiter=max(limits.maxiter - int(res.nit), 0))
        accuracy = Accuracy(eps=eps, gradient_eps=max(eps, scheme.error), own_jac=False)
        return _untraced(evaluate, accuracy, job._replace(limits=limits), res and res.state)

    if job.rows is not None:  # such a run cannot be resumed
        return run(Scheme(2, eps, absolute, relative), job.limits)
    # With no gtol the first run needs no verdict: one that cannot be met lets it settle.
    rough = job.limits if job.limits.gtol is not None else job.limits._replace(gtol=0.0)
    res = run(Scheme(1, eps, absolute, relative), rough)
    met = res.success and job.limits.gtol is not None
    if met or Status(int(res.status)) not in (
        Status.CONVERGED,
        Status.STALLED,
        Status.GTOL_NOT_MET,
    ):
        return res
    if job.limits.maxfev is not None and fun.calls + 1 + 2 * n > job.limits.maxfev:
        state = res.state._replace(status=jax.numpy.int32(Status.MAX_EVALUATIONS.value))
        return dataclasses.replace(res, state=state)
    return run(Scheme(2, eps, absolute, relative), job.limits)


def _left(job: Job, fun: Counted, cost: int, paid: int) -> int | None:
    """How many evaluations of `cost` calls the budget allows, with `paid` calls made already."""
    most = job.limits.maxfev
    return None if most is None else int(max((min(most, 2**30) - fun.calls + paid) // cost, 1))


def _is_float32(value: float) -> bool:
    with np.errstate(over="ignore"):
        return float(np.float32(value)) == value


def _hidden_eps(fun: Counted, x: np.ndarray, box: Any) -> float:
    """That of float32, if the values are only widened from it, as by `float(jnp.sum(...))`."""
    if fun.eps > 1e-8 or not _is_float32(fun(x)):
        return 0.0
    nearby = [np.clip(x + side * (1 + np.abs(x)) * np.pi * 1e-4, *box) for side in (1, -1)]
    coarse = all(_is_float32(fun(point)) for point in nearby)
    return float(np.finfo(np.float32).eps) if coarse else 0.0


def _agree(value: float, own: float, scale: float) -> bool:
    tolerance = AGREEMENT * max(abs(own), AGREEMENT**0.5 * abs(scale))
    return abs(value - own) <= tolerance or not (np.isfinite(value) or np.isfinite(own))


def _traces_to(fun: Counted, x: np.ndarray, own: float, wide: bool) -> bool:
    """Whether the function can be differentiated, and then has its `own` value at x."""
    try:
        both = jax.jit(jax.value_and_grad(lambda x: jax.numpy.reshape(fun.fun(x, *fun.args), ())))
        program = both.trace(x)
        # Random numbers of another width are other numbers.
        if wide != fun.x64 and "random_bits" in str(program.jaxpr):
            return False
        return _agree(float(both(x)[0]), own, 0) and len(program.jaxpr.eqns) > 1
    except Exception:  # whatever NumPy code does with a tracer
        return False


def gradient_by_jax(fun: Counted, x: np.ndarray) -> Callable[..., Any] | None:
    """A `jac`, if the function can be differentiated."""
    with x64(fun.x64):
        if not _traces_to(fun, x, fun(x), fun.x64):
            return None
    gradient = jax.jit(jax.grad(lambda x: jax.numpy.reshape(fun.fun(x, *fun.args), ())))
    return lambda x, *_: gradient(x)


def _is_same_in_float64(fun: Counted, x: np.ndarray) -> bool:
    with x64(True):
        return _traces_to(fun, x, fun(x), True)
