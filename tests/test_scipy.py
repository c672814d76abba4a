"""qnjax as a method of SciPy's."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize
from scipy.optimize import rosen, rosen_der

import qnjax
from tests.common import START, rosenbrock


def solve(fun=rosen, jac=rosen_der, **options):
    return optimize.minimize(fun, START, jac=jac, method=qnjax.scipy_method, **options)


@pytest.mark.parametrize(
    ("fun", "jac"),
    [(rosenbrock, None), (rosen, rosen_der), (lambda x: (rosen(x), rosen_der(x)), True)],
)
def test_solves_in_float64_whatever_jax_is_set_to(dtype, fun, jac):
    res = solve(fun, jac, tol=1e-9)
    assert res.success and res.status == 0 and np.abs(res.jac).max() <= 1e-9
    assert type(res.x) is np.ndarray and res.x.dtype == np.float64
    assert_allclose(res.hess_inv.todense(), np.linalg.inv(optimize.rosen_hess(res.x)), rtol=0.2)
    assert jax.config.jax_enable_x64 == (dtype == np.float64)


def test_numpy_objectives_take_the_same_steps_and_are_counted_truly():
    calls = []
    res = solve(lambda x: calls.append(x) or rosen(x), options={"maxiter": 15})
    assert (res.status, res.nit, res.nfev) == (1, 15, len(calls))
    assert_allclose(res.x, qnjax.minimize(rosenbrock, START, maxiter=15).x, rtol=1e-7)


@pytest.mark.everywhere
def test_callbacks_and_return_all():
    def stop(intermediate_result):
        if intermediate_result.fun < 1:
            raise StopIteration

    seen = []
    res = solve(callback=seen.append, options={"return_all": True})
    assert_allclose(res.allvecs, [START, *seen])
    assert len(seen) == res.nit
    res = solve(callback=stop)
    assert not res.success and 0.01 < res.fun < 1


@pytest.mark.parametrize("bounds", [[(None, 0.5), (-2, 2)], optimize.Bounds(-2, [0.5, 2])])
def test_bounds(bounds):
    res = solve(bounds=bounds, options={"method": "L-BFGS-B", "maxcor": 5, "maxls": 20})
    assert_allclose(res.x, [0.5, 0.25])


def test_basinhopping():
    def fun(x):
        return np.cos(14.5 * x[0] - 0.3) + (x[0] + 0.2) * x[0]

    def jac(x):
        return -14.5 * np.sin(14.5 * x - 0.3) + 2 * x + 0.2

    local = {"method": qnjax.scipy_method, "jac": jac}
    res = optimize.basinhopping(fun, [1.0], niter=30, minimizer_kwargs=local, rng=0)
    grid = np.linspace(-2, 2, 400_001)
    assert_allclose(res.x, grid[np.argmin(fun([grid]))], atol=1e-5)


def test_nothing_is_ignored_silently():
    with pytest.warns(optimize.OptimizeWarning, match="hess, colour"):
        solve(hess=optimize.rosen_hess, options={"colour": 1})
    with pytest.raises(ZeroDivisionError):
        solve(lambda x: 1 / 0)


@pytest.mark.slow
def test_finite_differences_are_counted_and_stay_in_the_box():
    seen = []

    def fun(x):
        seen.append(x)
        return rosen(x)

    res = solve(fun, None)
    assert res.success and res.determined and res.nfev == len(seen) > 2 * res.njev
    assert_allclose(res.x, 1, atol=1e-6)

    seen.clear()
    res = solve(fun, None, bounds=[(np.array([-2]), np.array([0.5])), (0.3, 0.3)], constraints={})
    assert res.success and np.all((np.array(seen) >= [-2, 0.3]) & (np.array(seen) <= [0.5, 0.3]))
    assert abs(rosen_der(res.x)[0]) < 1e-5 and np.isnan(res.jac[1])
    assert solve(fun, None, options={"maxfun": 50}).nfev <= 50


@pytest.mark.parametrize(("option", "step"), [("eps", 1e-3), ("finite_diff_rel_step", 1.2e-3)])
def test_the_step_of_the_differences_is_the_users(option, step):
    res = solve(rosen, None, options={option: 1e-3, "maxiter": 0})
    assert_allclose(res.jac[0], (rosen(START + np.array([step, 0])) - rosen(START)) / step)


def test_an_error_that_the_objective_catches_is_not_taken_for_its_value():
    def guarded(x):
        try:
            return float(rosen(x))
        except Exception:
            return 1e10

    assert_allclose(solve(guarded, None).x, 1, atol=1e-6)
    assert not qnjax.minimize(guarded, START).determined


@pytest.mark.parametrize("wrap", [lambda value: value, float], ids=["jax", "float"])
@pytest.mark.slow
def test_random_draws_are_those_of_the_users_own_call(dtype, wrap):
    def draws():
        return jax.random.normal(jax.random.key(0), (2,))

    res = solve(lambda x: wrap(jnp.sum((x - draws()) ** 2)), None)
    assert res.success
    assert_allclose(res.x, draws(), atol=1e-4)


@pytest.mark.parametrize("option", ["ftol", "xrtol"])
def test_a_tolerance_that_was_not_met_makes_no_success(option):
    res = solve(
        lambda x: rosen(x) + 1 + np.sin(x[0]),
        lambda x: rosen_der(x) + np.array([np.cos(x[0]), 0]),
        options={option: 0.0, "gtol": 1e-30},
    )
    assert not res.success and res.status == qnjax.Status.GTOL_NOT_MET


def test_scipys_habits():
    res = solve(options={"ftol": 1e-6, "gtol": 1e-14})
    assert res.success and res.status == 0 and np.abs(res.jac).max() > 1e-14 and res.fun < 1e-5
    res = pickle.loads(pickle.dumps(solve()))
    assert_allclose(np.diag(res.hess_inv), [0.5, 2.005], rtol=0.1)
    exact = np.diag([0.5, 0.05])
    res = solve(
        lambda x: x @ (x * [1, 10]), lambda x: x * [2, 20], tol=1e-9, options={"hess_inv0": exact}
    )
    assert res.nit == 1


def test_messages_that_programs_compare_are_those_of_scipy():
    def stop(x):
        raise StopIteration

    for given in (
        {"options": {"maxiter": 2}},
        {"options": {"maxfun": 2}},
        {"callback": stop},
        {"bounds": [(1, 1), (2, 2)]},
    ):
        ours, theirs = (
            optimize.minimize(optimize.rosen, [0, 0], method=method, **given)
            for method in (qnjax.scipy_method, "L-BFGS-B")
        )
        assert (ours.message, ours.success) == (theirs.message, theirs.success)


def test_scipy_rebuilds_the_inverse_hessian_from_its_pairs():
    H = optimize.minimize(optimize.rosen, [0, 0, 2], method=qnjax.scipy_method).hess_inv
    theirs = optimize.LbfgsInvHessProduct(H.sk, H.yk)
    assert_allclose(theirs.todense(), H.todense(), rtol=1e-9)
    assert_allclose([*H.rho, H.n_corrs], [*theirs.rho, theirs.n_corrs])
