"""Variables and data whose units are far from those that the start suggests."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.stats
from numpy.testing import assert_allclose

import qnjax
from tests.common import constrained, least_squares, minimize
from tests.marks import only_float32


def squared_error(w, X, y):
    return jnp.mean((X @ w - y) ** 2)


def balanced_fit(start, args):
    """With an intercept, the row holds at the free minimum too."""
    row = qnjax.Constraint(lambda w, X, y: jnp.mean(X @ w - y), 0, 0)
    return minimize(squared_error, start, args, constraints=row)


FITS = {
    "minimize": lambda start, args: minimize(squared_error, start, args),
    "constrained": balanced_fit,
    "least_squares": lambda start, args: least_squares(lambda w, X, y: X @ w - y, start, args),
}


@pytest.mark.parametrize("n", [10, 50])
@pytest.mark.parametrize("fit", FITS)
def test_a_start_at_zero_hides_no_units(fit, n, dtype, rng):
    for unit, spread in ((1e-9, 1), (1e-9, 0.1), (1e-6, 0.1), (1e9, 1), (1e9, 0.01), (1e12, 1)):
        X = rng.standard_normal((300, n))
        X[:, :2] = 1 + X[:, :2] * [0, spread]
        y = X @ np.r_[-0.5 / spread, 0.5 / spread, rng.normal(size=n - 2) / n]
        y += rng.normal(0, 0.1, 300)
        units = np.r_[1, unit, np.ones(n - 2)]
        res = FITS[fit](np.zeros(n), (X * units, y))
        assert res.success and res.nfev < 1000
        least = np.linalg.lstsq(X, y)[1][0] / 300
        assert_allclose(squared_error(res.x * units, X, y), least, rtol=1e-3)


# A model, its amplitudes, the parameters of its shape, and the span of t.
CURVES = {
    "peak": (lambda t, a, c, w: a / (1 + ((t - c) / w) ** 2), [1], [5, 1.25], 10),
    "wave": (lambda t, a, k, phase: a * jnp.sin(k * t + phase), [1], [0.7, 1], 10),
    "dose": (lambda t, a, half, p: a / (1 + (half / t) ** p), [1], [300, 2], 1000),
    "decay": (lambda t, a, b, k: a * jnp.exp(-k * t) + b, [1, 0.3], [0.05], 40),
    "activation": (lambda t, a, energy: a * jnp.exp(-energy / t), [1], [750], 1000),
}


@pytest.mark.parametrize("name", CURVES)
def test_data_in_any_units_from_a_start_at_ones(name, dtype, rng):
    """After a success, SciPy finds nothing lower nearby, in units that suit the data."""
    curve, amplitudes, shape, span = CURVES[name]

    def residuals(p, t, y):
        return curve(t, *p) - y

    def error(p, t, y):
        return jnp.sum(residuals(p, t, y) ** 2)

    compiled, successes, n = jax.jit(residuals), 0, len(amplitudes + shape)
    for unit in (1e-9, 1e-8, 1e-7, 1e-5, 1e7, 1e9, 1e12):
        t = rng.uniform(0, span, 60)
        y = np.asarray(curve(t, *amplitudes, *shape)) + rng.normal(0, 0.01, 60)
        for solve, fun in ((minimize, error), (least_squares, residuals)):
            res = solve(fun, np.ones(n), (t, y * unit))
            if res.success:
                x = np.asarray(res.x) / np.where(np.arange(n) < len(amplitudes), unit, 1)
                with jax.enable_x64():
                    least = scipy.optimize.least_squares(compiled, x, args=(t, y)).cost * 2
                    assert float(error(x, t, y)) < 1.02 * least, (unit, fun.__name__)
                successes += 1
    assert successes >= 10


def test_a_small_f_does_not_pass_for_zero(dtype, rng):
    t = rng.uniform(0, 400, 60)
    y = np.exp(-0.005 * t) + 0.3 + rng.normal(0, 0.01, 60)
    curve = CURVES["decay"][0]
    right = scipy.optimize.curve_fit(
        lambda t, a, b, k: a * np.exp(-k * t) + b, t, y, [1, 0.3, 0.005]
    )[0]
    res = minimize(lambda p: jnp.sum((curve(t, *p) - 1e-9 * y) ** 2), np.array([1, 1, 0.01]))
    assert res.determined
    assert_allclose(res.x, right * [1e-9, 1e-9, 1], rtol=1e-3)


@pytest.mark.parametrize(
    "limits",
    [{"bounds": (0, np.inf)}, {"constraints": qnjax.Constraint(lambda p, t, y: p, 0)}],
    ids=["bounds", "constraints"],
)
@pytest.mark.parametrize("name", ["activation", "decay"])
def test_nor_does_a_small_amplitude_beside_its_limit(name, limits, dtype, rng):
    curve, amplitudes, shape, span = CURVES[name]

    def error(p, t, y):
        return jnp.sum((curve(t, *p) - y) ** 2)

    right = np.r_[amplitudes, shape]
    for unit in (1e-10, 1e-9, 1e-8, 1e-6):
        t = rng.uniform(0, span, 60)
        y = np.asarray(curve(t, *right)) + rng.normal(0, 1e-4, 60)
        res = minimize(error, np.ones_like(right), (t, y * unit), **limits)
        assert res.success
        units = np.where(np.arange(right.size) < len(amplitudes), unit, 1)
        assert_allclose(res.x / units, right, rtol=1e-2)


def test_nor_among_many_variables(dtype, rng):
    curve = CURVES["decay"][0]

    def error(p, t, y):
        return jnp.sum((curve(t, *p[:3]) - y) ** 2) + jnp.mean(y**2) * jnp.sum((p[3:] - 0.5) ** 2)

    for unit in (1e-9, 1e-7, 1e9):
        t = rng.uniform(0, 4, 60)
        y = np.exp(-t) + 0.3 + rng.normal(0, 1e-4, 60)
        res = minimize(error, np.ones(43), (t, y * unit))
        assert res.success
        assert_allclose(res.x[:4], [unit, 0.3 * unit, 1, 0.5], rtol=1e-2)


def tiny_units(dtype):
    return (1e-11, 1e-13) if dtype == np.float32 else (1e-16, 1e-34, 1e-60)


@pytest.mark.parametrize("n", [1, 10, 60])
@pytest.mark.parametrize("is_expanded", [False, True])
def test_a_minimiser_far_below_where_the_descent_ends(is_expanded, n, dtype, rng):
    """Without its constant term, f is exactly zero at zero."""

    def error(w, X, y):
        return jnp.mean((X @ w) * (X @ w - 2 * y)) if is_expanded else squared_error(w, X, y)

    X = rng.normal(size=(3 * n + 10, n)) * rng.uniform(0.3, 3, n)
    y = X @ rng.uniform(0.5, 2, n) + rng.normal(0, 0.1, len(X))
    for unit in tiny_units(dtype):
        res = minimize(error, np.ones(n), (X, y * unit))
        assert res.success
        assert_allclose(res.x / unit, np.linalg.lstsq(X, y)[0], rtol=5e-3)


def test_a_logarithm_near_zero_is_no_noise(dtype, rng):
    """Nor does f pass for zero, though it is tiny and infinite at zero."""

    def divergence(w, X, y):
        return jnp.sum(X @ w - y * jnp.log(X @ w))

    unit, successes = 1e-10 if dtype == np.float32 else 1e-16, 0
    for _ in range(8):
        X = np.abs(rng.normal(size=(40, 6)))
        right = rng.uniform(0.5, 2, 6)
        res = minimize(divergence, np.ones(6), (X, X @ right * unit), bounds=(0, np.inf))
        if res.success:
            assert_allclose(res.x / unit, right, atol=0.1)
            successes += 1
    assert successes >= 6


def test_the_first_search_reaches_a_tiny_amplitude(dtype, rng):
    """While that is zero, a step in the other variable crosses the poles."""
    t = np.linspace(0.1, 4, 30)
    y = 2 * t / (0.6 + t) + rng.normal(0, 1e-4, 30)

    def error(p, y):
        return jnp.sum((p[0] * t / (p[1] + t) - y) ** 2)

    for unit in tiny_units(dtype):
        res = minimize(error, np.array([0.0, 1.0]), (y * unit,))
        assert res.determined
        assert_allclose(res.x / np.array([unit, 1]), [2, 0.6], rtol=1e-2)


@pytest.mark.parametrize(
    "error",
    [lambda x: jnp.sum(jnp.sin(x + np.pi) ** 2) + x @ x / 2, lambda x: x @ x + 1e-25],
    ids=["rounding", "constant"],
)
def test_not_all_that_is_left_at_zero_hides_a_minimiser(error, rng):
    for start in rng.uniform(-0.6, 0.6, (6, 3)):
        res = minimize(error, start)
        assert res.determined
        assert_allclose(res.x, 0, atol=1e-12)


POSITIVE = qnjax.Constraint(lambda p, y: p[-1], 0)


def normal_by_variance(p, y):
    return jnp.sum((y - p[0]) ** 2 / p[1] + jnp.log(p[1]))


def test_a_tiny_scale_is_not_on_its_limit(dtype, rng):
    def gamma(p, y):
        return -jnp.sum(jax.scipy.stats.gamma.logpdf(y, p[0], scale=p[1]))

    for unit in (1e-7, 2e-8, 1e-9):
        y = rng.gamma(3, 1, 200)
        shape, _, scale = scipy.stats.gamma.fit(y, floc=0)
        res = minimize(
            gamma, np.ones(2), (y * unit,), bounds=([0, -np.inf], np.inf), constraints=POSITIVE
        )
        assert res.success
        assert_allclose(res.x, [shape, scale * unit], rtol=1e-2)


def test_a_variance_below_all_floors_is_right_or_a_failure(rng):
    for unit in (2e-9, 2e-10, 4e-12):
        y = unit * rng.normal(3, 1, 200)
        for limits in ({}, {"constraints": POSITIVE}):
            res = minimize(normal_by_variance, [0, 1], (y,), maxfev=5000, **limits)
            assert res.nfev < 5000
            assert not res.success or np.allclose(res.x, [y.mean(), y.var()], rtol=1e-2, atol=0)


def test_a_scale_that_cannot_shrink_ends_the_run():
    def steep(x):
        return (1e17 * x[0] - 1) ** 2 + (jnp.sum(x[1:]) - 1) ** 2 + 1

    res = minimize(steep, np.r_[2e-17, np.zeros(39)], maxfev=2000)
    assert res.success
    assert_allclose(res.x[0], 1e-17, rtol=1e-3)


def test_a_double_well_in_tiny_units_has_not_vanished(dtype):
    right = np.array([1, 1.5, 2])
    for unit in (1e-5, 1e-6, 1e-8):
        for limits in ({}, {"constraints": qnjax.Constraint(lambda x, y: x, 0)}):
            res = minimize(
                lambda x, y: jnp.sum((x * x - y) ** 2), np.ones(3), ((unit * right) ** 2,), **limits
            )
            assert res.success
            assert_allclose(abs(res.x), unit * right, rtol=1e-3)


def test_nor_is_its_hilltop_a_plateau_in_huge_units(dtype):
    for power in (4.75, 8.5) if dtype == np.float64 else (4.75,):
        rng = np.random.default_rng(int(4 * power))
        y, start = 10**power * rng.uniform(1, 3, 4), rng.uniform(0, 1, 4)
        res = constrained(
            lambda x, y: jnp.sum((x * x - y * y) ** 2), start, lambda x, y: x, 0, args=(y,)
        )
        assert res.success
        assert_allclose(res.x, y, rtol=1e-3)


W = np.arange(1.0, 5)
# f, a row whose upper limit is zero, its lower one, the start, and the solution in units of u.
BUDGETS = {
    "ball": (lambda x: W @ x, lambda x, u: x @ x - u * u, -np.inf, 0, -W / 30**0.5),
    "sphere": (lambda x: W @ x, lambda x, u: jnp.linalg.norm(x) - u, 0, 1, -W / 30**0.5),
    "utility": (lambda x: -W @ jnp.sqrt(x), lambda x, u: u - x.sum(), 0, 1, W * W / 30),
}


@pytest.mark.parametrize("name", BUDGETS)
def test_a_tiny_budget_is_not_zero(name, dtype):
    fun, row, lower, start, right = BUDGETS[name]
    for unit in (6e-5, 5e-7, 1.5e-8, 3e-9):
        res = constrained(lambda x, u: fun(x), np.full(4, start), row, lower, 0, args=(unit,))
        assert res.success
        assert_allclose(res.x, unit * right, rtol=1e-2)


def test_a_far_centre_is_no_ray(dtype, rng):
    def cauchy(p, y):
        return -jnp.sum(jax.scipy.stats.cauchy.logpdf(y, p[0], jnp.exp(p[1])))

    for unit in np.geomspace(300, 1e6, 12):
        y = 5 + rng.standard_cauchy(200)
        res = minimize(cauchy, np.zeros(2), (y * unit,), constraints=POSITIVE)
        assert res.status != qnjax.Status.UNBOUNDED
        assert not res.success or abs(res.x[0] / unit - np.median(y)) < 0.3


def test_huge_units_without_a_stored_jacobian(dtype, rng):
    """The variable that has them is nearly redundant with another."""
    t, y = 1 + 0.05 * rng.standard_normal(300), rng.uniform(1, 2, (2, 999))
    line = t + 0.1 * rng.standard_normal(300)
    res = least_squares(lambda w: (w[0] + 1e-9 * t * w[1] - line, w[2:] - y / 10), np.zeros(1001))
    assert res.success
    assert_allclose(res.x[1] * 1e-9, np.polyfit(t, line, 1)[0], rtol=1e-2)


def test_a_kernel_is_no_sign_of_units(dtype):
    t = np.linspace(0, 1, 12)
    K = np.exp(-(((t[::3, None] - t) / 0.05) ** 2))
    b = K @ (abs(t - 0.4) < 0.15)
    res = constrained(lambda x: x @ x, np.zeros(12), lambda x: K @ x, b, b)
    assert res.determined and res.nfev < 40
    assert_allclose(res.x, np.linalg.pinv(K) @ b, atol=1e-5)


def test_a_huge_coefficient_excuses_no_violation(dtype):
    for units in np.c_[[1e7, 1e9, 1e12], np.ones((3, 2))]:
        for fun, row, low, high, right in (
            (lambda z: z @ z, jnp.sum, 1, 1, 1 / 3),
            (lambda z: -jnp.sum(z), lambda z: z @ z, -np.inf, 3, 1),
            (lambda z: jnp.sum((z - 1) ** 2), jnp.sum, -np.inf, 1, 1 / 3),
        ):
            limit = qnjax.Constraint(lambda x, row=row, u=units: row(x * u), low, high)
            res = minimize(lambda x, f=fun, u=units: f(x * u), np.zeros(3), constraints=limit)
            assert res.success
            assert_allclose(res.x * units, right, rtol=1e-3)


@only_float32
def test_huge_data_make_no_funnel(dtype, rng):
    def error(p, t, y):
        return jnp.sum((p[0] * jnp.tanh(p[2] * t) + p[1] - y) ** 2)

    for _ in range(60):
        t = rng.uniform(0, 20, 60)
        y = (np.tanh(0.1 * t) + 0.3 + rng.normal(0, 0.01, 60)) * 1e8
        assert minimize(error, np.ones(3), (t, y), bounds=(0, np.inf)).success
