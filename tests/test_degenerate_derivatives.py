"""Derivatives of constrained solutions at degenerate or badly scaled vertices."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import qnjax
from qnjax import Constraint
from tests import programs
from tests.common import close
from tests.marks import only_float32


def both_modes(solve):
    return jax.jit(lambda *inputs: (jax.jacfwd(solve)(*inputs), jax.jacrev(solve)(*inputs)))


@pytest.mark.slow
@pytest.mark.costly
def test_derivatives_at_a_degenerate_vertex_and_at_a_kink():
    def solve(θ, start):
        rows = Constraint(jnp.sum, θ[3], θ[3])
        return qnjax.minimize(
            lambda x: jnp.sum((x - θ[:3]) ** 2), start, bounds=(0, 1), constraints=rows
        ).x

    slopes = both_modes(solve)
    for start in ([0.3, 0.3, 0.3], [0.0, 0.9, 0.1], [1.0, 0, 0]):
        for found in slopes(np.array([3.0, 0, 0, 1]), np.array(start)):
            assert_allclose(found[:, :3], 0, atol=1e-9)
        for found in slopes(np.array([3, -1, -0.5, 1]), np.array(start)):
            assert_allclose(found[:, :3], 0, atol=1e-9)
            assert np.round(found[:, 3], 9).tolist() in ([0, 0, 1], [1, 0, 0])


@pytest.mark.slow
@only_float32
@pytest.mark.costly
def test_derivatives_of_planted_programs(dtype, rng):
    """By the limits and the linear term, against the KKT system of the planted active rows."""

    def solve(θ, p):
        return programs.solve(p._replace(g=θ[:8], upper=θ[8:]), jnp.zeros(8)).x

    slopes, failures = both_modes(solve), 0
    for kind in ("feasible", "badly scaled", "far") * 10:
        is_linear = rng.random() < 0.5
        p, _, x = programs.draw(rng, kind, 8, is_linear)
        if kind == "far":  # and a row that is only just slack
            p.upper[-1] = p.A[-1] @ x + 3
        k, units = 8 if is_linear else 4, 1 / np.abs(p.A).max(0)
        inverse = np.linalg.inv(np.block([[p.G, p.A[:k].T], [p.A[:k], np.zeros((k, k))]]))[:8]
        exact = np.c_[-inverse[:, :8], inverse[:, 8:], np.zeros((8, 16 - k))]
        inputs = np.r_[1 / units, np.linalg.norm(p.A * units, axis=1)]
        scale = np.abs(exact * inputs / units[:, None]).max()
        for found in slopes(np.r_[p.g, p.upper], p):
            failures += np.isnan(found).any()
            errors = np.abs(np.nan_to_num((found - exact) * inputs / units[:, None]))
            assert errors.max() <= 100 * close(dtype) * scale, kind
    assert failures <= 2


@pytest.mark.slow
@pytest.mark.costly
def test_derivatives_with_small_coefficients():
    def solve(h, A, lower, weight):
        rows = Constraint(lambda x: A @ x, h + lower, h)
        return qnjax.minimize(lambda x: weight * x @ x - x[0], jnp.zeros(2), constraints=rows).x

    with jax.enable_x64(False):
        slopes = both_modes(solve)
        for A, lower, weight in (
            ([[1, 0.005], [1, 0.01]], 0, 1),
            ([[1, 0.003], [1, -0.003]], -np.inf, 0),
        ):
            for found in slopes(np.ones(2), np.array(A), float(lower), float(weight)):
                assert_allclose(found, np.linalg.inv(A), rtol=1e-3)
