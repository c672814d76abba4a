"""Error bars from the curvature at a solution."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from qnjax._derivative import linear
from qnjax._iteration.status import has_derivative
from qnjax._minimize.result import Result
from qnjax._residuals import losses
from qnjax._residuals.api import LeastSquaresResult
from qnjax._residuals.factor import NULL
from qnjax._residuals.system import System, cost_of, trace_system
from qnjax._space.program import compiled
from qnjax._space.vector import HIGHEST, Vector, joined
from qnjax._verdict.words import NAMED_SHARE

# The covariance of this many variables takes 200 MB in float64, and its factors a few times that.
MOST_VARIABLES = 5000
# A Jacobian of this many entries takes 1.6 GB.
MOST_ENTRIES = 200_000_000


class Uncertainty(NamedTuple):
    """Matrices are in the order of the leaves of x, each flattened, real parts before imaginary.

    Attributes:
      stderr: a pytree like x. It is infinite for a variable that is not determined, and NaN for
        one on a bound, or if the run failed. A complex entry holds the errors of both its parts.
      covariance: the rows and columns of such variables are NaN, but for their variance.
      correlation: likewise.
      determined: a pytree like x, True where the error is finite.
      on_bound: a pytree like x. The other errors are those with these variables held fixed.
    """

    stderr: Any
    covariance: Array
    correlation: Array
    determined: Any
    on_bound: Any


def uncertainty(
    fun: Callable[..., Any], res: Any, args: Any = (), *, absolute_sigma: bool = False
) -> Uncertainty:
    """The standard errors of `res.x`, for the `fun` and `args` that gave `res`.

    From `least_squares` the covariance is s² (JᵀJ)⁻¹, as in SciPy's `curve_fit`. From `minimize`
    it is the inverse Hessian, so `fun` must be a negative log-likelihood.

    >>> import jax.numpy as jnp, qnjax
    >>> gaps = lambda mean: jnp.array([1.0, 2, 3, 6]) - mean
    >>> round(float(qnjax.uncertainty(gaps, qnjax.least_squares(gaps, 0.0)).stderr), 3)
    1.08

    Args:
      absolute_sigma: the residuals are already divided by their standard deviations, so s is one.
        Otherwise it is estimated from them. It has no bearing on a result of `minimize`.
    """
    if not isinstance(res, Result | LeastSquaresResult):
        raise TypeError(
            "uncertainty needs the result of qnjax.least_squares or qnjax.minimize, but got a "
            f"{type(res).__name__}."
        )
    if jnp.ndim(res.status):
        raise ValueError("res is a batch. Call uncertainty inside the vmap, or vmap it too.")
    layout, fit = dataclasses.replace(res._layout, flat=True), isinstance(res, LeastSquaresResult)
    if layout.size > MOST_VARIABLES:
        raise ValueError(
            f"The covariance of {layout.size:,} variables would hold {layout.size**2:,} numbers; "
            f"the limit is {MOST_VARIABLES:,} variables. For the variance of one quantity, take "
            "the derivative of the solution with respect to a linear term in it."
        )
    if isinstance(res, LeastSquaresResult):
        system, data = trace_system(fun, res.x, layout, args, *res._traced, res._scale)
    else:
        system, data = trace_system(_value_alone(fun), res.x, layout, args, False, None)
    if system.size * layout.size > MOST_ENTRIES:
        raise ValueError(
            f"The Jacobian would hold {system.size * layout.size:,} numbers; the limit is "
            f"{MOST_ENTRIES:,}. Bin the data, or fit fewer variables."
        )
    held = None if res.active is None else layout.leaves(res.active)
    verdict = None if res._finding is None else (res.determined, res._finding.direction)
    stage = compiled(_uncertainty, system, fit, bool(absolute_sigma))
    stderr, covariance, correlation, determined, on_bound = stage(
        data, layout.leaves(res.x), held, res.status, verdict
    )
    return Uncertainty(
        layout.tree(stderr), covariance, correlation, layout.tree(determined), layout.tree(on_bound)
    )


def _value_alone(fun: Callable[..., Any]) -> Callable[..., Any]:
    """Without the aux or the gradient that may come with it."""

    def value(*inputs: Any) -> Any:
        output = fun(*inputs)
        while isinstance(output, tuple | list):
            output = output[0]
        return jnp.reshape(output, ())

    return value


class _Axes(NamedTuple):
    """The principal axes of the curvature."""

    vectors: Array  # in columns, each scaled so that the covariance is their sum of squares
    flat: Array  # which have no curvature; those are left unscaled
    sizes: Array  # by which a variable's part in a flat one is judged


def _uncertainty(
    system: System,
    fit: bool,
    absolute: bool,
    data: Any,
    leaves: Any,
    held: Any,
    status: Array,
    verdict: Any,
) -> tuple[Any, ...]:
    layout = system.layout
    x = layout.pack(leaves).blocks[0]
    on_bound = jnp.zeros(len(x), bool) if held is None else layout.pack(held).blocks[0] != 0
    regular = verdict is not None and verdict[0]
    axes = (
        _of_fit(system, data, x, on_bound)
        if fit
        else _of_likelihood(system, data, x, on_bound, regular)
    )

    parts = jnp.abs(axes.vectors) / axes.sizes[:, None]
    # Rounding gives every variable a slight part in a flat direction.
    involved = axes.flat[None] & (parts > system.eps**0.4 * jnp.max(parts, axis=0, keepdims=True))
    vague = jnp.any(involved, axis=1)
    if verdict is not None:
        named = jnp.abs(joined(verdict[1]))
        vague |= ~verdict[0] & (named >= NAMED_SHARE * jnp.max(named))
    roots = jnp.where(axes.flat[None], 0, axes.vectors)
    covariance = jnp.matmul(roots, roots.T, precision=HIGHEST)
    if fit and not absolute:
        freedom = system.size - len(x) + jnp.sum(axes.flat) + jnp.sum(on_bound)
        covariance *= 2 * cost_of(system(data, x).r) / freedom.astype(x.dtype)
        vague |= freedom <= 0

    unknown = on_bound | ~has_derivative(status)
    variance = jnp.where(unknown, jnp.nan, jnp.where(vague, jnp.inf, jnp.diagonal(covariance)))
    known, stderr = jnp.isfinite(variance), jnp.sqrt(variance)
    covariance = jnp.where(known[None] & known[:, None], covariance, jnp.nan)
    correlation = covariance / stderr[None] / stderr[:, None]
    covariance = jnp.where(jnp.eye(len(x), dtype=bool), variance[None], covariance)
    determined = [leaf == 0 for leaf in layout.unpack(Vector(((~known).astype(x.dtype),)))]
    marks = [leaf != 0 for leaf in layout.unpack(Vector((on_bound.astype(x.dtype),)))]
    return layout.unpack(Vector((stderr,))), covariance, correlation, determined, marks


def _of_fit(system: System, data: Any, x: Array, held: Array) -> _Axes:
    """From the singular values of J, which keeps the digits that JᵀJ would lose."""
    J = system._replace(loss="linear").jacobian(data, x)
    if system.loss != "linear":
        leaves = jax.tree.leaves(system(data, x).fun)
        weights = [losses.curvature(system.loss, leaf, data[-1]).ravel() for leaf in leaves]
        weights = [w for w, leaf in zip(weights, leaves) for _ in range(1 + jnp.iscomplexobj(leaf))]
        J *= jnp.sqrt(jnp.concatenate(weights)).astype(J.dtype)[:, None]
    J = jnp.where(held[None], 0, J)
    columns = jnp.linalg.norm(J, axis=0)
    units = 1 / jnp.where(columns > 0, columns, 1)
    # A row for each held variable keeps it apart from the rest.
    rows = jnp.concatenate([J * units[None], jnp.diag(held.astype(J.dtype))])
    _, values, basis = jnp.linalg.svd(jnp.linalg.qr(rows, mode="r"))
    flat = ~(values > NULL * system.eps * values[0])
    return _Axes(basis.T * units[:, None] / jnp.where(flat, 1, values)[None], flat, units)


def _of_likelihood(system: System, data: Any, x: Array, held: Array, regular: Any) -> _Axes:
    program = system.program
    inner = (
        jax.jacfwd if program.uses("while") and not program.uses("custom_vjp_call") else jax.jacrev
    )
    outer = jax.jacrev if program.uses("custom_vjp_call") else jax.jacfwd

    def gradient(x: Array) -> tuple[Array, Array]:
        g = inner(lambda x: system(data, x).r[0])(x)
        return g, g

    G, g = outer(gradient, has_aux=True)(x)
    G = jnp.where(held[None] | held[:, None], jnp.eye(len(x), dtype=x.dtype), G)
    free = [Vector((jnp.where(held, 0, a),)) for a in (x, g)]
    values, vectors, resolution, sizes = linear.spectrum(
        G, linear.Solution(free[0], free[1], system.eps, regular)
    )
    flat = ~(values > resolution)
    return _Axes(vectors / jnp.sqrt(jnp.where(flat, 1, values))[None], flat, sizes)
