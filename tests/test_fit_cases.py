"""Fits as their users bring them: ODE models, zeros, units, gaps in the data, their own losses."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax.experimental.ode import odeint
from numpy.testing import assert_allclose
from scipy import optimize

import qnjax
from qnjax._driver.status import Status
from tests.common import least_squares

TIMES, RATES = np.linspace(0, 10, 30), np.array([1.5, 1, 3, 1])


def lotka_volterra(t, u, p):
    return jnp.array([p[0] * u[0] - p[1] * u[0] * u[1], p[3] * u[0] * u[1] - p[2] * u[1]])


def by_diffrax(p, rtol):
    return diffrax.diffeqsolve(
        diffrax.ODETerm(lotka_volterra),
        diffrax.Tsit5(),
        t0=0,
        t1=10,
        dt0=None,
        y0=jnp.ones(2),
        args=p,
        saveat=diffrax.SaveAt(ts=TIMES),
        stepsize_controller=diffrax.PIDController(rtol=rtol, atol=rtol / 100),
        throw=False,
    ).ys


def by_odeint(p, rtol):
    def field(u, t, p):
        return lotka_volterra(t, u, p)

    return odeint(field, jnp.ones(2), TIMES, p, rtol=1e-6, atol=1e-8, mxstep=1000)


@pytest.mark.slow
@pytest.mark.costly
@pytest.mark.parametrize("solve", [by_diffrax, by_odeint])
def test_an_adaptive_ode_solver(solve):
    def gaps(p, y, rtol):
        return solve(p, rtol) - y

    path = jax.jit(solve)(RATES, 1e-4)
    for seed, rtol in ((8, 1e-4), (1, 1e-3), (2, 1e-3), (3, 1e-5), (4, 1e-8)):
        args = path + 0.1 * np.random.default_rng(seed).normal(size=(30, 2)), rtol
        res = qnjax.least_squares(gaps, [1.3, 0.9, 2.8, 1.1], args)
        assert res.determined and res.nfev <= (60 if seed == 8 else 100), res.message
        stderr = qnjax.uncertainty(gaps, res, args).stderr
        assert_allclose(stderr, [0.0133, 0.0119, 0.0392, 0.0144], rtol=0.02 if seed == 8 else 0.3)
        assert (abs(res.x - RATES) < 4 * stderr).all()


def hill(p, x):
    q = (x / p[2]) ** p[3]
    return p[0] + (p[1] - p[0]) * q / (1 + q)


@pytest.mark.slow
@pytest.mark.costly
def test_a_zero_in_the_data():
    x = np.r_[0, np.geomspace(0.01, 100, 11)]
    y = hill([5, 100, 1.5, 0.8], x) + 2 * np.random.default_rng(8).normal(size=12)

    def gaps(p, y):
        return hill(p, x) - y

    res = least_squares(gaps, [0, 90, 1, 1], y)
    assert res.determined
    assert_allclose(res.x, [2.6115, 100.037, 1.3860, 0.8578], rtol=1e-4)
    covariance = optimize.curve_fit(lambda x, *p: hill(p, x), x, y, res.x)[1]
    assert_allclose(qnjax.uncertainty(gaps, res, y).covariance, covariance, rtol=1e-3)
    slope = jax.grad(lambda y: least_squares(gaps, [0, 90, 1, 1], y).x[0])(y)
    moved = least_squares(gaps, res.x, y + 1e-3 * np.cos(np.arange(12))).x[0]
    assert_allclose(slope @ np.cos(np.arange(12)), 1e3 * (moved - res.x[0]), rtol=1e-2)


def test_a_model_that_degenerates_on_a_bound(dtype):
    t = np.linspace(0, 7, 40)
    y = 3e8 * (t > 3)
    step = least_squares(
        lambda p: p[0] * jax.nn.sigmoid((t - 3) / p[1]) - y, [1, 0], bounds=(0, np.inf)
    )
    assert step.success
    assert_allclose(step.x[0], 3e8, rtol=1e-4)
    y = 1 / (1 + (2 / (t + 1)) ** 2)
    dose = least_squares(
        lambda p: p[0] / (1 + (p[1] / (t + 1)) ** p[2]) - y, [1, 0, 0], bounds=(0, np.inf)
    )
    assert not dose.success or np.allclose(dose.x, [1, 2, 2], rtol=1e-3)


def test_a_derivative_that_differences_cannot_repair_is_named():
    res = least_squares(lambda x: [x - 1, x, jnp.sqrt(-(x**2))], 0.0)
    assert res.status == Status.NONFINITE_GRADIENT and "residual number 2" in res.message


def test_peaks_from_a_start_at_zero_are_found_as_often_as_by_scipy():
    t = np.linspace(0, 300, 80)

    def gaps(p, y, xp=jnp):
        return p[0] * xp.exp(-(((t - p[1]) / p[2]) ** 2)) - y

    y = gaps([1, 150, 66], -0.03 * np.random.default_rng(0).normal(size=80), np)
    assert_allclose(abs(qnjax.least_squares(gaps, [1, 0, 1], y).x), [1.016, 150.595, 65.325], 1e-3)
    ours = theirs = 0
    for rng in map(np.random.default_rng, range(1, 41)):
        truth = rng.uniform([0.5, 60, 30], [3, 220, 80])
        y = gaps(truth, -0.03 * rng.normal(size=80), np)
        ours += qnjax.least_squares(gaps, [1, 0, 1], y).cost < 0.1
        theirs += optimize.least_squares(gaps, [1, 0, 1], args=(y, np)).cost < 0.1
    assert ours >= theirs > 10


def test_units_at_the_ends_of_float32():
    t = np.linspace(0, 4, 20)

    def gaps(p, unit):
        return p[0] * jnp.exp(-p[1] * t) - unit * (3 * np.exp(-t / 2) + 0.02 * np.cos(9 * t))

    def fit(unit):
        res = least_squares(gaps, [unit, 1], jnp.array(unit))
        assert res.determined, res.message
        return np.array([res.x, qnjax.uncertainty(gaps, res, jnp.array(unit)).stderr]) / [unit, 1]

    with jax.enable_x64(False):
        for unit in (1e-19, 1e19, 1e-30, 1e30):
            assert_allclose(fit(unit), fit(1.0), rtol=1e-3)


def test_an_offset_in_float32(rng):
    t = 1.7e9 + 1024 * np.arange(60)
    y = np.exp(-(((t - 1.7e9 - 30_500) / 9000) ** 2)) + 1e-3 * rng.standard_normal(60)

    def gaps(p):
        return p[0] * jnp.exp(-(((jnp.asarray(t) - p[1]) / p[2]) ** 2)) - y

    with jax.enable_x64(False):
        res = least_squares(gaps, [0.8, 1.7e9 + 28_000, 8000])
        stderr = qnjax.uncertainty(gaps, res).stderr
    assert res.determined and stderr[1] == 128
    assert (abs(np.array(res.x, float) - [1, 1.7e9 + 30_500, 9000]) < 3 * stderr).all()
    assert all(word in res.message for word in ("x[1]", "Centre", "float64"))


T = np.linspace(0, 5, 60)
Y = 3 * np.exp(-0.7 * T) + 0.05 * np.random.default_rng(0).normal(size=60)
KEPT = np.random.default_rng(1).random(60) < 0.3


def decay(p, t, y):
    return p[0] * jnp.exp(-p[1] * t) - y


def test_missing_points_count_for_nothing(dtype):
    data = np.where(KEPT, T, np.nan), np.where(KEPT, Y, np.nan)
    res = least_squares(decay, [1, 1], data, mask=KEPT)
    assert res.determined and (res.fun[~KEPT] == 0).all()
    assert_allclose(qnjax.uncertainty(decay, res, data).stderr, [0.0565, 0.0160], rtol=5e-3)


@pytest.mark.slow
@pytest.mark.costly
def test_a_ragged_batch_and_its_derivative():
    def rate(y, count):
        mask = jnp.arange(60) < count
        return qnjax.least_squares(lambda p: {"a": decay(p, T, y)}, [1, 1], mask=mask).x[1]

    def by_scipy(y):
        return optimize.curve_fit(lambda t, a, b: a * np.exp(-b * t), T[: len(y)], y, [3, 0.7])[0][
            1
        ]

    counts = np.array([10, 25, 60])
    ys = np.where(np.arange(60) < counts[:, None], Y, np.nan)
    rates, slopes = jax.vmap(jax.value_and_grad(rate))(ys, counts)
    for count, ours, slope in zip(counts, rates, slopes):
        y, e = Y[:count], 1e-3 * np.cos(np.arange(count))
        assert_allclose(ours, by_scipy(y), rtol=1e-5)
        assert_allclose(slope[:count] @ e, (by_scipy(y + e) - by_scipy(y - e)) / 2, rtol=1e-2)
        assert not slope[count:].any()


def test_a_mask_of_the_wrong_shape_or_kind():
    with pytest.raises(ValueError, match=r"\(60,\).*\(59,\)"):
        least_squares(decay, [1, 1], (T, Y), mask=KEPT[1:])
    with pytest.raises(TypeError, match="Booleans"):
        least_squares(decay, [1, 1], (T, Y), mask=np.arange(60))


def test_pandas_columns_are_arrays():
    frame = pd.DataFrame({"t": T, "y": Y}, index=np.arange(60) + 5)
    best = least_squares(decay, [1, 1], (T, Y)).x
    for fun, args in [
        (decay, (frame["t"], frame["y"])),
        (lambda p, frame: decay(p, frame.t, frame["y"]), frame),
        (lambda p, t, y: decay(p, t.to_numpy(), y.values), (frame.t, frame.y)),
    ]:
        assert_allclose(least_squares(fun, [1, 1], args).x, best)


@pytest.mark.slow
@pytest.mark.costly
def test_a_loss_of_ones_own_is_traced_with_what_it_closes_over():
    data, box = np.array([0, 0.1, -0.1, 0.05, 10]), {}

    def rho(z):
        return box["c"] ** 2 * jnp.log1p(z / box["c"] ** 2)

    def centre(c):
        box["c"] = c
        return qnjax.least_squares(lambda m: m - data, 0.0, loss=rho).x

    assert_allclose([centre(100.0), centre(0.5)], [2.00046, 0.019853], rtol=1e-4)
    slope = jax.jacfwd(centre)(0.5)
    assert_allclose(slope, (centre(0.5001) - centre(0.4999)) / 2e-4, rtol=1e-4)


def test_a_loss_that_is_not_zero_at_zero(dtype):
    data = np.array([0, 1, 2, 3, 10])
    res = least_squares(lambda m: m - data, 0.0, loss=lambda z: 2 * jnp.sqrt(1 + z))
    assert_allclose([res.x, res.cost], [2.054515, np.hypot(1, 2.054515 - data).sum()], rtol=1e-5)


def test_complex_residuals_under_a_robust_loss_have_finite_errors():
    def gaps(c):
        return c - 2 * np.exp(2j * np.pi * np.arange(8) / 8)

    res = least_squares(gaps, 0.3 + 0.1j, loss="huber")
    # Each residual is stiff only across itself, by 1/2; and twice the cost is 24.
    stderr = qnjax.uncertainty(gaps, res, robust=False).stderr
    assert_allclose(stderr, (24 / 14 / 2) ** 0.5 * (1 + 1j), rtol=1e-6)


def test_a_wrong_jac_is_named():
    for diagonal in ([1, 0], [0, 0], [1, -1]):
        res = least_squares(
            lambda x, _: x - np.array([1, 2]), [0, 0], np.diag(diagonal) * 1.0, jac=lambda x, J: J
        )
        assert np.allclose(res.x, [1, 2]) or (not res.success and "jac" in res.message)


@pytest.mark.slow
@pytest.mark.costly
def test_the_derivative_of_an_ill_conditioned_fit(dtype):
    t = np.arange(5) + (2020 if dtype == np.float32 else 1.7e9)

    def slope(y):
        return least_squares(lambda p: p[0] + p[1] * t - y, [0, 0]).x[1]

    y = np.array([1, 2.1, 2.9, 4.2, 5])
    for mode in (jax.jacfwd, jax.jacrev):
        assert_allclose(mode(slope)(y), [-0.2, -0.1, 0, 0.1, 0.2], atol=1e-3)


@pytest.mark.slow
@pytest.mark.costly
@pytest.mark.parametrize("solver", [qnjax.root, qnjax.least_squares])
def test_functions_with_only_a_reverse_rule(solver):
    @jax.custom_vjp
    def cube(x):
        return x**3

    cube.defvjp(lambda x: (cube(x), x), lambda x, g: (3 * x**2 * g,))
    assert_allclose(jax.grad(lambda a: solver(lambda x: cube(x) - a, 1.0).x)(8.0), 1 / 12)

    def rate(start):  # log(start/2)
        def gap(k):
            return odeint(lambda u, _, k: -k * u, start, np.arange(2.0), k)[1] - 2

        return solver(gap, 1.0).x

    if solver is qnjax.root:  # a fit through odeint has a test of its own
        assert_allclose(jax.grad(rate)(5.0), 1 / 5, rtol=1e-5)
