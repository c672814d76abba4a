"""Two jobs that users bring: a batch of small fits, and a physics-informed network."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from benchmarks import solvers
from benchmarks.timing import compile_timed, geometric_mean, race, table, timed

FITS, POINTS, BUDGET = 10_000, 40, 500
SECONDS, SEEDS = 1.5, 3


def batch() -> str:
    """Noisy Gaussian peaks on a baseline, four parameters each, all from one start."""
    rng, t = np.random.default_rng(0), np.linspace(-3, 3, POINTS)

    def model(p):
        return p[0] * jnp.exp(-(((t - p[1]) / p[2]) ** 2)) + p[3]

    def loss(p, y):
        return jnp.sum((model(p) - y) ** 2)

    truth = rng.uniform([1, -1, 0.5, -1], [3, 1, 1.5, 1], (FITS, 4))
    ys = jax.vmap(model)(truth) + 0.05 * rng.standard_normal((FITS, POINTS))
    x0 = jnp.array([1.0, 0, 1, 0])
    peers = {**solvers.DENSE, "optax L-BFGS": solvers.optax_lbfgs}
    calls = {}
    for name, solver in {"qnjax": solvers.ours, **peers}.items():
        if not solvers.is_scipy(solver):
            fit = jax.vmap(lambda y, s=solver: s(lambda p: loss(p, y), x0, BUDGET)[0])
            calls[name] = functools.partial(compile_timed(fit, ys)[0], ys)
    rows = []
    for name, (x, seconds) in race(calls, 12).items():
        solved = np.abs(jax.vmap(jax.grad(loss))(x, ys)).max(axis=1) <= solvers.GTOL
        rows.append([name, f"{solved.sum():,}", f"{seconds:.2f}"])
    return table(["Solver", f"Solved of {FITS:,}", "Seconds"], rows)


def network() -> str:
    """u'' = f on [-1, 1] with u = sin(πx) + sin(4πx)/4, by a tanh network of widths 1-20-20-1.

    Each solver gets as many iterations as fit into the same time, from the same weights.
    """
    points = jnp.linspace(-1, 1, 128)

    def exact(x):
        return jnp.sin(jnp.pi * x) + jnp.sin(4 * jnp.pi * x) / 4

    def second(u):
        return jax.vmap(jax.grad(jax.grad(u)))(points)

    def weights(seed):
        rng, widths = np.random.default_rng(seed), (1, 20, 20, 1)
        pairs = zip(widths, widths[1:])  # noqa: RUF007
        return [(rng.standard_normal((a, b)) * (2 / (a + b)) ** 0.5, np.zeros(b)) for a, b in pairs]

    unravel, source = ravel_pytree(weights(0))[1], second(exact)

    def loss(flat):
        *hidden, (W, b) = unravel(flat)

        def u(x):
            h = functools.reduce(
                lambda h, layer: jnp.tanh(h @ layer[0] + layer[1]), hidden, x[None]
            )
            return (1 - x**2) * (h @ W + b)[0]

        return jnp.mean((second(u) - source) ** 2)

    entrants = {
        "qnjax": solvers.ours,
        'qnjax, method="ssbroyden"': functools.partial(solvers.ours, method="ssbroyden"),
        "ssbroyden-optimistix": solvers.DENSE["ssbroyden-optimistix"],
        "optax L-BFGS": solvers.optax_lbfgs,
    }
    starts, rows = [ravel_pytree(weights(seed))[0] for seed in range(SEEDS)], []
    for name, solver in entrants.items():
        run = jax.jit(lambda x, steps, s=solver: s(loss, x, steps, gtol=0.0)[0])
        run(starts[0], 1).block_until_ready()
        steps = 500
        for _ in range(2):  # how many steps fit into the time
            steps = int(steps * SECONDS / timed(functools.partial(run, starts[0], steps))[1])
        ends, seconds = zip(*(timed(functools.partial(run, x, steps)) for x in starts))
        losses = [float(jax.jit(loss)(x)) for x in ends]
        each = ", ".join(f"{value:.1e}" for value in losses)
        rows.append([name, f"{np.mean(seconds):.1f}", f"{geometric_mean(losses):.1e}", each])
    return table(["Solver", "Seconds", "Loss, geometric mean", "Each seed"], rows)
