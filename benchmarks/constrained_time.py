"""The time of constrained solves: a batch of portfolios, maximum entropy, and compiling."""

import functools

import cyipopt
import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

import qnjax
from benchmarks.timing import compile_timed, race, table
from tests.common import rosenbrock

PORTFOLIOS, ASSETS, OUTCOMES = 1000, 20, 100_000
# A portfolio is right if its variance is within this share of the least that any solver found.
SAME_VARIANCE = 1e-6


def _markets():
    """Yearly covariances from three factors, mean returns, and the return that is asked for."""
    rng = np.random.default_rng(0)
    loadings = rng.normal(0, 0.1, (PORTFOLIOS, ASSETS, 3))
    own = rng.uniform(0.1, 0.3, (PORTFOLIOS, ASSETS, 1)) ** 2 * np.eye(ASSETS)
    means = rng.normal(0.08, 0.04, (PORTFOLIOS, ASSETS))
    return loadings @ loadings.mT + own, means, np.quantile(means, 0.75, axis=1)


def _our_portfolio(C, mean, goal):
    rows = [qnjax.Constraint(jnp.sum, 1, 1), qnjax.Constraint(lambda w: mean @ w, goal)]
    start = jnp.full(ASSETS, 1 / ASSETS)
    return qnjax.minimize(lambda w: w @ C @ w, start, bounds=(0, 1), constraints=rows).x


def _by_slsqp(ftol, *markets):
    def solve(C, mean, goal):
        rows = [
            {"type": "eq", "fun": lambda w: w.sum() - 1, "jac": np.ones_like},
            {"type": "ineq", "fun": lambda w: mean @ w - goal, "jac": lambda w: mean},
        ]
        return scipy.optimize.minimize(
            lambda w: w @ C @ w,
            np.full(ASSETS, 1 / ASSETS),
            jac=lambda w: 2 * C @ w,
            method="SLSQP",
            bounds=scipy.optimize.Bounds(0, 1),
            constraints=rows,
            tol=ftol,
        ).x

    return np.array([*map(solve, *markets)])


def batch() -> str:
    markets = _markets()
    ours = compile_timed(jax.vmap(_our_portfolio), *markets)[0]
    calls = {"qnjax under vmap": functools.partial(ours, *markets)}
    for ftol in (1e-6, 1e-10, 1e-12):
        calls[f"SLSQP, ftol {ftol:g}"] = functools.partial(_by_slsqp, ftol, *markets)
    results = race(calls, 12)
    variances = {
        name: np.einsum("pi,pij,pj->p", w, markets[0], w) for name, (w, _) in results.items()
    }
    least = np.min([*variances.values()], axis=0)
    rows = [
        [name, f"{np.sum(variances[name] <= least * (1 + SAME_VARIANCE)):,}", f"{seconds:.2f}"]
        for name, (_, seconds) in results.items()
    ]
    return table(["Solver", f"At the least variance, of {PORTFOLIOS:,}", "Seconds"], rows)


def entropy() -> str:
    """The distribution of most entropy with four moments. It is the exponential of a cubic."""
    t = np.linspace(-1, 1, OUTCOMES)
    exact, powers = np.exp(t - 2 * t**2 + t**3 / 2), t ** np.arange(4)[:, None]
    exact /= exact.sum()
    moments, start, least = powers @ exact, np.full(OUTCOMES, 1 / OUTCOMES), 1e-300

    def ours(start):
        known = qnjax.Constraint(lambda p: powers @ p, moments, moments)
        return qnjax.minimize(
            lambda p: p @ jnp.log(p), start, bounds=(least, None), constraints=known
        ).x

    class Theirs:
        objective = staticmethod(lambda p: p @ np.log(p))
        gradient = staticmethod(lambda p: np.log(p) + 1)
        constraints = staticmethod(lambda p: powers @ p)
        jacobian = staticmethod(lambda p: powers.ravel())

    def ipopt():
        bounds = {"lb": np.full(OUTCOMES, least), "cl": moments, "cu": moments}
        problem = cyipopt.Problem(OUTCOMES, len(moments), Theirs(), **bounds)
        # It would otherwise evaluate outside the bounds.
        for option in (("bound_relax_factor", 0.0), ("print_level", 0), ("sb", "yes")):
            problem.add_option(*option)
        problem.add_option("max_wall_time", 300.0)
        return problem.solve(start)[0]

    solver, compiling = compile_timed(ours, start)
    results = race({"qnjax": functools.partial(solver, start), "IPOPT, limited memory": ipopt}, 4)
    rows = [
        [name, f"{np.max(np.abs(p / exact - 1)):.0e}", f"{seconds:.2f}", extra]
        for (name, (p, seconds)), extra in zip(results.items(), (f"{compiling:.1f}", ""))
    ]
    return table(["Solver", "Largest relative error", "Seconds", "Compilation (s)"], rows)


def compiling() -> str:
    """Under `jit`, for Rosenbrock's function of ten variables: the least seconds of three."""
    ball = qnjax.Constraint(lambda x: x @ x, upper=1.0)
    entrants = {
        "No constraints": {},
        "Bounds": {"bounds": (-2, 2)},
        "A constraint": {"constraints": ball},
    }

    def once(options):
        jax.clear_caches()
        return compile_timed(lambda x: qnjax.minimize(rosenbrock, x, **options).x, jnp.zeros(10))[1]

    times = np.min([[*map(once, entrants.values())] for _ in range(3)], axis=0)
    rows = [[name, f"{seconds:.1f}"] for name, seconds in zip(entrants, times)]
    return table([f"JAX {jax.__version__}", "Seconds"], rows)
