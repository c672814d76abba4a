"""`least_squares` and `root` on CUTEst's nonlinear equations, each solver on its defaults."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optimistix as optx
import scipy.optimize

import qnjax
from benchmarks import cutest
from benchmarks.timing import geometric_mean, table

# A point is a root if no residual is above this.
ROOT = 1e-6
_TIGHT = {"method": "lm", "ftol": 1e-15, "xtol": 1e-15, "gtol": 1e-15, "max_nfev": 3000}


@functools.cache
def _on_host(name: str):
    problem = cutest.load_equations(name)
    compiled = jax.jit(problem.fun), jax.jit(jax.jacfwd(problem.fun))
    return problem, *(lambda x, fn=fn: np.array(fn(x)) for fn in compiled)


def _ours(solver, name: str, **options):
    problem = _on_host(name)[0]
    res = solver(problem.fun, problem.x0, **options)
    return res.x, bool(res.success), int(res.njev)


def _scipy(solver, name: str, **options):
    problem, fun, jac = _on_host(name)
    if options.get("method") == "lm" and fun(problem.x0).size < problem.x0.size:
        options["method"] = "trf"  # lm needs at least as many residuals as variables
    res = solver(fun, problem.x0, jac=jac, **options)
    return res.x, res.success, res.njev


def _optimistix(front, name: str):
    """Levenberg-Marquardt, which it advises for roots too. It has no default tolerances.

    Each of its steps takes a Jacobian.
    """
    problem, solver = _on_host(name)[0], optx.LevenbergMarquardt(1e-8, 1e-8)
    found = front(lambda x, _: problem.fun(x), solver, problem.x0, max_steps=1000, throw=False)
    return (
        found.value,
        bool(found.result == optx.RESULTS.successful),
        int(found.stats["num_steps"]),
    )


def _rows(entrants, names, is_solved):
    """Solved, falsely reported, and Jacobians against the second entrant's."""
    runs = {label: [solve(name) for name in names] for label, solve in entrants.items()}
    gaps = {
        label: [_on_host(n)[1](np.asarray(run[0])) for n, run in zip(names, found)]
        for label, found in runs.items()
    }
    solved = {label: is_solved(own, gaps.values()) for label, own in gaps.items()}
    reference = [*entrants][1]
    for label, found in runs.items():
        _, claimed, counts = map(np.array, zip(*((0, *run[1:]) for run in found)))
        both, theirs = (
            solved[label] & solved[reference],
            np.array([run[2] for run in runs[reference]]),
        )
        ratio = geometric_mean(counts[both] / theirs[both])
        yield label, solved[label].sum(), np.sum(claimed & ~solved[label]), f"{ratio:.2f}"


def fits() -> str:
    def at_least_cost(own, everyones):
        costs = [[gaps @ gaps / 2 for gaps in found] for found in (own, *everyones)]
        return costs[0] <= np.nanmin(costs, axis=0) * (1 + 1e-6) + 1e-12

    entrants = {
        "qnjax": functools.partial(_ours, qnjax.least_squares),
        "SciPy trf": functools.partial(_scipy, scipy.optimize.least_squares),
        "SciPy lm, tightened": functools.partial(_scipy, scipy.optimize.least_squares, **_TIGHT),
        "optimistix": functools.partial(_optimistix, optx.least_squares),
    }
    rows = [
        (label, solved, ratio)
        for label, solved, _, ratio in _rows(entrants, cutest.EQUATIONS, at_least_cost)
    ]
    return table(["Solver", f"At the least cost, of {len(cutest.EQUATIONS)}", "Jacobians"], rows)


def roots() -> str:
    square = [
        n for n in cutest.EQUATIONS for p, fun, _ in [_on_host(n)] if fun(p.x0).size == p.x0.size
    ]
    entrants = {
        "qnjax": functools.partial(_ours, qnjax.root),
        "SciPy hybr": functools.partial(_scipy, scipy.optimize.root),
        "optimistix": functools.partial(_optimistix, optx.root_find),
    }
    rows = _rows(
        entrants, square, lambda own, _: np.array([np.abs(gaps).max() <= ROOT for gaps in own])
    )
    return table(["Solver", f"Roots of {len(square)}", "False", "Jacobians"], [*rows])


def third_point(n: int = 10_000) -> str:
    """Evaluations of limited-memory Broyden with each pair, on large systems and fixed points."""
    t = (np.arange(n) + 0.5) / n

    def tridiagonal(x):
        padded = jnp.pad(x, 1)
        return (3 - 2 * x) * x - padded[:-2] - 2 * padded[2:] + 1

    def integral(x):
        cubes = (x + t + 1) ** 3
        after = jnp.cumsum(((1 - t) * cubes)[::-1])[::-1] - (1 - t) * cubes
        return x + ((1 - t) * jnp.cumsum(t * cubes) + t * after) / (2 * n)

    def radiation(x):
        mu = (np.arange(400) + 0.5) / 400
        return 1 / (1 - 0.9999 / 800 * (mu[:, None] / (mu[:, None] + mu)) @ x) - x

    def ring(x):
        return (
            jnp.tanh(0.6 * jnp.roll(x, 1) + 0.35 * jnp.roll(x, -7) + np.cos(np.arange(n)) / 3) - x
        )

    problems = {
        "Broyden's tridiagonal": (tridiagonal, -np.ones(n)),
        "A discrete integral equation": (integral, t * (t - 1)),
        "Chandrasekhar's H, n = 400": (radiation, np.ones(400)),
        "A recurrent layer's fixed point": (ring, np.zeros(n)),
    }

    def cell(problem, method):
        res = qnjax.root(*problem, method=method)
        return int(res.nfev) if res.success else "fails"

    methods = ("broyden", "broyden-multistep")
    return table(
        ["Problem", *methods],
        [[name, *(cell(p, m) for m in methods)] for name, p in problems.items()],
    )
