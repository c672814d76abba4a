"""qnjax and its peers behind one interface, each set up as its own documentation advises.

All stop at max|g| <= GTOL and have their other stopping rules off. A JAX solver is a traceable
function (fun, x0, budget) -> (x, iterations), where the budget caps its iterations. The
harness, not the solver, checks the gradient and counts evaluations.
"""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import jaxopt
import numpy as np
import optax
import optimistix as optx
import scipy.optimize
import ssbroyden_optimistix as sso
from jax.scipy.optimize import minimize as jax_minimize

import qnjax

GTOL = 1e-5
PAIRS = 10

Solver = Callable[..., tuple[Any, Any]]


def ours(fun, x0, budget, gtol=GTOL, count="maxfev", **options):
    res = qnjax.minimize(fun, x0, gtol=gtol, **{count: budget}, **options)
    return res.x, res.nit


def optax_lbfgs(fun, x0, budget, gtol=GTOL):
    opt, both = optax.lbfgs(memory_size=PAIRS), optax.value_and_grad_from_state(fun)

    def step(carry):
        x, state = carry
        value, grad = both(x, state=state)
        updates, state = opt.update(grad, state, x, value=value, grad=grad, value_fn=fun)
        return optax.apply_updates(x, updates), state

    def going(carry):
        count, grad = (optax.tree.get(carry[1], name) for name in ("count", "grad"))
        return (count == 0) | ((count < budget) & (optax.tree.norm(grad, ord="inf") > gtol))

    x, state = jax.lax.while_loop(going, step, (x0, opt.init(x0)))
    return x, optax.tree.get(state, "count")


def jax_scipy(fun, x0, budget, gtol=GTOL):
    res = jax_minimize(fun, x0, method="BFGS", options={"gtol": gtol, "maxiter": budget})
    return res.x, res.nit


def with_jaxopt(make, fun, x0, budget, gtol=GTOL, bounds=None):
    """jaxopt's own rule uses the 2-norm, which is stricter, so the loop is written out."""
    solver, extra = make(fun), () if bounds is None else (bounds,)

    def going(carry):
        x, state = carry
        return (state.iter_num < budget) & (gradient_norm(x, state.grad, bounds) > gtol)

    start = x0, solver.init_state(x0, *extra)
    x, state = jax.lax.while_loop(going, lambda c: tuple(solver.update(*c, *extra)), start)
    return x, state.iter_num


def with_optimistix(make, fun, x0, budget, gtol=GTOL, accepted=False):
    """optimistix has no gradient test, so this is its documented `init` and `step` interface."""
    solver = make(rtol=0.0, atol=0.0)
    fn, tags = (lambda x, _: (fun(x), None)), frozenset()
    state = solver.init(fn, x0, None, {}, jax.eval_shape(fun, x0), None, tags)
    arrays, rest = eqx.partition(state, eqx.is_array)

    def going(carry):
        state = eqx.combine(carry[1], rest)
        unmet = state.first_step | (jnp.max(jnp.abs(state.f_info.grad)) > gtol)
        return unmet & (carry[2] < budget)

    def step(carry):
        x, state, _ = solver.step(fn, carry[0], None, {}, eqx.combine(carry[1], rest), tags)
        return x, eqx.filter(state, eqx.is_array), carry[2] + 1

    x, state, steps = jax.lax.while_loop(going, step, (x0, arrays, 0))
    # As optimistix counts them, a rejected trial is a step too.
    return x, state.num_accepted_steps if accepted else steps


def with_scipy(method, both, x0, budget, gtol=GTOL, bounds=None):
    """Not traceable: `both` is the compiled value and gradient."""

    def fun(x):
        value, grad = both(x)
        return float(value), np.asarray(grad)

    options = {"gtol": gtol, "maxiter": budget}
    if method == "L-BFGS-B":
        options |= {"ftol": 0, "maxfun": 10 * budget, "maxcor": PAIRS}
    box = bounds and scipy.optimize.Bounds(*bounds)
    res = scipy.optimize.minimize(fun, x0, jac=True, method=method, bounds=box, options=options)
    return res.x, res.nit


def gradient_norm(x, g, bounds=None):
    return jnp.max(jnp.abs(g if bounds is None else jnp.clip(g, x - bounds[1], x - bounds[0])))


def is_scipy(solver: Solver) -> bool:
    return getattr(solver, "func", None) is with_scipy


_bind = functools.partial
_ZOOM = sso.Zoom(initial_guess_strategy="one")

DENSE: dict[str, Solver] = {
    "SciPy BFGS": _bind(with_scipy, "BFGS"),
    "jax.scipy BFGS": jax_scipy,
    "jaxopt BFGS": _bind(with_jaxopt, jaxopt.BFGS),
    "optimistix BFGS": _bind(with_optimistix, optx.BFGS),
    "ssbroyden-optimistix": _bind(with_optimistix, _bind(sso.SSBroyden, search=_ZOOM)),
}
LIMITED: dict[str, Solver] = {
    "SciPy L-BFGS-B": _bind(with_scipy, "L-BFGS-B"),
    "optax L-BFGS": optax_lbfgs,
    "jaxopt L-BFGS": _bind(with_jaxopt, _bind(jaxopt.LBFGS, history_size=PAIRS)),
    "optimistix L-BFGS": _bind(with_optimistix, _bind(optx.LBFGS, history_length=PAIRS)),
}
BOUNDED: dict[str, Solver] = {
    "SciPy L-BFGS-B": LIMITED["SciPy L-BFGS-B"],
    "jaxopt L-BFGS-B": _bind(with_jaxopt, _bind(jaxopt.LBFGSB, history_size=PAIRS)),
}
