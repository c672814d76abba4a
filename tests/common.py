"""Objectives and loops that several test files use."""

import os
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax

ROOT = Path(__file__).parent.parent
START = np.array([-1.2, 1.0])


def rosenbrock(x):
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def quadratic(x, G, b):
    return x @ G @ x / 2 - b @ x


def bowl(x, G, b):
    """Smooth, convex and not quadratic."""
    return quadratic(x, G, b) + jnp.sum(jnp.cosh(x))


def logistic(w, X, y, penalty):
    return jnp.sum(jnp.logaddexp(0, X @ w) - y * (X @ w)) + penalty * (w @ w) / 2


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
