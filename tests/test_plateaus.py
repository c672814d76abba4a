"""Variables that have run so far that f hardly feels them."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from tests.common import least_squares, minimize


@pytest.mark.parametrize("n", [4, 50])
def test_the_edge_of_a_plateau_is_found(n, dtype, rng):
    X = rng.standard_normal((300, n))
    for depth in (25, 45):
        start = np.r_[-depth, np.zeros(n - 1)]
        res = minimize(lambda w: jnp.mean((X @ jax.nn.softplus(w) - X.sum(1)) ** 2), start)
        assert_allclose(res.x, np.log(np.e - 1), rtol=1e-3)


def test_a_time_constant_that_has_run_off_comes_back(dtype, rng):
    def error(p, t, y):
        return jnp.sum((p[0] * jnp.exp(-t / p[2]) + p[1] - y) ** 2)

    for tau in (0.7, 7):
        t = rng.uniform(0, 3 * tau, 60)
        res = minimize(error, np.array([0.1, 0.5, 1e8]), (t, np.exp(-t / tau) + 0.3))
        assert res.success
        assert_allclose(res.x, [1, 0.3, tau], rtol=1e-3)


def test_a_gentle_floor_is_no_success(dtype):
    """A decay that is far too quick fits the first point alone, and hardly feels the second."""

    def error(p, t, y):
        return jnp.sum((p[0] * jnp.exp(-p[2] * t) + p[1] - y) ** 2)

    for second in (13.8, 13.9, 14.1):
        t = np.r_[2, np.linspace(second, 400, 59)]
        res = minimize(error, np.array([6, 0.7, 1.5]), (t, np.exp(-t / 200) + 0.3))
        assert not res.success or res.fun < 1e-6


@pytest.mark.parametrize("more", [0, 40])
def test_a_rate_whose_slope_has_underflowed_comes_back(more, dtype):
    def error(p, t, y):
        return jnp.sum((p[0] * jnp.exp(-p[1] * t) + p[2] - y) ** 2) + jnp.sum((p[3:] - 2) ** 2)

    t = np.arange(0.0, 300, 10)
    res = minimize(error, np.r_[1, 100, 1, np.ones(more)], (t, 2 * np.exp(-0.05 * t) + 0.5))
    assert res.success
    assert_allclose(res.x[:3], [2, 0.05, 0.5], rtol=1e-3)


def test_but_an_unused_variable_stays(dtype):
    res = minimize(lambda p: (p[0] - 1) ** 2, np.array([0.0, 50]))
    assert res.success and res.x[1] == 50


def peak(p, t, y):
    return p[0] * jnp.exp(-(((t - p[1]) / p[2]) ** 2) / 2) + p[3] - y


def edge(p, t, y):
    return p[0] * jax.nn.sigmoid(2 * (t - p[1]) / p[2]) + p[3] - y


@pytest.mark.parametrize("gaps", [peak, edge])
@pytest.mark.parametrize("amplitude", [0, 1])
def test_a_faint_start_keeps_its_shape_among_the_data(gaps, amplitude, dtype, rng):
    t = np.linspace(0, 10, 60)
    for _ in range(10):
        true = np.array([500, 5, 1.2, 120]) * rng.uniform(0.7, 1.3, 4)
        start = np.array([amplitude, true[1] + rng.uniform(-1, 1), 1.5, 0])
        res = least_squares(gaps, start, (t, gaps(true, t, 0)))
        assert res.success and res.determined
        assert_allclose(np.abs(res.x), true, rtol=1e-3)
