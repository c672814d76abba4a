"""Kinds of objective on which optimisers have failed their users."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import qnjax
from qnjax._driver.status import Status
from tests.common import START, minimize, rosenbrock
from tests.marks import only_float32


def affine_rosenbrock(x, scale=1.0, offset=0.0):
    value = scale * rosenbrock(x) + offset
    return value, 2 * x


def solve(x0=START, scale=1.0, offset=0.0, **options):
    return qnjax.minimize(affine_rosenbrock, x0, (scale, offset), has_aux=True, **options)


def tolerance(dtype):
    return 1e-4 if dtype == np.float32 else 1e-8


@pytest.mark.parametrize("scale", [1.0, 1e-8, 1e8])
def test_rosenbrock_at_any_scale(dtype, scale):
    res = solve(scale=scale)
    assert res.success and res.nfev < 80
    assert_allclose(res.x, 1, atol=tolerance(dtype))


@pytest.mark.parametrize("offset", [1e6, -1e6])
def test_an_offset_changes_nothing(offset):
    res = solve(offset=offset)
    assert res.success
    assert_allclose(res.x, 1, atol=1e-8)


def test_minimiser_at_zero_with_an_offset(dtype):
    res = minimize(lambda x: x @ x - 2, [1.0, 1.0])
    assert res.success
    assert_allclose(res.x, 0, atol=tolerance(dtype))


def test_steep_start():
    def fun(x):
        total = jnp.arange(1, 7) @ x / 2
        return x @ x + total**2 + total**4

    res = qnjax.minimize(fun, [600, 700, 200, 100, 90, 1e4])
    assert res.success and res.fun < 1e-6


@pytest.mark.parametrize("x0", [1.6, 1e3])
def test_edge_of_the_domain(dtype, x0):
    res = minimize(lambda x: x - 10 * jnp.log(x), x0)
    assert res.success
    assert_allclose(res.x, 10, rtol=tolerance(dtype))


def test_naive_logistic_loss_survives_overflow(dtype, rng):
    X = 100 * rng.standard_normal((1000, 3))
    y = rng.random(1000) < 1 / (1 + np.exp(-X @ [0.01, -0.02, 0.005]))
    w = np.zeros(3)
    for _ in range(20):
        p = 1 / (1 + np.exp(-X @ w))
        w -= np.linalg.solve(X.T * p * (1 - p) @ X, X.T @ (p - y))

    def loss(w):
        p = 1 / (1 + jnp.exp(-X @ w))
        return -jnp.sum(y * jnp.log(p) + (1 - y) * jnp.log(1 - p))

    res = minimize(loss, np.zeros(3))
    assert res.success
    assert_allclose(res.x, w, rtol=tolerance(dtype))


@pytest.mark.parametrize(
    ("x0", "offset", "status"),
    [
        (1.0, np.inf, Status.NONFINITE_VALUE),
        (1.0, np.nan, Status.NONFINITE_VALUE),
        (0.0, 0.0, Status.NONFINITE_GRADIENT),
        (np.nan, 0.0, Status.NONFINITE_START),
    ],
)
def test_nothing_to_minimise(dtype, x0, offset, status):
    res = minimize(lambda x, c: jnp.sqrt(x**2) + c, x0, offset)
    assert (res.status, res.nfev, res.success) == (status, 1, False)


@pytest.mark.parametrize("power", [1.0, 2.0])
def test_unbounded(dtype, power):
    res = minimize(lambda x, p: -jnp.sum(x**p), np.ones(3), power)
    assert res.status == Status.UNBOUNDED and "unbounded" in res.message
    assert res.nfev < 50 and np.isfinite(res.x).all() and np.isfinite(res.fun)


@pytest.mark.parametrize("factors", [(0.5, 1.0), (2.0, 1.0), (1.0, 0.1), (1.0, 5.0), (-1.0, 1.0)])
def test_a_wrong_gradient_is_never_success_elsewhere(dtype, factors):
    def jac(x, c, d):
        gap = x[1] - x[0] ** 2
        return jnp.array([-400 * c * x[0] * gap - 2 * d * (1 - x[0]), 200 * gap])

    res = minimize(lambda x, c, d: rosenbrock(x), START, factors, jac=jac)
    if res.success:
        assert_allclose(res.x, 1, atol=1e-2)
    else:
        assert "jac" in res.message


def test_the_zero_of_a_wrong_gradient_is_not_success(dtype):
    def jac(x, c):
        return jax.grad(rosenbrock)(x).at[0].add(400 * (c - 1) * x[0] ** 3)

    for c in (0.9, 0.99, 1.0, 1.01, 1.1, 2.0):
        res = minimize(lambda x, c: rosenbrock(x), START, c, jac=jac)
        assert res.success == (c == 1), c
    res = minimize(lambda x: jnp.cosh(x - 1), 5.0, jac=lambda x: jnp.sinh(x - 2))
    assert res.status == Status.STALLED or abs(res.x - 1) < 1e-2


@pytest.mark.parametrize("fun", [jnp.square, jnp.cosh, lambda x: jax.nn.relu(x) ** 2])
def test_a_right_gradient_that_reaches_zero_is_success(dtype, fun):
    res = minimize(lambda x: fun(x - 1), 5.0, jac=lambda x: jax.grad(fun)(x - 1))
    assert res.success and res.x < 1.001 and res.nfev < 30


def test_every_budget_returns_a_consistent_point(dtype):
    for maxfev in range(1, 31):
        res = solve(maxfev=maxfev)
        assert (res.status, res.nfev) == (Status.MAX_EVALUATIONS, maxfev)
        (fun, aux), jac = jax.value_and_grad(affine_rosenbrock, has_aux=True)(res.x)
        assert_allclose([res.fun, *res.jac, *res.aux], [fun, *jac, *aux], atol=tolerance(dtype))
        assert res.fun <= 24.2 * (1 + 1e-6)
    res = solve(maxiter=0)
    assert (res.status, res.nit, res.nfev) == (Status.MAX_ITERATIONS, 0, 1)


def test_kink(dtype):
    assert abs(minimize(jnp.abs, 1.1).x) < 1e-6


def test_a_stall_on_a_ridge_is_not_success():
    def ridge(x):
        return 100 * jnp.abs(x[1] - x[0] ** 2) + (1 - x[0]) ** 2

    res = qnjax.minimize(ridge, START, memory=0)
    assert res.fun > 1e-3 and not res.success


def test_tight_tolerance_on_a_flat_minimum():
    res = qnjax.minimize(lambda x: (x - 0.1) ** 4, 1.0, gtol=1e-12)
    assert res.success and abs(res.x - 0.1) < 6.3e-5


def test_success_means_exactly_gtol(dtype):
    def fun(x):
        return jnp.sum(jnp.exp(x) - jnp.arange(3, 23) * x) + (x @ x) ** 2 / 7

    results = {gtol: qnjax.minimize(fun, np.ones(20), gtol=gtol) for gtol in (1, 1e-3, 1e-9, 1e-30)}
    for gtol, res in results.items():
        assert res.success == (np.max(np.abs(res.jac)) <= gtol)
    assert results[1e-3].success and results[1e-30].status == Status.GTOL_NOT_MET
    assert results[1e-30].nfev < 500


def test_already_there(dtype):
    assert solve(np.ones(2)).nit == 0 and solve(np.ones(2), gtol=1e-5).nfev == 1
    res = qnjax.minimize(lambda x: 3.0, START)
    assert res.success and not res.determined and res.nit == 0

    def fun(x):
        return rosenbrock(x) + jnp.sum(jnp.cos(x))

    again = minimize(fun, minimize(fun, START).x)
    assert again.success and again.nit <= 5 and again.nfev < 15


def test_variables_of_very_different_sizes(dtype):
    target = np.array([3e-7, 2e5])
    res = minimize(lambda x: rosenbrock(x / target), START * target)
    assert res.success
    assert_allclose(res.x, target, rtol=tolerance(dtype))


@pytest.mark.everywhere
@pytest.mark.slow
@only_float32
def test_a_batch_has_a_status_for_each_member(dtype, capfd):
    def fit(curvature, centre):
        return qnjax.minimize(lambda x: curvature * jnp.sum(jnp.cosh(x - centre)), np.zeros(2))

    res = jax.vmap(fit)(jnp.array([1.0, 1, -1, 1]), jnp.array([3, np.nan, 1, 0]))
    expected = [Status.CONVERGED, Status.NONFINITE_VALUE, Status.UNBOUNDED, Status.CONVERGED]
    assert res.status.tolist() == expected and res.nit[3] == 0
    assert_allclose(res.x[0], 3, rtol=tolerance(dtype))
    assert capfd.readouterr() == ("", "")
    assert "1 UNBOUNDED" in repr(res) and "unbounded" in res.message[2]


def test_the_sizes_of_a_typed_start_count_in_float32_too(dtype):
    """The first step moves each variable on its own scale, and none by more than a third."""
    x0 = np.array([1e3, 1e-5, 0.1])
    res = minimize(lambda x: jnp.sum((x / x0 - 1.2) ** 2), x0, maxiter=1)
    assert (res.x / x0 > 1.01).all() and (res.x / x0 < 1.35).all()


def test_one_variable_coupled_to_all_the_rest_is_not_outvoted():
    """From a regular start the others move in unison, which looks like separability."""

    def fun(x):
        return jnp.sum((x[:-2] + x[1:-1] + x[-1]) ** 4) + (x[0] - x[1]) ** 2 + (x[-2] - x[-1]) ** 2

    assert qnjax.minimize(fun, np.resize([1.0, -1], 5000), gtol=1e-5, maxfev=1000).success
