"""Derivatives of large solutions whose parts have unlike units."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import qnjax
from tests.marks import only_float32


def cubic_chain(u):
    around = jnp.pad(u, 1)
    return 3 * u - around[2:] - around[:-2] + u**3


def two_roots(loads, weight, units):
    def residuals(x):
        return (jax.vmap(cubic_chain)(x / units) - loads) * jnp.array([[1], [weight]])

    return qnjax.root(residuals, jnp.ones_like(loads) * units).x


def two_minima(loads, weight, units):
    def energy(x):
        u = x / units
        parts = (jax.vmap(cubic_chain)(u) / 2 - u**3 / 4 - loads) * u
        return parts[0].sum() + weight * parts[1].sum()

    return qnjax.minimize(energy, jnp.ones_like(loads) * units).x


@pytest.mark.slow
@only_float32
@pytest.mark.parametrize(
    "solve, n, cases",
    [
        (two_roots, 600, [(1e3, 1), (1e6, 1), (1, 1e-6), (1e12, 1e6)]),
        (two_minima, 100, [(1e3, 1), (1, 1e-6), (1e-3, 1e3), (1, 1e-12)]),
    ],
)
def test_large_derivatives_reach_both_of_two_fields_in_unlike_units(solve, n, cases, dtype, rng):
    loads, push = rng.uniform(1, 2, (2, 2, n))

    @jax.jit
    def derivatives(weight, units):
        x, forward = jax.linearize(lambda loads: solve(loads, weight, units), loads)
        backward, w = jax.linear_transpose(forward, x), jnp.asarray(push)
        return x / units, forward(w) / units, backward(w / units)[0], backward(w)[0] / units

    for weight, unit in cases:
        u, *found = derivatives(np.float32(weight), np.float32([[1], [unit]]))
        J = np.eye(n) * (3 + 3 * np.asarray(u)[:, None] ** 2) - np.eye(n, k=1) - np.eye(n, k=-1)
        for derivative in found:
            assert_allclose(derivative, np.linalg.solve(J, push[..., None])[..., 0], rtol=1e-2)
