"""Wherever `optax.lbfgs` reaches the right point in a loop, `qnjax.nmbfgs` does."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from flax import nnx
from numpy.testing import assert_allclose
from scipy.optimize import nnls, root

import qnjax
from tests.common import slow, spd

MASK, DECAY, STEPS = {"a": True, "b": False}, 0.3, 40


def zeroed(tree):
    return {"a": 0 * tree["a"], "b": tree["b"]}


def same(tree):
    return tree


# The links before and after the optimiser, and what is done to the gradient by hand.
CHAINS = {
    "plain": ([], [], same),
    "freeze": ([optax.freeze(MASK)], [], same),
    "zeroed by hand": ([], [], zeroed),
    "decay, freeze": ([optax.add_decayed_weights(DECAY), optax.freeze(MASK)], [], same),
    "freeze, clip": ([optax.freeze(MASK), optax.clip_by_global_norm(1.0)], [], same),
    "freeze before and after": ([optax.freeze(MASK)], [optax.freeze(MASK)], same),
    "freeze after": ([], [optax.freeze(MASK)], same),
    "clip": ([optax.clip(0.5)], [], same),
    "clip after": ([], [optax.clip_by_global_norm(0.5)], same),
    "decay": ([optax.add_decayed_weights(DECAY)], [], same),
}


def loss(p, G, t):
    r = jnp.concatenate([p["a"], p["b"]]) - t
    return r @ G @ r / 2 + jnp.sum(r**4) / 4


def planted(name, G, t, a):
    """Where the gradient, as the chain changes it, is zero."""
    is_frozen = "freeze" in name or "zeroed" in name

    def equations(x):
        g = G @ (x - t) + (x - t) ** 3 + DECAY * x * ("decay" in name)
        return np.r_[x[:2] - a, g[2:]] if is_frozen else g

    return root(equations, t, tol=1e-13).x


def looped(opt, name, remembered):
    """A function that gives the point after `STEPS` with each target."""
    before, after, by_hand = CHAINS[name]
    opt = optax.chain(*before, opt, *after)

    def run(start, G, targets):
        def step(carry, t):
            p, state = carry
            if remembered:
                value, grad = optax.value_and_grad_from_state(loss)(p, G, t, state=state)
            else:
                value, grad = jax.value_and_grad(loss)(p, G, t)
            grad = by_hand(grad)
            updates, state = opt.update(
                grad, state, p, value=value, grad=grad, value_fn=loss, G=G, t=t
            )
            p = optax.apply_updates(p, updates)
            return (p, state), jnp.concatenate([p["a"], p["b"]])

        return jax.lax.scan(step, (start, opt.init(start)), jnp.repeat(targets, STEPS, 0))[1]

    return jax.jit(run)


@pytest.mark.parametrize("remembered", [True, *slow(False)])
@pytest.mark.parametrize(
    "name", ["freeze", "zeroed by hand", *slow(*list(CHAINS)[:1], *list(CHAINS)[3:])]
)
def test_the_same_loops(name, remembered, rng):
    ours, theirs = looped(qnjax.nmbfgs(), name, remembered), None
    for seed in range(6):
        G, targets = spd(rng, 5, 10.0), 2 * rng.standard_normal((2, 5))
        start = {"a": rng.standard_normal(2) * (seed % 2), "b": np.zeros(3)}
        right = np.array([planted(name, G, t, start["a"]) for t in targets])
        path = ours(start, G, targets)
        if "freeze" in name or "zeroed" in name:
            assert np.all(path[:, :2] == start["a"])
        missed = np.max(np.abs(path[STEPS - 1 :: STEPS] - right), axis=1) > 1e-3
        if missed.any():
            assert "clip" in name
            theirs = theirs or looped(optax.lbfgs(), name, remembered)
            ends = theirs(start, G, targets)[STEPS - 1 :: STEPS]
            assert not np.any(missed & (np.max(np.abs(ends - right), axis=1) <= 1e-3))


@pytest.mark.parametrize("until", [np.inf, *slow(STEPS)])
def test_a_projection_behind(until, rng):
    """Where it is lifted, the entries that it has held must go on."""
    opt = qnjax.nmbfgs()

    @jax.jit
    def run(A, b):
        def error(x):
            return jnp.sum((A @ x - b) ** 2)

        def step(carry, count):
            x, state = carry
            value, grad = optax.value_and_grad_from_state(error)(x, state=state)
            updates, state = opt.update(grad, state, x, value=value, grad=grad, value_fn=error)
            return (jnp.maximum(x + updates, jnp.where(count < until, 0, -np.inf)), state), None

        return jax.lax.scan(step, (np.ones(8), opt.init(np.ones(8))), np.arange(2 * STEPS))[0][0]

    for _ in range(20):
        A, b = rng.standard_normal((16, 8)), rng.standard_normal(16)
        right = nnls(A, b)[0] if until == np.inf else np.linalg.lstsq(A, b)[0]
        assert_allclose(run(A, b), right, atol=1e-4)


def test_remembered_values_on_minibatches(rng):
    X = rng.standard_normal((100, 64, 4))
    y = X @ np.arange(4.0) + 0.1 * rng.standard_normal((100, 64))
    opt = qnjax.nmbfgs(0.5)

    def error(w, X, y):
        return jnp.mean((X @ w - y) ** 2)

    def step(carry, batch):
        (w, state), (X, y) = carry, batch
        value, grad = optax.value_and_grad_from_state(error)(w, X, y, state=state)
        updates, state = opt.update(
            grad, state, w, value=value, grad=grad, value_fn=error, X=X, y=y
        )
        return (w + updates, state), updates

    (w, _), updates = jax.lax.scan(step, (np.zeros(4), opt.init(np.zeros(4))), (X, y))
    assert np.all(np.any(updates != 0, axis=1))
    assert_allclose(w, np.arange(4.0), atol=0.05)


def test_an_nnx_model_with_state_trains(rng):
    X, rngs = rng.standard_normal((40, 2)).astype("float32"), nnx.Rngs(0)
    layers = nnx.Linear(2, 4, rngs=rngs), nnx.BatchNorm(4, rngs=rngs), nnx.Dropout(0.05, rngs=rngs)
    model = nnx.Sequential(*layers, nnx.Linear(4, 1, rngs=rngs))
    optimizer = nnx.Optimizer(model, qnjax.nmbfgs(), wrt=nnx.Param)

    def loss(model):
        return jnp.mean((model(X)[:, 0] - 2 * X[:, 0] - 1) ** 2)

    @nnx.jit
    def step(model, optimizer):
        graph, _, rest = nnx.split(nnx.clone(model), nnx.Param, ...)
        value, grad = nnx.value_and_grad(loss)(model)

        def value_fn(params):
            return loss(nnx.merge(graph, params, rest, copy=True))

        optimizer.update(model, grad, value=value, grad=grad, value_fn=value_fn)
        return value

    values = [step(model, optimizer) for _ in range(30)]
    assert np.mean(values[-5:]) < values[0] / 20
