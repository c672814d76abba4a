"""Equations and their variables in units that are far apart."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import qnjax
from tests.common import root


@pytest.mark.parametrize("n", [10, 50])
def test_a_start_at_zero_hides_no_units(n, dtype, rng):
    A, z = np.eye(n) + rng.normal(size=(n, n)) / n, rng.uniform(1, 2, n)
    for unit in (1e-9, 1e9):
        units = np.r_[unit, np.ones(n - 1)]
        res = root(lambda x, units: A @ (x * units) - A @ z, np.zeros(n), (units,))
        assert res.success
        assert_allclose(res.x * units, z, rtol=1e-4)


# The equations, and their root.
DWARFED = {
    "circle": (lambda x, u: jnp.array([x @ x - 5 * u * u, x[1] - 2 * x[0]]), lambda u: [u, 2 * u]),
    "cubes": (lambda x, u: x**3 - u * u * np.array([1, 8]), lambda u: np.cbrt([u * u, 8 * u * u])),
}


@pytest.mark.parametrize("name", DWARFED)
def test_a_constant_that_dwarfs_the_start_hides_no_root(name, dtype):
    equations, right = DWARFED[name]
    for unit in (1e4, 1e5, 1e6):
        res = root(equations, np.ones(2), (unit,))
        assert res.success
        assert_allclose(np.abs(res.x), right(unit), rtol=1e-4)


def test_but_rounding_far_along_a_null_direction_is_no_root(dtype, rng):
    def parallel(x, a, b):
        return (a[0] * x[0] - b) + a[1] * x[1]

    for a, b in rng.uniform(0.5, 2, (30, 2, 2)):
        res = root(parallel, np.ones(2), (a, b + np.array([0, 2])))
        assert res.status == qnjax.Status.NO_ROOT and np.abs(res.x).max() < 100


def acid(x, K):
    return jnp.array([x[0] * x[1] - K * x[2], x[0] - x[1], x[1] + x[2] - 1])


def test_a_variable_on_its_bound_may_have_to_be_tiny(dtype):
    for K in (3e7, 8e8, 1e12, 1e20):
        res = root(acid, np.ones(3), (K,), bounds=(0, np.inf))
        assert res.success
        assert_allclose(res.x, [1, 1, 1 / K], rtol=1e-4)


def test_a_large_system_has_the_digits_of_its_small_variables(dtype, rng):
    for strength in (1e-14, 3e7, 1e12):
        K = strength * rng.uniform(1, 2, 100)
        ions = 2 * K / (K + np.sqrt(K * K + 4 * K))
        res = root(acid, np.ones((3, 100)), (K,))
        assert res.success
        assert_allclose(res.x, [ions, ions, ions * ions / K], rtol=1e-4)
    for least in (-4, -8):
        right = 10 ** rng.uniform(least, 0, 300)
        res = root(lambda x, square: x * x - square, np.ones(300), (right**2,), bounds=(0, 2))
        assert res.success
        assert_allclose(res.x, right, rtol=1e-4)


@pytest.mark.parametrize("n", [101, 301, 4001])
def test_a_tail_that_underflows_hides_no_root(n, dtype):
    def absorbed(u, source, wind):
        around = jnp.pad(u, 1)
        return (5 + wind) * u - (1 + wind) * around[:-2] - around[2:] + u**3 - source

    for source in (np.exp(-(np.linspace(-12, 12, n) ** 2)), np.eye(1, n)[0]):
        for wind, start in ((0.0, 0), (3.0, 0), (3.0, 1)):
            res = root(absorbed, np.full(n, start), (source, wind), bounds=(0, np.inf))
            assert res.success and res.nit < 100
            assert np.abs(absorbed(res.x, source, wind)).max() < 1e-5
