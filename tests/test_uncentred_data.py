"""Regressions whose features lie far from zero, so that float32 hardly holds their valleys."""

import jax.numpy as jnp
import numpy as np
import pytest

import qnjax
from tests.common import minimize
from tests.marks import only_float32


def poisson(w, X, y):
    return jnp.sum(jnp.exp(X @ w) - y * (X @ w))


def squares(w, X, y):
    return jnp.sum((X @ w - y) ** 2) / 2


def counts(rng, n, offset, rows=400):
    """Features, counts, and the least value of `poisson`, by Newton's method on centred data."""
    Z = np.c_[np.ones(rows), rng.normal(size=(rows, n - 1))]
    y = rng.poisson(np.exp(1 + Z[:, 1:] @ rng.normal(size=n - 1) / n**0.5))
    offsets = np.r_[0, offset, rng.choice([0, offset], n - 2)]
    units = np.r_[1, 2.0 ** rng.integers(-3, 6, n - 1)]
    X = ((Z + offsets) * units).astype(np.float32)
    Z, w = X / units - offsets, np.eye(1, n)[0] * 2
    for _ in range(20):
        rates = np.exp(Z @ w)
        w -= np.linalg.solve(Z.T * rates @ Z, Z.T @ (rates - y))
    return X, y, np.sum(np.exp(Z @ w) - y * (Z @ w))


@only_float32
@pytest.mark.parametrize("n, offset, draws", [(3, 1e4, 30), (40, 300, 10)])
def test_no_success_stands_above_the_floor(n, offset, draws, dtype, rng):
    successes = 0
    for _ in range(draws):
        X, y, least = counts(rng, n, offset)
        res = minimize(poisson, np.zeros(n), (X, y), maxfev=3000)
        fitted = X @ np.asarray(res.x, float)
        # A half is one standard error.
        assert not res.success or np.sum(np.exp(fitted) - y * fitted) < least + 0.5
        successes += res.success
    assert successes > 0


@only_float32
def test_nor_with_a_constraint(dtype, rng):
    row = qnjax.Constraint(lambda w, X, y: w[2] - w[3], -1e3, 1e3)
    for _ in range(4):
        X, y, least = counts(rng, 40, 100)
        res = minimize(poisson, np.zeros(40), (X, y), constraints=row)
        assert res.success and res.fun < least + 0.5


@only_float32
@pytest.mark.parametrize("n, offset, memory", [(300, 300, None), (40, 300, 10)])
def test_nor_where_the_hessian_is_only_sampled(n, offset, memory, dtype, rng):
    excesses = []
    for _ in range(6):
        X = np.c_[np.ones(5 * n), rng.normal(size=(5 * n, n - 1)) + rng.choice([0, offset], n - 1)]
        X = X.astype(np.float32).astype(float)
        y = (X - X.mean(0)) @ rng.normal(size=n) / n**0.5 + rng.normal(size=5 * n)
        res = minimize(squares, np.zeros(n), (X, y), memory=memory, maxfev=5000)
        best = np.linalg.lstsq(X, y)[0]
        if res.success:
            excesses.append(np.sum((X @ (np.asarray(res.x, float) - best)) ** 2) / 2)
    assert max(excesses, default=0) < 0.5 and (excesses or memory)


def string(u, load):
    return 1e3 * jnp.sum(jnp.diff(u) ** 2) - load @ u


@only_float32
def test_a_level_floor_is_no_slope_for_being_noisier_far_away(dtype, rng):
    for _ in range(6):
        load = rng.normal(size=400)
        load -= load.mean()  # so the string may lie at any height
        res = minimize(string, np.zeros(400), (load,))
        assert res.success and not res.determined and abs(res.x.mean()) < 1e-3
        np.testing.assert_allclose(np.diff(res.x), -np.cumsum(load)[:-1] / 2e3, atol=1e-5)


@only_float32
def test_a_steep_wall_of_the_valley_is_no_kink(dtype, rng):
    for _ in range(3):
        X, y, least = counts(rng, 300, 100, rows=1500)
        res = minimize(poisson, np.zeros(300), (X, y), maxfev=1500)
        assert "kink" not in res.message
        assert not res.success or res.fun < least + 0.5
