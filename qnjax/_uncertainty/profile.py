"""`profile`."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from qnjax._backend import is_numpy, jax_backend, to_numpy, xp
from qnjax._constrained.constraint import Constraint, Range
from qnjax._driver.guards import unguarded
from qnjax._driver.mode import Mode
from qnjax._driver.status import has_derivative
from qnjax._function.program import is_staging, is_traced
from qnjax._minimize.api import minimize
from qnjax._region.box import Box
from qnjax._residuals.api import LeastSquaresResult, least_squares
from qnjax._residuals.system import Data, System
from qnjax._space.layout import Layout
from qnjax._space.prefix import marked, spread
from qnjax._space.vector import Vector, joined
from qnjax._types import PyTree
from qnjax._uncertainty import ends, intervals, problem
from qnjax._uncertainty.api import uncertainty
from qnjax._uncertainty.intervals import Profile
from qnjax._uncertainty.result import Goodness

# A variable without a standard error is first moved by this share of its size.
BLIND = 0.1

# From a start, and lower and upper bounds, to a result in one flat vector and its least f.
Solve = Callable[[Array, Array, Array], tuple[Any, Array]]


class _Given(NamedTuple):
    leaves: list[Array]  # of x, the fixed ones too
    box: Box | None
    spread: Any
    stderr: list[Array]
    unit: list[Array] | None  # after a robust loss, the errors if the residuals' variance were one
    noise: Any


class _Minimum(NamedTuple):
    """Its arrays have an entry for each free variable."""

    x: Array
    lower: Array
    upper: Array
    roots: Array  # as in `Spread`
    stderr: Array
    goodness: Goodness
    noise: Array  # of f


def profile(
    fun: Callable[..., Any],
    res: Any,
    args: PyTree = (),
    level: float = 0.6827,
    of: PyTree = None,
    *,
    absolute_sigma: bool = False,
    constraints: Any = None,
    jit: bool = True,
) -> Profile:
    """Profile-likelihood intervals for `res.x`, for the `fun` and `args` that gave `res`.

    An interval holds the values of one variable at which the least f, over the others and within
    the bounds and constraints of the solve, stays below a threshold. For a likelihood that is z²/2
    above the minimum, as in MINOS. For a fit it is Student's t²s²/2 (Bates and Watts 1988, 6.1).

    >>> import jax.numpy as jnp, qnjax
    >>> poisson = lambda rate: rate - 3 * jnp.log(rate)
    >>> p = qnjax.profile(poisson, qnjax.minimize(poisson, 1.0))
    >>> round(float(p.lower), 2), round(float(p.upper), 2)
    (1.58, 5.08)

    Args:
      level: the confidence level. The default is that of one standard deviation.
      of: the variables to profile, picked as by `fixed`. The default is all.
      absolute_sigma, constraints: as in `qnjax.uncertainty`.
      jit: as in `qnjax.minimize`.
    """
    problem.check(res, "profile")
    if is_traced(level) or not (np.ndim(level) == 0 and 0 < level < 1):
        raise ValueError(f"level must be a plain number between 0 and 1, but it is {level!r}.")
    if res.active is not None and res._box is None:
        raise ValueError("An earlier release has saved this result. For profile, solve again.")
    system, data = problem.traced(fun, res, args, constraints)
    layout, chosen = system.layout, _chosen(system.layout, of)
    errors = functools.partial(uncertainty, fun, res, args, constraints=constraints)
    with unguarded():
        u, unit = errors(absolute_sigma=absolute_sigma), None
        is_scaled = isinstance(res, LeastSquaresResult) and not absolute_sigma
        if is_scaled and res._traced[2] != "linear":
            unit = layout.leaves(errors(absolute_sigma=True).stderr)
        given = _Given(
            leaves=layout.whole.leaves(res.x),
            box=res._box,
            spread=u._spread,
            stderr=layout.leaves(u.stderr),
            unit=unit,
            noise=0.0 if res._finding is None else res._finding.noise,
        )
        search = functools.partial(
            _search, layout, _solver(res, system, data, jit), chosen, float(level), is_scaled
        )
        if is_staging() or is_traced((given, data)):
            found = search(given)
        else:
            found = Mode.NUMPY.outward(Mode.NUMPY.stage(search)(to_numpy(given)))
        return intervals.in_trees(found, layout, res.x, chosen, float(level))


def _chosen(layout: Layout, of: PyTree) -> np.ndarray:
    """The places of the variables to profile, among the free ones."""
    whole, flags = layout.whole, marked(True if of is None else of, layout.treedef, "of", "res.x")
    masks = {v.position: spread(flags[v.position], v.shape, "of") for v in whole.variables}
    chosen = np.flatnonzero(whole.flags(masks)[layout.is_free]).astype(np.int32)
    if not len(chosen):
        raise ValueError(f"of={of!r} picks no variable that is free.")
    return chosen


def _minimum(layout: Layout, given: _Given) -> _Minimum:
    x = given.spread.x
    lower, upper = map(joined, given.box or Box.without_bounds(Vector((x,))))
    return _Minimum(
        x=x,
        lower=lower,
        upper=upper,
        roots=given.spread.roots,
        stderr=joined(layout.pack(given.stderr)),
        goodness=given.spread.goodness,
        noise=xp.asarray(given.noise, x.dtype),
    )


def _solver(res: Any, system: System, data: Data, jit: bool) -> Solve:
    def residuals(x: Array) -> Any:
        out = system(data, x)
        if out.jacobian is None:
            return out.r.blocks
        return joined(out.r), jax.vmap(joined)(out.jacobian).T

    def fit(start: Array, *bounds: Array) -> tuple[Any, Array]:
        found = least_squares(residuals, start, jac=system.own_jac, bounds=bounds, jit=jit)
        return found, found.cost

    def values(x: Array) -> Array:
        return joined(system(data, x).r)

    def likelihood(start: Array, *bounds: Array) -> tuple[Any, Array]:
        limits: Range | None = res._rows.range if system.size > 1 else None
        is_forward = system.program.uses("while") and not system.program.uses("custom_vjp_call")
        found = minimize(
            lambda x: values(x)[0],
            start,
            jac="forward" if is_forward else None,
            bounds=bounds,
            constraints=limits and Constraint(lambda x: values(x)[1:], *limits),
            jit=jit,
        )
        return found, found.fun

    return fit if isinstance(res, LeastSquaresResult) else likelihood


def _search(
    layout: Layout,
    solve: Solve,
    chosen: np.ndarray,
    level: float,
    is_scaled: bool,
    given: _Given,
) -> intervals.Flat:
    least = _minimum(layout, given)
    quantile, variance = _threshold(level, least.goodness, is_scaled)
    variances = xp.broadcast_to(variance, least.x.shape)
    if given.unit is not None:  # a robust cost is no likelihood: give it the sandwich's curvature
        ratios = (least.stderr / joined(layout.pack(given.unit))) ** 2
        variances = xp.where(xp.isfinite(ratios), ratios, variances)

    def end(which: tuple[Array, Array]) -> ends.End:
        i, sign = which
        height = quantile**2 * variances[i] / 2
        hold = functools.partial(_hold, solve, least, i, sign, height)
        return ends.find(hold, _side(least, layout.eps, i, sign, quantile, height))

    signs = np.repeat(np.array([-1, 1], least.x.dtype), len(chosen))
    found = xp.map_in_turn(end, (np.tile(chosen, 2), signs))
    whole = joined(layout.whole.pack(given.leaves))
    return intervals.from_ends(found, layout, chosen, whole, (least.lower, least.upper), quantile)


def _threshold(level: float, goodness: Goodness, is_scaled: bool) -> tuple[Array, Array]:
    """The quantile, and the variance of a residual."""
    from scipy import special  # which takes a while to import

    f, share = goodness.f, (1 + level) / 2
    if not is_scaled or goodness.points is None:
        return xp.asarray(special.ndtri(share), f.dtype), xp.ones_like(f)

    def student(freedom: Array) -> Any:
        return special.stdtrit(np.maximum(np.asarray(freedom, float), 1), share).astype(f.dtype)

    freedom = xp.stop_gradient(goodness.points - goodness.parameters.astype(f.dtype))
    variance = xp.where(freedom > 0, 2 * f / freedom, xp.inf)
    if is_numpy():
        return student(freedom), variance
    return jax.pure_callback(student, freedom, freedom, vmap_method="expand_dims"), variance


def _side(
    least: _Minimum, eps: float, i: Array, sign: Array, quantile: Array, height: Array
) -> ends.Side:
    x, error, spacing = least.x, least.stderr[i], xp.spacing(xp.abs(xp.stop_gradient(least.x[i])))
    has_error = xp.isfinite(error) & (error > spacing)
    typical = xp.where(xp.any(x != 0), xp.minimum(xp.max(xp.abs(x)), 1), 1)
    size = xp.where(xp.abs(x[i]) > eps**0.5 * typical, xp.abs(x[i]), typical)
    guess = xp.where(has_error, quantile * error, BLIND * size)
    regression = xp.matvec(least.roots, least.roots[i] / error) / error
    return ends.Side(
        x=x,
        heading=sign * xp.where(has_error, regression, 0),
        guess=xp.where(least.goodness.valid, guess, xp.nan),
        room=xp.where(sign < 0, x[i] - least.lower[i], least.upper[i] - x[i]),
        far=xp.maximum(xp.abs(x[i]), guess) / eps**0.5,
        resolution=2 * spacing + eps * guess / ends.NARROW**0.5,
        noise=xp.nan_to_num(2 * (least.noise + eps * xp.abs(least.goodness.f)) / height),
    )


def _hold(
    solve: Solve,
    least: _Minimum,
    i: Array,
    sign: Array,
    height: Array,
    distance: Array,
    start: Array,
) -> ends.Trial:
    value = xp.clip(least.x[i] + sign * distance, least.lower[i], least.upper[i])
    given = [xp.set_at(a, i, value) for a in (start, least.lower, least.upper)]
    with jax_backend():
        res, f = solve(*given)
    found = res.x, f, res.bound_multipliers, res.status, getattr(res, "_unmet", xp.zeros(1))
    x, f, slopes, status, unmet = to_numpy(found) if is_numpy() else found
    is_feasible = xp.isfinite(f) & xp.all(unmet == 0)
    return ends.Trial(
        distance=distance,
        x=x,
        rise=xp.where(is_feasible, (f - least.goodness.f) / height, xp.nan),
        slope=sign * slopes[i] / height,
        is_solved=has_derivative(status),
    )
