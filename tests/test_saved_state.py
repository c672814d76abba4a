"""Saving, restoring and resuming."""

import chex
import jax
import numpy as np
import orbax.checkpoint as ocp
import pytest
from flax import serialization
from numpy.testing import assert_allclose, assert_array_equal

import qnjax
from tests.common import ROOT, output_of, python, rosenbrock, train

X0 = np.tile([-1.2, 1.0], 3)

# Each file holds the state after 20 steps on `rosenbrock` from X0, as release 0.1.0 saved it.
# Never regenerate them: every later release must open them.
FIXTURES = ROOT / "tests" / "fixtures" / "format-1"
SOLVERS = {
    "default": {},
    "limited": {"memory": 3, "bounds": (-2, 2)},
    "dense": {"method": "ssbfgs"},
    "memoryless": {"memory": 0},
}
OPTIMIZERS = {
    "optax": qnjax.nmbfgs(memory_size=3),
    "optax-fixed": qnjax.nmbfgs(0.5, 3, linesearch=None),
}


def solve(**options):
    return qnjax.minimize(rosenbrock, X0, **options)


def template(**options):
    return qnjax.init(rosenbrock, X0, **options).state


def test_a_new_process_continues_exactly(tmp_path):
    opt = OPTIMIZERS["optax"]
    saved = {"solver": solve(maxiter=20).state, "optax": train(opt, rosenbrock, X0, 20)}
    (tmp_path / "flax").write_bytes(serialization.to_bytes(saved))
    with ocp.StandardCheckpointer() as checkpointer:
        checkpointer.save(tmp_path / "orbax", saved)
    code = f"import tests.test_saved_state as t; t.go_on({str(tmp_path)!r})"
    lines = output_of(python("-c", code, JAX_ENABLE_X64="1")).splitlines()
    straight = [40, *solve(maxiter=40).x.tolist(), *train(opt, rosenbrock, X0, 40)[0].tolist()]
    assert lines == [str(straight)] * 2


def go_on(folder):
    opt = OPTIMIZERS["optax"]
    target = {"solver": template(), "optax": (jax.numpy.asarray(X0), opt.init(X0))}
    with open(f"{folder}/flax", "rb") as file:
        from_flax = serialization.from_bytes(target, file.read())
    for saved in (from_flax, ocp.StandardCheckpointer().restore(f"{folder}/orbax", target)):
        res, (x, state) = solve(maxiter=20, state=saved["solver"]), saved["optax"]
        print([int(res.nit), *res.x.tolist(), *train(opt, rosenbrock, x, 20, state)[0].tolist()])


def restored(name, target):
    data = (FIXTURES / f"{name}.msgpack").read_bytes()
    state = serialization.from_bytes(target, data)
    chex.assert_trees_all_equal(
        serialization.to_state_dict(state), serialization.msgpack_restore(data)
    )
    return state


@pytest.mark.parametrize("name", SOLVERS)
def test_released_solver_states_open_whole(name):
    state = restored(name, template(**SOLVERS[name]))
    res = solve(state=state, **SOLVERS[name])
    assert state.nit == 20 < res.nit and res.success
    assert_allclose(res.x, 1, atol=1e-5)


@pytest.mark.parametrize("name", OPTIMIZERS)
def test_released_optimizer_states_open_whole(name):
    x, state = restored(name, (X0, OPTIMIZERS[name].init(X0)))
    assert rosenbrock(train(OPTIMIZERS[name], rosenbrock, x, 20, state)[0]) < rosenbrock(x)


def test_resuming_leaves_the_old_result_intact():
    first = solve(maxiter=5)
    before = jax.tree.map(np.array, first)
    assert_array_equal(solve(maxiter=5, state=first.state).x, solve(maxiter=10).x)
    chex.assert_trees_all_equal(first, before)


def test_resuming_on_new_data_reports_the_new_objective():
    def fun(x, shift):
        return rosenbrock(x - shift)

    res = qnjax.minimize(fun, X0, 0.1, state=qnjax.minimize(fun, X0, 0.0).state)
    assert res.success
    assert_allclose(res.x, 1.1)


def test_a_foreign_state_is_refused():
    state = template()
    with pytest.raises(ValueError, match=r"method \['nmbfgs.*uses \['yuan"):
        solve(state=state, method="yuan")
    with pytest.raises(ValueError, match=r"\(6,\).*\(4,\)"):
        qnjax.minimize(rosenbrock, X0[:4], state=state)
    with pytest.raises(TypeError, match=r"res\.state"):
        solve(state={})
    future = state._replace(version=np.int32(2))
    with pytest.raises(ValueError, match="format version 2"):
        solve(state=future)
    assert jax.jit(lambda s: solve(state=s).status)(future) == qnjax.Status.INVALID_STATE
    with pytest.raises(ValueError, match="3-pairs"):
        train(qnjax.nmbfgs(), rosenbrock, X0, 1, OPTIMIZERS["optax"].init(X0))
