"""Small solves, where the solver's own work is most of the time."""

import functools

import jax
import numpy as np

import qnjax
from benchmarks import solvers
from benchmarks.timing import compile_timed, race, table
from tests.common import rosenbrock

GTOL, BUDGET = 1e-6, 5000


def _problems():
    extended = qnjax.problems.get("extended-rosenbrock", 1000)
    uneven = extended.starts[0] + np.random.default_rng(0).uniform(-0.5, 0.5, 1000)
    return {
        "Rosenbrock, n = 10": (rosenbrock, np.resize([-1.2, 1.0], 10), solvers.DENSE),
        "Extended Rosenbrock, n = 1,000": (extended.fun, uneven, {}),
    }


def to_gradient() -> str:
    """Milliseconds to max|g| <= GTOL. A solver that does not get there has a dash."""
    columns = {}
    for title, (fun, x0, dense) in _problems().items():
        peers = {
            name: s for name, s in (dense | solvers.LIMITED).items() if not solvers.is_scipy(s)
        }
        entrants = {
            "qnjax, no options": lambda f, x, *_: [qnjax.minimize(f, x).x],
            "qnjax": solvers.ours,
            **peers,
        }
        calls = {
            name: functools.partial(
                compile_timed(lambda x, s=solver, f=fun: s(f, x, BUDGET, GTOL)[0], x0)[0],
                jax.device_put(x0),
            )
            for name, solver in entrants.items()
        }
        columns[title] = {
            name: f"{1e3 * seconds:.2f}" if abs(jax.grad(fun)(x)).max() <= GTOL else "-"
            for name, (x, seconds) in race(calls, 5).items()
        }
    names = dict.fromkeys(name for column in columns.values() for name in column)
    rows = [[name, *(column.get(name, "") for column in columns.values())] for name in names]
    return table([f"JAX {jax.__version__}, ms", *columns], rows)
