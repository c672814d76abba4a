"""`uncertainty`."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from qnjax._backend import xp
from qnjax._derivative import linear
from qnjax._driver.guards import unguarded
from qnjax._driver.mode import choose_mode
from qnjax._driver.status import has_derivative
from qnjax._driver.words import NAMED_SHARE
from qnjax._function.compiling import always_compiled
from qnjax._linear.lengths import length
from qnjax._minimize.result import Result
from qnjax._residuals.api import LeastSquaresResult
from qnjax._residuals.axes import Axes
from qnjax._residuals.outputs import Function
from qnjax._residuals.system import Data, System, trace_system
from qnjax._space.layout import Layout
from qnjax._space.vector import Vector, joined
from qnjax._types import PyTree
from qnjax._uncertainty import fit
from qnjax._uncertainty.result import Fields, Spread, Uncertainty

# The covariance of this many variables takes 200 MB in float64, and its factors a few times that.
MOST_VARIABLES = 5000
# A Jacobian of this many entries takes 1.6 GB.
MOST_ENTRIES = 200_000_000


class _Solution(NamedTuple):
    leaves: list[Any]
    active: list[Any] | None
    status: Array
    determined: Any  # None with gtol, as is the next
    direction: Vector | None  # that the verdict names


def uncertainty(
    fun: Callable[..., Any],
    res: Any,
    args: PyTree = (),
    *,
    absolute_sigma: bool = False,
    robust: bool | None = None,
) -> Uncertainty:
    """The standard errors of `res.x`, for the `fun` and `args` that gave `res`.

    From `least_squares` the covariance is s² (JᵀJ)⁻¹, as in SciPy's `curve_fit`. From `minimize`
    it is the inverse Hessian, so `fun` must be a negative log-likelihood.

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
    """
    _check(res, bool(robust))
    layout = dataclasses.replace(res._layout, flat=True)
    data: Any
    if isinstance(res, LeastSquaresResult):
        has_aux, jac, loss = res._traced
        function = Function(fun, has_aux, jac, loss, scale=res._scale, mask=res._mask)
        system, own = plain = trace_system(function, res.x, layout, args)
        if loss != "linear":
            plain = trace_system(function._replace(loss="linear"), res.x, layout, args)
        if system.size * layout.size > MOST_ENTRIES:
            raise ValueError(
                f"The Jacobian would hold {system.size * layout.size:,} numbers; the limit is "
                f"{MOST_ENTRIES:,}. Bin the data, or fit fewer variables."
            )
        stage: tuple[Any, ...] = (
            _of_fit,
            fit.Fit(system, plain[0]),
            bool(absolute_sigma),
            bool(loss != "linear" and not absolute_sigma if robust is None else robust),
        )
        data = own, plain[1]
    else:
        system, data = trace_system(Function(_value_alone(fun)), res.x, layout, args)
        stage = _of_likelihood, system
    solution = _Solution(
        leaves=layout.leaves(res.x),
        active=None if res.active is None else layout.leaves(res.active),
        status=res.status,
        determined=res.determined,
        direction=res._finding and res._finding.direction,
    )
    mode = choose_mode(True, (data, solution), system.size)
    with unguarded():
        fields, spread = mode.outward(mode.stage(*stage)(data, mode.inward(solution)))
    trees = {
        name: layout.tree(getattr(fields, name)) for name in ("stderr", "determined", "on_bound")
    }
    return Uncertainty._of(fields._replace(**trees), spread, layout, res.x)


def _check(res: Any, robust: bool) -> None:
    if not isinstance(res, Result | LeastSquaresResult):
        raise TypeError(
            "uncertainty needs the result of qnjax.least_squares or qnjax.minimize, but got a "
            f"{type(res).__name__}."
        )
    if getattr(res, "multipliers", None) is not None:
        raise ValueError(
            "uncertainty does not take a result with constraints. Write the model in variables "
            "that meet them, or differentiate the solution with respect to the data."
        )
    if robust and isinstance(res, Result):
        raise ValueError(
            "robust=True needs the gradient of each observation, which minimize does not see. "
            "Fit the residuals with qnjax.least_squares."
        )
    if np.ndim(res.status):
        raise ValueError("res is a batch. Call uncertainty inside the vmap, or vmap it too.")
    if (n := res._layout.size) > MOST_VARIABLES:
        raise ValueError(
            f"The covariance of {n:,} variables would hold {n * n:,} numbers; the limit is "
            f"{MOST_VARIABLES:,} variables. For the variance of one quantity, take the derivative "
            "of the solution with respect to a linear term in it."
        )


def _value_alone(fun: Callable[..., Any]) -> Callable[..., Any]:
    """Without the aux or the gradient that may come with it."""

    def value(*inputs: Any) -> Any:
        output = fun(*inputs)
        while isinstance(output, tuple | list):
            output = output[0]
        return jnp.reshape(output, (1,))

    return value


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
    return _from_axes(traced.system, found, solution)


@always_compiled
def _hessian(system: System, data: Data, x: Array) -> tuple[Array, Array]:
    """And the gradient."""
    program = system.program
    reverse_only = program.uses("custom_vjp_call")
    inner = jax.jacfwd if program.uses("while") and not reverse_only else jax.jacrev

    def gradient(x: Array) -> tuple[Array, Array]:
        g = inner(lambda x: system(data, x).r.blocks[0][0])(x)
        return g, g

    return (jax.jacrev if reverse_only else jax.jacfwd)(gradient, has_aux=True)(x)


def _of_likelihood(system: System, data: Data, solution: _Solution) -> tuple[Fields, Spread]:
    x, held = _point(system.layout, solution)
    G, g = _hessian(system, data, x)
    G = xp.where(held[None] | held[:, None], xp.eye(len(x), dtype=x.dtype), G)
    free_x, free_g = (Vector((xp.where(held, 0, a),)) for a in (x, g))
    regular = solution.determined is not None and solution.determined
    found = linear.spectrum(G, linear.Solution(x=free_x, g=free_g, eps=system.eps, regular=regular))
    flat = ~(found.values > found.resolution)
    vectors = found.vectors / xp.sqrt(xp.where(flat, 1, found.values))[None]
    return _from_axes(system, Axes(vectors=vectors, flat=flat, sizes=found.sizes), solution)


def _from_axes(system: System, axes: Axes, solution: _Solution) -> tuple[Fields, Spread]:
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

    failed = ~has_derivative(solution.status)
    stderr = xp.where(held | failed, xp.nan, xp.where(vague | soft, xp.inf, stderr))
    known, units = xp.isfinite(stderr), roots / stderr[:, None]
    correlation = xp.matmul(units, units.T)
    correlation = xp.where(known[None] & known[:, None], correlation, xp.nan)
    covariance = correlation * stderr[None] * stderr[:, None]

    def marks(flags: Array) -> list[Array]:
        return [leaf != 0 for leaf in layout.unpack(Vector((flags.astype(x.dtype),)))]

    fields = Fields(
        stderr=layout.unpack(Vector((stderr,))),
        covariance=xp.where(xp.eye(len(x), dtype=bool), stderr[None] ** 2, covariance),
        correlation=correlation,
        determined=[~leaf for leaf in marks(~known)],
        on_bound=marks(held),
    )
    loose = [xp.where(involved, axes.vectors, 0), xp.diag(soft.astype(x.dtype))]
    roots = xp.where(failed, xp.nan, roots)
    return fields, Spread(x=x, roots=roots, loose=xp.concatenate(loose, axis=1))


def _spacing(leaf: Array) -> Array:
    parts = [xp.spacing(xp.abs(xp.stop_gradient(part))) for part in (leaf.real, leaf.imag)]
    return xp.make_complex(*parts) if xp.iscomplexobj(leaf) else parts[0]
