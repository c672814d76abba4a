"""Tracing and compiling, and what many leaves cost."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.flatten_util import ravel_pytree

import qnjax
from benchmarks import solvers
from benchmarks.timing import compile_timed, race, table, timed
from qnjax._function.compiling import compiled
from tests.common import layers, network, rosenbrock

# One compilation varies by a third, more than the differences of interest.
ROUNDS = 2


def _model(leaves: int):
    t, params = (
        jnp.linspace(-1, 1, 32),
        layers(np.random.default_rng(0), 1, *[16] * (leaves // 2 - 1), 1),
    )
    return lambda p: jnp.mean((network(p, t) - jnp.sin(3 * t)) ** 2), jax.device_put(params)


def compiling() -> str:
    """The least seconds of a few rounds, with the caches emptied each time."""
    entrants = {
        "optax L-BFGS loop": lambda f, x: solvers.optax_lbfgs(f, x, 100)[0],
        "qnjax under jit": lambda f, x: qnjax.minimize(f, x).x,
        "qnjax under jit, with gtol": lambda f, x: qnjax.minimize(f, x, gtol=1e-5).x,
    }
    problems = {
        "n = 10": (rosenbrock, jnp.zeros(10)),
        "20 leaves": _model(20),
        "100 leaves": _model(100),
    }
    compile_timed(lambda x: optax.tree.norm(jnp.linalg.eigh(x)), jnp.eye(2))  # starts the compiler

    def once(fun, x0):
        for solver in entrants.values():
            jax.clear_caches()
            yield compile_timed(functools.partial(solver, fun), x0)[1]
        jax.clear_caches()
        compiled.cache_clear()
        yield timed(functools.partial(qnjax.minimize, fun, x0, maxiter=1))[1]

    columns = [np.min([[*once(*p)] for _ in range(ROUNDS)], axis=0) for p in problems.values()]
    names = (*entrants, "qnjax, a plain call")
    rows = [[name, *(f"{t:.2f}" for t in times)] for name, *times in zip(names, *columns)]
    return table([f"JAX {jax.__version__}", *problems], rows)


def leaves() -> str:
    fun, params = _model(20)
    flat, unravel = ravel_pytree(params)
    calls = {}
    for name, (f, x0) in {
        "20 leaves": (fun, params),
        "Flattened": (lambda x: fun(unravel(x)), flat),
    }.items():
        run = compile_timed(lambda x, f=f: solvers.ours(f, x, 200, 0.0, "maxiter"), x0)[0]
        calls[name] = functools.partial(run, x0)
    rows = [
        [name, f"{1e6 * seconds / nit:.0f}"] for name, ((_, nit), seconds) in race(calls, 2).items()
    ]
    return table(["Network", "µs per iteration"], rows)
