"""`least_squares` and `root`."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np
from jax import Array

from qnjax._driver.call import read_call
from qnjax._driver.finding import Finding
from qnjax._driver.guards import unguarded
from qnjax._driver.history import History
from qnjax._driver.host import Iterate
from qnjax._driver.limits import Limits
from qnjax._driver.outcome import Outcome
from qnjax._driver.words import Facts
from qnjax._function.objective import Jac
from qnjax._function.program import is_traced
from qnjax._function.start import read_start, use_of
from qnjax._iteration.method import known
from qnjax._region.box import Box
from qnjax._residuals.losses import Loss
from qnjax._residuals.outputs import Function, as_mask
from qnjax._residuals.solve import fit_method, root_method, solve
from qnjax._residuals.system import trace_system, with_preconditioner
from qnjax._space.layout import Layout
from qnjax._types import PyTree

_ROOT_METHODS = ("hybrid", "broyden", "broyden-multistep")


@jax.tree_util.register_dataclass
@dataclass(frozen=True, repr=False)
class RootResult(Outcome):
    """The outcome of `root`, as a pytree. Fields mean what they do in `qnjax.Result`.

    Attributes:
      fun: the residuals at `x`, as the function returned them.
      nfev: evaluations of the residuals.
      njev: evaluations of their Jacobian.
    """

    x: PyTree
    fun: PyTree
    aux: PyTree
    active: PyTree
    history: History | None
    status: Array
    nit: Array
    nfev: Array
    njev: Array
    _finding: Finding | None
    _numbers: tuple[Any, ...]  # for the message
    _layout: Layout = field(metadata={"static": True})

    @property
    def _facts(self) -> Facts:
        cost, norm, tolerance = self._numbers
        return Facts(self.status, cost, norm, tolerance, self._finding)

    _norm = ("max|fun|", "tol")


@jax.tree_util.register_dataclass
@dataclass(frozen=True, repr=False)
class LeastSquaresResult(RootResult):
    """The outcome of `least_squares`. Beside the fields of `qnjax.RootResult`:

    Attributes:
      cost: half the sum of the squared residuals, or of their losses.
      grad: its gradient, as `jax.grad` would give it.
    """

    cost: Array
    grad: PyTree
    _scale: Any  # this and the rest are for `uncertainty`
    _traced: tuple[bool, Jac, Loss] = field(metadata={"static": True})
    _mask: Any = None
    bound_multipliers: PyTree = None
    _box: Box | None = None

    _norm = Outcome._norm


def least_squares(
    residuals: Callable[..., Any],
    x0: PyTree,
    args: PyTree = (),
    *,
    loss: Loss = "linear",
    f_scale: float = 1.0,
    mask: PyTree = None,
    has_aux: bool = False,
    jac: Jac = None,
    bounds: Any = None,
    fixed: PyTree = None,
    gtol: float | None = None,
    ftol: float | None = None,
    xtol: float | None = None,
    maxiter: int | None = None,
    maxfev: int | None = None,
    callback: Callable[[Iterate], Any] | None = None,
    progress: bool = False,
    history: bool | str = False,
    jit: bool = True,
) -> LeastSquaresResult:
    """Minimise half the sum of the squares of `residuals(x, *args)`, by Levenberg-Marquardt.

    Works as `qnjax.minimize` does, whose other arguments these are. The result's `x`, `cost`,
    `fun` and `aux` can be differentiated.

    >>> import jax.numpy as jnp, qnjax
    >>> t = jnp.arange(4.0)
    >>> res = qnjax.least_squares(lambda p: p[0] * jnp.exp(-p[1] * t) - 8 / 2**t, [1, 1])
    >>> bool(res.determined), round(float(res.x[0]), 3)
    (True, 8.0)

    Args:
      residuals: returns an array or any pytree of them, real or complex.
      loss: "linear", "soft_l1", "huber", "cauchy" or "arctan" as in SciPy, or a function ρ(z).
      f_scale: the size of residual beyond which the loss sets in.
      mask: Booleans, shaped like the residuals or broadcast to them. Where one is False the
        residual counts for nothing, and may be NaN.
      jac: None to differentiate; a function `jac(x, *args)` that gives the m × n matrix, or what
        `jax.jacobian` would; or True if `residuals` returns (residuals, Jacobian).
    """
    if not is_traced(f_scale) and not (np.ndim(f_scale) == 0 and 0 < f_scale < np.inf):
        raise ValueError(f"f_scale must be a positive number, but it is {f_scale!r}.")
    mask = as_mask(mask)
    function = Function(residuals, has_aux, jac, loss=loss, scale=f_scale, mask=mask)
    limits = Limits(gtol=gtol, ftol=ftol, xtol=xtol, maxiter=maxiter, maxfev=maxfev)
    with unguarded():
        start = read_start(x0, use_of(residuals, has_aux, jac), args, fixed)
        call = read_call(start, bounds, limits, jit, callback, progress, history)
        system, data = trace_system(function, call.x0, call.layout, args, (call.sides, call.limits))
        found = solve(call, system, data, fit_method(system))
    return LeastSquaresResult(
        **found.fields,
        cost=found.cost,
        grad=found.grad,
        _scale=f_scale,
        _traced=(has_aux, jac, loss),
        _mask=mask,
        bound_multipliers=found.bound_multipliers,
        _box=found.box,
    )


def root(
    fun: Callable[..., Any],
    x0: PyTree,
    args: PyTree = (),
    *,
    method: str = "hybrid",
    has_aux: bool = False,
    jac: Jac = None,
    bounds: Any = None,
    fixed: PyTree = None,
    preconditioner: Callable[[Any], Any] | None = None,
    tol: float | None = None,
    maxiter: int | None = None,
    maxfev: int | None = None,
    callback: Callable[[Iterate], Any] | None = None,
    progress: bool = False,
    history: bool | str = False,
    jit: bool = True,
) -> RootResult:
    """Solve `fun(x, *args) = 0`. Success means a root, and never only a minimum of the norm.

    Works as `qnjax.least_squares` does, whose other arguments these are.

    >>> import qnjax
    >>> round(float(qnjax.root(lambda x: x**2 - 2, 1.0).x), 4)
    1.4142

    Args:
      fun: returns as many real numbers as x has free, in any pytree.
      method: "hybrid", a trust region on Newton's steps, for systems of any size; "broyden", with
        limited memory and no Jacobian at all; or "broyden-multistep", the same with the pair
        through three points.
      preconditioner: for a large system, a linear function from a pytree v like the residuals to
        roughly J⁻¹v, like x.
      tol: succeed if and only if max|fun| <= tol. By default the residuals must be as small as
        the precision of x allows, whatever their scale.
    """
    name = {"hybr": "hybrid", "broyden1": "broyden"}.get(str(method).lower(), str(method).lower())
    known("method", name, _ROOT_METHODS)
    if tol is not None and not is_traced(tol) and not (np.ndim(tol) == 0 and tol >= 0):
        raise ValueError(f"tol must be a number of at least 0, but it is {tol!r}.")
    if preconditioner is not None and name != "hybrid":
        raise ValueError(
            f"method={method!r} solves no linear system. Drop it, or the preconditioner."
        )
    function = Function(fun, has_aux, jac, square=True)
    limits = Limits(gtol=tol, maxiter=maxiter, maxfev=maxfev)
    with unguarded():
        start = read_start(x0, use_of(fun, has_aux, jac), args, fixed)
        call = read_call(start, bounds, limits, jit, callback, progress, history)
        system, data = trace_system(function, call.x0, call.layout, args, (call.sides, call.limits))
        if preconditioner is not None:
            system, data = with_preconditioner(system, data, preconditioner)
        return RootResult(**solve(call, system, data, root_method(name, system)).fields)
