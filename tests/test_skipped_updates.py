"""`Method.update_every`."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import qnjax
from qnjax import Method
from qnjax.study._questions import Summed
from tests import naive
from tests.common import START, bowl, rosenbrock, spd


def test_the_model_takes_the_summed_pair_at_every_third_step(rng):
    calls = []

    def counted(window):
        jax.debug.callback(lambda: calls.append(1))
        return Summed(3)(window)

    counted.points = 4
    method = Method(secant=counted, scaling="none", update_every=3)
    args = spd(rng, 6), rng.standard_normal(6)
    path, H = [qnjax.init(bowl, np.ones(6), args, method=method, gtol=0.0)], np.eye(6)
    for k in range(1, 8):
        res = qnjax.step(bowl, path[-1], args)
        path.append(res)
        if k % 3 == 0:
            H = naive.bfgs(H, res.x - path[-4].x, res.jac - path[-4].jac)
        assert_allclose(res.hess_inv.todense(), H, atol=1e-9)
        assert len(calls) == k // 3


def test_a_run_resumes_exactly_between_updates_and_in_a_batch():
    method = Method(secant=qnjax.secant.NMBFGS(), memory=4, update_every=2)

    @jax.jit
    @jax.vmap
    def go_on(state, steps):
        return qnjax.minimize(
            rosenbrock, START, method=method, gtol=1e-8, maxiter=steps, state=state
        )

    first = qnjax.init(rosenbrock, START, method=method, gtol=1e-8).state
    paused = go_on(jax.tree.map(lambda a: jnp.stack([a, a]), first), np.array([4, 7]))
    assert paused.state.model.pairs.tolist() == [2, 3]
    res = go_on(pickle.loads(pickle.dumps(paused.state)), np.array([999, 999]))
    assert res.success.all() and res.nfev[0] == res.nfev[1]
    assert_array_equal(*res.x)
    assert_allclose(res.x, 1, atol=1e-6)


def test_the_optax_transformation_skips_too():
    opt = qnjax.optimizer(Method(memory=5, update_every=2))

    @jax.jit
    def step(x, state):
        value, grad = jax.value_and_grad(rosenbrock)(x)
        updates, state = opt.update(grad, state, x, value=value, grad=grad, value_fn=rosenbrock)
        return optax.apply_updates(x, updates), state

    x = jnp.asarray(START)
    state = opt.init(x)
    for k in range(1, 6):
        x, state = step(x, state)
        assert state.solver.model.pairs == k // 2


@pytest.mark.parametrize("k", [0, -1, 1.5, True, None])
def test_it_must_be_a_count(k):
    with pytest.raises(ValueError, match="whole number"):
        Method(update_every=k)
