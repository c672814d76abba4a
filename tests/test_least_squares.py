"""Fits and their error bars, against SciPy and closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

import qnjax
from qnjax._driver.status import Status
from tests.common import least_squares, minimize, peak, slow
from tests.marks import only_float32

T = np.linspace(0, 4, 30)
Y = 3 * np.exp(-0.7 * T) + 0.5 + 0.05 * np.random.default_rng(0).standard_normal(30)
P0, TIGHT = np.ones(3), {"ftol": 1e-15, "xtol": 1e-15, "gtol": 1e-15, "jac": "3-point"}


def decay(p, y, xp=jnp):
    return p[0] * xp.exp(-p[1] * T) + p[2] - y


def by_scipy(y=Y, **options):
    return optimize.least_squares(decay, P0, args=(y, np), **TIGHT, **options)


@pytest.mark.everywhere
def test_a_fit_and_its_errors_agree_with_curve_fit(dtype):
    res = qnjax.least_squares(decay, P0, Y)
    assert res.determined and res.x.dtype == dtype and 1 < res.njev <= res.nfev < 30
    assert_allclose(res.fun, decay(res.x, Y), atol=1e-6)
    for absolute in (False, True):
        best, covariance = optimize.curve_fit(
            lambda t, *p: decay(p, 0, np), T, Y, P0, absolute_sigma=absolute
        )
        u = qnjax.uncertainty(decay, res, Y, absolute_sigma=absolute)
        assert_allclose(u.covariance, covariance, rtol=1e-3)
        assert_allclose(u.correlation * np.outer(u.stderr, u.stderr), covariance, rtol=1e-3)
    assert_allclose([*res.x, res.cost], [*best, by_scipy().cost], rtol=1e-4)


@pytest.mark.parametrize("loss", ["huber", *slow("soft_l1", "cauchy", "arctan")])
def test_robust_losses_are_scipys(loss):
    y = Y + 4 * (np.arange(30) % 9 == 4)
    res, theirs = (
        least_squares(decay, P0, y, loss=loss, f_scale=0.3),
        by_scipy(y, loss=loss, f_scale=0.3),
    )
    assert res.determined
    assert_allclose([*res.x, res.cost, *res.fun], [*theirs.x, theirs.cost, *theirs.fun], atol=1e-6)
    covariance = np.linalg.inv(theirs.jac.T @ theirs.jac) * 2 * theirs.cost / 27
    assert_allclose(
        qnjax.uncertainty(decay, res, y, robust=False).covariance, covariance, rtol=1e-4
    )


@pytest.mark.parametrize("n", [8, 25])
def test_bounds_agree_with_lsq_linear(rng, n):
    for _ in range(10):
        A, b, low, high = (
            rng.standard_normal((40, n)),
            3 * rng.standard_normal(40),
            -rng.random(n),
            rng.random(n),
        )
        res = least_squares(
            lambda x, A, b: A @ x - b, rng.standard_normal(n), (A, b), bounds=(low, high)
        )
        assert res.determined
        assert_allclose(res.x, optimize.lsq_linear(A, b, (low, high), "bvls").x, atol=1e-7)


def test_pytrees_complex_numbers_and_aux(rng):
    A, z = (rng.standard_normal((*shape, 2)) @ [1, 1j] for shape in ((9, 3), (9,)))

    def fun(p):
        return {"data": A @ p["z"] - z, "prior": p["r"] - 2}, p["r"] * 2

    res = least_squares(fun, {"z": np.zeros(3, complex), "r": 0.0, "name": "a"}, has_aux=True)
    assert_allclose([*res.x["z"], res.aux], [*np.linalg.lstsq(A, z)[0], 4])
    assert res.fun["data"].dtype == complex and res.x["name"] == "a"
    stderr = qnjax.uncertainty(fun, res, absolute_sigma=True).stderr
    assert_allclose(stderr["z"], np.sqrt(np.diag(np.linalg.inv(A.conj().T @ A)).real) * (1 + 1j))


@pytest.mark.slow
def test_every_way_to_a_jacobian():
    @jax.custom_vjp
    def backward_only(r):
        return r

    backward_only.defvjp(lambda r: (r, None), lambda _, g: (g,))

    def looped(p, y):
        return jax.lax.while_loop(lambda c: c[0] < 1, lambda c: (1, decay(p, y)), (0, y))[1]

    jac = jax.jacfwd(decay)
    for fun, option in [
        (decay, jac),
        (lambda p, y: (decay(p, y), jac(p, y)), True),
        (lambda p, y: backward_only(decay(p, y)), None),
        (looped, None),
    ]:
        assert_allclose(least_squares(fun, P0, Y, jac=option).x, by_scipy().x, rtol=1e-6)
    wrong = least_squares(decay, P0, Y, jac=lambda p, y: jac(p * jnp.array([1, 1.5, 1]), y))
    assert not wrong.success and "jac" in wrong.message


def test_large_residuals_converge_quickly():
    """Brown and Dennis's function, on which Gauss-Newton crawls."""
    t = np.arange(1, 21) / 5

    def fun(x):
        return (x[0] + t * x[1] - np.exp(t)) ** 2 + (x[2] + x[3] * np.sin(t) - np.cos(t)) ** 2

    res = qnjax.least_squares(fun, [25, 5, -5, -1])
    assert res.success and res.njev < 50
    assert_allclose(2 * res.cost, 85822.2, rtol=1e-6)


@pytest.mark.slow
@pytest.mark.costly
def test_the_derivative_uses_the_whole_hessian():
    def outputs(y):
        res = least_squares(decay, P0, y, bounds=(None, [None, None, 0.6]))
        return jnp.hstack([res.x, res.cost, res.fun[0]])

    y, e = Y + 0.5 * np.cos(7 * T), 1e-4 * np.cos(T)
    change = (outputs(y + e) - outputs(y - e)) / 2
    for mode in (jax.jacfwd, jax.jacrev):
        assert_allclose(mode(outputs)(y) @ e, change, atol=1e-7)


@pytest.mark.slow
@pytest.mark.costly
@only_float32
def test_a_batch_with_hopeless_members(dtype, rng):
    t, truth = np.linspace(-5, 5, 64), rng.uniform([1, -1, 0.7, -1], [3, 1, 1.5, 1], (600, 4))
    ys = np.array(jax.vmap(peak, (0, None))(truth, t))
    ys[:50], ys[50] = 0.1 * rng.standard_normal((50, 64)), np.nan
    res = jax.vmap(lambda y: qnjax.least_squares(lambda p: peak(p, t) - y, [1, 0, 1, 0.1]))(ys)
    assert (
        res.status[50] == Status.NONFINITE_VALUE
        and res.nfev.max() < 1000
        and res.determined[51:].all()
    )
    assert_allclose(abs(res.x[51:]), abs(truth[51:]), atol=1e-4)


def test_saddles_flat_directions_and_kinks(dtype):
    res = qnjax.least_squares(lambda p: p[0] * p[1] * T - 2 * T, [0, 0])
    assert res.success and not res.determined and res.cost < 1e-9
    res = least_squares(lambda x: [x, 2 * x**2 - 1], 0.0)
    assert_allclose(abs(res.x), 0.375**0.5, rtol=1e-4)
    assert not qnjax.least_squares(
        lambda x: [10 * abs(x[1] - x[0] ** 2) + 1, 1 - x[0]], [-1.2, 1]
    ).determined


@pytest.mark.parametrize(("m", "n"), [(10**6, 10), (10**5, 10**5)])
@pytest.mark.slow
@pytest.mark.costly
def test_large_problems(m, n):
    truth = np.cos(np.arange(n))

    def model(x):
        return jnp.tile(x + jnp.roll(x, 1) / 4 + x**3 / 10, m // n)

    res = qnjax.least_squares(lambda x, y: model(x) - y, np.zeros(n), model(truth))
    assert res.determined
    assert_allclose(res.x, truth, atol=1e-8)


def test_watching_and_budgets():
    seen = []
    res = qnjax.least_squares(decay, P0, Y, history="full", callback=seen.append)
    assert_allclose([it.x for it in seen], res.history.x[1:])
    assert_allclose(res.history.fun, [np.sum(decay(x, Y, np) ** 2) / 2 for x in res.history.x])
    assert len(qnjax.plot_convergence(res).get_lines()[0].get_xdata()) == res.nit + 1
    assert qnjax.least_squares(decay, P0, Y, maxfev=3).nfev == 3
    assert qnjax.least_squares(decay, P0, Y, maxiter=2).status == Status.MAX_ITERATIONS
    loose = qnjax.least_squares(decay, P0, Y, gtol=1e-2)
    assert loose.success and loose.determined is None and 1e-7 < abs(loose.grad).max() <= 1e-2
    assert qnjax.least_squares(decay, P0, Y, gtol=0).status == Status.GTOL_NOT_MET


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"residuals": lambda p: jnp.zeros(0)}, "at least one residual"),
        ({"residuals": lambda p: (p, "note")}, "has_aux"),
        ({"loss": "l1"}, "soft_l1"),
        ({"f_scale": 0}, "positive"),
        ({"jac": lambda p: jnp.ones((3, 30))}, r"\(30, 3\)"),
    ],
)
def test_misuse_names_cause_and_remedy(change, words):
    with pytest.raises((TypeError, ValueError), match=words):
        least_squares(**{"residuals": lambda p: decay(p, Y), "x0": P0, **change})


@pytest.mark.parametrize("solver", ["least_squares", "minimize"])
@pytest.mark.slow
def test_errors_beside_a_bound_and_a_redundancy(dtype, rng, solver):
    X, y = rng.standard_normal((40, 4)), rng.standard_normal(40)

    def gaps(p):
        return X @ jnp.stack([*p["fine"], p["a"] + p["b"], p["held"]]) - y

    fun = gaps if solver == "least_squares" else lambda p: jnp.sum(gaps(p) ** 2) / 2
    start = {"a": 0.0, "b": 1.0, "fine": np.zeros(2), "held": 1.0}
    res = getattr(qnjax, solver)(
        fun, start, bounds=({"a": None, "b": None, "fine": None, "held": 1}, None)
    )
    u = qnjax.uncertainty(fun, res, absolute_sigma=True)
    assert np.isinf([u.stderr["a"], u.stderr["b"]]).all() and np.isnan(u.stderr["held"])
    assert u.on_bound["held"] and u.determined["fine"].all() and not u.determined["a"]
    assert_allclose(
        u.stderr["fine"], np.sqrt(np.diag(np.linalg.inv(X[:, :3].T @ X[:, :3])))[:2], rtol=1e-3
    )


def test_uncertainty_refuses_what_it_cannot_give():
    def squares(x):
        return x @ x

    with pytest.raises(ValueError, match="limit is 5,000"):
        qnjax.uncertainty(squares, minimize(squares, np.zeros(5001), gtol=1))
    with pytest.raises(TypeError, match="least_squares"):
        qnjax.uncertainty(squares, {})
    assert np.isnan(
        qnjax.uncertainty(decay, least_squares(decay, P0, Y, maxiter=1), Y).stderr
    ).all()


def test_a_crawl_towards_infinity_gives_way_to_a_root_across_the_ridge():
    """Fletcher's fit of a + b cᵗ to three points, whose differences give c."""

    def gaps(p):
        return p[0] + p[1] * p[2] ** np.arange(1, 4) - np.array([0.032, 0.056, 0.099])

    res = qnjax.least_squares(gaps, [1.2, -1.2, 0.98])
    assert res.determined
    assert_allclose(res.x[2], 0.043 / 0.024)
    # A budget that ends the excursion must not leave x out there.
    for short in range(2, 12):
        cut = qnjax.least_squares(gaps, [1.2, -1.2, 0.98], maxfev=res.nfev - short)
        assert cut.cost < 3.1e-5


def test_a_variable_whose_column_vanishes_at_the_minimum_holds_up_no_other(dtype, rng):
    def residuals(z):
        return jnp.array([10 + z[0] ** 3 + z[0] ** 4, 5 * z[1]])

    res = jax.vmap(lambda z: qnjax.least_squares(residuals, z))(rng.uniform(0.1, 1, (40, 2)))
    assert res.success.all() and res.nfev.max() < 100
    assert_allclose(res.x - np.array([-0.75, 0]), 0, atol=1e-2 if dtype == np.float32 else 1e-6)


@pytest.mark.parametrize("fun", [lambda x: x, lambda x: jnp.exp(x) - 1])
@pytest.mark.slow
@only_float32
def test_zero_residuals_at_the_origin(dtype, fun, rng):
    def solve(x0):
        return qnjax.least_squares(lambda x: jnp.append(fun(x), 0), x0, jac=jac)

    jac = jax.jacfwd(lambda x: jnp.append(fun(x), 0))
    res = jax.vmap(solve)(rng.uniform(0.1, 1, (20, 20)))
    assert res.determined.all() and res.nfev.max() < 30
    assert_allclose(res.x, 0, atol=1e-6 if dtype == np.float32 else 1e-12)


@pytest.mark.slow
def test_a_step_that_rounding_leaves_no_fall_to_promise_is_not_corrected_for_ever(rng):
    t, best = np.linspace(0.1, 3, 150), np.r_[2, 3, 1, np.full(40, 0.1)]
    waves = np.cos(np.outer(t, np.arange(1, 41)))

    def model(p):
        return p[0] * p[1] * jnp.exp(-p[2] * t) + waves @ p[3:]

    @jax.jit
    def fit(start, y):
        return least_squares(lambda p: model(p) - y, start, maxiter=100, maxfev=600)

    with jax.enable_x64(False):
        for _ in range(100):
            y = model(best) + 2e-3 * rng.standard_normal(150)
            res = fit(best * (1 + 0.05 * rng.standard_normal(43)), y)
            assert res.status != qnjax.Status.MAX_EVALUATIONS
