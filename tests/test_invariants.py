"""What holds for every run of `minimize`, on generated problems. See docs/verdict.md."""

import functools
from typing import Any, NamedTuple

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import qnjax
from qnjax import Status
from tests import generated
from tests.common import slow

BLOCKED = ("wall", "jump", "nan", "cliff")
SETTINGS = {
    "float32": (np.float32, 3, {}),
    "float64": (np.float64, 3, {}),
    "large": (np.float32, 40, {"memory": 5}),
    "gtol": (np.float64, 3, {"gtol": 1e-6}),
}


class Run(NamedTuple):
    kind: str
    problem: generated.Problem
    x0: np.ndarray
    maxfev: int
    res: Any
    seen: list  # (x, f) at each evaluation


class Sweep(NamedTuple):
    eps: float
    options: dict
    solve: Any
    runs: list[Run]


@pytest.fixture(scope="module", params=["float32", "gtol", *slow("float64", "large")])
def sweep(request):
    dtype, n, options = SETTINGS[request.param]
    seen = []

    def watched(x, problem):
        value = generated.objective(x, problem)
        jax.debug.callback(lambda x, f: seen.append((np.array(x), float(f))), x, value)
        return value, 2 * x

    @jax.jit
    def compiled(problem, x0, maxfev):
        return qnjax.minimize(watched, x0, (problem,), has_aux=True, maxfev=maxfev, **options)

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
        for maxfev in (*[5000] * 6, *rng.integers(2, 40, 3).tolist())
    ]
    return Sweep(float(np.finfo(dtype).eps), options, solve, runs)


def whole_runs(sweep, *kinds):
    return [run for run in sweep.runs if run.maxfev == 5000 and run.kind in kinds]


def test_never_worse(sweep):
    for run in sweep.runs:
        values = [f for _, f in run.seen]
        start, least = values[0], np.nanmin(values)
        assert run.res.fun <= start + sweep.eps**0.5 * abs(start), run.kind
        share = 4 * sweep.eps**0.5 if sweep.options.get("gtol") else max(1e-7, 200 * sweep.eps)
        noise = share * abs(least) + 40 * run.problem.noise + sweep.eps * (start - least)
        assert run.res.fun <= least + noise, run.kind


def test_one_point(sweep):
    gradient = jax.jit(jax.grad(generated.objective))
    for run in sweep.runs:
        res = run.res
        assert len(run.seen) == res.nfev <= run.maxfev
        assert any(np.array_equal(x, res.x) and f == res.fun for x, f in run.seen), run.kind
        assert_array_equal(res.aux, 2 * res.x)
        if run.kind not in ("cliff", "wall"):  # where rounding may choose another side
            exact, units = gradient(res.x.astype(float), run.problem), run.problem.units
            assert_allclose(res.jac * units, exact * units, rtol=1e-3, atol=2e3 * sweep.eps)
        assert not res.success or np.isfinite([res.fun, *res.x, *res.jac]).all()


def test_success_needs_evidence(sweep):
    for run in whole_runs(sweep, *BLOCKED):
        assert not run.res.success or generated.bowl(run.res.x, run.problem) < 1e-3, run.kind
    for run in whole_runs(sweep, "smooth", "wall behind", "noise", "flat"):
        is_noisy = run.kind == "noise" and "gtol" in sweep.options  # which then is not measured
        assert run.res.status in (0, 8, *[Status.GTOL_NOT_MET, Status.STALLED] * is_noisy), run.kind
        assert generated.bowl(run.res.x, run.problem) < 1e-3, run.kind


def test_noise_is_small_and_everywhere(sweep):
    if sweep.options.get("gtol"):
        pytest.skip("With gtol the noise is not measured.")
    for run in whole_runs(sweep, *generated.KINDS):
        rounding = sweep.eps**0.5 * max(abs(run.seen[0][1]), 30)
        assert run.res._finding.noise <= rounding + 4 * run.problem.noise, run.kind


def test_units_do_not_matter(sweep):
    if sweep.options.get("gtol"):
        pytest.skip("gtol has the units of the gradient.")
    for run in whole_runs(sweep, "smooth", "wall", "nan", "flat", "plateau")[::2]:
        solve, problem = functools.partial(sweep.solve, run.kind), run.problem
        for unit in (2.0**-21, 2.0**20):
            scaled = solve(problem._replace(factor=unit), run.x0).res
            assert scaled.status == run.res.status, (run.kind, unit)
            scaled = solve(problem._replace(units=problem.units * unit), run.x0 * unit).res
            assert scaled.status == run.res.status, (run.kind, unit)


def test_failure_is_quick_and_names_its_cause(sweep):
    causes = {"wall": "f jumps", "jump": "f jumps", "nan": "NaN", "cliff": "kink"}
    for run in whole_runs(sweep, *BLOCKED):
        assert run.res.nfev < 1000, run.kind
        if not run.res.success and not sweep.options.get("gtol"):
            assert causes[run.kind] in run.res.message, run.res.message
            assert run.kind == "cliff" or "x[" in run.res.message
