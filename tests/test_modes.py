"""One solver, three ways: under `jit`, in a plain call, and with `jit=False`."""

import functools
import json
from concurrent.futures import ThreadPoolExecutor

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import qnjax
from qnjax._backend import numpy_backend, on_jax, on_numpy, xp
from qnjax._backend.control import while_loop
from tests import corpus, generated
from tests.common import START, output_of, python, rosenbrock, slow
from tests.marks import only_float32


def ways(solve):
    return {"traced": jax.jit(solve), "plain": solve, "numpy": functools.partial(solve, jit=False)}


def compare_verdicts(name, dtype):
    """Rounding decides where on an obstacle a run ends. Any other problem has one answer."""
    solve, n, options = corpus.SETS[name]
    solvers, rng = ways(functools.partial(solve, **options)), np.random.default_rng(1)
    for kind in 2 * corpus.kinds_for(name):
        problem, x0 = generated.draw(rng, kind, n)
        inputs = x0.astype(dtype), jax.tree.map(jnp.asarray, problem)
        traced, *others = (solver(*inputs) for solver in solvers.values())
        for res in others:
            for field in ("x", "fun", "status", "nfev", "_finding", "state"):
                both = (getattr(one, field, None) for one in (traced, res))
                chex.assert_trees_all_equal_shapes_and_dtypes(*both)
            assert res.success == traced.success, kind
            # It also decides whether a second descent finds the way off a plateau.
            if kind == "plateau" and not (res.determined and traced.determined):
                continue
            assert res.determined == traced.determined, kind
            if res.success and kind != "flat":
                assert_allclose(res.x / problem.units, traced.x / problem.units, atol=1e-2)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "dtype"),
    [("root", "float64"), ("limited memory", "float32"), ("multipliers", "float32")],
    indirect=["dtype"],
)
def test_the_verdicts_agree(name, dtype):
    compare_verdicts(name, dtype)


@pytest.mark.parametrize("name", ["minimize", *slow("fit", "constraints", costly=True)])
def test_the_verdicts_agree_with_the_settings_that_users_have(name):
    """In a process with XLA's optimiser on, and x64 off."""
    code = f"from tests.test_modes import *; compare_verdicts({name!r}, 'float32'); print('agreed')"
    assert "agreed" in output_of(python("-c", code, XLA_FLAGS=""))


@pytest.mark.parametrize("name", [name for name in corpus.SETS if name != "broyden"])
@pytest.mark.slow
@only_float32
def test_nothing_that_release_3_solved_is_lost(dtype, name):
    record, now = json.loads(corpus.RECORD.read_text()), corpus.solves(name, dtype, jit=False)
    solved = [(key, record[key], row) for key, row in now if record[key][0] == 0]
    assert len(solved) >= 10 and all(row[0] in (0, 8) for *_, row in solved)
    # A flat direction takes two more descents.
    allowed = sum(old[3] * (1.5 if "flat" in key else 1.15) for key, old, _ in solved)
    assert sum(row[3] for *_, row in solved) <= allowed


CALLS = {  # of functions that no other test has compiled
    "minimize": lambda c, **way: qnjax.minimize(lambda x: jnp.log1p(jnp.cosh(x - c)), 0.0, **way),
    "fit": lambda c, **way: qnjax.least_squares(lambda x: jnp.tanh(x - c), 0.0, **way),
    "constraints": lambda c, **way: qnjax.minimize(
        jnp.exp, 1.0, constraints=qnjax.Constraint(lambda x: jnp.sinh(x - c), 0), **way
    ),
}


@pytest.mark.everywhere
@pytest.mark.parametrize("name", CALLS)
def test_a_plain_call_compiles_one_loop_beside_the_function(name, compilations):
    res = CALLS[name](0.5, jit=False)
    assert len(compilations) == (2 if name == "fit" else 1)  # a fit also has its Jacobian
    assert all(isinstance(leaf, jax.Array) for leaf in (res.x, res.fun, res.status))
    compilations.clear()
    assert_allclose([CALLS[name](0.6).x, CALLS[name](0.7).x, res.x], [0.6, 0.7, 0.5])
    assert len(compilations) == 1


def test_jit_is_true_or_false_and_has_no_say_under_a_trace():
    assert_allclose(jax.grad(lambda c: CALLS["minimize"](c, jit=False, gtol=1e-9).x)(0.5), 1)
    with pytest.raises(TypeError, match="True or False"):
        CALLS["minimize"](0.5, jit="no")


def test_steps_by_hand_compile_no_loop_if_asked(compilations):
    def fun(x):
        return jnp.sum(jnp.cosh(x - 2) + jnp.tan(x / 9) * 0)

    res = qnjax.init(fun, START, jit=False)
    while res.status.item() == qnjax.Status.RUNNING:
        res = qnjax.step(fun, res)
    assert len(compilations) == 1
    assert_allclose(res.x, 2)


def test_a_rule_in_jax_numpy_works_in_every_way(dtype):
    def rule(window):
        s, y = window.s, window.y
        added = jax.lax.cond(window.steps > 1, lambda: jnp.sqrt(s @ s), lambda: 0 * (s @ s))
        return s, y + s * jnp.minimum(added, 1e-3)

    solve = functools.partial(qnjax.minimize, rosenbrock, method=qnjax.Method(secant=rule))
    ends = [way(START).x for way in ways(functools.partial(solve, maxiter=6, gtol=0)).values()]
    assert_allclose(ends, [ends[0]] * 3, rtol=1e-3)
    assert_allclose(solve(START, jit=False).x, 1, atol=1e-4)


def test_threads_keep_their_own_backends():
    def solve(shift, **way):
        return qnjax.minimize(lambda x: rosenbrock(x - shift), START, gtol=1e-9, **way).x - shift

    solvers = ways(solve).values()
    jobs = [(way, number / 7) for number in range(6) for way in solvers]
    with ThreadPoolExecutor(4) as pool:
        assert_allclose([*pool.map(lambda job: job[0](job[1]), jobs)], 1, atol=1e-6)


def test_a_callback_may_solve_in_another_way():
    inner = []

    def callback(it):
        inner.append(jax.jit(lambda c: CALLS["minimize"](c, gtol=1e-9).x)(it.x))
        return True

    res = CALLS["minimize"](3.0, jit=False, callback=callback)
    assert_allclose(inner, [res.x])


def test_a_python_loop_refuses_a_carry_that_numpy_has_widened():
    with numpy_backend(), pytest.raises(TypeError, match="float32 to float64"):
        while_loop(lambda x: x < 2, lambda x: x * xp.where(x > 0, 2.0, 1.0), np.float32(1))


@pytest.mark.parametrize("name", ["eigh", "svd", "cholesky", "inv"])
def test_a_factorisation_fails_alike_on_both_backends(name):
    for matrix in (np.full((2, 2), np.nan), np.zeros((2, 2)), np.diag([4.0, 1])):
        ours, theirs = (jax.tree.leaves(getattr(b, name)(matrix)) for b in (on_numpy, on_jax))
        chex.assert_trees_all_equal_shapes_and_dtypes(ours, theirs)
        finite = [all(np.isfinite(part).all() for part in side) for side in (ours, theirs)]
        assert finite[0] == finite[1]
