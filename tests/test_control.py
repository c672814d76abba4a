"""Trajectories, controllers and warm starts."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

import qnjax
from qnjax import Constraint
from qnjax._constrained.step import root_of
from tests import programs
from tests.common import constrained, minimize
from tests.marks import only_float32


def test_collocation_from_zeros_and_then_from_its_solution(dtype):
    swing = functools.partial(
        minimize, programs.effort, constraints=Constraint(programs.pendulum, 0, 0)
    )
    res = swing(np.zeros((71, 3)))
    assert res.success and res.nfev < 2000 and res.fun == pytest.approx(150.55294, abs=1e-3)
    again = swing(res.x, multipliers=res.multipliers)
    assert again.success and again.nfev <= 150 and (again.nit <= 3 or dtype == np.float32)
    assert again.fun == pytest.approx(150.55294, abs=1e-3)


@only_float32
@pytest.mark.parametrize(("duration", "least"), [(1.5, 55.5034), (2.5, 17.9763)])
def test_sqp_outlasts_the_rounding_of_its_model_and_its_rows(dtype, duration, least):
    rows = functools.partial(programs.cart_and_pole, duration=duration)
    res = constrained(programs.effort, np.zeros((41, 5)), rows, 0, 0, maxfev=500)
    assert res.success and res.fun == pytest.approx(least, abs=2e-3)


def test_a_model_that_rounding_has_left_indefinite_keeps_what_it_knows(rng):
    Q = np.linalg.qr(rng.standard_normal((5, 5)))[0]
    H = Q * [-1e-13, 1e-3, 1, 1, 1] @ Q.T
    root = root_of(H)
    assert_allclose(root @ root.T, H, atol=1e-11)


def test_a_warm_step_of_a_controller_takes_few_iterations():
    def plan(z, now, multipliers):
        limits = np.array([np.inf, np.inf, programs.MOST_TORQUE])
        return minimize(
            lambda z, now: programs.plan_cost(z),
            z,
            (now,),
            bounds=(-limits, limits),
            constraints=Constraint(programs.plan_defects, 0, 0),
            multipliers=multipliers,
        )

    first = plan(np.zeros((66, 3)), np.zeros(2), None)
    z, multipliers = map(programs.shifted, (first.x, *first.multipliers))
    res = plan(z, first.x[0, :2] + 0.01, multipliers)
    assert res.determined and res.nit <= 10 and res.nfev <= 30


def test_a_warm_start_whose_multipliers_dwarf_the_gradient():
    swing = functools.partial(
        minimize, programs.effort, constraints=Constraint(programs.pendulum, 0, 0)
    )
    res = swing(np.zeros((141, 3)))
    again = swing(res.x, multipliers=res.multipliers)
    assert res.nfev < 100 and again.success and again.nit <= 3


@pytest.mark.slow
def test_a_predictive_controller_under_scan():
    """A double integrator, whose inputs alone are the variables of the reference."""
    A, B, horizon = np.array([[1, 0.2], [0, 1]]), np.array([0.02, 0.2]), 6

    def rows(z, now):
        return z[:, :2] - jnp.vstack([now, z[:-1, :2]]) @ A.T - z[:, 2:] * B

    def control(carry, _):
        now, z, multipliers = carry
        res = qnjax.minimize(
            lambda z, now: jnp.sum(z**2),
            z,
            (now,),
            bounds=(np.array([-np.inf, -np.inf, -0.5]), None),
            constraints=Constraint(rows, 0, 0),
            multipliers=multipliers,
        )
        return (res.x[0, :2], res.x, res.multipliers), (now, res.x[:, 2], res.success)

    start = np.array([2.0, 0.5]), np.zeros((horizon, 3)), [np.zeros((horizon, 2))]
    states, inputs, successes = jax.lax.scan(control, start, length=8)[1]
    powers = [np.linalg.matrix_power(A, k) for k in range(horizon + 1)]
    M = np.block(
        [[(powers[i - j] @ B * (j <= i))[:, None] for j in range(horizon)] for i in range(horizon)]
    )
    assert successes.all()
    for now, found in zip(states, inputs):
        free = np.r_[np.vstack(powers[1:]) @ now, np.zeros(horizon)]
        best = optimize.lsq_linear(np.r_[M, np.eye(horizon)], -free, (-0.5, np.inf), "bvls")
        assert_allclose(found, best.x, atol=1e-6)


def test_multipliers_as_people_pass_them():
    below = Constraint(lambda x: x, upper=1)

    def solve(multipliers, constraints=below):
        return minimize(
            lambda x: jnp.sum((x - 3) ** 2),
            [0, 0],
            constraints=constraints,
            multipliers=multipliers,
        )

    for given in ([-4, -4], [np.array([-4.0, -4.0])], 0, [np.nan, 7.0]):
        assert_allclose(solve(given).multipliers, [[-4, -4]])
    with pytest.raises(ValueError, match="like an earlier"):
        solve(np.ones(3))
    with pytest.raises(ValueError, match="has none"):
        solve([1.0], None)


def test_the_multipliers_of_bounds():
    def fun(x, c):
        return jnp.sum((x - c) ** 2)

    c, box = np.array([3.0, -2, 0.5]), (0, 1)
    assert_allclose(minimize(fun, np.zeros(3), c, bounds=box).bound_multipliers, [-4, 4, 0])
    fit = qnjax.least_squares(lambda x: x - c, np.zeros(3), bounds=box, jit=False)
    assert_allclose(fit.bound_multipliers, [-2, 2, 0])
    res = constrained(fun, np.zeros(3), lambda x, c: x.sum(), 1.25, 1.25, args=c, bounds=box)
    assert_allclose([*res.bound_multipliers, *res.multipliers], [-3.5, 4.5, 0, -0.5], atol=1e-7)
    assert minimize(fun, np.zeros(3), c).bound_multipliers is None
    slopes = jax.jacfwd(
        lambda c: qnjax.minimize(fun, np.zeros(3), c, bounds=box, gtol=1e-9).bound_multipliers
    )
    assert_allclose(slopes(c), np.diag([-2, -2, 0]), atol=1e-9)


@pytest.mark.parametrize("is_warm", [False, True])
def test_a_regulator_comes_to_rest_within_the_rounding_of_its_rows(is_warm, dtype):
    def defects(z, now):
        before = jnp.concatenate([now[None], z[:-1, :2]])
        rates = jnp.stack([before[:, 1], jnp.sin(before[:, 0] + np.pi) + z[:, 2]], 1)
        return z[:, :2] - before - 0.3 * rates

    def cost(z, now):
        return jnp.sum(z**2 * np.array([1, 0.1, 0.01]))

    now, z, multipliers, determined = np.array([0.5, 0]), np.zeros((12, 3)), None, 0
    for _ in range(40):
        res = constrained(cost, z, defects, 0, 0, args=(now,), multipliers=multipliers, maxfev=300)
        assert res.success
        now, determined = res.x[0, :2], determined + res.determined
        if is_warm:
            z, multipliers = (np.roll(plan, -1, axis=0) for plan in (res.x, *res.multipliers))
    assert determined >= 38
    assert_allclose(now, 0, atol=1e-6)


@pytest.mark.slow
@only_float32
def test_a_large_subproblem_may_stray_on_its_way(dtype):
    powers, moments = map(np.array, programs.entropy(3000)[:2])
    res = constrained(
        lambda p: p @ jnp.log(p),
        np.full(3000, 1 / 3000),
        lambda p: powers @ p - moments,
        0,
        0,
        bounds=(0, np.inf),
        maxfev=5000,
    )
    assert res.fun == pytest.approx(-7.4087965554, abs=1e-4)
