"""Default settings against certified and independent answers."""

import functools
import os

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn import datasets
from sklearn.linear_model import LogisticRegression

import qnjax
from tests import nist
from tests.common import least_squares, logistic, minimize, output_of, python
from tests.marks import only_float32

needs_nist = pytest.mark.skipif(
    "QNJAX_NIST" not in os.environ, reason="set QNJAX_NIST to NIST's .dat files"
)


def nist_problems():
    return [nist.load(os.environ["QNJAX_NIST"], name) for name in nist.MODELS]


@needs_nist
@pytest.mark.slow
def test_nist_by_minimize(dtype):
    digits, false, doubted = [], [], []
    for data in nist_problems():
        fun = functools.partial(nist.loss, name=data.name, x=data.x, y=data.y)
        for res in (minimize(fun, start) for start in data.starts):
            digits.append(nist.digits(data, res.x))
            doubted += [data.name] * bool(digits[-1] >= 4 and not res.determined)
            if res.success and digits[-1] < 4 and nist.is_false_success(data, res.x):
                false.append(bool(res.determined))
    two, four = (sum(d >= least for d in digits) for least in (2, 4))
    print(f"{dtype}: of {len(digits)} runs, {two} have two digits, {four} four; {len(false)} false")
    # In float32 the curvature along a few valleys is below the rounding of their walls'.
    assert len(doubted) <= (4 if dtype == np.float32 else 0), doubted
    assert len(digits) == 54 and not any(false) and len(false) <= 4
    assert two >= 45 if dtype == np.float32 else four >= 53


@needs_nist
@pytest.mark.slow
@only_float32
def test_nist_success_is_rare_on_a_sloping_floor(dtype, rng):
    """Float32 cannot resolve the curvature along Bennett5's valley, but it can see it fall."""
    data = nist.load(os.environ["QNJAX_NIST"], "Bennett5")
    fun = functools.partial(nist.loss, name=data.name, x=data.x, y=data.y)
    ends = (minimize(fun, data.starts[1] * rng.normal(1, 0.01, 3)) for _ in range(12))
    assert sum(bool(res.success) and nist.is_false_success(data, res.x) for res in ends) <= 2


@needs_nist
@pytest.mark.slow
def test_nist_by_least_squares(dtype):
    digits, errors = [], []
    for data in nist_problems():
        gaps = functools.partial(nist.residuals, name=data.name, x=data.x, y=data.y)
        for res in (least_squares(gaps, start) for start in data.starts):
            digits.append(nist.digits(data, res.x))
            if dtype == np.float64:
                stderr = qnjax.uncertainty(gaps, res).stderr
                errors.append(nist.digits(data._replace(certified=data.deviations), stderr))
    three, six, four = (
        sum(d >= k for d in found) for found, k in ((digits, 3), (digits, 6), (errors, 4))
    )
    print(f"{dtype}: {three} runs have three digits, {six} six, and {four} four of their errors")
    assert three >= 47 if dtype == np.float32 else six >= 53 and four >= 50


@pytest.mark.parametrize("name", ["breast_cancer", "wine", "iris", "digits"])
@pytest.mark.slow
def test_unscaled_logistic_regression_agrees_with_newton(name):
    X, labels = getattr(datasets, f"load_{name}")(return_X_y=True)
    y = (labels == 1).astype(float)
    newton = LogisticRegression(solver="newton-cholesky", fit_intercept=False, tol=1e-13).fit(X, y)
    res = qnjax.minimize(logistic, np.zeros(X.shape[1]), (X, y, 1.0))
    assert res.success
    assert_allclose(res.x, newton.coef_[0], atol=1e-6)


@pytest.mark.slow
@pytest.mark.costly
def test_so_many_variables_that_the_whole_solver_is_compiled():
    code = (
        "import numpy as np, qnjax\n"
        "fun = qnjax.problems.get('extended-rosenbrock', 2).fun\n"
        "res = qnjax.minimize(fun, np.tile([-1.2, 1], 60_000))\n"
        "print(res.success, float(abs(res.x - 1).max()) < 1e-3)"
    )
    assert output_of(python("-c", code)).split() == ["True", "True"]


@needs_nist
@pytest.mark.slow
def test_rounding_in_the_gradient_is_not_taken_for_curvature(rng):
    """Along Bennett5's valley the scaled curvature is a few eps of float32.

    Compiled as one module, its gradient is a thousand times as noisy in that direction.
    """
    data = nist.load(os.environ["QNJAX_NIST"], "Bennett5")
    solve = jax.jit(
        lambda start: qnjax.minimize(nist.loss, start, (data.name, data.x, data.y)),
        compiler_options={"xla_cpu_parallel_codegen_split_count": 1},
    )
    with jax.enable_x64(False):
        for start in data.starts[1] * (1 + 1e-3 * rng.standard_normal((40, 3))):
            res = solve(start)
            assert nist.digits(data, res.x) >= 2 or not res.determined
