"""What holds for every run of `least_squares` and `root`. See docs/verdict.md."""

import re
from typing import Any, NamedTuple

import jax
import numpy as np
import pytest
from numpy.testing import assert_array_equal

import qnjax
from tests import generated
from tests.common import slow

BLOCKED = ("wall", "jump", "nan", "cliff")
SETTINGS = {
    "fit, float32": (qnjax.least_squares, np.float32, 3),
    "fit, float64": (qnjax.least_squares, np.float64, 8),
    "root, float32": (qnjax.root, np.float32, 3),
    "root, float64": (qnjax.root, np.float64, 8),
}


class Run(NamedTuple):
    kind: str
    problem: generated.Problem
    x0: np.ndarray
    maxfev: int
    res: Any
    seen: list  # (x, ‖r‖) at each evaluation


class Sweep(NamedTuple):
    eps: float
    is_root: bool
    solve: Any
    runs: list[Run]


@pytest.fixture(
    scope="module", params=["fit, float32", "root, float32", *slow("fit, float64", "root, float64")]
)
def sweep(request):
    solver, dtype, n = SETTINGS[request.param]
    seen, is_root = [], solver is qnjax.root

    def note(x, r):
        seen.append((np.array(x), np.linalg.norm(np.array(r, float))))

    def watched(x, problem):
        r = generated.residuals(x, problem, is_root)
        jax.debug.callback(note, x, r)
        return r, 2 * x

    @jax.jit
    def compiled(problem, x0, maxfev):
        return solver(watched, x0, (problem,), has_aux=True, maxfev=maxfev)

    def solve(kind, problem, x0, maxfev=5000):
        seen.clear()
        with jax.enable_x64(dtype == np.float64):
            res = jax.device_get(compiled(problem, x0.astype(dtype), maxfev))
            jax.effects_barrier()
        return Run(kind, problem, x0, maxfev, res, [*seen])

    rng = np.random.default_rng(0)
    runs = [
        solve(kind, *generated.draw(rng, kind, n), maxfev)
        for kind in generated.KINDS
        for maxfev in (*[5000] * 6, *rng.integers(2, 30, 3).tolist())
    ]
    return Sweep(float(np.finfo(dtype).eps), is_root, solve, runs)


def whole_runs(sweep, *kinds):
    return [run for run in sweep.runs if run.maxfev == 5000 and run.kind in kinds]


def norm(run):
    return np.linalg.norm(np.array(run.res.fun, float))


@pytest.mark.slow
def test_never_worse(sweep):
    for run in sweep.runs:
        norms = [size for _, size in run.seen]
        assert norm(run) <= norms[0] * (1 + sweep.eps**0.5), run.kind
        noise = 100 * sweep.eps * norms[0] + 40 * run.problem.noise
        assert norm(run) <= np.nanmin(norms) * (1 + sweep.eps**0.5) + noise, run.kind


def test_one_point(sweep):
    for run in sweep.runs:
        res = run.res
        assert res.nfev <= run.maxfev
        assert any(np.array_equal(x, res.x) and size == norm(run) for x, size in run.seen), run.kind
        assert_array_equal(res.aux, 2 * res.x)
        assert not res.success or np.isfinite([*res.fun, *res.x]).all()


def test_success_needs_evidence(sweep):
    for run in whole_runs(sweep, *generated.KINDS):
        is_there = generated.bowl(run.res.x, run.problem) < 1e-6
        assert is_there or not run.res.success, (run.kind, run.res.message)
        assert run.res.success or run.kind in BLOCKED, (run.kind, run.res.message)
        assert not (run.kind == "flat" and run.res.determined)


def test_noise_is_small_and_everywhere(sweep):
    for run in whole_runs(sweep, *generated.KINDS):
        first = run.seen[0][1]
        error = sweep.eps**0.5 * first + 30 * run.problem.noise
        if run.kind == "cliff":  # whose slope magnifies the last digits of x
            error += 30 * sweep.eps * run.problem.height
        assert run.res._finding.noise <= error * (first + error), run.kind


def test_units_do_not_matter(sweep):
    for run in whole_runs(sweep, "smooth", "wall", "nan", "flat", "plateau")[::2]:
        problem, n = run.problem, len(run.x0)
        for unit in (2.0**-21, 2.0**20):
            factor = np.where(np.arange(n) == 1, unit, 1) if sweep.is_root else unit
            scaled = sweep.solve(run.kind, problem._replace(factor=factor), run.x0).res
            assert scaled.status == run.res.status, (run.kind, unit)
            moved = problem._replace(units=problem.units * unit)
            assert sweep.solve(run.kind, moved, run.x0 * unit).res.status == run.res.status, (
                run.kind
            )


def test_failure_is_quick_and_names_its_cause(sweep):
    causes = {"wall": "f jumps", "jump": "f jumps", "nan": "NaN", "cliff": "kink|f jumps"}
    for run in whole_runs(sweep, *BLOCKED):
        assert run.res.nfev < 1000, run.kind
        if not run.res.success:
            message = run.res.message
            assert re.search(causes[run.kind], message) and "x[" in message, message
