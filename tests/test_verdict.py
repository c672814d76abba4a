"""Where the default settings stop, with which status, and how soon."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.ode import odeint
from numpy.testing import assert_allclose

import qnjax
from qnjax._driver.status import Status
from tests.common import START, close, each, minimize, peak, rosenbrock
from tests.marks import only_float32


def test_a_funnel_has_no_minimum(dtype):
    """The eight schools of Rubin (1981), centred."""
    y, s = np.array([[28, 8, -3, 7, -1, 1, 18, 12], [15, 10, 16, 11, 9, 11, 10, 18.0]])

    def fun(p):
        mu, log_tau, theta = p["mu"], p["log_tau"], p["theta"]
        spread = ((theta - mu) / jnp.exp(log_tau)) ** 2 + ((y - theta) / s) ** 2
        return mu**2 / 50 + jnp.log1p(jnp.exp(2 * log_tau) / 25) + 7 * log_tau + spread.sum() / 2

    res = qnjax.minimize(fun, {"mu": 0.0, "log_tau": 0.0, "theta": np.zeros(8)})
    assert not res.success and not res.determined and "f keeps falling" in res.message
    assert ("float64" in res.message) == (dtype == np.float32 and res.status != Status.UNBOUNDED)


def test_leaves_a_maximum_on_a_bound(dtype):
    def fun(t):
        return 50 * jnp.log(1 + 0.34 / (1 + 5 * t**2)) + 10 * jnp.log(1 + 5 * t**2)

    for start in (1.0, 0.0):
        res = minimize(fun, start, bounds=(0, None))
        assert res.determined
        assert_allclose(res.x, 0.072**0.5, rtol=close(dtype))


@pytest.mark.everywhere
@pytest.mark.parametrize(("n", "memory"), [(2, None), (60, 5)])
def test_leaves_a_saddle(dtype, n, memory):
    def fun(x):
        return (x[0] ** 2 - 1) ** 2 + jnp.sum(jnp.arange(1.0, n) * x[1:] ** 2)

    for others in (1.0, 0.0):
        res = qnjax.minimize(fun, np.r_[0, np.full(n - 1, others)], memory=memory)
        assert res.determined
        assert_allclose(abs(res.x), np.eye(n)[0], atol=close(dtype))


@pytest.mark.parametrize("shape", [(6, 5), (30, 20)])
def test_a_factorisation_leaves_zero_where_every_axis_is_flat(rng, shape):
    W = rng.standard_normal(shape)
    res = qnjax.minimize(lambda p: jnp.sum((jnp.outer(*p) - W) ** 2), tuple(map(np.zeros, shape)))
    assert res.success
    assert_allclose(res.fun, np.sum(np.linalg.svd(W)[1][1:] ** 2))


def test_passes_an_inflection():
    res = minimize(lambda x: x[0] ** 3 + x[0] ** 4 + x[1] ** 2, [1, 1])
    assert_allclose(res.x, [-0.75, 0], atol=1e-7)


@pytest.mark.parametrize("n", [2, 40])
@pytest.mark.slow
def test_passes_an_inflection_from_any_start(dtype, n, rng):
    """A descent towards one slows down, and the curvature stays positive all the way."""

    def fun(x, centre, offset):
        z = x - centre
        return offset + z[0] ** 3 + z[0] ** 4 + 100 * jnp.sum(z[1:] ** 2)

    starts = np.r_[np.zeros((4, n)), rng.uniform(0.2, 3, (36, n))]
    centres, offsets = np.resize([0.0, 2.0], 40), np.resize([0.0, 0.0, 1.0, 1.0], 40)
    res = each(lambda z, c, k: minimize(fun, z + c, (c, k)), starts, centres, offsets)
    assert res.determined.all()
    assert_allclose(res.x[:, 0] - centres, -0.75, atol=1e-3)


@pytest.mark.parametrize("own_jac", [False, True])
@pytest.mark.slow
@only_float32
def test_a_minimum_that_is_zero_by_cancellation(dtype, own_jac, rng):
    """f moves in steps far above its own rounding, or is exact only in part."""
    weights = np.linspace(1, 5, 8)
    kinds = (
        lambda z: weights @ (1 - jnp.cos(z)),
        lambda z: 80 + jnp.sum(z**2 - 10 * jnp.cos(z)),
        lambda z: jnp.sum(jnp.log(jnp.cosh(weights * z))) + z[0] ** 2,
        lambda z: weights @ (jnp.exp(z) - 1 - z),
        lambda z: weights @ z**2,
    )

    def fun(x, kind, centre):
        return jax.lax.switch(kind, kinds, x - centre)

    jac = jax.grad(fun) if own_jac else None

    def solve(z, kind, centre):
        return minimize(fun, z + centre, (kind, centre), jac=jac)

    centres = np.resize([0.0, 0.7], 60)
    res = each(solve, 0.3 * rng.standard_normal((60, 8)), np.arange(60) % 5, centres)
    assert res.success.all() and res.determined.mean() > 0.9 and res.nfev.max() < 200
    assert_allclose(res.x - centres[:, None], 0, atol=1e-3 if dtype == np.float32 else 1e-7)


@pytest.mark.slow
def test_noise_at_a_zero_of_f_is_neither_a_stall_nor_a_valley(rng):
    """Some variables start near zero by chance, and some runs wander in the noise for a spell."""
    weights = np.linspace(1, 5, 8)

    def fun(z, kind):
        smoothed = jnp.sum(jnp.log(jnp.cosh(weights * z))) + z[0] ** 2
        return jnp.where(kind, smoothed, weights @ (jnp.exp(z) - 1 - z))

    with jax.enable_x64(False):
        solve = jax.jit(lambda z, kind: qnjax.minimize(fun, z, (kind,)))
        for number, start in enumerate(0.3 * rng.standard_normal((600, 8))):
            res = solve(start, number % 2 == 0)
            assert res.success and "keeps falling" not in res.message


def process(p, t, y, jitter):
    K = jnp.exp(2 * p[0] - ((t[:, None] - t) / jnp.exp(p[1])) ** 2 / 2) + jitter * jnp.eye(len(t))
    L = jnp.linalg.cholesky(K)
    whitened = jax.scipy.linalg.solve_triangular(L, y, lower=True)
    return whitened @ whitened / 2 + jnp.sum(jnp.log(jnp.diag(L)))


def test_noise_is_no_stall():
    t = np.linspace(0, 5, 20)
    res = minimize(process, [0, -1], (t, np.sin(t), 1e-10), bounds=(-11.5, 11.5))
    assert res.success and "float64" not in res.message
    assert_allclose([*res.x, res.fun], [1.037, 1.068, -145.985], atol=0.01)


def test_noise_is_no_precision(dtype, rng):
    t = np.linspace(0, 5, 40)
    y = np.sin(t) + 1e-3 * rng.standard_normal(40)
    res = qnjax.minimize(
        lambda p: process(p, t, y, jnp.exp(2 * p[2])), [0, 0, -1], bounds=(-11.5, 11.5)
    )
    if dtype == np.float64:
        assert res.determined and abs(res.x[0] - 0.62) < 0.01
    else:
        assert not res.determined and "noise in f" in res.message and "float64" in res.message


@pytest.mark.parametrize("tolerance", [1e-1, 1e-3])
@pytest.mark.slow
def test_a_coarse_ode_solve_gives_the_answer_or_names_its_noise(dtype, tolerance):
    """A damped oscillator, fitted to its closed form. The adjoint is no exact gradient."""
    t = np.linspace(0, 6, 25)
    y = np.exp(-0.2 * t) * (np.cos(2 * t) + 0.1 * np.sin(2 * t))

    def fun(p):
        def field(u, _, p):
            return jnp.array([u[1], -p[0] * u[0] - p[1] * u[1]])

        path = odeint(field, jnp.array([1.0, 0]), t, p, rtol=tolerance, atol=tolerance, mxstep=99)
        return jnp.sum((path[:, 0] - y) ** 2)

    res = minimize(fun, [3, 1])
    assert res.nfev < 400 and "noise" in res.message, res.message
    if tolerance == 1e-3:
        assert res.determined
        assert_allclose(res.x, [4.04, 0.4], rtol=0.02)
    else:  # its value jumps by as much as f itself, and has minima of its own
        assert res.fun < fun(jnp.array([3.0, 1])) and (res.success or "jumps" in res.message)


@only_float32
def test_fits_with_no_signal_stop_early(dtype, rng):
    t = np.linspace(-5, 5, 64)

    def fit(y):
        return qnjax.minimize(lambda p: jnp.sum((peak(p, t) - y) ** 2), [1, 0, 1, 0.1])

    res = each(jax.jit(fit), 0.1 * rng.standard_normal((300, 64)))
    assert res.nfev.max() <= 600 and 150 < res.determined.sum() < 300
    assert np.abs(res.jac[res.determined]).max() < 100 * close(dtype)


def test_an_infimum_at_infinity(dtype):
    t, signs = np.arange(1.0, 7), np.repeat([1.0, -1], 3)
    for loss in (
        lambda z: jax.nn.softplus(signs * z),
        lambda z: jnp.logaddexp(0, z) - (signs < 0) * z,
    ):
        res = minimize(lambda w, loss=loss: jnp.sum(loss(w[0] + w[1] * t)), [0, 0])
        assert res.success and not res.determined and res.fun < 1e-6, res.message
        assert "infinity" in res.message and res.nfev < 150


def test_a_degenerate_minimum_stops_when_x_is_as_good_as_zero(dtype):
    def fun(p):
        a, b, c = p
        return (a**2 - b**3) ** 2 + (a * b + c**3) ** 2 + (a * c) ** 2

    res = minimize(fun, [3, 2, 1])
    assert res.success and not res.determined and abs(res.x).max() < 1e-3
    assert res.nit < 70 and res.nfev < 150  # half of them in the second descents


def test_a_kink_is_named_soon_and_a_smoothed_one_is_solved(dtype):
    A = np.random.default_rng(0).standard_normal((100, 60))
    b = 3 * A[:, :8].sum(axis=1) + 0.5 * np.random.default_rng(1).standard_normal(100)

    def solve(size):
        return minimize(
            lambda w: jnp.sum((A @ w - b) ** 2) / 200 + 0.1 * jnp.sum(size(w)), np.zeros(60)
        )

    kinked, smooth = solve(jnp.abs), solve(lambda w: jnp.sqrt(w * w + 1e-8))
    assert kinked.status == Status.STALLED and "kinks" in kinked.message
    assert kinked.nfev < 500
    assert "recipes.md" in kinked.message and smooth.determined
    assert_allclose(kinked.fun, smooth.fun, rtol=2e-3)


def test_gtol_asks_for_no_verdict():
    res = qnjax.minimize(lambda x: (x[0] ** 2 - 1) ** 2 + x[1] ** 2, [0, 0], gtol=1e-6)
    assert (res.success, res.determined, res.nfev) == (
        True,
        None,
        1,
    ) and "gtol = 1e-06" in res.message


def test_the_verdict_keeps_to_the_budgets_and_can_be_resumed():
    whole = qnjax.minimize(rosenbrock, START)
    assert qnjax.minimize(rosenbrock, START, maxiter=int(whole.nit)).determined
    cut = qnjax.minimize(rosenbrock, START, maxfev=int(whole.nfev) - 1)
    assert (cut.status, cut.nfev, cut.nit) == (Status.MAX_EVALUATIONS, whole.nfev - 1, whole.nit)
    assert not cut.determined and qnjax.minimize(rosenbrock, START, state=cut.state).determined


def test_a_maximum_on_a_bound_beside_a_variable_that_does_nothing_there(dtype):
    res = minimize(lambda x: (x[0] ** 2 * x[1] - 1e-4) ** 2, [0, 0.68], bounds=(0, None))
    assert_allclose(res.x[0] ** 2 * res.x[1], 1e-4, rtol=1e-4)
