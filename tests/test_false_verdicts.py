"""Points that look like an answer, and are none; and families whose answer is planted."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.datasets import load_diabetes

import qnjax
from qnjax import Status
from qnjax._minimize.restart import unless_misled
from tests.common import constrained, least_squares, minimize, root, slow


@pytest.mark.parametrize("start", [(1, 1), (0, 0), (0, 1)])
def test_a_saddle_that_falls_along_a_curve(start, dtype):
    res = minimize(lambda p: p[0] ** 2 * p[1] + p[0] ** 4 + p[1] ** 4, list(start))
    assert_allclose(res.fun, -1 / 64, rtol=1e-5)
    peano = minimize(lambda p: (p[1] - p[0] ** 2) * (p[1] - 2 * p[0] ** 2), [0, start[1]])
    assert peano.status == Status.UNBOUNDED


def test_a_saddle_where_f_is_nearly_zero(dtype):
    res = minimize(
        lambda p: p[0] ** 2 * p[1] + p[0] ** 4 + p[1] ** 4 + p[1] ** 2 / 9 + 1e-30, [0, 0]
    )
    assert res.fun < -1e-3


def test_buckling(dtype):
    n = 200
    least = 2 - 2 * np.cos(np.pi / (n + 1))

    def energy(x):
        bending = jnp.sum(jnp.diff(jnp.pad(x, 1)) ** 2)
        return (bending - 1.1 * least * x @ x) / 2 + least * jnp.sum(x**4)

    assert_allclose(minimize(energy, np.zeros(n)).fun, -2.05e-5, rtol=0.01)


def test_a_saddle_in_a_corner(dtype):
    def fun(p):
        return 2 * p[0] * p[1] - p[1] ** 2 / 2

    assert_allclose(constrained(fun, [0, 0], lambda p: p, 0, 1).fun, -0.5, rtol=1e-5)
    assert_allclose(minimize(fun, [0, 0], bounds=(0, 1)).fun, -0.5)
    # No axis falls, and the steepest direction leaves the box both ways.
    G = np.array([[1.0, -2, 9], [-2, 1, 9], [9, 9, 1]])
    assert_allclose(minimize(lambda x: x @ G @ x, np.zeros(3), bounds=(0, 1)).fun, -2)


def test_an_exact_fit_at_zero_is_no_stall(dtype, rng):
    """The variables are added to one, so the residuals move in steps far coarser than x."""
    t = np.linspace(0, 3, 30)

    def residuals(w):
        return jnp.exp(w[0]) * jnp.exp(-jnp.exp(w[1]) * t) + w[2] - np.exp(-t)

    def error(w):
        return jnp.sum(residuals(w) ** 2)

    for start in rng.uniform(-0.05, 0.05, (20, 3)):
        for res in (least_squares(residuals, start), minimize(error, start)):
            assert res.success
            assert_allclose(res.x, 0, atol=1e-5)


def planted(kind):
    """In coordinates z = Q (x - c), with the least value 0 and an offset."""

    def fun(x, Q, c, weights, offset):
        z = Q @ (x - c)
        u, v = z[0], z[1]
        special = {
            "regular": u**2 + v**2,
            "saddle": 0.01 * (u**2 - 1) ** 2 + v**2,
            "curved saddle": u**2 * v + u**4 + v**4 + 1 / 64,
            "flat": v**2,
            "curve": (v - u**2 / 2) ** 2,
        }
        return special[kind] + jnp.sum(weights * z[2:] ** 2) + offset

    return fun


def check_planted(kind, n, case, rng):
    fun = planted(kind)
    Q, c = np.linalg.qr(rng.standard_normal((n, n)))[0], rng.standard_normal(n)
    args = Q, c, np.geomspace(0.1, 10, n - 2), float(case % 2)
    # On the special point, or on a path that leads straight to it.
    start = c + Q[2:].T @ rng.standard_normal(n - 2) * (case // 2)
    res = minimize(fun, start, args)
    assert res.success and res.fun - args[3] < 1e-5
    assert res.determined == (kind not in ("flat", "curve"))
    if res.determined and case == 0:
        assert np.all(qnjax.uncertainty(fun, res, args).determined)


@pytest.mark.parametrize("n", [5, 40, *slow(30, 120)])
@pytest.mark.parametrize("kind", ["regular", "saddle", "curved saddle", "flat", "curve"])
def test_planted_answers(kind, n, dtype, rng):
    for case in range(4):
        check_planted(kind, n, case, rng)


@pytest.mark.parametrize(
    ("kind", "seed", "x64"), [("flat", 3, False), ("flat", 23, False), ("curved saddle", 21, True)]
)
def test_a_drawn_move_that_all_but_misses_the_special_direction(kind, seed, x64):
    with jax.enable_x64(x64):
        check_planted(kind, 80, seed % 4, np.random.default_rng(seed))


def test_a_second_descent_whose_model_points_uphill_starts_a_new_one():
    """Rounding does that to a model that has been through a degenerate point."""
    state = qnjax.minimize(lambda x: x @ (x * np.arange(1, 5)), np.ones(4), maxiter=3).state
    state = state._replace(monitor=state.monitor._replace(probing=np.True_))
    for slope, is_kept in ((-1.0, True), (1.0, False), (np.nan, False)):
        new = unless_misled(state, np.True_, np.float64(slope))
        assert (new.model.pairs > 0) == new.monitor.probing == is_kept


@pytest.mark.parametrize("copied", [True, False])
def test_a_copied_feature_among_a_hundred(copied, dtype, rng):
    lags = np.abs(np.subtract.outer(np.arange(100), np.arange(100)))
    X = rng.standard_normal((500, 100)) @ np.linalg.cholesky(0.99**lags).T
    X[:, -1] = X[:, 0] if copied else X[:, -1]
    y = X @ rng.standard_normal(100) + rng.standard_normal(500)
    res = minimize(lambda w: jnp.mean((X @ w - y) ** 2), np.zeros(100))
    assert res.success and res.determined != copied


@pytest.mark.slow
@pytest.mark.parametrize("periodic", [True, False])
def test_a_fine_grid(periodic):
    n = 2000
    source = 40 * np.sin(np.arange(n) * 2 * np.pi / n) / n**2
    mode = "wrap" if periodic else "constant"
    res = root(lambda u: jnp.diff(jnp.pad(u, 1, mode), 2) + source, np.zeros(n))
    assert res.success and res.determined != periodic


def misfit(c, T):
    return jnp.mean((jnp.polyval(c, T) - jnp.sin((T - T[0]) / 4)) ** 2)


@pytest.mark.slow
def test_under_jit_in_float32(rng):
    with jax.enable_x64(False):
        cubic = jax.jit(lambda T: qnjax.minimize(misfit, jnp.zeros(4), T))
        for first in (200, 280, 290, 300, 500):
            res = cubic(first + jnp.arange(21.0))
            assert not res.success or res.fun < 0.005
        curve = jax.jit(lambda start: qnjax.minimize(lambda p: (p[0] * p[1] - 2) ** 2, start))
        for res in map(curve, rng.uniform(0.2, 5, (200, 2))):
            assert res.success and not res.determined and res.fun < 1e-12


@pytest.mark.parametrize("terms", [4, 5])
def test_no_success_on_the_sloping_floor_of_a_polynomial_fit(terms):
    t = np.arange(21.0)
    least = np.polyfit(t, np.sin(t / 4), terms - 1, full=True)[1][0] / len(t)
    with jax.enable_x64(False):
        for first in np.geomspace(30, 3000, 70)[[27, 32, 33, 37, 65, 66]]:
            res = minimize(misfit, np.zeros(terms), first + t)
            assert not res.success or res.fun - least < 30 * res._finding.noise


def test_a_fit_with_two_flat_directions_of_which_one_curves(dtype, rng):
    t = np.linspace(0, 2, 30)

    def error(p, y):
        return jnp.sum((p[0] * p[1] * jnp.exp(-(p[2] + p[3]) * t) - y) ** 2)

    for _ in range(8):
        res = minimize(error, rng.uniform(0.5, 2, 4), 3 * np.exp(-t))
        noisy = minimize(error, rng.uniform(0.5, 2, 4), 3 * np.exp(-t) + rng.normal(0, 0.05, 30))
        assert res.success and noisy.success and not (res.determined or noisy.determined)
        assert_allclose([res.x[0] * res.x[1], res.x[2] + res.x[3]], [3, 1], rtol=1e-4)


@pytest.mark.parametrize("seed", range(4))
def test_a_wrong_gradient_beside_a_large_constant(seed, dtype):
    rng = np.random.default_rng(seed)
    A = rng.standard_normal((50, 3))
    b = A @ (1 + rng.random(3)) + rng.standard_normal(50)

    def solve(slope):
        return minimize(
            lambda x: jnp.sum((A @ x - b) ** 2) + 10 * x @ x + 1e4,
            np.zeros(3),
            jac=lambda x: 2 * A.T @ (A @ x - b) + slope * x,
        )

    assert "contradict jac" in solve(10).message and solve(20).determined


@pytest.mark.parametrize("centre", [0, 1000, 10_000])
def test_circles_far_from_the_origin(centre, dtype):
    def solve(apart):
        def gaps(p):
            return (p[0] - centre - np.array([0, apart])) ** 2 + (p[1] - centre) ** 2 - 1

        return root(gaps, [centre + 1.0, centre + 1.0])

    assert not solve(2.1).success and solve(1.9).success


@pytest.mark.parametrize("solver", ["minimize", *slow("least_squares")])
def test_a_parameter_that_breaks_a_symmetry(solver):
    def solve(θ, start):
        def fun(p):
            return θ[2] * (p[0] + 2 * p[1] - θ[1]) ** 2 + θ[0] * p @ p

        if solver == "minimize":
            res = qnjax.minimize(fun, start)
            return jnp.array([res.x[0] + 2 * res.x[1], res.fun])
        res = qnjax.least_squares(
            lambda p: jnp.array([p[0] + 2 * p[1] - θ[1], 1 + θ[0] * p[0]]) * θ[2], start
        )
        return jnp.array([res.x[0] + 2 * res.x[1], res.cost])

    jacobian = jax.jit(jax.jacrev(solve))
    for start in ([3.0, 1.0], [-2.0, 0.5], [1.0, 7.0]):
        found = jacobian(np.array([0.0, 1.0, 1.0]), np.array(start))
        assert np.all(np.isnan(found[:, 0]))
        assert_allclose(found[:, 1:], [[1, 0], [0, solver == "least_squares"]], atol=1e-7)


@pytest.mark.parametrize("solver", slow("root", "constraints", costly=True))
def test_a_symmetry_that_is_broken_in_equations_or_beside_a_row(solver):
    def total(θ, start):
        def gaps(p):
            return (p[0] + 2 * p[1] - θ[1]) * np.array([1, 3]) + θ[0] * p

        if solver == "root":
            p = qnjax.root(gaps, start[:2]).x
        else:
            row = qnjax.Constraint(lambda p: p[2] - p[0] - 2 * p[1], θ[2])
            fun = lambda p: (p[0] + 2 * p[1] - θ[1]) ** 2 + p[2] + θ[0] * p[:2] @ p[:2]  # noqa: E731
            p = qnjax.minimize(fun, start, constraints=row).x
        return p[0] + 2 * p[1]

    slope = jax.jit(jax.grad(total))
    for start in ([3.0, 1.0, 0.0], [-2.0, 0.5, 4.0]):
        assert_allclose(slope(np.array([0.0, 1, 1]), np.array(start)), [np.nan, 1, 0], atol=1e-7)


def test_error_bars_after_a_robust_loss(rng):
    t = np.linspace(0, 1, 100)

    def gaps(p, y):
        return p[0] + p[1] * t - y

    samples = 0.3 * rng.standard_normal((100, 100))
    samples += 50 * rng.standard_normal((100, 100)) * (rng.random((100, 100)) < 0.1)
    fits = [least_squares(gaps, [0, 0], y, loss="huber") for y in samples]
    errors = [qnjax.uncertainty(gaps, res, y).stderr for res, y in zip(fits[:20], samples)]
    assert_allclose(np.mean(errors, axis=0), np.std([res.x for res in fits], axis=0), rtol=0.2)


@pytest.mark.slow
def test_error_bars_beside_variables_that_ran_off():
    X, y = ((a[:200] - a[:200].mean(0)) / a[:200].std(0) for a in load_diabetes(return_X_y=True))

    def evidence(p):
        Z = X / jnp.exp(p[2:])
        K = jnp.exp(2 * p[0] - jnp.sum((Z[:, None] - Z[None]) ** 2, -1) / 2)
        L = jnp.linalg.cholesky(K + jnp.exp(2 * p[1]) * jnp.eye(200))
        white = jax.scipy.linalg.solve_triangular(L, y, lower=True)
        return white @ white / 2 + jnp.sum(jnp.log(jnp.diag(L)))

    with jax.enable_x64(False):
        errors = qnjax.uncertainty(evidence, minimize(evidence, np.zeros(12))).stderr
    assert np.flatnonzero(np.isinf(errors)).tolist() == [7, 9]
    assert_allclose(errors[0], 0.35, atol=0.01)


@pytest.mark.parametrize("n", [5, 12])
def test_a_fit_whose_like_terms_start_alike(n, dtype):
    """The two terms stay equal, down to the best fit of rank one, which is a saddle."""
    for seed in range(4):
        A = np.random.default_rng(seed).standard_normal((n, n))
        start = np.ones((n, 2)), np.ones((2, n))
        res = qnjax.least_squares(lambda p, A: p[0] @ p[1] - A, start, args=(A,), jit=False)
        assert res.success and not res.determined
        assert_allclose(2 * res.cost, np.sum(np.linalg.svd(A)[1][2:] ** 2), rtol=1e-3)


@pytest.mark.parametrize("n", [4, 30, *slow(1001)])
def test_a_saddle_of_a_fit_whose_jacobian_has_full_rank(n, dtype, rng):
    """With y = Qx, the cost 1.44 y₀² + (y₀² - 1)² + ... is least at y₀² = 0.28."""

    def residuals(x, Q, weights):
        return jnp.append(weights * (Q @ x), (Q[0] @ x) ** 2 - 1)

    Q = np.linalg.qr(rng.standard_normal((n, n)))[0]
    weights = np.append(1.2, rng.uniform(0.2, 2, n - 1))
    res = qnjax.least_squares(residuals, np.zeros(n), args=(Q, weights), jit=False)
    assert res.success
    assert_allclose(2 * res.cost, 1.44 * 0.28 + 0.72**2, rtol=1e-4)
