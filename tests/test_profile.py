"""Profile intervals, against closed forms and naive profiles."""

import pickle

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy import optimize, stats

import qnjax
from tests.marks import only_float32

T = np.linspace(0, 2, 8)
Y = 1 + 2 * T + 0.3 * np.cos(9 * T)
Z = stats.norm.ppf((1 + 0.6827) / 2)


def line(p, y=Y):
    return p["a"] + p["b"] * np.array(T) - y


def crossings(rise, low, middle, high):
    return [optimize.brentq(lambda t: rise(t) - Z**2 / 2, middle, end) for end in (low, high)]


def profiled(fun, x0, of=None, **options):
    return qnjax.profile(fun, qnjax.minimize(fun, x0, jit=False, **options), of=of, jit=False)


def test_float64_can_be_switched_on_after_a_profile():
    """JAX reuses its float32 copy of a NumPy array for as long as anything holds that."""
    for dtype in (np.float32, np.float64):
        with jax.enable_x64(dtype == np.float64):
            res = qnjax.least_squares(line, {"a": 0, "b": 0}, jit=False)
            assert qnjax.profile(line, res, of="a", jit=False).lower["a"].dtype == dtype


@pytest.mark.everywhere
def test_a_linear_model_gets_students_interval(dtype):
    res = qnjax.least_squares(line, {"a": 0, "b": 0})
    p = qnjax.profile(line, res, level=0.95)
    (b, a), covariance = np.polyfit(T, Y, 1, cov=True)
    halves = stats.t.ppf(0.975, 6) * np.sqrt(np.diag(covariance))
    for ends, sign in ((p.lower, -1), (p.upper, 1)):
        np.testing.assert_allclose([ends["b"] - b, ends["a"] - a], sign * halves, rtol=1e-3)
    assert not p.better and f"{b - halves[0]:.2f}" in str(pickle.loads(pickle.dumps(p)))
    known = qnjax.profile(line, res, of="b", absolute_sigma=True, jit=False)
    np.testing.assert_allclose(known.upper["b"] - b, Z / np.sqrt(8 * T.var()), rtol=1e-3)
    assert np.isnan(known.upper["a"]) and known.names == ("b",)


def test_a_normal_samples_intervals_are_the_closed_forms(dtype):
    sample = np.array([0.3, -1.2, 2.0, 0.9])
    n, s = len(sample), sample.std()

    def fun(p):
        return jnp.sum((sample - p[0]) ** 2) / (2 * p[1] ** 2) + n * jnp.log(p[1])

    p, half = profiled(fun, [0, 1]), s * np.sqrt(np.exp(Z**2 / n) - 1)
    widths = crossings(lambda t: n * (s**2 / t**2 / 2 + np.log(t / s) - 0.5), 0.01, s, 100)
    expected = [[sample.mean() - half, widths[0]], [sample.mean() + half, widths[1]]]
    np.testing.assert_allclose([p.lower, p.upper], expected, rtol=1e-3)


def test_a_large_sample_in_float32():
    with jax.enable_x64(False):
        sample = np.random.default_rng(0).normal(size=400_000).astype(np.float32)
        p = profiled(lambda m: jnp.sum((sample - m) ** 2 / 2 + 0.92), 0.1)
    np.testing.assert_allclose(p.upper - p.lower, 2 * Z / np.sqrt(len(sample)), rtol=0.01)


def test_an_end_that_the_data_do_not_bound_is_infinite(dtype):
    doses = np.array([0.1, 0.2, 0.3, 0.4, 0.5, 0.6])
    rates = doses / (4 + doses) * (1 + 0.06 * np.array([1, -1, 1, -1, 1, -1]))
    saturating = lambda p: p[0] * doses / (p[1] + doses) - rates  # noqa: E731
    res = qnjax.least_squares(saturating, [1, 1], jit=False)
    p = qnjax.profile(saturating, res, level=0.95, jit=False)
    assert np.all(p.upper == np.inf) and np.all((p.lower > 0) & (p.lower < res.x))
    assert "upper end not bounded by the data" in str(p)
    axes = p.plot()
    assert [ax.get_xlabel() for ax in axes] == ["x[0]", "x[1]"] and len(axes[0].lines) == 3
    plt.close("all")

    redundant = profiled(lambda x: 50 * (x[0] + x[1] - 3) ** 2 + (x[2] - 1) ** 2 / 2, [0, 0, 0])
    np.testing.assert_allclose(redundant.lower, [-np.inf, -np.inf, 1 - Z], atol=1e-3)


def test_an_end_that_meets_a_bound_says_so(dtype):
    def fun(p):
        return ((p["near"] - 0.5) ** 2 + (p["on"] + 1) ** 2 + (p["held"] - 1) ** 2) / 2

    start, bounds = {"near": 1, "on": 1, "held": 4}, {"near": (0, None), "on": (0, None)}
    p = profiled(fun, start, bounds=bounds, fixed="held")
    assert p.lower == {"near": 0, "on": 0, "held": 4} and p.upper["held"] == 4
    assert p.lower_on_bound == {"near": True, "on": True, "held": False}
    assert not any(p.upper_on_bound.values()) and "lower end on a bound" in str(p)
    expected = [0.5 + Z, np.sqrt(1 + Z**2) - 1]
    np.testing.assert_allclose([p.upper["near"], p.upper["on"]], expected, rtol=1e-3)


def test_an_end_at_the_edge_of_the_domain():
    p = profiled(lambda x: (jnp.sqrt(x) - 0.5) ** 2 / 2, 1.0)
    assert p.lower_on_bound and 0 <= p.lower < 1e-3
    np.testing.assert_allclose(p.upper, (0.5 + Z) ** 2, rtol=1e-4)


@only_float32
def test_shares_that_sum_to_one_get_the_binomial_intervals(dtype):
    counts = np.array([14.0, 5.0, 1.0])
    rows = [qnjax.Constraint(jnp.sum, 1, 1), qnjax.Constraint(lambda p: p[0], upper=0.75)]
    fun = lambda p: -jnp.sum(counts * jnp.log(p))  # noqa: E731
    p = profiled(fun, np.ones(3) / 3, bounds=(1e-9, 1), constraints=rows)

    def binomial(k):
        best = stats.binom.logpmf(k, 20, k / 20)
        return crossings(lambda t: best - stats.binom.logpmf(k, 20, t), 1e-9, k / 20, 1 - 1e-9)

    found = [p.lower[0], p.upper[0], p.upper[1], p.lower[2], p.upper[2]]
    expected = [binomial(14)[0], 0.75, binomial(5)[1], *binomial(1)]
    np.testing.assert_allclose(found, expected, rtol=1e-3)
    assert p.upper_on_bound.tolist() == [True, False, False]


def test_a_better_minimum_is_reported():
    wells = lambda x: 0.3 * (x[0] ** 2 - 1) ** 2 + 0.2 * x[0] + (x[1] - x[0]) ** 2  # noqa: E731
    res = qnjax.minimize(wells, [1, 1], jit=False)
    p = qnjax.profile(wells, res, jit=False)
    assert p.better and wells(p.best) < res.fun and np.isnan([p.lower, p.upper]).all()
    assert "better" in str(p)


def test_after_a_robust_loss_the_interval_is_about_the_sandwich(rng):
    y = rng.standard_t(2, 400)
    gaps = lambda mean: y - mean  # noqa: E731
    res = qnjax.least_squares(gaps, 0.0, loss="soft_l1", jit=False)
    p = qnjax.profile(gaps, res, jit=False)
    np.testing.assert_allclose(p.upper - p.lower, 2 * qnjax.uncertainty(gaps, res).stderr, 0.01)


def test_a_failed_run_has_no_intervals_and_misuse_raises():
    res = qnjax.least_squares(line, {"a": 0, "b": 0}, maxiter=0, jit=False)
    assert np.isnan(qnjax.profile(line, res).lower["a"])
    with pytest.raises(ValueError, match="between 0 and 1"):
        qnjax.profile(line, res, level=95)
    with pytest.raises(ValueError, match=r"'c'.*'a', 'b'"):
        qnjax.profile(line, res, of=["c"])


@pytest.mark.slow
@pytest.mark.costly
def test_profiles_under_jit_and_vmap():
    def upper(y):
        res = qnjax.least_squares(line, {"a": 0.0, "b": 0.0}, (y,))
        return qnjax.profile(line, res, (y,), of="b").upper["b"]

    (b, _), covariance = np.polyfit(T, Y, 1, cov=True)
    expected = b + stats.t.ppf((1 + 0.6827) / 2, 6) * covariance[0, 0] ** 0.5
    found = jax.jit(jax.vmap(upper))(jnp.stack([Y, 2 * Y]))
    np.testing.assert_allclose(found, [expected, 2 * expected], rtol=1e-6)
