"""Flax and Equinox models, with the real libraries."""

import equinox as eqx
import jax
import jax.numpy as jnp
import optax
import optimistix as optx
from flax import nnx
from numpy.testing import assert_allclose

import qnjax
from tests.common import train


def test_minimize_takes_models(rng):
    X = rng.standard_normal((20, 2))
    y = X @ [2.0, -1.0] + 0.5
    mlp = eqx.nn.MLP(2, "scalar", 4, 1, jnp.tanh, key=jax.random.key(0))
    res = qnjax.minimize(lambda m: jnp.mean((jax.vmap(m)(X) - y) ** 2), mlp, maxiter=200)
    assert res.fun < 1e-4 and res.x.activation is jnp.tanh

    linear = nnx.Linear(2, 1, rngs=nnx.Rngs(0))
    res = qnjax.minimize(lambda m: jnp.mean((m(X)[:, 0] - y) ** 2), linear)
    assert_allclose(res.x(X)[:, 0], y, atol=1e-4)


def test_flax_nnx_optimizer(rng):
    X = rng.standard_normal((20, 2)).astype("float32")
    model = nnx.Linear(2, 1, rngs=nnx.Rngs(0))
    optimizer = nnx.Optimizer(model, qnjax.nmbfgs(), wrt=nnx.Param)

    def loss(model):
        return jnp.mean((model(X)[:, 0] - 2 * X[:, 0] - 1) ** 2)

    @nnx.jit
    def step(model, optimizer):
        graph, _ = nnx.split(model)
        value, grad = nnx.value_and_grad(loss)(model)
        optimizer.update(
            model, grad, value=value, grad=grad, value_fn=lambda p: loss(nnx.merge(graph, p))
        )

    for _ in range(15):
        step(model, optimizer)
    assert loss(model) < 1e-9


def test_equinox_with_adam_first():
    x = jnp.linspace(-1, 1, 30)
    model = eqx.nn.MLP("scalar", "scalar", 8, 1, jnp.tanh, key=jax.random.key(0))
    params, static = eqx.partition(model, eqx.is_inexact_array)

    def loss(params):
        return jnp.mean((jax.vmap(eqx.combine(params, static))(x) - jnp.sin(3 * x)) ** 2)

    warm, _ = train(optax.adam(1e-2), loss, params, 200)
    assert loss(train(qnjax.nmbfgs(), loss, warm, 200)[0]) < loss(warm) / 100


def test_an_objective_with_optimistix_inside_compiles_once_under_grad(compilations):
    def fun(x, c):
        half = optx.root_find(lambda y, a: 2 * y - a, optx.Newton(1e-9, 1e-9), jnp.zeros(()), x + c)
        return (half.value - 1) ** 2 + x**2

    slope = jax.grad(lambda c: qnjax.minimize(fun, 0.0, c, gtol=1e-9).x)
    assert_allclose(slope(1.0), -0.2)
    compilations.clear()
    assert_allclose(slope(1.5), -0.2)
    assert not compilations
