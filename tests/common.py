"""Objectives and loops that several test files use."""

import functools
import itertools
import os
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax

import qnjax

ROOT = Path(__file__).parent.parent
START = np.array([-1.2, 1.0])


# Tests spend their time compiling. One of what a run does, and not of how it is compiled, uses
# these. test_modes.py checks that the verdicts are the same.
minimize, least_squares, root = (
    functools.partial(solve, jit=False)
    for solve in (qnjax.minimize, qnjax.least_squares, qnjax.root)
)


def constrained(fun, x0, rows, lower=-np.inf, upper=np.inf, **options):
    return minimize(fun, x0, constraints=qnjax.Constraint(rows, lower, upper), **options)


def each(solve, *batches):
    """Like `vmap`, one member at a time."""
    return jax.tree.map(lambda *leaves: np.stack(leaves), *map(solve, *batches))


def close(dtype):
    return 1e-4 if dtype == np.float32 else 1e-7


def rosenbrock(x):
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def quadratic(x, G, b):
    return x @ G @ x / 2 - b @ x


def bowl(x, G, b):
    """Smooth, convex and not quadratic."""
    return quadratic(x, G, b) + jnp.sum(jnp.cosh(x))


def logistic(w, X, y, penalty):
    return jnp.sum(jnp.logaddexp(0, X @ w) - y * (X @ w)) + penalty * (w @ w) / 2


def lennard_jones(atoms):
    i, j = np.triu_indices(len(atoms), 1)
    r6 = jnp.sum((atoms[i] - atoms[j]) ** 2, axis=1) ** -3
    return jnp.sum(4 * (r6 * r6 - r6))


def peak(p, t):
    return p[0] * jnp.exp(-(((t - p[1]) / p[2]) ** 2) / 2) + p[3]


def network(params, t):
    """A list of (weights, bias), with tanh between the layers."""
    h = t[:, None]
    for W, b in params[:-1]:
        h = jnp.tanh(h @ W + b)
    return (h @ params[-1][0] + params[-1][1])[:, 0]


def layers(rng, *widths):
    pairs = itertools.pairwise(widths)
    return [(rng.standard_normal((a, b)) * (2 / (a + b)) ** 0.5, np.zeros(b)) for a, b in pairs]


def spd(rng, n, condition=30.0):
    Q = np.linalg.qr(rng.standard_normal((n, n)))[0]
    return Q * np.geomspace(1, condition, n) @ Q.T


def train(opt, loss, params, steps, state=None):
    """The loop from optax's own guide to L-BFGS."""

    @jax.jit
    def step(params, state):
        value, grad = jax.value_and_grad(loss)(params)
        updates, state = opt.update(grad, state, params, value=value, grad=grad, value_fn=loss)
        return optax.apply_updates(params, updates), state

    state = opt.init(params) if state is None else state
    for _ in range(steps):
        params, state = step(params, state)
    return params, state


def python(*args, **env):
    """Start Python in the project's root."""
    env = {**os.environ, "PYTHONPATH": str(ROOT), "MPLBACKEND": "agg", **env}
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    return subprocess.Popen([sys.executable, *map(str, args)], cwd=ROOT, env=env, **pipes)


def output_of(process):
    try:
        out, err = process.communicate(timeout=400)
    finally:
        process.kill()
    assert process.returncode == 0, err
    return out


def slow(*values, costly=False):
    """Parameters of a test that only `make test-slow` tries."""
    import pytest  # the benchmarks use this file too, and do without it

    marks = [pytest.mark.slow, pytest.mark.costly] if costly else [pytest.mark.slow]
    return [pytest.param(value, marks=marks) for value in values]
