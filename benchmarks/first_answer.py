"""The wait for an answer, beside release 0.3.0: CPU seconds, each first call in a new process.

Run as a script, this file times one case with whichever qnjax is on the path, in float32.
"""

import contextlib
import io
import json
import os
import subprocess
import sys
import tarfile
import tempfile
import time
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import qnjax

RELEASE, ROOT = "3886434", Path(__file__).parent.parent
# Processes for each figure, and later calls in each. The least time counts.
ROUNDS, REPEATS = 2, 7

_rng = np.random.default_rng(0)
X, T = _rng.standard_normal((5000, 40)), np.linspace(0, 4, 50)
LABELS = X @ _rng.standard_normal(40) / 4 + _rng.logistic(size=5000) > 0
Y = 3 * np.exp(-0.7 * T) + 0.5 + 0.05 * _rng.standard_normal(50)


def small(c, **way):
    def rosenbrock(x):
        return jnp.sum(100 * c * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)

    return qnjax.minimize(rosenbrock, np.zeros(10), **way)


def regression(c, **way):
    def loss(w):
        return jnp.sum(jnp.logaddexp(0, X @ w) - LABELS * (X @ w)) + c * w @ w

    return qnjax.minimize(loss, np.zeros(40), **way)


def fit(c, **way):
    def gaps(p):
        return (p[0] * jnp.exp(-p[1] * T) + p[2] - Y) / c

    res = qnjax.least_squares(gaps, np.ones(3), **way)
    jax.block_until_ready(qnjax.uncertainty(gaps, res))
    return res


def constrained(c, **way):
    """Hock and Schittkowski's problem 71."""

    def fun(x):
        return x[0] * x[3] * x[:3].sum() + c * x[2]

    rows = qnjax.Constraint(lambda x: jnp.array([x.prod(), x @ x]), [25, 40], [np.inf, 40])
    return qnjax.minimize(fun, [1, 5, 5, 1], bounds=(1, 5), constraints=rows, **way)


CASES = {
    "Rosenbrock, n = 10": small,
    "A regression on 5,000 × 40": regression,
    "A fit with error bars": fit,
    "A small constrained problem": constrained,
}


def _time(case: str, way: dict) -> list[float]:
    def seconds(c):
        start = time.process_time()
        res = jax.block_until_ready(CASES[case](c, **way))
        took = time.process_time() - start
        assert res.status.item() in (0, 8), res.message
        return took

    return [seconds(1.0), seconds(1.1), min(seconds(1.0) for _ in range(REPEATS))]


def _time_under_jit(case: str) -> list[float]:
    """Seconds to compile, and the least for a solve."""
    start = time.process_time()
    solve = jax.jit(lambda c: CASES[case](c).x).lower(1.0).compile()
    compiling, times = time.process_time() - start, []
    for _ in range(20 * REPEATS):
        start = time.perf_counter()
        jax.block_until_ready(solve(1.0))
        times.append(time.perf_counter() - start)
    return [compiling, min(times)]


@contextlib.contextmanager
def _release():
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "archive", RELEASE, "qnjax"], cwd=ROOT)
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extractall(folder, filter="data")
        yield folder


def _in_new_processes(folder: Path | str, case: str, way: dict | None) -> np.ndarray:
    """The `way` None is under `jit`."""
    command = [sys.executable, "-P", __file__, case, json.dumps(way)]
    env = {**os.environ, "PYTHONPATH": str(folder)}
    return np.min([json.loads(subprocess.check_output(command, env=env)) for _ in range(ROUNDS)], 0)


def comparison() -> str:
    from benchmarks.timing import table

    rows = []
    with _release() as release:
        for case in CASES:
            before = _in_new_processes(release, case, {})
            now = [_in_new_processes(ROOT, case, way) for way in ({}, {"jit": False})]
            for call, old, *new in zip((case, "with a new number", "again"), before, *now):
                rows.append([call, f"{old:.3g}", *(f"{t:.3g} ({t / old:.2g})" for t in new)])
    return table([f"JAX {jax.__version__}", "0.3.0", "Default", "`jit=False`"], rows)


def under_jit() -> str:
    from benchmarks.timing import table

    rows = []
    with _release() as release:
        for case in [*CASES][:2]:
            old, new = (_in_new_processes(at, case, None) * [1, 1e3] for at in (release, ROOT))
            rows.append([case, *(f"{b:.3g} ({b / a:.2g})" for a, b in zip(old, new))])
    return table([f"JAX {jax.__version__}", "Compiling, s", "A solve, ms"], rows)


if __name__ == "__main__":
    case, way = sys.argv[1], json.loads(sys.argv[2])
    print(json.dumps(_time_under_jit(case) if way is None else _time(case, way)))
