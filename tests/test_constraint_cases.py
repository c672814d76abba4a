"""Constrained problems with known answers, by SQP and by the method of multipliers alone."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from qnjax._driver.status import Status
from tests.common import constrained

POSITIVE = (0, np.inf)


@pytest.fixture(params=["SQP", "SQP in float32", "multipliers"])
def solve(request):
    """Gives the result, after checking that no bound was ever crossed."""

    def solve(fun, *problem, bounds=(-np.inf, np.inf), **options):
        def watched(x):
            jax.debug.callback(lambda x: points.append(np.array(x)), x)
            return fun(x)

        points = []
        memory = 10 if request.param == "multipliers" else None
        res = constrained(watched, *problem, bounds=bounds, memory=memory, **options)
        assert points and not np.any(
            (np.array(points) < bounds[0]) | (np.array(points) > bounds[1])
        )
        return res

    solve.by_sqp, solve.close = "SQP" in request.param, 1e-4 if "32" in request.param else 1e-6
    jax.config.update("jax_enable_x64", "32" not in request.param)
    yield solve
    jax.config.update("jax_enable_x64", True)


def arrives(solve, res, x, factor=1):
    assert res.success, res.message
    assert_allclose(res.x, x, atol=factor * solve.close)


def distance(x):
    return (x[0] - 3) ** 2 + (x[1] - 4) ** 2


def test_redundant_equalities(solve):
    def sums(x):
        return jnp.hstack([x.reshape(2, 3).sum(1), x.reshape(2, 3).sum(0)])

    target, totals = np.array([1, 0, 2, 0, 3, 1]), [4, 8, 3, 4, 5]
    res = solve(lambda x: jnp.sum((x - target) ** 2), np.ones(6), sums, totals, totals)
    arrives(solve, res, [1.5, 0, 2.5, 1.5, 4, 2.5])


def test_no_slope_at_the_start(solve):
    arrives(solve, solve(distance, [0, 0], lambda x: x @ x, 1, 1), [0.6, 0.8])
    res = solve(lambda x: x @ (x * np.array([1, 2])), [0, 0], lambda x: x @ x, 1, 1)
    arrives(solve, res, [np.sign(res.x[0]), 0], 10)


def test_no_derivative_at_the_start(solve):
    arrives(solve, solve(distance, [0, 0], jnp.linalg.norm, -np.inf, 1), [0.6, 0.8])


def test_infeasible(solve):
    def rows(x):
        return jnp.array([x @ x, x.sum()])

    res = solve(lambda x: (x[0] - 1) ** 2 + x[1] ** 2, [0, 0], rows, [-np.inf, 3], [1, np.inf])
    assert res.status == Status.INFEASIBLE and res.nfev < 300
    assert 1 <= res.violation < 1.6 and "constraints[0][1] by" in res.message
    res = solve(distance, [1, 1], jnp.sum, 3, 3, bounds=(0, 1))
    assert res.status == Status.INFEASIBLE and res.violation == 1
    res = solve(distance, [1, 1], lambda x: x[jnp.array([0, 0])], [1, -np.inf], [np.inf, 0.999])
    assert res.status == Status.INFEASIBLE


def test_an_infinite_slope_is_no_feasibility(solve):
    res = solve(jnp.sum, [4.0], lambda x: jnp.sqrt(x) + 1, 0, 0, bounds=(0, 10))
    assert not res.success and "constraints[0][0] by 1" in res.message


@pytest.mark.parametrize("s", [1e-8, 1, 1e8])
def test_units(solve, s):
    for t in (1e-8, 1, 1e8):
        res = solve(lambda x: s * distance(x), [0.5, -0.5], lambda x, t=t: t * (1 - x @ x), 0)
        arrives(solve, res, [0.6, 0.8])
        assert_allclose(res.multipliers[0], 4 * s / t, rtol=10 * solve.close)


def test_undefined_outside_the_bounds(solve):
    weights = np.array([1, 2, 20])
    res = solve(lambda x: -weights @ jnp.sqrt(x), np.ones(3) / 3, jnp.sum, 1, 1, bounds=POSITIVE)
    arrives(solve, res, weights**2 / 405)


def test_no_multipliers_exist(solve):
    def circles(x):
        return jnp.array([(x[0] - 1) ** 2, (x[0] + 2) ** 2]) + x[1] ** 2

    res = solve(jnp.sum, [0.5, 0.5], circles, -np.inf, [1, 4])
    assert_allclose(res.x, 0, atol=100 * solve.close if solve.by_sqp else 1e-3)


def test_unbounded(solve):
    res = solve(lambda x: -x[0] - 2 * x[1], [0, 0], lambda x: x[0] - x[1], 1, 1)
    assert res.status == Status.UNBOUNDED and res.nfev < 1000


def test_unbounded_only_off_the_constraints(solve):
    arrives(solve, solve(lambda x: -(x[0] ** 3) + x[1] ** 2, [2, 1], lambda x: x[0], -1, 1), [1, 0])


def test_more_equalities_than_variables(solve):
    def rows(x):
        return jnp.array([x @ x, x[0] * x[1], x[0] + 2 * x[1]])

    arrives(solve, solve(jnp.sum, [5, 1], rows, [25, 12, 10], [25, 12, 10]), [4, 3])


def test_a_portfolio_of_daily_returns(solve):
    volatilities = 0.01 * np.array([1, 1.5, 2, 3, 4])
    C = np.outer(volatilities, volatilities) * (0.3 + 0.7 * np.eye(5))
    res = solve(lambda w: w @ C @ w, np.full(5, 0.2), jnp.sum, 1, 1, bounds=(0, 1))
    arrives(solve, res, np.array([342, 100, 27, 0, 0]) / 469)
    assert res.active.tolist() == [0, 0, 0, -1, -1] and res.determined


@pytest.mark.parametrize("k", [10, 1000])
def test_the_maratos_effect(solve, k):
    res = solve(lambda x: k * (x @ x - 4) - x[1], [1.2, 1.6], lambda x: x @ x, 4, 4)
    arrives(solve, res, [0, 2], k / 10)
    assert res.nfev < 40 or not solve.by_sqp


def test_a_maximum_along_the_constraints(solve):
    res = solve(jnp.prod, [1.5, 1.5], jnp.sum, 3, 3, bounds=POSITIVE)
    arrives(solve, res, [0, 3] if res.x[0] < 1 else [3, 0])
    arrives(solve, solve(lambda x: x[1], [0, 1], lambda x: x @ x, 1, 1), [0, -1], 10)


def test_a_maximum_on_a_limit_that_no_multiplier_holds(solve):
    if not solve.by_sqp:
        pytest.skip("The method of multipliers does not know which side is feasible.")
    for sign in (1, -1):
        row = functools.partial(jnp.multiply, sign)
        arrives(solve, solve(lambda x: -x @ x, [0.0], row, 0, 2), [2 * sign])


def test_a_constant_objective_asks_for_any_feasible_point(solve):
    res = solve(lambda x: 0.0 * x[0], [3, 1], lambda x: x @ x, 1, 1)
    assert res.success and abs(res.x @ res.x - 1) < solve.close and not res.determined


def test_multipliers_are_zero_off_the_limits_and_signed_on_them(solve):
    res = solve(distance, [0, 0], lambda x: jnp.append(x, x.sum()), [4, -1, 0], [9, 1, 20])
    arrives(solve, res, [4, 1])
    assert_allclose(res.multipliers[0], [2, -6, 0], rtol=10 * solve.close)


def test_hock_and_schittkowski_71(solve):
    def fun(x):
        return x[0] * x[3] * x[:3].sum() + x[2]

    def rows(x):
        return jnp.array([x.prod(), x @ x])

    res = solve(fun, [1, 5, 5, 1], rows, [25, 40], [np.inf, 40], bounds=(1, 5))
    arrives(solve, res, [1, 4.74299964, 3.82114998, 1.37940829])


def test_what_is_wrong_at_the_start(solve):
    assert solve(distance, [-1, 1], jnp.log, 0).status == Status.NONFINITE_VALUE
    assert solve(distance, [np.inf, 1], jnp.sum, 0).status == Status.NONFINITE_START


@pytest.mark.parametrize("seed", range(4))
def test_invariants_on_random_problems(solve, seed):
    """From a feasible start: never worse, within the budget, and a KKT point on success."""
    rng = np.random.default_rng(seed)
    A, G, x0 = rng.standard_normal((4, 4)), rng.standard_normal((4, 4)), rng.uniform(-1, 1, 4)
    wall = np.nan if seed % 2 else 1e6

    def smooth(x):
        return x @ G @ x + jnp.sum(jnp.sin(3 * x))

    def fun(x):
        return jnp.where((seed > 1) & (x[0] > x0[0] + 0.3), wall, smooth(x))

    def rows(x):
        return A @ x + (A.T @ x) ** 2 / 4

    lower, upper = rows(x0) - np.array([0, 0.5, 1, np.inf]), rows(x0) + np.array([0, 1, np.inf, 0])
    for maxfev in (3, 12, 5000):
        res = solve(fun, x0, rows, lower, upper, bounds=(-2, 2), maxfev=maxfev)
        assert res.nfev <= maxfev and res.violation < 10 * solve.close
        assert res.fun <= fun(x0) + solve.close
        assert_allclose(res.fun, fun(res.x), atol=solve.close)
    assert res.nfev < 2000 and (res.success or seed > 1), res.message
    if res.success:
        left = jax.grad(lambda x: smooth(x) - res.multipliers[0] @ rows(x))(res.x)
        assert_allclose(left * (res.active == 0), 0, atol=100 * solve.close)


@pytest.mark.slow
@pytest.mark.costly
def test_a_variable_that_has_run_away_excuses_no_violation(solve):
    res = solve(lambda x: x[1], [1, 2], jnp.prod, 1, bounds=POSITIVE, maxfev=3000)
    assert res.violation < 10 * solve.close


def test_a_can_that_is_much_smaller_than_its_start(solve):
    def volume(x):
        return np.pi * x[0] ** 2 * x[1]

    res = solve(lambda x: x[0] * x.sum(), [1, 1], volume, 355e-6, 355e-6, bounds=POSITIVE)
    arrives(solve, res, (355e-6 / 2 / np.pi) ** (1 / 3) * np.array([1, 2]))


def test_a_valley_that_curves_and_hardly_falls_is_no_crawl():
    """Polak's fifth minimax problem. Along its valley f is 50 + 3 y⁸."""

    def rows(v):
        x, y, height = v
        return height - 3 * x**2 - 50 * (x - y**4 + jnp.array([-1, 1])) ** 2

    res = constrained(lambda v: v[2], [0.1, 0.1, 0], rows, 0, np.inf)
    assert res.success and res.fun == pytest.approx(50, abs=1e-9) and res.nfev < 400
