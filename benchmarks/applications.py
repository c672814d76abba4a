"""Two jobs that users bring: a batch of small fits, and a physics-informed network."""

import contextlib
import functools
import logging
import time

import jax
import jax.numpy as jnp
import numpy as np
import optimistix as optx
from jax.flatten_util import ravel_pytree

import qnjax
from benchmarks import solvers
from benchmarks.timing import compile_timed, race, table
from tests import common

FITS, POINTS, BUDGET = 10_000, 40, 500
SECONDS, GOALS = 15, (1e-2, 1e-4, 1e-6)


def peaks(count: int, points: int = POINTS):
    """Noisy Gaussian peaks on a baseline, four parameters each: residuals, data and a start."""
    rng, t = np.random.default_rng(0), np.linspace(-3, 3, points)

    def model(p):
        return p[0] * jnp.exp(-(((t - p[1]) / p[2]) ** 2)) + p[3]

    truth = rng.uniform([1, -1, 0.5, -1], [3, 1, 1.5, 1], (count, 4))
    ys = jax.vmap(model)(truth) + 0.05 * rng.standard_normal((count, points))
    return (lambda p, y: model(p) - y), ys, jnp.array([1.0, 0, 1, 0])


def _race_of_fits(entrants) -> str:
    """Each entrant takes the residuals and a start, and gives the solution."""
    residuals, ys, x0 = peaks(FITS)
    prepared = {
        name: compile_timed(jax.vmap(lambda y, s=solve: s(lambda p: residuals(p, y), x0)), ys)
        for name, solve in entrants.items()
    }
    results = race({name: functools.partial(run, ys) for name, (run, _) in prepared.items()}, 4)
    costs = {
        name: jnp.sum(jax.vmap(residuals)(x, ys) ** 2, axis=1) for name, (x, _) in results.items()
    }
    least = np.nanmin([*costs.values()], axis=0)
    rows = [
        [
            name,
            f"{np.sum(costs[name] <= least * (1 + 1e-6)):,}",
            f"{seconds:.3f}",
            f"{prepared[name][1]:.1f}",
        ]
        for name, (_, seconds) in results.items()
    ]
    return table(["Solver", f"At the least cost, of {FITS:,}", "Seconds", "Compilation (s)"], rows)


def batch() -> str:
    def on_squares(solver):
        return lambda gaps, x0: solver(lambda p: jnp.sum(gaps(p) ** 2), x0, BUDGET)[0]

    entrants = {
        "qnjax, no options": lambda fun, x0, _: [qnjax.minimize(fun, x0).x],
        "qnjax": solvers.ours,
        "optimistix BFGS": solvers.DENSE["optimistix BFGS"],
        "optax L-BFGS": solvers.optax_lbfgs,
    }
    return _race_of_fits({name: on_squares(solver) for name, solver in entrants.items()})


def batch_of_fits() -> str:
    def theirs(gaps, x0):
        return optx.least_squares(
            lambda p, _: gaps(p), optx.LevenbergMarquardt(1e-8, 1e-8), x0, throw=False
        ).value

    ours = {"qnjax.least_squares": lambda gaps, x0: qnjax.least_squares(gaps, x0).x}
    return _race_of_fits(ours | {"optimistix LevenbergMarquardt": theirs})


def no_signal() -> str:
    """How far ten hopeless members hold up a batch, with no options."""
    residuals, ys, x0 = peaks(2000, 64)
    mixed = ys.at[::200].set(0.1 * np.random.default_rng(0).standard_normal((10, 64)))
    fit = jax.vmap(lambda y: qnjax.minimize(lambda p: jnp.sum(residuals(p, y) ** 2), x0).nfev)
    run = compile_timed(fit, ys)[0]
    batches = {"2,000 peaks": ys, "Ten of them only noise": mixed}
    results = race({name: functools.partial(run, y) for name, y in batches.items()}, 2)
    rows = [[name, nfev.max(), f"{seconds:.3f}"] for name, (nfev, seconds) in results.items()]
    return table(["Batch", "Most evaluations", "Seconds"], rows)


def poisson(points: int):
    """u'' = f on [-1, 1] with u = sin(πx) + sin(4πx)/4, as the loss of a tanh network."""
    places = jnp.linspace(-1, 1, points)

    def second(u):
        return jax.vmap(jax.grad(jax.grad(u)))(places)

    source = second(lambda x: jnp.sin(jnp.pi * x) + jnp.sin(4 * jnp.pi * x) / 4)
    return lambda p: jnp.mean(
        (second(lambda x: (1 - x**2) * common.network(p, x[None])[0]) - source) ** 2
    )


def network() -> str:
    """Seconds until the loss is below each goal, from 1,951 weights and 600 points."""
    loss, start = poisson(600), common.layers(np.random.default_rng(0), 1, 30, 30, 30, 1)
    (flat, unravel), rows = ravel_pytree(start), []
    entrants = {
        "qnjax, no options": lambda fun, x0, _: qnjax.minimize(fun, x0),
        "qnjax, memory=10": functools.partial(solvers.ours, gtol=0.0, memory=10),
        "optax L-BFGS": functools.partial(solvers.optax_lbfgs, gtol=0.0),
        "optimistix BFGS": functools.partial(solvers.DENSE["optimistix BFGS"], gtol=0.0),
    }
    for name, solver in entrants.items():
        seen = []

        def note(value, seen=seen):
            seen.append((time.perf_counter(), float(value)))
            if seen[-1][0] > seen[0][0] + SECONDS or value < GOALS[-1]:
                raise TimeoutError

        def watched(x, note=note):
            value = loss(unravel(x))
            jax.debug.callback(note, value)
            return value

        logging.disable()  # JAX reports the error that ends the run
        with contextlib.suppress(jax.errors.JaxRuntimeError):
            jax.block_until_ready(
                jax.jit(lambda x, s=solver, f=watched: jax.tree.leaves(s(f, x, 10**6))[0])(flat)
            )
        logging.disable(logging.NOTSET)
        times = (
            next((f"{t - seen[0][0]:.1f}" for t, v in seen if v < goal), "-") for goal in GOALS
        )
        rows.append([name, *times, f"{np.nanmin([v for _, v in seen]):.0e}"])
    return table(["Solver", *(f"Loss {goal:.0e}" for goal in GOALS), f"Least in {SECONDS} s"], rows)
