"""Default settings against certified and independent answers."""

import os

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn import datasets
from sklearn.linear_model import LogisticRegression

import qnjax
from tests import nist
from tests.common import logistic, output_of, python


@pytest.mark.skipif("QNJAX_NIST" not in os.environ, reason="set QNJAX_NIST to NIST's .dat files")
def test_nist_certified_digits():
    digits = []
    for name in nist.MODELS:
        data = nist.load(os.environ["QNJAX_NIST"], name)
        for start in data.starts:
            res = qnjax.minimize(nist.loss, start, (name, data.x, data.y))
            digits.append(nist.digits(data, res.x))
            assert res.success or digits[-1] < 4, name
    certified = sum(d >= 4 for d in digits)
    print(f"{certified} of {len(digits)} runs give four certified digits")
    assert len(digits) == 54 and certified >= 48


@pytest.mark.parametrize("name", ["breast_cancer", "wine", "iris", "digits"])
def test_unscaled_logistic_regression_agrees_with_newton(name):
    X, labels = getattr(datasets, f"load_{name}")(return_X_y=True)
    y = (labels == 1).astype(float)
    newton = LogisticRegression(solver="newton-cholesky", fit_intercept=False, tol=1e-13).fit(X, y)
    res = qnjax.minimize(logistic, np.zeros(X.shape[1]), (X, y, 1.0))
    assert res.success
    assert_allclose(res.x, newton.coef_[0], atol=1e-6)


def test_a_million_variables():
    code = (
        "import numpy as np, qnjax\n"
        "fun = qnjax.problems.get('extended-rosenbrock', 2).fun\n"
        "res = qnjax.minimize(fun, np.tile([-1.2, 1], 500_000))\n"
        "print(res.success, float(abs(res.x - 1).max()) < 1e-3)"
    )
    assert output_of(python("-c", code)).split() == ["True", "True"]
