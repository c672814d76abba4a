"""`uncertainty`."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from qnjax._backend import xp
from qnjax._constrained.result import RowsAtEnd
from qnjax._driver.guards import unguarded
from qnjax._driver.mode import choose_mode
from qnjax._driver.status import has_derivative
from qnjax._driver.words import NAMED_SHARE
from qnjax._function.program import is_traced
from qnjax._linear.lengths import length
from qnjax._residuals.api import LeastSquaresResult
from qnjax._residuals.axes import Axes
from qnjax._residuals.outputs import Function
from qnjax._residuals.system import Data, System, trace_system
from qnjax._space.layout import Layout
from qnjax._space.vector import Vector, joined
from qnjax._types import PyTree
from qnjax._uncertainty import fit, likelihood, problem
from qnjax._uncertainty.result import Fields, Goodness, Spread, Uncertainty


class _Solution(NamedTuple):
    leaves: list[Any]
    active: list[Any] | None
    status: Array
    determined: Any  # None with gtol, as is the next
    direction: Vector | None  # that the verdict names
    rows: RowsAtEnd | None  # None without constraints, as is the next
    multipliers: PyTree


def uncertainty(
    fun: Callable[..., Any],
    res: Any,
    args: PyTree = (),
    *,
    absolute_sigma: bool = False,
    robust: bool | None = None,
    constraints: Any = None,
) -> Uncertainty:
    """The standard errors of `res.x`, for the `fun` and `args` that gave `res`.

    From `least_squares` the covariance is s² (JᵀJ)⁻¹, as in SciPy's `curve_fit`. From `minimize`
    it is the inverse Hessian, so `fun` must be a negative log-likelihood; with constraints, it is
    that along the active rows. Print the result for a report.

    >>> import jax.numpy as jnp, qnjax
    >>> gaps = lambda mean: jnp.array([1.0, 2, 3, 6]) - mean
    >>> u = qnjax.uncertainty(gaps, qnjax.least_squares(gaps, 0.0))
    >>> round(float(u.stderr), 3), round(float(u.propagate(jnp.square)[1]), 2)
    (1.08, 6.48)

    Args:
      absolute_sigma: the residuals are already divided by their standard deviations, so s is one.
        Otherwise it is estimated from them. It has no bearing on a result of `minimize`.
      robust: the sandwich covariance of a fit, which holds with outliers and unequal noise. It
        needs no s. It is the default after a robust loss, unless `absolute_sigma` is given.
      constraints: those of the solve, if `res` has lost them by being saved, or by leaving the
        `jit` or `vmap` whose values they close over.
    """
    problem.check(res, "uncertainty")
    system, data = problem.traced(fun, res, args, constraints)
    stage: tuple[Any, ...] = _of_likelihood, system
    title, inputs = "Standard errors from the likelihood's curvature", (data, data)
    if isinstance(res, LeastSquaresResult):
        has_aux, jac, loss = res._traced
        plain, own = system, data
        if loss != "linear":
            function = Function(fun, has_aux, jac, mask=res._mask)
            plain, own = trace_system(function, res.x, res._layout, args)
        robust = bool(loss != "linear" and not absolute_sigma if robust is None else robust)
        stage, inputs = (_of_fit, fit.Fit(system, plain), bool(absolute_sigma), robust), (data, own)
        source = "absolute sigmas" if absolute_sigma else "the scatter of the residuals"
        title = f"Standard errors from {'the sandwich covariance' if robust else source}"
    elif robust:
        raise ValueError(
            "robust=True needs the gradient of each observation, which minimize does not see. "
            "Fit the residuals with qnjax.least_squares."
        )
    layout = system.layout
    with unguarded():
        solution = _Solution(
            leaves=layout.leaves(res.x),
            active=None if res.active is None else layout.leaves(res.active),
            status=res.status,
            determined=res.determined,
            direction=res._finding and res._finding.direction,
            rows=getattr(res, "_rows", None),
            multipliers=getattr(res, "multipliers", None),
        )
        mode = choose_mode(True, (inputs, solution), system.size)
        fields, spread = mode.outward(mode.stage(*stage)(inputs, mode.inward(solution)))
        valid = spread.goodness.valid
        if solution.rows and not is_traced(valid) and res.success and not valid:
            raise ValueError(
                "At res.x the constraints have other values than in the solve: args or what they "
                f"close over has changed. {problem.PASS_AGAIN}"
            )
    like_x = ("stderr", "determined", "on_bound")
    trees = {name: layout.whole.tree(getattr(fields, name)) for name in like_x}
    return Uncertainty._of(fields._replace(**trees), spread, layout, res.x, title)


def _point(layout: Layout, solution: _Solution) -> tuple[Array, Array]:
    """x, and which of its entries are on a bound."""
    x, active = layout.pack(solution.leaves).blocks[0], solution.active
    return x, xp.zeros(len(x), bool) if active is None else layout.pack(active).blocks[0] != 0


def _of_fit(
    traced: fit.Fit, absolute: bool, robust: bool, data: Any, solution: _Solution
) -> tuple[Fields, Spread]:
    x, held = _point(traced.system.layout, solution)
    found = (
        fit.sandwich(traced, data, x, held)
        if robust
        else fit.usual(traced, data, x, held, absolute)
    )
    return _from_axes(traced.system, *found, solution)


def _of_likelihood(
    system: System, data: tuple[Data, Data], solution: _Solution
) -> tuple[Fields, Spread]:
    x, held = _point(system.layout, solution)
    at = system, data[0], x, held, solution.determined is not None and solution.determined
    if solution.rows is None:
        return _from_axes(system, *likelihood.unconstrained(*at), solution)
    multipliers = joined(Vector(tuple(jax.tree.leaves(solution.multipliers)))).astype(x.dtype)
    return _from_axes(system, *likelihood.constrained(*at, solution.rows, multipliers), solution)


def _from_axes(
    system: System, axes: Axes, goodness: Goodness, solution: _Solution
) -> tuple[Fields, Spread]:
    layout, (x, held) = system.layout, _point(system.layout, solution)
    parts = xp.abs(axes.vectors) / axes.sizes[:, None]
    # Rounding gives every variable a slight part in a flat direction.
    involved = axes.flat[None] & (parts > system.eps**0.4 * xp.max(parts, axis=0, keepdims=True))
    involved &= ~held[:, None]
    vague, soft = xp.any(involved, axis=1), xp.zeros_like(held)
    if solution.direction is not None:
        named = xp.abs(joined(solution.direction))
        soft = ~solution.determined & (named >= NAMED_SHARE * xp.max(named)) & ~vague & ~held
    roots = xp.where(axes.flat[None] | held[:, None], 0, axes.vectors)
    # No variable is known more closely than its dtype can hold it.
    spacing = layout.pack([_spacing(leaf) for leaf in solution.leaves]).blocks[0]
    own = xp.vmap(length)(roots)
    stderr = xp.maximum(own, spacing)
    added = xp.where(held, 0, xp.sqrt(stderr - own) * xp.sqrt(stderr + own))
    roots = xp.concatenate([roots, xp.diag(added)], axis=1)

    failed = ~(has_derivative(solution.status) & goodness.valid)
    stderr = xp.where(held | failed, xp.nan, xp.where(vague | soft, xp.inf, stderr))
    known, units = xp.isfinite(stderr), roots / stderr[:, None]
    correlation = xp.matmul(units, units.T)
    correlation = xp.where(known[None] & known[:, None], correlation, xp.nan)
    covariance = correlation * stderr[None] * stderr[:, None]
    covariance = xp.where(xp.eye(len(x), dtype=bool), stderr[None] ** 2, covariance)
    loose = [xp.where(involved, axes.vectors, 0), xp.diag(soft.astype(x.dtype))]
    spread = Spread(
        x=x,
        roots=xp.where(failed, xp.nan, roots),
        loose=xp.concatenate(loose, axis=1),
        goodness=goodness._replace(valid=~failed),
    )

    def marks(flags: Array) -> list[Array]:
        return [leaf != 0 for leaf in layout.whole_leaves(flags.astype(x.dtype), 0)]

    def square(matrix: Array, filling: float) -> Array:
        return layout.widened(layout.widened(matrix, filling).T, filling).T

    fields = Fields(
        stderr=layout.whole_leaves(stderr, 0),
        covariance=square(covariance, 0),
        correlation=square(correlation, np.nan),
        determined=[~leaf for leaf in marks(~known)],
        on_bound=marks(held),
    )
    return fields, spread


def _spacing(leaf: Array) -> Array:
    parts = [xp.spacing(xp.abs(xp.stop_gradient(part))) for part in (leaf.real, leaf.imag)]
    return xp.make_complex(*parts) if xp.iscomplexobj(leaf) else parts[0]
