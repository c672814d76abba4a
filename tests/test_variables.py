"""Which numbers of a start are optimised."""

import equinox as eqx
import flax.linen as linen
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from flax import nnx
from numpy.testing import assert_allclose, assert_array_equal

import qnjax
from tests.common import least_squares, minimize, root


def bowl(p):
    return (p["w"] - 1) ** 2 + jnp.sum((jnp.asarray(p["b"]) - 3) ** 2)


@pytest.mark.parametrize("b", [0, np.int64(0), jnp.int32(0), [0, 0], (0, 0.5), [[0], [1]]])
def test_a_whole_number_is_a_variable(b):
    res = minimize(bowl, {"w": 0.0, "b": b})
    assert res.determined
    assert_allclose(res.x["b"], 3)


def test_whole_numbers_in_every_solver(dtype):
    t = np.linspace(0, 5, 30)
    y = 2.5 * np.exp(-0.7 * t) + 0.4
    fit = least_squares(
        lambda p: p["a"] * jnp.exp(-p["k"] * t) + p["c"] - y, {"a": 1, "k": 0.3, "c": 0}
    )
    assert_allclose([fit.x[name] for name in "akc"], [2.5, 0.7, 0.4], rtol=1e-4)
    assert_allclose(root(lambda p: (p[0] ** 2 - 2, p[1] - p[0]), (1, 0.5)).x, 2**0.5, rtol=1e-5)
    # Only the constraint reads b.
    row = qnjax.Constraint(lambda p: p["w"] + p["b"] ** 2, upper=0)
    assert minimize(lambda p: (p["w"] - 1) ** 2, {"w": -5.0, "b": 1}, constraints=row).fun < 1.001


def test_a_traced_whole_number():
    solve = jax.jit(lambda start: qnjax.minimize(bowl, start, gtol=1e-9).x)
    assert_allclose(solve({"w": 0.0, "b": 0})["b"], 3)


@pytest.mark.parametrize("a", [0, 0.0])
def test_shapes_indices_and_switches_pass_through(a):
    def fun(p):
        data = jnp.arange(1.0, 9)
        chosen = data[: p["n"]].sum() + data[p["at"]].sum() + jnp.sum(data < p["below"])
        return (p["a"] - chosen) ** 2 + (p["b"].sum() - 1) ** 2, p["tag"] * 2.0

    start = {"a": a, "b": 0, "n": 2, "at": np.array([3, 4]), "below": 3, "tag": 7}
    res = minimize(fun, start, has_aux=True)
    assert_allclose([res.x["a"], res.x["b"]], [3 + 9 + 2, 1])
    assert all(res.x[name] is start[name] for name in ("n", "at", "below", "tag"))


def test_an_integer_array_that_is_used_as_numbers_is_named():
    with pytest.raises(TypeError, match=r"x0\['b'\] holds integers"):
        minimize(bowl, {"w": 0.0, "b": np.array([1, 2])})


def test_only_the_parameters_of_a_model_move(rng):
    X = rng.standard_normal((12, 2))
    y = X @ [2.0, -1.0] + 3

    def fitted(predict, model):
        res = minimize(lambda m: jnp.mean((predict(m).sum(-1) - y) ** 2), model)
        assert res.fun < 1e-9
        return res.x

    model = nnx.BatchNorm(2, rngs=nnx.Rngs(0), use_running_average=True)
    model = fitted(lambda m: m(X), model)
    assert_array_equal([model.mean[...], model.var[...]], [[0, 0], [1, 1]])

    layer = linen.BatchNorm(use_running_average=True)
    variables = fitted(lambda v: layer.apply(v, X), layer.init(jax.random.key(0), X))
    assert_array_equal(jax.tree.leaves(variables["batch_stats"]), [[0, 0], [1, 1]])

    key = jax.random.key(0)
    model = eqx.nn.Linear(2, 1, key=key), eqx.nn.Dropout(0.25)
    assert fitted(lambda m: jax.vmap(m[0])(X) * m[1](jnp.ones(1), key=key), model)[1].p == 0.25


@pytest.mark.parametrize("numbers", [[0, 1], [0.0, 1.0]])
def test_a_pandas_series_is_an_array_of_variables(numbers):
    def fun(w, b=3):
        return jnp.sum((w - np.array([1.5, 2.5])) ** 2) + (b - 3) ** 2

    assert_allclose(minimize(fun, pd.Series(numbers, ["u", "v"])).x, [1.5, 2.5])
    res = minimize(lambda p: fun(**p), {"w": pd.Series(numbers), "b": 0.0})
    assert_allclose([*res.x["w"], res.x["b"]], [1.5, 2.5, 3])


FREEZING = {
    "minimize": lambda misfit, start: minimize(lambda p: jnp.sum(misfit(p) ** 2), start),
    "bounded": lambda misfit, start: minimize(
        lambda p: jnp.sum(misfit(p) ** 2), start, bounds=(-9, 9)
    ),
    "constrained": lambda misfit, start: minimize(
        lambda p: jnp.sum(misfit(p) ** 2),
        start,
        constraints=qnjax.Constraint(lambda p: p.sum(), upper=100),
    ),
    "least_squares": least_squares,
}


@pytest.mark.parametrize("n", [3, 60])
@pytest.mark.parametrize("solver", FREEZING)
def test_a_variable_under_stop_gradient_stays(solver, n, dtype, rng):
    X = rng.normal(size=(200, n))
    y = X @ rng.normal(size=n) + 3

    def misfit(p):
        return X @ p[1:] + jax.lax.stop_gradient(p[0]) - y

    for intercept in (0.0, 1.0):
        res = FREEZING[solver](misfit, np.r_[intercept, np.zeros(n)])
        assert res.success and not res.determined and "x[0]" in res.message
        assert_allclose(res.x[0], intercept, atol=1e-6)
        assert_allclose(res.x[1:], np.linalg.lstsq(X, y - intercept)[0], atol=2e-3)


@pytest.mark.parametrize("width", [2, 20])
def test_so_does_a_layer_in_a_network(width, dtype, rng):
    t = np.linspace(-1, 1, 50)[:, None]

    def loss(p):
        hidden = jnp.sin(t * jax.lax.stop_gradient(p["frequencies"]) + p["phases"])
        return jnp.mean((p["gain"] * hidden @ p["weights"] - np.sign(t[:, 0])) ** 2)

    start = {name: rng.normal(size=width) for name in ("frequencies", "phases", "weights")}
    res = minimize(loss, start | {"gain": 1.0}, maxiter=500)
    assert_array_equal(res.x["frequencies"], start["frequencies"].astype(dtype))


@pytest.mark.parametrize("width", [2, 12])
@pytest.mark.parametrize("solver", ["minimize", "least_squares"])
def test_and_a_leaf_that_is_unused_while_the_rest_leaves_a_saddle(solver, width, dtype, rng):
    t, unused = np.linspace(-1, 1, 50)[:, None], rng.normal(size=width).astype(dtype)

    def misfit(p):
        return jnp.tanh(t * p["slopes"]) @ p["weights"] - np.tanh(3 * t[:, 0])

    start = {"slopes": np.zeros(width), "weights": np.zeros(width), "head": unused}
    res = FREEZING[solver](misfit, start)
    assert np.abs(misfit(res.x)).max() < 0.01
    assert_array_equal(res.x["head"], unused)


@pytest.mark.parametrize("solver", [minimize, least_squares])
def test_an_unused_variable_stays_beside_a_jac(solver, dtype):
    def misfit(p):
        return jnp.array([p[0] * p[1] - 2, p[0] - p[1]])

    fun = misfit if solver is least_squares else lambda p: jnp.sum(misfit(p) ** 2)
    res = solver(fun, np.array([0.0, 0, 50]), jac=jax.jacrev(fun))
    assert res.success and not res.determined and res.x[2] == 50
    assert_allclose(np.abs(res.x[:2]), 2**0.5, rtol=1e-4)


def test_but_a_jac_that_forgets_a_variable_freezes_nothing(dtype):
    res = minimize(
        lambda x: jnp.sum((x - 2) ** 2), np.ones(2), jac=lambda x: 2 * (x - 2) * np.array([1, 0])
    )
    assert not res.success and "jac" in res.message
