"""When `res.determined` is true: flat directions, plateaus and curved valleys."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import qnjax
from tests.common import close, each, layers, lennard_jones, minimize, network, peak
from tests.marks import only_float32


def test_a_plateau_is_named_by_its_path(dtype):
    t = np.linspace(0, 1, 20)

    def fun(p):
        return (
            jnp.sum((p["level"] + jnp.exp(-((t - p["peak"][1]) ** 2)) - 2) ** 2) + p["peak"][0] ** 2
        )

    res = qnjax.minimize(fun, {"level": 0.0, "peak": np.array([1.0, 40.0])})
    assert res.success and not res.determined
    assert "x['peak'][1]" in res.message and "level" not in res.message


@pytest.mark.slow
def test_a_peak_that_narrows_to_one_point_of_the_noise(rng):
    """f nears its infimum as exp(-1 / width²), while x hardly moves. The floor bends tightly."""
    t, data = np.linspace(-5, 5, 64), 0.1 * rng.standard_normal((400, 64))
    data[:, 31:34] = [-0.05, 0.3, -0.05] + 0.01 * rng.standard_normal((400, 3))

    def fit(y):
        return qnjax.minimize(lambda p: jnp.sum((peak(p, t) - y) ** 2), [1, 0, 1, 0.1])

    res = each(jax.jit(fit), data)
    narrow = abs(res.x[:, 2]) < 0.03
    assert narrow.sum() > 100 and res.nfev[narrow].max() <= 600
    assert res.determined[narrow].mean() < 0.03


@pytest.mark.slow
def test_a_wall_beside_a_round_minimum_leaves_it_determined(dtype, rng):
    def fun(x, centre):
        return 1 + jnp.sum((x - centre) ** 2) + 1e4 * jax.nn.relu(x[0] - centre[0] - 1e-3) ** 2

    for centre in 2 * rng.standard_normal((50, 4)):
        assert minimize(fun, np.zeros(4), centre).determined


@pytest.mark.slow
def test_a_walk_whose_corrections_diverge_stays_near(rng):
    t, reached = np.linspace(-5, 5, 64), []
    y = 0.27 * (np.arange(64) == 28)

    def fun(p):
        jax.debug.callback(lambda p: reached.append(abs(p).max()), p)
        return 1 + jnp.sum((peak(p, t) - y) ** 2)

    solve = jax.jit(lambda start: qnjax.minimize(fun, start))
    for shift, width in rng.uniform([-1e-3, 0.005], [1e-3, 0.02], (40, 2)):
        solve(np.array([0.27 * np.exp((shift / width) ** 2 / 2), t[28] + shift, width, 0]))
    jax.effects_barrier()
    assert max(reached) < 100


def test_a_small_variable_is_not_taken_for_zero(dtype):
    t = np.linspace(0, 1e8, 9)
    res = minimize(lambda p: jnp.sum((p[0] * t + p[1] - 2e-8 * t - 3) ** 2), [1, 1])
    assert res.determined
    assert_allclose(res.x, [2e-8, 3], rtol=close(dtype))


def test_flat_directions_are_successes_that_are_not_determined(dtype, rng):
    for n in (4, 4, 4, 4, 4, 4, 45, 45, 45):
        A, b = rng.standard_normal((90, n)), rng.standard_normal(90)
        for last, determined in ((A[:, -1].copy(), True), (A[:, 0] - A[:, 1], False)):
            A[:, -1] = last
            res = minimize(lambda w, A, b: jnp.sum((A @ w - b) ** 2), np.zeros(n), (A, b))
            assert res.success and res.determined == determined

    X, y, t = rng.standard_normal((50, 3)), rng.standard_normal(50), np.linspace(-1, 1, 5)
    X = np.c_[X, X[:, 0] + X[:, 1]]
    line = minimize(lambda w: jnp.sum((X @ w - y) ** 2), np.zeros(4))
    assert "x[0], x[1] and x[3]" in line.message
    for res in (
        line,
        minimize(lennard_jones, rng.uniform(0, 1.6, (4, 3))),
        minimize(lambda p: jnp.mean((network(p, t) - np.sin(2 * t)) ** 2), layers(rng, 1, 8, 1)),
        minimize(lambda x: jnp.sum((x - 1) ** 4), [0, 3, -2, 2]),
    ):
        assert res.success and not res.determined, res.message


@pytest.mark.slow
def test_a_curved_valley_is_determined_only_if_its_floor_rises(dtype, rng):
    """The floor is the unit circle. In float32 its curvature is about eps of the walls'."""

    def fun(x, tilt):
        return 1 + 1e6 * (x @ x - 1) ** 2 + tilt * (x[0] - x[1]) ** 2

    starts = 0.5**0.5 + 1e-3 * rng.standard_normal((50, 2))
    level, tilted = (
        each(functools.partial(minimize, fun, args=tilt), starts) for tilt in (0.0, 0.5)
    )
    assert level.success.all() and not level.determined.any()
    assert tilted.determined.mean() >= (0.8 if dtype == np.float32 else 1)
    assert tilted.success.mean() >= 0.95
    assert_allclose(tilted.x[tilted.determined], 0.5**0.5, atol=1e-3)


@pytest.mark.slow
def test_a_walk_that_has_not_reached_the_floor_proves_no_rise(rng):
    """Only p[1] + p[3] matters. Compiled as one module, the float32 gradient is noisier."""
    t, best = np.linspace(0.1, 3, 150), np.array([-250, 2, 0.93, 1])

    def model(p):
        return p[0] * (p[1] + p[3] + t) ** (-1 / p[2])

    solve = jax.jit(
        lambda start: qnjax.minimize(lambda p: jnp.sum((model(p) - model(best)) ** 2), start),
        compiler_options={"xla_cpu_parallel_codegen_split_count": 1},
    )
    with jax.enable_x64(False):
        starts = best * (1 + 0.05 * rng.standard_normal((1000, 4)))
        assert sum(bool(solve(start).determined) for start in starts) <= 1


@pytest.mark.parametrize("n", [100, 2000])
@pytest.mark.slow
@only_float32
def test_a_quadratic_whose_solution_is_mostly_zeros_is_determined(dtype, n):
    """Its minimiser is 2⁻ⁱ. The verdict must not chase the digits of the smallest."""
    problem = qnjax.problems.get("tridiagonal", n)

    def total(shift):
        res = qnjax.minimize(lambda x: problem.fun(x - shift), problem.starts[0])
        return res.x.sum(), res

    slope, res = jax.grad(total, has_aux=True)(0.0)
    assert res.determined and res.nfev < 400
    assert_allclose(res.x, 0.5 ** np.arange(n), atol=close(dtype) / 100)
    assert_allclose(slope, n, rtol=1e-3)


@pytest.mark.slow
@only_float32
@pytest.mark.costly
def test_a_sample_of_the_curvature_seldom_misses_a_redundant_variable(dtype, rng):
    A, b = rng.standard_normal((100, 200, 100)), rng.standard_normal((100, 200))
    for matrix in A:
        i, j, k = rng.choice(100, 3, replace=False)
        matrix[:, i] = matrix[:, j] - matrix[:, k]

    solve = jax.jit(lambda A, b: qnjax.minimize(lambda w: jnp.sum((A @ w - b) ** 2), np.zeros(100)))
    res = each(solve, A, b)
    assert res.success.all() and res.determined.sum() <= 1


@pytest.mark.slow
def test_a_sample_that_float32_holds_up_is_no_sign_that_x_is_determined(rng):
    """Only p[0] p[1]^(-1/p[2]) matters, and the other directions are far from alike."""
    t, best = np.linspace(0.1, 3, 160), np.r_[2, 1.2, 0.93, np.full(40, 0.1)]
    waves = np.cos(np.outer(t, np.arange(4, 44)))

    def model(p):
        return -100 * p[0] * (p[1] * (t + 4)) ** (-1 / p[2]) + waves @ p[3:]

    with jax.enable_x64(False):
        solve = jax.jit(
            lambda start: qnjax.minimize(lambda p: jnp.sum((model(p) - model(best)) ** 2), start)
        )
        starts = best * (1 + 0.05 * rng.standard_normal((100, 43)))
        assert sum(bool(solve(start).determined) for start in starts) <= 3


@only_float32
def test_a_move_into_another_basin_is_no_sign_of_a_slope(dtype):
    """Weight decay leaves a network with like units, whose split is nearly flat."""

    def loss(p, X, y):
        decay = sum(jnp.sum(leaf**2) for leaf in p)
        return jnp.mean((jnp.tanh(X @ p[0] + p[1]) @ p[2] - y) ** 2) + 1e-3 * decay

    for rng in map(np.random.default_rng, range(8)):
        X = rng.normal(size=(200, 2))
        y = np.sin(2 * X[:, 0]) + X[:, 1] ** 2 / 3 - 0.3 + 0.1 * rng.normal(size=200)
        start = [rng.normal(size=(2, 16)), np.zeros(16), rng.normal(size=16) / 4]
        res = minimize(loss, start, (X, y))
        assert res.success and max(np.abs(leaf).max() for leaf in res.jac) < 1e-5


def test_a_bound_where_f_has_no_value_stops_no_second_descent(dtype):
    right = np.r_[1e-10 * np.arange(1, 6), np.ones(55)]
    res = minimize(
        lambda p: jnp.sum(p * jnp.log(p / right) - p), np.full(60, 2), bounds=(0, np.inf)
    )
    assert res.success and "nan" not in res.message
    assert res.determined == (dtype == np.float64)  # in float32 f cannot feel the small ones
