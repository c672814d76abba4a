"""Saving, restoring and resuming."""

import collections
import pickle

import chex
import jax
import numpy as np
import optax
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


@pytest.mark.slow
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


def assert_whole(state, saved):
    """Every number of the saved state is in the new one, under its old name."""

    def numbers(tree):
        found = collections.defaultdict(list)
        for path, leaf in jax.tree.leaves_with_path(tree):
            keys = [key.key for key in path if key.key != "info"]
            stack = len(leaf) if {*keys} & {"window", "u", "v"} and np.ndim(leaf) else 1
            found[*keys[: -1 if "blocks" in keys else None]].append(np.reshape(leaf, (stack, -1)))
        return {keys: np.hstack(parts) for keys, parts in found.items() if "version" not in keys}

    new = numbers(serialization.to_state_dict(state))
    for keys, old in numbers(saved).items():
        assert_array_equal(new[keys], old)


@pytest.mark.parametrize("name", SOLVERS)
def test_released_solver_states_open_whole(name):
    state = restored(name, template(**SOLVERS[name]))
    res = solve(state=state, **SOLVERS[name])
    assert state.nit == 20 < res.nit and res.success
    assert_allclose(res.x, 1, atol=1e-5)


@pytest.mark.parametrize("name", OPTIMIZERS)
def test_released_optimizer_states_open_whole(name):
    saved = serialization.msgpack_restore((FIXTURES / f"{name}.msgpack").read_bytes())
    x, state = qnjax.restore_state(saved, (X0, OPTIMIZERS[name].init(X0)))
    assert_whole(state, saved["1"])
    assert rosenbrock(train(OPTIMIZERS[name], rosenbrock, x, 20, state)[0]) < rosenbrock(x)


# leaves.msgpack and objects.pickle hold 20 steps on the same function of three leaves.
TREE = {"a": np.array(-1.2), "b": np.array([[1, -1.2], [1, -1.2]]), "c": np.ones(1)}


def of_leaves(tree):
    return rosenbrock(jax.numpy.concatenate([leaf.ravel() for leaf in jax.tree.leaves(tree)]))


def fresh_states():
    return {
        "solver": qnjax.init(of_leaves, TREE, memory=3).state,
        "optax": (TREE, OPTIMIZERS["optax"].init(TREE)),
        "fixed": (TREE, OPTIMIZERS["optax-fixed"].init(TREE)),
    }


def assert_go_on(states):
    res = qnjax.minimize(of_leaves, TREE, memory=3, state=states["solver"])
    assert res.determined and res.nit > 20 and res.fun < 1e-15
    for key, name in (("optax", "optax"), ("fixed", "optax-fixed")):
        x, state = states[key]
        end, new = train(OPTIMIZERS[name], of_leaves, x, 20, state)
        assert of_leaves(end) < of_leaves(x) and optax.tree.get(new, "count") == 40
        chex.assert_trees_all_equal_structs(new, state)


def test_released_states_of_many_leaves_open_from_flax_and_orbax(tmp_path):
    saved = serialization.msgpack_restore((FIXTURES / "leaves.msgpack").read_bytes())
    states = qnjax.restore_state(saved, fresh_states())
    assert_whole(states, saved)
    assert_go_on(states)
    with ocp.StandardCheckpointer() as checkpointer:
        checkpointer.save(tmp_path / "orbax", released()["solver"])
        checkpointer.wait_until_finished()
        from_orbax = qnjax.restore_state(checkpointer.restore(tmp_path / "orbax"), states["solver"])
    chex.assert_trees_all_equal(from_orbax, states["solver"])
    with pytest.raises(ValueError, match="same method"):
        qnjax.restore_state(saved["solver"], template())


def released():
    return pickle.loads((FIXTURES / "objects.pickle").read_bytes())


def test_released_pickles_open_and_go_on():
    old = released()
    assert_go_on(old)
    res = old["result"]
    assert res.nit == 20 and res.determined is None and "maxiter" in repr(res)
    assert_allclose(res.history.fun[-1], of_leaves(res.x))
    assert_allclose(old["hess_inv"].todense(), res.hess_inv.todense())
    stepping = old["stepping"]
    while stepping.status == qnjax.Status.RUNNING:
        stepping = qnjax.step(of_leaves, stepping)
    assert stepping.determined and stepping.fun < 1e-15


def test_todays_format_opens():
    saved = serialization.msgpack_restore(
        (FIXTURES.parent / "format-2" / "leaves.msgpack").read_bytes()
    )
    assert_go_on(serialization.from_state_dict(fresh_states(), saved))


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
    future = state._replace(version=np.int32(3))
    with pytest.raises(ValueError, match="format version 3"):
        solve(state=future)
    assert jax.jit(lambda s: solve(state=s).status)(future) == qnjax.Status.INVALID_STATE
    with pytest.raises(ValueError, match="3-pairs"):
        train(qnjax.nmbfgs(), rosenbrock, X0, 1, OPTIMIZERS["optax"].init(X0))


@pytest.fixture(scope="module")
def second_release():
    """Objects that release 0.2.0 pickled, with the messages that it gave for its results."""
    return pickle.loads((FIXTURES.parent / "format-2" / "objects.pickle").read_bytes())


@pytest.mark.slow
def test_states_pickled_in_format_2_go_on(second_release):
    assert_go_on(second_release)
    for name, state in second_release["models"].items():
        res = solve(state=state, **SOLVERS[name])
        assert state.nit == 20 < res.nit and res.success
    for res in second_release["stepping"]:
        while res.status == qnjax.Status.RUNNING:
            res = qnjax.step(of_leaves, res)
        assert res.success and res.fun < 1e-15


def test_results_pickled_in_format_2_keep_their_messages(second_release):
    results, messages = second_release["results"], second_release["messages"]
    for name in ("determined", "flat", "gtol", "batch", "fit", "root", "no root", "broyden"):
        assert np.all(results[name].message == np.array(messages[name], object))
        assert "status" in repr(results[name])
    # The advice after a stall may be reworded, but not its cause or its numbers.
    for name, words in (("kink", "100% of its change"), ("edge", "f keeps falling along x[1]")):
        assert words in messages[name] and words in results[name].message
        assert not results[name].success and not results[name].determined
    assert np.isfinite(second_release["errors"].covariance).all()
    assert np.linalg.eigvalsh(second_release["scipy"].hess_inv.todense()).min() > 0


@pytest.fixture(scope="module")
def third_release():
    """Objects that release 0.3.0 pickled, with the messages that it gave for its results."""
    return pickle.loads((FIXTURES.parent / "release-0.3.0" / "objects.pickle").read_bytes())


def test_states_pickled_by_the_third_release_go_on(third_release):
    test_states_pickled_in_format_2_go_on(third_release)


def test_results_pickled_by_the_third_release_open_whole(third_release):
    old, results = third_release, third_release["results"]
    for name, res in results.items():
        assert np.all(res.message == np.array(old["messages"][name], object)), name
        assert "status" in repr(res)
        chex.assert_trees_all_equal_structs(pickle.loads(pickle.dumps(res)), res)
    assert_allclose(results["constrained"].x, [0.7864152, 0.6176983], rtol=1e-6)
    assert results["constrained"].multipliers[0]["radius"] == pytest.approx(-0.1214966)
    assert_allclose(results["fit"].history.x["rate"][-1], results["fit"].x["rate"])
    assert_allclose(old["errors"].propagate(lambda p: p["rate"])[1], old["errors"].stderr["rate"])
    assert_allclose(old["hess_inv"].todense(), results["determined"].hess_inv.todense())
    assert old["status"] is qnjax.Status.STALLED and old["method"] == qnjax.METHODS["nmbfgs"]
    assert old["iterate"].nit == 1 and old["constraint"].upper == 1
    assert np.linalg.eigvalsh(old["scipy"].hess_inv.todense()).min() > 0
