"""The descent recovers from a bad start, and from variables or values of any scale."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import qnjax
from tests.common import close, lennard_jones, rosenbrock


@pytest.mark.slow
@pytest.mark.costly
def test_clusters_from_random_starts(rng):
    runs = [qnjax.minimize(lennard_jones, x0) for x0 in rng.uniform(0, 38 ** (1 / 3), (50, 38, 3))]
    for res in runs:
        gaps = np.linalg.norm(np.asarray(res.x)[:, None] - np.asarray(res.x), axis=2) + 9 * np.eye(
            38
        )
        assert res.success and gaps.min(axis=1).max() < 1.3
    counts = [res.nfev for res in runs]
    assert np.median(counts) < 300 and max(counts) < 750
    assert sum(bool(res.determined) for res in runs) <= 2  # a sample may miss the rotations


def test_near_the_edge_of_the_domain(dtype):
    c = np.geomspace(1e-3, 100, 1000)
    res = qnjax.minimize(lambda x: jnp.sum(x - c * jnp.log(x)), np.ones(1000), bounds=(0, None))
    assert res.success and res.nfev < 300
    assert_allclose(res.x, c, rtol=close(dtype))


def test_one_stiff_direction_is_not_taken_for_a_separable_objective():
    problem = qnjax.problems.get("variably-dimensioned", 2000)
    res = qnjax.minimize(problem.fun, problem.starts[1])
    assert res.success and res.nfev < 400
    assert_allclose(res.x, 1, atol=1e-6)


def test_coupled_neighbours_are_not_taken_for_a_separable_objective():
    """The condition number is 9, yet a diagonal drawn towards each s/y took over 100 steps."""
    problem = qnjax.problems.get("distinct-eigenvalues", 5000)
    res = qnjax.minimize(problem.fun, problem.starts[2], gtol=1e-5)
    assert res.success and res.nfev < 70


@pytest.mark.slow
def test_idle_variables_do_not_outvote_the_coupled_few(dtype):
    """From a constant start only the ends of the chain move. D must stay near 1/diag(G) there."""
    problem = qnjax.problems.get("broyden-tridiagonal", 1000)
    res = qnjax.minimize(problem.fun, problem.starts[0], gtol=1e-3)
    scaled = res.state.model.diagonal.blocks[0] * np.diag(jax.hessian(problem.fun)(res.x))
    assert res.success and scaled.max() < 10 * scaled.min()


def test_a_retry_finds_the_floor_of_a_valley_that_the_model_is_far_too_small_for():
    problem = qnjax.problems.get("variably-dimensioned", 5000)
    as_in_the_study = {"method": "yuan", "scaling": "initial", "line_search": "paper"}
    for x0 in problem.starts:
        res = qnjax.minimize(problem.fun, x0, gtol=1e-5, **as_in_the_study)
        assert res.success and res.nfev < 200
        assert_allclose(res.x, 1, atol=1e-5)


@pytest.mark.parametrize("scale", [1e-25, 1e25])
@pytest.mark.slow
def test_a_gradient_whose_square_leaves_the_range_of_float32(dtype, scale):
    plain, scaled = (
        qnjax.minimize(
            lambda x, c: jnp.sum(jnp.cosh(x - 1)) * c + rosenbrock(x) * c,
            np.zeros(40),
            jnp.array(c),
            memory=10,
        )
        for c in (1.0, scale)
    )
    assert scaled.success and scaled.nfev < 1.5 * plain.nfev
    assert_allclose(scaled.x, 1, atol=close(dtype))
