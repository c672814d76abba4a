"""Starts, arguments and options, as people type them."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import qnjax
from tests.common import START, rosenbrock


def squares(tree):
    return sum(jnp.sum((leaf - 3) ** 2) for leaf in jax.tree.leaves(tree))


@pytest.mark.parametrize("x0", [1.0, 1, [0, 0], np.zeros(2), np.arange(2), [[0, 1], [2, 3]]])
def test_plain_starts(dtype, x0):
    res = qnjax.minimize(lambda x: jnp.sum((x - 3) ** 2).reshape(1), x0)
    assert res.success and res.x.shape == np.shape(x0) and res.x.dtype == dtype
    assert_allclose(res.x, 3, rtol=1e-5)


def test_other_leaves_pass_through():
    x0 = {"w": np.ones(2), "empty": np.zeros(0), "count": np.int32(4), "name": "a", "none": None}
    x0["sizes"] = [2, 3]
    res = qnjax.minimize(
        lambda p: jnp.sum((p["w"] - len(range(p["count"]))) ** 2) + p["empty"].sum(), x0
    )
    assert_allclose(res.x["w"], 4)
    assert all(res.x[key] is x0[key] for key in ("empty", "count", "name", "none"))
    assert res.x["sizes"] == [2, 3]


def test_args_of_every_kind():
    def fun(x, data, kind, count, weight):
        assert kind == "mean"
        return jnp.sum((x - data[:count]) ** 2) * (weight if weight > 0 else 1)

    assert_allclose(qnjax.minimize(fun, 0.0, (np.arange(5.0), "mean", 3, 2.0), gtol=1e-9).x, 1)
    assert_allclose(
        qnjax.minimize(lambda x, data: squares(x - data), 0.0, np.arange(5.0), gtol=1e-9).x, 5
    )


@pytest.mark.parametrize("memory", ["dense", 5])
@pytest.mark.slow
def test_layout_does_not_change_the_iterates(memory):
    def path(x0, as_vector):
        res = qnjax.minimize(
            lambda x: rosenbrock(as_vector(x)), x0, memory=memory, maxiter=15, gtol=0
        )
        return as_vector(res.x)

    plain = path(START, lambda x: x)
    assert_allclose(path((-1.2, 1.0), jnp.stack), plain, rtol=1e-7)
    assert_allclose(path(-1.2 + 1j, lambda z: jnp.stack([z.real, z.imag])), plain, rtol=1e-7)


def test_complex(dtype):
    def fun(z):
        return jnp.sum(jnp.abs(z - c) ** 2)

    c, z0 = np.array([1 + 2j, -3j]), jnp.ones(2, complex)
    assert_allclose(qnjax.minimize(fun, z0).x, c, atol=1e-5)
    assert_allclose(qnjax.minimize(fun, z0, maxiter=0).jac, jax.grad(fun)(z0), rtol=1e-6)


@pytest.mark.parametrize(
    "dtypes", [("float32",), ("bfloat16",), ("float16",), ("float32", "float64", "bfloat16")]
)
@pytest.mark.slow
def test_dtypes_come_back_and_the_state_keeps_its_types(dtypes):
    def fun(tree):
        return squares([leaf.astype("float64") - 0.1 for leaf in tree])

    x0 = tuple(jnp.ones(2, dtype) for dtype in dtypes)
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        res, first = qnjax.minimize(fun, x0), qnjax.init(fun, x0)
    assert res.success and res.fun.dtype == "float64"
    chex.assert_trees_all_equal_dtypes(x0, res.x, res.jac)
    chex.assert_trees_all_equal_shapes_and_dtypes(first.state, res.state)
    coarsest = max(float(jnp.finfo(dtype).eps) for dtype in dtypes)
    assert_allclose([leaf.astype(float) for leaf in res.x], 3.1, rtol=2 * coarsest)


def test_every_way_to_give_the_gradient():
    def with_loop(x):  # reverse mode cannot differentiate this
        return jax.lax.while_loop(
            lambda c: c[0] < 1, lambda c: (c[0] + 1, rosenbrock(x)), (0, 0.0)
        )[1]

    for fun, jac in [
        (with_loop, "forward"),
        (rosenbrock, jax.grad(rosenbrock)),
        (jax.value_and_grad(rosenbrock), True),
    ]:
        assert_allclose(qnjax.minimize(fun, START, jac=jac, gtol=1e-10).x, 1, atol=1e-8)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"fun": lambda x: x}, r"shape \(2,\).*jnp.sum"),
        ({"fun": lambda x: x.sum() * 1j}, "real scalar.*jnp.abs"),
        ({"fun": lambda x: (x.sum(), x)}, "has_aux=True"),
        ({"fun": lambda x: np.sum(np.sin(x))}, "jax.numpy.*scipy_method"),
        ({"fun": 3}, "must be a function"),
        ({"has_aux": True}, r"\(value, aux\)"),
        ({"jac": True}, r"\(value, gradient\)"),
        ({"jac": lambda x: x[:1]}, "structure of x"),
        ({"jac": "2-point"}, "'forward'"),
        ({"x0": "abc"}, "no numbers"),
        ({"method": "nmbgfs"}, "Did you mean 'nmbfgs'"),
        ({"scaling": "auto"}, "Choose from none"),
        ({"line_search": "armijo"}, "Choose from wolfe"),
        ({"memory": -1}, "number of pairs"),
        ({"tol": 1}, "tol"),
        ({"gtol": -1}, "gtol must be at least 0"),
        ({"gtol": float("nan")}, "gtol must be at least 0"),
        ({"maxfev": 0}, "maxfev must be at least 1"),
        ({"maxiter": "9"}, "must be a number"),
        ({"history": "all"}, "'full'"),
        ({"callback": 1}, "must be a function"),
        ({"method": "bfgs", "x0": np.zeros(30_000)}, "limit is 20,000.*memory=10"),
    ],
)
def test_misuse_names_cause_and_remedy(change, words):
    with pytest.raises((TypeError, ValueError), match=words):
        qnjax.minimize(**{"fun": rosenbrock, "x0": START, **change})


def test_args_mean_what_they_do_in_a_plain_call(dtype):
    def fun(x, k, n, start, end, share, flag):
        weight = 10**-k * (n * n / 1e10) * (end - start) * ((1 - share) * 1e9)
        return (x - 1) ** 2 + (weight if isinstance(flag, float) else 0) * x**2

    res = qnjax.minimize(fun, 0.0, (1, 100_000, 1.7e9, 1.7e9 + 1, 1 - 1e-9, 1.0))
    assert_allclose(res.x, 1 / 1.1, rtol=1e-5)
    counts = np.array([100_000, 300_000])
    assert_allclose(
        qnjax.minimize(lambda x, n: jnp.sum((x - n * n / 1e10) ** 2), 0.0, counts).x, 5, rtol=1e-5
    )


def test_a_number_that_is_used_as_an_array_still_works():
    assert_allclose(qnjax.minimize(lambda x, n: (x - n.astype(float)) ** 2, 0.0, 3, gtol=1e-9).x, 3)
