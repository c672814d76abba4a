"""Sums, lengths and linear solves, against NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from qnjax._backend.on_jax import LONG
from qnjax._backend.sums import reduce_together
from qnjax._linear import square, tall
from qnjax._linear.lengths import length
from qnjax._space.vector import Vector


@pytest.mark.parametrize("n", [3, 5003])
def test_sums_and_norms_in_one_pass_keep_a_nan(rng, n):
    a, b = rng.standard_normal((2, n))
    together = jax.jit(lambda a, b: reduce_together([a, a * b], [a, b]))
    assert_allclose(together(a, b), [a.sum(), a @ b, abs(a).max(), abs(b).max()])
    b[1] = np.nan
    assert np.isnan(together(a, b)).tolist() == [False, True, False, True]


def test_lengths_at_the_ends_of_the_range(dtype):
    for size in (0.0, 1e-36, 1.0, 1e37):
        assert_allclose(length(jnp.array([3 * size, 4 * size])), 5 * size, rtol=1e-6)


@pytest.mark.parametrize("m", [50, LONG])
def test_a_tall_problem_keeps_its_digits_in_few_rows(rng, m):
    reduce = jax.jit(lambda A, r: tall.reduce_rows(Vector((A.T,)), Vector((r,))))
    U, V = (np.linalg.qr(rng.standard_normal((rows, 4)))[0] for rows in (m, 4))
    for least in (1.0, 1e-5, 1e-11):
        values, best = np.geomspace(1, least, 4), rng.standard_normal(4)
        R, parts = reduce(U * values @ V, U * values @ V @ best)
        assert_allclose(np.linalg.svd(R)[1], values, rtol=1e-3)
        assert_allclose(np.linalg.solve(R, parts), best, atol=1e-13 / least)


def test_square_systems_of_every_kind(rng):
    solve = jax.jit(lambda A, b: square.solve(lambda z: A @ z, b, 1e-9))
    noise, b = rng.standard_normal((300, 300)) / 300**0.5, rng.standard_normal(300)
    signs = np.diag(np.resize([4.0, -4], 300))
    for A, is_factorised in (
        (signs + noise + noise.T, False),
        (2 * np.eye(300) + noise, False),
        (np.diag(np.resize([1.0, -1], 300)) + noise / 20, False),
        (noise, True),
    ):
        found = solve(A, b)
        assert_allclose(found.z, np.linalg.solve(A, b), atol=1e-7)
        assert (found.products >= 300) == is_factorised


def test_a_short_recurrence_is_left_as_soon_as_it_is_slow(rng):
    """A rotation has A r ⟂ r, so no step without a basis gains anything. GMRES needs two."""
    A, b = np.kron(np.eye(150), [[0.0, 1], [-1, 0]]), rng.standard_normal(300)
    found = jax.jit(lambda b: square.solve(lambda z: A @ z, b, 1e-9))(b)
    assert_allclose(found.z, A.T @ b, atol=1e-9)
    assert found.products == 1 + 2
