"""`least_squares` and `root`."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np
from jax import Array

from qnjax._iteration.method import known
from qnjax._iteration.problem import Limits
from qnjax._residuals.broyden import Broyden
from qnjax._residuals.losses import Loss
from qnjax._residuals.solve import Found, solve
from qnjax._residuals.system import System
from qnjax._residuals.trust import Trust
from qnjax._space.layout import Layout
from qnjax._space.objective import Jac
from qnjax._space.program import is_traced
from qnjax._space.vector import Vector
from qnjax._verdict.finding import Finding
from qnjax._verdict.outcome import Outcome
from qnjax._verdict.words import Facts
from qnjax._watching.driver import Host, Iterate
from qnjax._watching.guards import unguarded
from qnjax._watching.history import History

_ROOT_METHODS = {
    "hybrid": Trust(root=True),
    "broyden": Broyden(multi_step=False),
    "broyden-multistep": Broyden(multi_step=True),
}


@jax.tree_util.register_dataclass
@dataclass(frozen=True, repr=False)
class RootResult(Outcome):
    """The outcome of `root`, as a pytree. Fields mean what they do in `qnjax.Result`.

    Attributes:
      fun: the residuals at `x`, as the function returned them.
      nfev: evaluations of the residuals.
      njev: evaluations of their Jacobian.
    """

    x: Any
    fun: Any
    aux: Any
    active: Any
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
    grad: Any
    _scale: Any  # this and the rest are for `uncertainty`
    _traced: tuple[bool, Jac, Loss] = field(metadata={"static": True})

    _norm = Outcome._norm


def least_squares(
    residuals: Callable[..., Any],
    x0: Any,
    args: Any = (),
    *,
    loss: Loss = "linear",
    f_scale: float = 1.0,
    has_aux: bool = False,
    jac: Jac = None,
    bounds: Any = None,
    gtol: float | None = None,
    ftol: float | None = None,
    xtol: float | None = None,
    maxiter: int | None = None,
    maxfev: int | None = None,
    callback: Callable[[Iterate], Any] | None = None,
    progress: bool = False,
    history: bool | str = False,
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
      jac: None to differentiate; a function `jac(x, *args)` that gives the m × n matrix, or what
        `jax.jacobian` would; or True if `residuals` returns (residuals, Jacobian).
    """
    if not is_traced(f_scale) and not (np.ndim(f_scale) == 0 and 0 < f_scale < np.inf):
        raise ValueError(f"f_scale must be a positive number, but it is {f_scale!r}.")
    host, limits = Host(callback, progress), Limits(gtol, ftol, xtol, maxiter, maxfev)
    traced = residuals, x0, args, has_aux, jac, loss, f_scale
    with unguarded():
        found = solve(
            Trust(root=False), True, lambda _: None, traced, bounds, limits, host, history
        )
    own = found.cost, found.grad, f_scale, (has_aux, jac, loss)
    return LeastSquaresResult(*_common(found, checked=gtol is None) + own)


def root(
    fun: Callable[..., Any],
    x0: Any,
    args: Any = (),
    *,
    method: str = "hybrid",
    has_aux: bool = False,
    jac: Jac = None,
    bounds: Any = None,
    tol: float | None = None,
    maxiter: int | None = None,
    maxfev: int | None = None,
    callback: Callable[[Iterate], Any] | None = None,
    progress: bool = False,
    history: bool | str = False,
) -> RootResult:
    """Solve `fun(x, *args) = 0`. Success means a root, and never only a minimum of the norm.

    Works as `qnjax.least_squares` does, whose other arguments these are.

    >>> import qnjax
    >>> round(float(qnjax.root(lambda x: x**2 - 2, 1.0).x), 4)
    1.4142

    Args:
      fun: returns as many real numbers as x has, in any pytree.
      method: "hybrid", a trust region that renews its Jacobian only when secant updates fail;
        "broyden", with limited memory and no Jacobian at all, for large systems and fixed
        points; or "broyden-multistep", the same with the pair through three points.
      tol: succeed if and only if max|fun| <= tol. By default the residuals must be as small as
        the precision of x allows, whatever their scale.
    """
    name = {"hybr": "hybrid", "broyden1": "broyden"}.get(str(method).lower(), str(method).lower())
    known("method", name, tuple(_ROOT_METHODS))
    if tol is not None and not is_traced(tol) and not (np.ndim(tol) == 0 and tol >= 0):
        raise ValueError(f"tol must be a number of at least 0, but it is {tol!r}.")
    host, limits = Host(callback, progress), Limits(tol, None, None, maxiter, maxfev)
    with unguarded():
        traced = fun, x0, args, has_aux, jac
        found = solve(
            _ROOT_METHODS[name], False, _check_square, traced, bounds, limits, host, history
        )
    return RootResult(*_common(found, checked=tol is None and name == "hybrid"))


def _check_square(system: System) -> None:
    if system.size != system.layout.size:
        raise ValueError(
            f"root needs as many residuals as variables, but there are {system.size} for "
            f"{system.layout.size}. For any other number, use qnjax.least_squares."
        )


def _common(found: Found, checked: bool) -> tuple[Any, ...]:
    record = found.record
    finding = record.finding._replace(direction=Vector((record.finding.direction,)))
    return (
        *(found.x, found.fun, found.aux, found.active, found.history),
        *(record.status, record.nit, record.nfev, record.njev),
        finding if checked else None,
        (found.cost, record.gnorm, found.gtol),
        found.layout,
    )
