"""What the default settings say of a point, and how soon."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.ode import odeint
from numpy.testing import assert_allclose

import qnjax
from qnjax import Status
from tests.common import START, layers, lennard_jones, network, peak, rosenbrock


def close(dtype):
    return 1e-4 if dtype == np.float32 else 1e-7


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
        res = qnjax.minimize(fun, start, bounds=(0, None))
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
    res = qnjax.minimize(lambda x: x[0] ** 3 + x[0] ** 4 + x[1] ** 2, [1, 1])
    assert_allclose(res.x, [-0.75, 0], atol=1e-7)


@pytest.mark.parametrize("n", [2, 40])
@pytest.mark.slow
def test_passes_an_inflection_from_any_start(dtype, n, rng):
    """A descent towards one slows down, and the curvature stays positive all the way."""

    def fun(x, centre, offset):
        z = x - centre
        return offset + z[0] ** 3 + z[0] ** 4 + 100 * jnp.sum(z[1:] ** 2)

    solve = jax.jit(jax.vmap(lambda z, c, k: qnjax.minimize(fun, z + c, (c, k))))
    starts = np.r_[np.zeros((4, n)), rng.uniform(0.2, 3, (36, n))]
    centres, offsets = np.resize([0.0, 2.0], 40), np.resize([0.0, 0.0, 1.0, 1.0], 40)
    res = solve(starts, centres, offsets)
    assert res.determined.all()
    assert_allclose(res.x[:, 0] - centres, -0.75, atol=1e-3)


@pytest.mark.parametrize("own_jac", [False, True])
@pytest.mark.slow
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

    def solve(z, kind, centre):
        jac = jax.grad(fun) if own_jac else None
        return qnjax.minimize(fun, z + centre, (kind, centre), jac=jac)

    centres = np.resize([0.0, 0.7], 60)
    res = jax.jit(jax.vmap(solve))(0.3 * rng.standard_normal((60, 8)), np.arange(60) % 5, centres)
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


def test_a_plateau_is_named_by_its_path(dtype):
    t = np.linspace(0, 1, 20)

    def fun(p):
        return (
            jnp.sum((p["level"] + jnp.exp(-((t - p["peak"][1]) ** 2)) - 2) ** 2) + p["peak"][0] ** 2
        )

    res = qnjax.minimize(fun, {"level": 0.0, "peak": np.array([1.0, 40.0])})
    assert res.success and not res.determined
    assert "x['peak'][1]" in res.message and "level" not in res.message


def process(p, t, y, jitter):
    K = jnp.exp(2 * p[0] - ((t[:, None] - t) / jnp.exp(p[1])) ** 2 / 2) + jitter * jnp.eye(len(t))
    L = jnp.linalg.cholesky(K)
    whitened = jax.scipy.linalg.solve_triangular(L, y, lower=True)
    return whitened @ whitened / 2 + jnp.sum(jnp.log(jnp.diag(L)))


def test_noise_is_no_stall():
    t = np.linspace(0, 5, 20)
    res = qnjax.minimize(process, [0, -1], (t, np.sin(t), 1e-10), bounds=(-11.5, 11.5))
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

    res = qnjax.minimize(fun, [3, 1])
    assert res.nfev < 300 and "noise" in res.message, res.message
    assert not res.determined or np.allclose(res.x, [4.04, 0.4], rtol=20 * tolerance)
    assert res.determined or ("float64" in res.message) == (dtype == np.float32)
    assert res.determined or tolerance > 1e-3


def test_fits_with_no_signal_stop_early(dtype, rng):
    t = np.linspace(-5, 5, 64)

    def fit(y):
        return qnjax.minimize(lambda p: jnp.sum((peak(p, t) - y) ** 2), [1, 0, 1, 0.1])

    res = jax.vmap(fit)(0.1 * rng.standard_normal((300, 64)))
    assert res.nfev.max() <= 600 and 150 < res.determined.sum() < 300
    assert np.abs(res.jac[res.determined]).max() < 100 * close(dtype)


@pytest.mark.slow
def test_a_peak_that_narrows_to_one_point_of_the_noise(rng):
    """f nears its infimum as exp(-1 / width²), while x hardly moves. The floor bends tightly."""
    t, data = np.linspace(-5, 5, 64), 0.1 * rng.standard_normal((400, 64))
    data[:, 31:34] = [-0.05, 0.3, -0.05] + 0.01 * rng.standard_normal((400, 3))

    def fit(y):
        return qnjax.minimize(lambda p: jnp.sum((peak(p, t) - y) ** 2), [1, 0, 1, 0.1])

    res = jax.vmap(fit)(data)
    narrow = abs(res.x[:, 2]) < 0.03
    assert narrow.sum() > 100 and res.nfev[narrow].max() <= 600
    assert res.determined[narrow].mean() < 0.03


@pytest.mark.slow
def test_a_wall_beside_a_round_minimum_leaves_it_determined(dtype, rng):
    def solve(centre):
        def fun(x):
            return 1 + jnp.sum((x - centre) ** 2) + 1e4 * jax.nn.relu(x[0] - centre[0] - 1e-3) ** 2

        return qnjax.minimize(fun, np.zeros(4))

    assert jax.vmap(solve)(2 * rng.standard_normal((50, 4))).determined.all()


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


def test_an_infimum_at_infinity(dtype):
    t, signs = np.arange(1.0, 7), np.repeat([1.0, -1], 3)
    for loss in (
        lambda z: jax.nn.softplus(signs * z),
        lambda z: jnp.logaddexp(0, z) - (signs < 0) * z,
    ):
        res = qnjax.minimize(lambda w, loss=loss: jnp.sum(loss(w[0] + w[1] * t)), [0, 0])
        assert not res.determined and "infinity" in res.message and res.nfev < 150


def test_a_degenerate_minimum_stops_when_x_is_as_good_as_zero(dtype):
    def fun(p):
        a, b, c = p
        return (a**2 - b**3) ** 2 + (a * b + c**3) ** 2 + (a * c) ** 2

    res = qnjax.minimize(fun, [3, 2, 1])
    assert res.success and not res.determined and res.nfev < 100 and abs(res.x).max() < 1e-3


def test_a_small_variable_is_not_taken_for_zero(dtype):
    t = np.linspace(0, 1e8, 9)
    res = qnjax.minimize(lambda p: jnp.sum((p[0] * t + p[1] - 2e-8 * t - 3) ** 2), [1, 1])
    assert res.determined
    assert_allclose(res.x, [2e-8, 3], rtol=close(dtype))


@pytest.mark.slow
def test_clusters_from_random_starts(rng):
    runs = [qnjax.minimize(lennard_jones, x0) for x0 in rng.uniform(0, 38 ** (1 / 3), (50, 38, 3))]
    for res in runs:
        gaps = np.linalg.norm(np.asarray(res.x)[:, None] - np.asarray(res.x), axis=2) + 9 * np.eye(
            38
        )
        assert res.success and gaps.min(axis=1).max() < 1.3
    counts = [res.nfev for res in runs]
    assert np.median(counts) < 260 and max(counts) < 600
    assert sum(bool(res.determined) for res in runs) <= 2  # a sample may miss the rotations


def test_near_the_edge_of_the_domain(dtype):
    c = np.geomspace(1e-3, 100, 1000)
    res = qnjax.minimize(lambda x: jnp.sum(x - c * jnp.log(x)), np.ones(1000), bounds=(0, None))
    assert res.success and res.nfev < 300
    assert_allclose(res.x, c, rtol=close(dtype))


def test_a_kink_is_named_soon_and_a_smoothed_one_is_solved(dtype):
    A = np.random.default_rng(0).standard_normal((100, 60))
    b = 3 * A[:, :8].sum(axis=1) + 0.5 * np.random.default_rng(1).standard_normal(100)

    def solve(size):
        return qnjax.minimize(
            lambda w: jnp.sum((A @ w - b) ** 2) / 200 + 0.1 * jnp.sum(size(w)), np.zeros(60)
        )

    kinked, smooth = solve(jnp.abs), solve(lambda w: jnp.sqrt(w * w + 1e-8))
    assert kinked.status == Status.STALLED and "kinks" in kinked.message
    assert kinked.nfev < 500
    assert "recipes.md" in kinked.message and smooth.determined
    assert_allclose(kinked.fun, smooth.fun, rtol=2e-3)


def test_flat_directions_are_successes_that_are_not_determined(dtype, rng):
    for n in (4, 4, 4, 4, 4, 4, 45, 45, 45):
        A, b = rng.standard_normal((90, n)), rng.standard_normal(90)
        for last, determined in ((A[:, -1].copy(), True), (A[:, 0] - A[:, 1], False)):
            A[:, -1] = last
            res = qnjax.minimize(lambda w, A, b: jnp.sum((A @ w - b) ** 2), np.zeros(n), (A, b))
            assert res.success and res.determined == determined

    X, y, t = rng.standard_normal((50, 3)), rng.standard_normal(50), np.linspace(-1, 1, 5)
    X = np.c_[X, X[:, 0] + X[:, 1]]
    line = qnjax.minimize(lambda w: jnp.sum((X @ w - y) ** 2), np.zeros(4))
    assert "x[0], x[1] and x[3]" in line.message
    for res in (
        line,
        qnjax.minimize(lennard_jones, rng.uniform(0, 1.6, (4, 3))),
        qnjax.minimize(
            lambda p: jnp.mean((network(p, t) - np.sin(2 * t)) ** 2), layers(rng, 1, 8, 1)
        ),
        qnjax.minimize(lambda x: jnp.sum((x - 1) ** 4), [0, 3, -2, 2]),
    ):
        assert res.success and not res.determined, res.message


@pytest.mark.slow
def test_a_curved_valley_is_determined_only_if_its_floor_rises(dtype, rng):
    """The floor is the unit circle. In float32 its curvature is about eps of the walls'."""

    def solve(x0, tilt):
        return qnjax.minimize(lambda x: 1 + 1e6 * (x @ x - 1) ** 2 + tilt * (x[0] - x[1]) ** 2, x0)

    starts = 0.5**0.5 + 1e-3 * rng.standard_normal((50, 2))
    level, tilted = (jax.vmap(solve, (0, None))(starts, tilt) for tilt in (0.0, 0.5))
    assert level.success.all() and not level.determined.any()
    assert tilted.determined.all()
    assert_allclose(tilted.x, 0.5**0.5, atol=1e-3)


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


@pytest.mark.parametrize("n", [100, 2000])
@pytest.mark.slow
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
def test_a_sample_of_the_curvature_seldom_misses_a_redundant_variable(dtype, rng):
    A, b = rng.standard_normal((100, 200, 100)), rng.standard_normal((100, 200))
    for matrix in A:
        i, j, k = rng.choice(100, 3, replace=False)
        matrix[:, i] = matrix[:, j] - matrix[:, k]

    def solve(A, b):
        return qnjax.minimize(lambda w: jnp.sum((A @ w - b) ** 2), np.zeros(100))

    res = jax.vmap(solve)(A, b)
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


def test_one_stiff_direction_is_not_taken_for_a_separable_objective():
    problem = qnjax.problems.get("variably-dimensioned", 2000)
    res = qnjax.minimize(problem.fun, problem.starts[1])
    assert res.success and res.nfev < 400
    assert_allclose(res.x, 1, atol=1e-6)


def test_coupled_neighbours_are_not_taken_for_a_separable_objective():
    """The condition number is 9, yet a diagonal drawn towards each s/y took over 100 steps."""
    problem = qnjax.problems.get("distinct-eigenvalues", 5000)
    res = qnjax.minimize(problem.fun, problem.starts[2], gtol=1e-5)
    assert res.success and res.nfev < 70


@pytest.mark.slow
def test_idle_variables_do_not_outvote_the_coupled_few(dtype):
    """From a constant start only the ends of the chain move. D must stay near 1/diag(G) there."""
    problem = qnjax.problems.get("broyden-tridiagonal", 1000)
    res = qnjax.minimize(problem.fun, problem.starts[0], gtol=1e-3)
    scaled = res.state.model.diagonal.blocks[0] * np.diag(jax.hessian(problem.fun)(res.x))
    assert res.success and scaled.max() < 10 * scaled.min()


def test_a_retry_finds_the_floor_of_a_valley_that_the_model_is_far_too_small_for():
    problem = qnjax.problems.get("variably-dimensioned", 5000)
    as_in_the_study = {"method": "yuan", "scaling": "initial", "line_search": "paper"}
    for x0 in problem.starts:
        res = qnjax.minimize(problem.fun, x0, gtol=1e-5, **as_in_the_study)
        assert res.success and res.nfev < 200
        assert_allclose(res.x, 1, atol=1e-5)


@pytest.mark.parametrize("scale", [1e-25, 1e25])
@pytest.mark.slow
def test_a_gradient_whose_square_leaves_the_range_of_float32(dtype, scale):
    plain, scaled = (
        qnjax.minimize(
            lambda x, c: jnp.sum(jnp.cosh(x - 1)) * c + rosenbrock(x) * c,
            np.zeros(40),
            jnp.array(c),
            memory=10,
        )
        for c in (1.0, scale)
    )
    assert scaled.success and scaled.nfev < 1.5 * plain.nfev
    assert_allclose(scaled.x, 1, atol=close(dtype))
