"""Systems of equations, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import qnjax
from qnjax._driver.status import Status
from tests.common import root

METHODS = ["hybrid", "broyden", "broyden-multistep"]


def circle(x, scale=1.0):
    return scale * jnp.array([x @ x - 2, x[0] - x[1] ** 3])


@pytest.mark.parametrize("method", METHODS)
def test_a_root_at_any_scale(dtype, method):
    for scale in (1.0, 1e-6, 1e6):
        res = root(circle, [2, 0.5], scale, method=method)
        assert res.success and (res.njev > 0) == (method == "hybrid") and res.njev < res.nfev / 2
        assert_allclose(abs(res.x), 1, rtol=1e-5 if dtype == np.float32 else 1e-9)


@pytest.mark.everywhere
def test_far_starts_and_a_status_for_each_member():
    res = jax.vmap(lambda x, c: qnjax.root(lambda x: jnp.arctan(x) - c, x))(
        jnp.array([1e3, -40, 1, 1]), jnp.array([0.5, 0.5, 2, np.nan])
    )
    assert (
        res.determined.tolist() == [True, True, False, False]
        and res.status[3] == Status.NONFINITE_VALUE
    )
    assert_allclose(res.x[:2], np.tan(0.5))


@pytest.mark.parametrize("fun", [lambda x: x**2 + 1, lambda x: x**2 + 1e-4, lambda x: jnp.exp(-x)])
def test_a_minimum_of_the_norm_is_no_root(dtype, fun):
    res = root(fun, 3.0)
    assert res.status == Status.NO_ROOT and not res.success and "No root" in res.message


def test_broyden_finds_no_root_where_there_is_none(dtype):
    for fun in (lambda x: x**2 + 1, lambda x: jnp.exp(-x)):
        assert not root(fun, 3.0, method="broyden").success


def test_singular_roots_and_a_singular_start(dtype):
    assert abs(root(lambda x: x**2 - 4, 0.0).x) == pytest.approx(2)
    res = root(lambda x: x**3, 1.0)
    assert res.success and abs(res.x) < 1e-4
    res = root(lambda x: jnp.array([1, 2]) * (x.sum() - 1), [3, 0])
    assert res.success and not res.determined


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.slow
@pytest.mark.costly
def test_a_large_fixed_point_and_its_derivative(method):
    def total(c):
        def step(x):
            return jnp.tanh(jnp.roll(x, 1)) / 2 + c * jnp.cos(jnp.arange(20_000.0))

        res = qnjax.root(lambda x: step(x) - x, np.zeros(20_000), method=method)
        unrolled = jax.lax.fori_loop(0, 60, lambda _, x: step(x), np.zeros(20_000))
        return jnp.stack([res.x @ res.x, unrolled @ unrolled])

    for ours, theirs in jax.jit(
        lambda c: (total(c), jax.jacrev(total)(c)) if method == "broyden" else [total(c)]
    )(1.0):
        assert_allclose(ours, theirs, rtol=1e-7)


@pytest.mark.slow
@pytest.mark.costly
def test_derivatives_of_a_system_that_is_not_symmetric(rng):
    A, b = rng.standard_normal((3, 3)) + 3 * np.eye(3), rng.standard_normal(3)

    def solution(b):
        return root(lambda p: {"all": A @ jnp.hstack(p) - b}, (0.0, np.zeros(2))).x[1]

    for mode in (jax.jacfwd, jax.jacrev):
        assert_allclose(mode(solution)(b), np.linalg.inv(A)[1:])


def test_bounds_choose_the_root_and_tol_is_exact():
    assert_allclose(root(lambda x: x**2 - 4, 0.5, bounds=(None, 0)).x, -2)
    res = root(circle, [2, 0.5], tol=1e-2)
    assert res.success and res.determined is None and 1e-9 < abs(res.fun).max() <= 1e-2


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"fun": jnp.sum}, "1 for 2.*least_squares"),
        ({"method": "hybird"}, "Did you mean"),
        ({"tol": -1}, "tol"),
    ],
)
def test_misuse_names_cause_and_remedy(change, words):
    with pytest.raises(ValueError, match=words):
        root(**{"fun": circle, "x0": [1, 2], **change})


@pytest.mark.everywhere
@pytest.mark.parametrize("solve", [qnjax.root, qnjax.least_squares])
def test_no_jacobian_is_computed_but_those_counted(solve):
    calls = []

    def on_host(x):
        calls.append(x)
        return np.array([[-20 * x[0], 10], [-1, 0]])

    def jac(x):
        return jax.pure_callback(on_host, jax.ShapeDtypeStruct((2, 2), x.dtype), x)

    res = solve(lambda x: jnp.array([10 * (x[1] - x[0] ** 2), 1 - x[0]]), [-1.2, 1], jac=jac)
    assert res.success and len(calls) == res.njev < res.nfev
