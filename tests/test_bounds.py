"""Box bounds, against SciPy's linear solvers and closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize
from sklearn.datasets import load_diabetes

import qnjax
from qnjax._driver.status import Status
from tests.common import START, minimize, rosenbrock, train


def squares(x, A, b):
    return jnp.sum((A @ x - b) ** 2)


def to_five(x):
    return sum(jnp.sum((leaf - 5) ** 2) for leaf in jax.tree.leaves(x))


@pytest.mark.parametrize(
    "options",
    [{}, {"memory": 5}, {"method": "L-BFGS-B"}, {"method": "ssbfgs"}, {"method": "msbfgs"}],
)
def test_agrees_with_nnls_and_lsq_linear(rng, options):
    for _ in range(10):
        A, b = rng.standard_normal((40, 25)), 3 * rng.standard_normal(40)
        low, high = -rng.random(25), rng.random(25)
        answers = optimize.nnls(A, b)[0], optimize.lsq_linear(A, b, (low, high), "bvls").x
        for bounds, x in zip([(0 * low, high * np.inf), (low, high)], answers):
            res = minimize(squares, rng.standard_normal(25), (A, b), bounds=bounds, **options)
            assert res.success
            assert_allclose(res.x, x, atol=1e-7)
            assert_array_equal(res.active, 1 * np.isclose(x, bounds[1]) - np.isclose(x, bounds[0]))


def test_real_data(dtype):
    A, b = load_diabetes(return_X_y=True, scaled=False)
    res = minimize(squares, np.zeros(10), (A, b), bounds=(0, None))
    assert res.success
    assert_allclose(res.x, optimize.nnls(A, b)[0], atol=1e-3 if dtype == np.float32 else 1e-7)


def test_an_unused_variable_is_untouched(dtype):
    res = minimize(lambda x: -x[0], [1.0, 0.0], bounds=(-1, 1))
    assert res.success and res.x.tolist() == [1, 0] and res.active.tolist() == [1, 0]


def test_one_step_fixes_many_variables(rng):
    res = minimize(to_five, rng.random(1000), bounds=(0, 1))
    assert res.success and res.nit <= 5 and np.all(res.x == 1)


def test_never_evaluates_outside_the_box():
    def watched(x):
        jax.debug.callback(lambda x: seen.append(np.array(x)), x)
        return rosenbrock(x)

    seen, low, high = [], np.array([0.01, 0.3, -1, 0.1]), np.array([0.6, 0.3, 0.05, 2])
    res = minimize(watched, np.full(4, 3.0), bounds=(low, high))
    jax.effects_barrier()
    assert res.success and len(seen) == res.nfev and res.x[1] == 0.3
    x, _ = train(qnjax.nmbfgs(bounds=(low, high)), watched, (low + high) / 2, 20)
    jax.effects_barrier()
    assert np.all((low <= seen) & (seen <= high))
    assert_allclose(x, res.x, atol=1e-7)


@pytest.mark.parametrize(
    ("bounds", "expected"),
    [
        ((None, [1, None, 3]), [1, 5, 3]),
        ((-np.inf, np.array([1, np.inf, 3])), [1, 5, 3]),
        ([(0, 1), (None, None), (6, None)], [1, 5, 6]),
        (np.array([(0, 1), (2, 9), (6, 7)]), [1, 5, 6]),
        (optimize.Bounds(6, 7), [6, 6, 6]),
    ],
)
def test_spellings(bounds, expected):
    assert_allclose(minimize(to_five, [0, 0, 0], bounds=bounds).x, expected)


def test_pairs_with_a_start_that_is_a_tuple_or_a_number():
    assert minimize(to_five, (0, 0, 0), bounds=[(0, 1), (2, 3), (6, None)], gtol=0).x == (
        1,
        3,
        6,
    )
    assert minimize(to_five, 0, bounds=[(0, 1)], gtol=0).x == 1
    with pytest.raises(ValueError, match="two ways"):
        minimize(to_five, (2, 0), bounds=((0, None), (0, None)))


def test_pytree_prefixes():
    x0 = {"a": (np.zeros(2), 0.0), "b": np.zeros(2), "z": 1j}
    upper = {"a": 2, "b": [1, None], "z": None}
    x = minimize(lambda p: to_five([p["a"], p["b"]]) + abs(p["z"]) ** 2, x0, bounds=(None, upper)).x
    assert_allclose(np.hstack(jax.tree.leaves(x)), [2, 2, 2, 1, 5, 0], atol=1e-8)


def test_two_variables_are_never_misread():
    for bounds in (
        [(0, 1), (2, 3)],
        ((0, 1), (2, 3)),
        [[0, 1], [2, 3]],
        np.array([[0, 1], [2, 3]]),
    ):
        with pytest.raises(ValueError, match=r"\(\[0, 2\], \[1, 3\]\).*\(\[0, 1\], \[2, 3\]\)"):
            minimize(to_five, [0, 0], bounds=bounds)
    assert minimize(to_five, [0, 0], bounds=([0, 1], [2, 3]), gtol=0).x.tolist() == [2, 3]


@pytest.mark.parametrize(
    ("x0", "bounds", "words"),
    [
        (START, (1, 0), "NaN or empty"),
        (START, (np.nan, 1), "NaN or empty"),
        (START, (np.zeros(3), 1), r"does not fit.*\(2,\)"),
        (START, [(0, 1)] * 3, "each of its 2 entries"),
        ({"a": 1.0}, ({"b": 0}, None), "names 'b', which x0 does not have"),
        (1j, (0, 1), "complex leaf"),
    ],
)
def test_bad_bounds_are_refused(x0, bounds, words):
    with pytest.raises(ValueError, match=words):
        minimize(to_five, x0, bounds=bounds)


@pytest.mark.slow
@pytest.mark.costly
def test_bounds_that_differ_by_member():
    solve = jax.vmap(lambda high: qnjax.minimize(rosenbrock, START, bounds=(-2, [high, None])))
    res = solve(jnp.array([0.5, 2, -3, np.nan]))
    assert res.status.tolist() == [Status.CONVERGED] * 2 + [Status.INVALID_BOUNDS] * 2
    assert_allclose(res.x[:2], [[0.5, 0.25], [1, 1]], atol=1e-8)


@pytest.mark.parametrize("n", [1, 120], ids=["direct", "matrix-free"])
@pytest.mark.slow
def test_derivatives_at_active_bounds(n):
    def outputs(p):
        def fun(x):
            return (x["a"] - p[0]) ** 2 + jnp.sum((x["b"] - p[0] * x["a"] ** 2) ** 2)

        res = qnjax.minimize(
            fun, {"a": 0.0, "b": np.zeros(n)}, bounds=(None, {"a": p[1], "b": None}), gtol=1e-12
        )
        return jnp.stack([res.x["a"], res.x["b"][0], res.fun])

    def exact(p):
        return jnp.stack([p[1], p[0] * p[1] ** 2, (p[1] - p[0]) ** 2])

    p = jnp.array([2.0, 0.5])
    for derivative in (jax.jacrev, jax.hessian):
        assert_allclose(jax.jit(derivative(outputs))(p), derivative(exact)(p), atol=1e-7)


def test_without_bounds_no_bound_logic_is_compiled():
    def program(bounds):
        solve = jax.jit(lambda x: qnjax.minimize(rosenbrock, x, bounds=bounds).x)
        return solve.lower(START).as_text(debug_info=True)

    jax.config.update("jax_traceback_in_locations_limit", -1)
    try:
        assert "box.py" not in program(None) and "box.py" in program((0, 1))
    finally:
        jax.config.update("jax_traceback_in_locations_limit", 0)


def test_a_step_that_bounds_cut_short_need_not_deliver_the_whole_slope():
    """The minimum is at a corner, and the variables reach their bounds one after another."""
    c = np.arange(1.0, 301)
    res = minimize(lambda x: -c @ x, np.zeros(300), bounds=(0, 10), gtol=1e-8)
    assert res.success and res.nit <= 10
    assert_allclose(res.x, 10)
