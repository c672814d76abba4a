"""Standard errors against the spread over simulated data sets."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import qnjax
from tests.common import least_squares, minimize

T, GRID, SETS = np.linspace(0, 4, 80), np.linspace(0, 5, 6), 500


def curve(p, t):
    return p["height"] * jnp.exp(-p["rate"] * t)


TRUTH = {"height": 3.0, "rate": 0.7}


def assert_errors_are_the_spread(noise, masks, loss, robust):
    def gaps(p, y):
        return curve(p, T) - y

    def fit(y, mask):
        res = qnjax.least_squares(gaps, TRUTH, y, loss=loss, f_scale=0.1, mask=mask)
        u = qnjax.uncertainty(gaps, res, y, robust=robust)
        return (res.x, u.stderr), u.propagate(lambda p: curve(p, GRID))

    for values, errors in jax.jit(jax.vmap(fit))(curve(TRUTH, T) + noise, masks):
        for value, error in zip(jax.tree.leaves(values), jax.tree.leaves(errors)):
            assert_allclose(np.mean(error**2, axis=0) ** 0.5, np.std(value, axis=0), rtol=0.12)


@pytest.mark.slow
@pytest.mark.costly
def test_missing_points(rng):
    masks = rng.random((SETS, 80)) < 0.4
    noise = np.where(masks, 0.05 * rng.standard_normal((SETS, 80)), np.nan)
    assert_errors_are_the_spread(noise, masks, "linear", robust=False)


@pytest.mark.slow
@pytest.mark.costly
@pytest.mark.parametrize("loss", ["huber", "cauchy"])
def test_outliers(rng, loss):
    noise = rng.standard_normal((SETS, 80)) * np.where(rng.random((SETS, 80)) < 0.1, 2, 0.05)
    assert_errors_are_the_spread(noise, None, loss, robust=True)


def test_the_sandwich_of_a_linear_fit_is_mackinnon_and_whites(rng):
    X = rng.standard_normal((30, 3))
    y = X[:, 0] * rng.standard_normal(30)

    def gaps(w):
        return X @ w - y

    res = least_squares(gaps, np.zeros(3))
    inverse = np.linalg.pinv(X)
    weights = res.fun**2 / (1 - np.diag(X @ inverse))
    assert_allclose(
        qnjax.uncertainty(gaps, res, robust=True).covariance, inverse * weights @ inverse.T
    )
    with pytest.raises(ValueError, match="least_squares"):
        qnjax.uncertainty(jnp.square, minimize(jnp.square, 0.0, gtol=1), robust=True)


def test_what_a_redundancy_leaves_determined_has_a_finite_error(rng):
    y = rng.standard_normal(20)

    def gaps(p):
        return p["a"] + p["b"] - y

    u = qnjax.uncertainty(gaps, qnjax.least_squares(gaps, {"a": 0.0, "b": 1.0, "name": "sum"}))
    for same in (u, pickle.loads(pickle.dumps(u)), jax.jit(lambda u: u)(u)):
        value, stderr = same.propagate(lambda p: {p["name"]: p["a"] + p["b"], "a": p["a"]})
        assert_allclose([value["sum"], stderr["sum"]], [y.mean(), y.std(ddof=1) / 20**0.5])
        assert np.isinf(stderr["a"]) and len(same) == 5
