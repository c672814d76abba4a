"""Objectives that have no smooth minimum where the descent ends, by `minimize` and by SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

import qnjax
from qnjax._driver.status import Status
from tests.common import each
from tests.marks import only_float32


def by_scipy(fun, x0, args=(), **options):
    return optimize.minimize(fun, x0, args, method=qnjax.scipy_method, **options)


def on_host(fun, with_jac):
    """`by_scipy` for a function that JAX does not see."""
    both = jax.jit(jax.value_and_grad(fun))
    jac = (lambda *inputs: np.asarray(both(*inputs)[1])) if with_jac else None
    return lambda x0, *args: by_scipy(lambda *a: float(both(*a)[0]), x0, args, jac=jac)


ROUTES = {
    "minimize": lambda fun: lambda x0, *args: qnjax.minimize(fun, x0, args),
    "scipy with jac": lambda fun: on_host(fun, with_jac=True),
    "scipy by differences": lambda fun: on_host(fun, with_jac=False),
}


@pytest.fixture(params=ROUTES)
def route(request):
    return ROUTES[request.param]


@pytest.mark.slow
def test_a_penalty_wall(route):
    def fun(p, height):
        return jnp.where(p[0] + p[1] > 1, p[0] ** 2 + 2 * p[1] ** 2, height)

    solve = route(fun)
    for number, x0 in enumerate(np.random.default_rng(0).uniform(1, 4, (20, 2))):
        height = (1e6, 1e2, 1e10)[number % 3]
        res = solve(x0, height)
        assert res.fun <= fun(x0, height)
        if res.success:
            assert_allclose(res.x, [2 / 3, 1 / 3], atol=1e-4)
        else:
            assert all(word in res.message for word in ("f jumps", "bounds", "constraints"))


def free_variance(p, t, y):
    """The negative log-likelihood of a line, with log σ free."""
    return jnp.exp(-2 * p[2]) * jnp.sum((y - p[0] - p[1] * t) ** 2) / 2 + len(t) * p[2]


def test_a_perfect_fit_with_a_free_variance(route):
    t = np.arange(6.0)
    res = route(free_variance)(np.zeros(3), t, 1 + 2 * t)
    assert not res.success and "keeps falling" in res.message and "x[2]" in res.message


@only_float32
def test_perfect_fits_fail_quickly_whatever_the_data(dtype, rng):
    def solve(t, y):
        return qnjax.minimize(free_variance, np.zeros(3), (t, y))

    t = rng.uniform(-3, 3, (24, 6)).round(1)
    res = each(jax.jit(solve), t, rng.normal(0, 3, (24, 1)) + rng.normal(0, 2, (24, 1)) * t)
    assert not res.success.any() and res.nfev.max() < 1000


def test_a_fall_to_the_edge_of_overflow(dtype):
    def fun(p):
        return jnp.exp(-2 * p["s"]) * jnp.sum((jnp.full(10, 3.0) - p["mu"]) ** 2) / 2 + 10 * p["s"]

    res = qnjax.minimize(fun, {"mu": 0.0, "s": 0.0})
    assert not res.success and res.nfev < 1000
    assert "keeps falling" in res.message and "x['s']" in res.message


def test_a_mixture_whose_component_shrinks_onto_one_point(dtype):
    y = np.r_[np.random.default_rng(0).standard_normal(30), 8]

    def fun(p):
        parts = jax.scipy.stats.norm.logpdf(y[:, None], p["mean"], jnp.exp(p["log_sd"]))
        return -jnp.sum(jax.scipy.special.logsumexp(parts, axis=1))

    res = qnjax.minimize(fun, {"mean": np.array([0, 7.5]), "log_sd": np.zeros(2)})
    assert not res.success and res.nfev < 1000 and "keeps falling" in res.message


def test_noise_as_large_as_f_is_no_success():
    def fun(x):
        return (
            1 + (x - 2) @ (x - 2) + 3 * jax.lax.stop_gradient(jnp.sin(1e17 * (x[0] + 3) % 1e3) + 1)
        )

    res = qnjax.minimize(fun, [0.5, -0.7])
    assert not res.success and "noise in f" in res.message


def test_the_edge_of_the_domain_is_named(route):
    res = route(lambda p: jnp.sqrt(p[0]) + (p[1] - 2) ** 2)(np.array([1.0, 0]))
    assert res.status == Status.STALLED and "bounds" in res.message
    assert "NaN" in res.message and "along x[0]." in res.message


@pytest.mark.everywhere
@pytest.mark.slow
@only_float32
def test_the_objective_runs_as_written_under_vmap(dtype, rng):
    a = rng.standard_normal((4, 20, 3))

    def centre(a):
        return qnjax.minimize(lambda x: jnp.mean(jnp.sum((x - a) ** 2, axis=1)), np.zeros(3)).x

    assert_allclose(jax.vmap(centre)(a), a.mean(axis=1), atol=1e-5)

    def with_nan(y):
        return qnjax.minimize(lambda x: (x - 1) ** 2 + jnp.max(abs((jnp.sqrt(y) - 1) ** 2)), 0.0)

    y = np.ones((2, 64))
    y[1, 5] = -1
    assert jax.vmap(with_nan)(y).status.tolist() == [Status.CONVERGED, Status.NONFINITE_VALUE]


@pytest.mark.slow
def test_a_sum_of_sums_in_fits_and_roots(rng):
    a = rng.standard_normal((20, 3))

    def gaps(x):
        return x - a.mean(axis=0) + 0 * jnp.mean(jnp.sum((x - a) ** 2, axis=1))

    for solve in (qnjax.least_squares, qnjax.root):
        assert_allclose(solve(gaps, np.zeros(3)).x, a.mean(axis=0))
