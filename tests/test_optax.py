"""The optax transformations, with the real libraries."""

import inspect

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

import qnjax
from tests.common import START, logistic, quadratic, rosenbrock, spd, train

X0 = jnp.asarray(START)


def test_constructor_arguments_are_those_of_optax():
    for ours, theirs in [
        (qnjax.nmbfgs, optax.lbfgs),
        (qnjax.scale_by_nmbfgs, optax.scale_by_lbfgs),
    ]:
        names = [*inspect.signature(theirs).parameters]
        assert [*inspect.signature(ours).parameters][: len(names)] == names


@pytest.mark.everywhere
def test_the_loop_from_optax_runs_unchanged(dtype):
    opt, both = qnjax.nmbfgs(), optax.value_and_grad_from_state(rosenbrock)

    def step(carry):
        x, state = carry
        value, grad = both(x, state=state)
        updates, state = opt.update(grad, state, x, value=value, grad=grad, value_fn=rosenbrock)
        return optax.apply_updates(x, updates), state

    def going(carry):
        count, grad = (optax.tree.get(carry[1], name) for name in ("count", "grad"))
        return (count == 0) | ((count < 100) & (optax.tree.norm(grad) > 1e-3))

    x0 = jnp.asarray(START, dtype)
    assert isinstance(opt, optax.GradientTransformationExtraArgs)
    assert optax.tree.get(opt.init(x0), "value") == np.inf
    x, state = jax.lax.while_loop(going, step, (x0, opt.init(x0)))
    assert_allclose(x, 1, atol=1e-2)
    assert_allclose(optax.tree.get(state, "value"), rosenbrock(x), atol=1e-8)


@pytest.mark.parametrize("options", [{"memory": 10}, {"method": "ssbfgs"}, {"bounds": (None, 0.5)}])
def test_iterates_equal_those_of_minimize(options):
    x, _ = train(qnjax.optimizer(**options), rosenbrock, X0, 12)
    assert_allclose(x, qnjax.minimize(rosenbrock, X0, maxiter=12, **options).x, rtol=1e-7)


ZOOM = optax.scale_by_zoom_linesearch(20, initial_guess_strategy="one")


@pytest.mark.parametrize(
    "opt",
    [
        optax.chain(optax.clip_by_global_norm(1.0), qnjax.nmbfgs()),
        optax.inject_hyperparams(qnjax.nmbfgs)(learning_rate=optax.linear_schedule(0.5, 1, 5)),
        qnjax.nmbfgs(scale_init_precond=False),
        qnjax.nmbfgs(linesearch=ZOOM),
        optax.chain(qnjax.scale_by_nmbfgs(), optax.scale(-1.0), ZOOM),
    ],
    ids=["clipped", "injected", "unscaled", "zoom", "bare"],
)
def test_compositions_converge(opt):
    assert_allclose(train(opt, rosenbrock, X0, 80)[0], 1, atol=1e-5)


def test_fixed_steps_need_no_objective():
    opt, x = qnjax.nmbfgs(0.5, linesearch=None), X0
    state = opt.init(x)
    for _ in range(50):
        updates, state = opt.update(jnp.array([1, 30]) * jnp.sinh(x - 0.5), state, x)
        x += updates
    assert_allclose(x, 0.5, atol=1e-6)


def test_masked():
    def loss(p):
        return rosenbrock(p["free"])

    opt = optax.masked(qnjax.nmbfgs(), {"free": True, "frozen": False})
    params, _ = train(opt, loss, {"free": X0, "frozen": jnp.ones(3)}, 60)
    chex.assert_trees_all_close(params, {"free": np.ones(2), "frozen": np.ones(3)})


def test_complex_parameters():
    def loss(z):
        return jnp.abs(z - 1 - 2j) ** 4 + jnp.abs(z - 1 - 2j) ** 2

    assert_allclose(train(qnjax.nmbfgs(), loss, jnp.array(0j), 15)[0], 1 + 2j)


def test_forgetting_value_fn_shows_the_call():
    opt = qnjax.nmbfgs()
    with pytest.raises(TypeError, match=r"value_fn=loss\)[\s\S]*lacks: value, grad, value_fn"):
        opt.update(X0, opt.init(X0), X0)


@pytest.mark.parametrize("linesearch", ["wolfe", None])
@pytest.mark.slow
def test_minibatches_train_stably_and_each_pair_comes_from_one_batch(rng, linesearch):
    X = rng.standard_normal((4096, 8)) * np.geomspace(0.3, 3, 8)
    y = (rng.random(4096) < jax.nn.sigmoid(X @ rng.standard_normal(8))).astype(float)
    opt = qnjax.nmbfgs(0.2, linesearch=linesearch)

    @jax.jit
    def step(w, state, **batch):
        value, grad = jax.value_and_grad(logistic)(w, **batch)
        updates, state = opt.update(
            grad, state, w, value=value, grad=grad, value_fn=logistic, **batch
        )
        return w + updates, state

    w, losses = jnp.zeros(8), []
    state = opt.init(w)
    for _ in range(150):
        rows = rng.choice(4096, 256)
        batch = {"X": X[rows], "y": y[rows], "penalty": 0.1}
        w, state = step(w, state, **batch)
        losses.append(logistic(w, X, y, 1.6))
    assert max(losses[50:]) < 1.03 * qnjax.minimize(logistic, w, (X, y, 1.6)).fun

    window = optax.tree.get(state, "solver").window
    assert window.steps == 1  # so the three-point rule has stepped aside
    for x, _, g in (window.at(0), window.at(1)):
        assert_allclose(g.blocks[0], jax.grad(logistic)(x.blocks[0], **batch), atol=1e-9)


@pytest.mark.parametrize("noise", [0.0, 1e-3])
def test_the_state_stays_finite_past_convergence(dtype, noise):
    def loss(x, shift):
        return jnp.sum((x - shift) ** 2) if noise else jnp.sum(x**4)

    def step(carry, shift):
        x, state = carry
        value, grad = jax.value_and_grad(loss)(x, shift)
        updates, state = opt.update(
            grad, state, x, value=value, grad=grad, value_fn=loss, shift=shift
        )
        return (x + updates, state), None

    opt, x0 = qnjax.nmbfgs(), jnp.arange(1.0, 4.0)
    shifts = noise * jax.random.normal(jax.random.key(0), (1000, 3))
    (x, state), _ = jax.lax.scan(step, (x0, opt.init(x0)), shifts)
    chex.assert_tree_all_finite(state)
    assert_allclose(x, 0, atol=1e-2)


@pytest.mark.parametrize("decay", [0.1, 2.0, 50.0])
@pytest.mark.slow
def test_weight_decay_in_front_leads_to_the_penalised_minimum(rng, decay):
    G, b, mask = spd(rng, 4), rng.standard_normal(4), {"w": True, "free": False}
    opt = optax.chain(optax.add_decayed_weights(decay, mask), qnjax.nmbfgs())

    def loss(p):
        return quadratic(jnp.concatenate([p["w"], p["free"]]), G, b)

    p, state = train(opt, loss, {"w": jnp.full(3, 5.0), "free": jnp.zeros(1)}, 40)
    assert_allclose(
        [*p["w"], *p["free"]], np.linalg.solve(G + decay * np.diag([1, 1, 1, 0]), b), atol=1e-7
    )
    assert_allclose(optax.tree.get(state, "value"), loss(p))
    opt = optax.chain(optax.add_decayed_weights(decay), qnjax.nmbfgs())
    assert_allclose(
        train(opt, lambda x: jnp.sum((x - 3) ** 2), jnp.zeros(2), 10)[0], 6 / (2 + decay)
    )


def test_the_fields_of_optax_are_there():
    x, state = train(qnjax.nmbfgs(), rosenbrock, X0, 1)
    _, theirs = train(optax.lbfgs(), rosenbrock, X0, 1)
    for key in ("count", "params", "updates", "decrease_error", "curvature_error"):
        assert_allclose(optax.tree.get(state, key), optax.tree.get(theirs, key))
    assert (
        optax.tree.get(state, "info").num_linesearch_steps
        == optax.tree.get(state, "num_linesearch_steps")
        > 0
    )
    assert_allclose(optax.tree.get(state, "grad"), jax.grad(rosenbrock)(x))


def test_a_value_fn_with_a_while_loop_names_the_option_that_it_needs():
    def loss(x):
        return jax.lax.while_loop(lambda c: c[0] < 1, lambda c: (1, rosenbrock(x)), (0, 0.0))[1]

    def update(opt):
        value, grad = loss(X0), jax.jacfwd(loss)(X0)
        return opt.update(grad, opt.init(X0), X0, value=value, grad=grad, value_fn=loss)[0]

    with pytest.raises(ValueError, match="jac='forward'"):
        update(qnjax.nmbfgs())
    assert_allclose(
        X0 + update(qnjax.nmbfgs(jac="forward")), train(qnjax.nmbfgs(), rosenbrock, X0, 1)[0]
    )
