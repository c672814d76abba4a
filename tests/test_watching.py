"""Callbacks, history, progress, plots, and stepping by hand."""

import signal
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import qnjax
from qnjax._driver.history import MOST_ROWS
from qnjax._driver.status import Status
from tests.common import START, python, root, rosenbrock, slow

TRANSFORMS = pytest.mark.parametrize("transform", [lambda f: f, jax.jit], ids=["plain", "jit"])


@pytest.fixture(scope="module")
def recorded():
    return qnjax.minimize(rosenbrock, START, history="full")


def test_history_has_a_row_for_each_iterate(recorded):
    history = recorded.history
    assert len(history.fun) == recorded.nit + 1 and history.nfev[0] == 1
    assert_allclose(history.fun, jax.vmap(rosenbrock)(history.x), atol=1e-12)
    gradients = jax.vmap(jax.grad(rosenbrock))(history.x)
    assert_allclose(history.grad_norm, np.abs(gradients).max(axis=1), atol=1e-11)
    assert_array_equal(history.x[-1], recorded.x)


@pytest.mark.parametrize("jit", [True, False])
def test_a_history_is_whole_across_its_logs(jit):
    seen, x0 = [], np.zeros(70)
    res = qnjax.minimize(rosenbrock, x0, history="full", maxiter=np.inf, jit=jit)
    qnjax.minimize(rosenbrock, x0, callback=lambda it: seen.append(it.x), jit=jit)
    assert res.nit > MOST_ROWS
    assert_array_equal(res.history.x, [x0, *seen])
    assert (np.diff(res.history.nfev) > 0).all() and res.history.nfev[-1] == res.nfev


@pytest.mark.parametrize("n", [10_000, *slow(1_000_000, costly=True)])
def test_a_full_history_holds_only_the_rows_that_are_used(n):
    def solve(x0):
        return qnjax.minimize(lambda x: jnp.sum((x - 1) ** 2 + 0.1 * x**4), x0, history="full")

    res = solve(np.zeros(n))
    assert res.success and res.history.x.shape == (res.nit + 1, n)
    assert_array_equal(res.history.x[-1], res.x)
    with pytest.raises(ValueError, match="smaller maxiter"):
        jax.jit(solve)(np.zeros(n))


def test_a_stop_by_the_callback_leaves_the_best_point():
    res = root(lambda x: 1 - x, 0.0, method="broyden", callback=lambda _: True)
    assert res.status == Status.CALLBACK and res.x == 0

    def hatfield(p):  # whose root is found by an excursion uphill
        return p[0] + p[1] * p[2] ** np.arange(1, 4) - np.array([0.032, 0.056, 0.099])

    for method in ("hybrid", "broyden"):
        for last in range(1, 40, 3):
            norms = []

            def stop(it, norms=norms, last=last):
                norms.append(np.linalg.norm(it.fun))
                return it.nit == last

            res = root(hatfield, [1.2, -1.2, 0.98], method=method, callback=stop)
            assert np.linalg.norm(res.fun) <= min(norms) * (1 + 1e-6) + 1e-15


@TRANSFORMS
def test_callback_sees_each_step_and_can_stop(recorded, transform):
    seen = []

    def callback(it):
        seen.append(it.x)
        return it.nit == 5

    res = transform(lambda x: qnjax.minimize(rosenbrock, x, callback=callback))(START)
    assert (res.status, res.nit, res.success) == (Status.CALLBACK, 5, False)
    assert_allclose(seen, recorded.history.x[1:6])


@pytest.mark.everywhere
def test_callback_is_silent_for_finished_members():
    seen = []
    solve = jax.vmap(lambda x: qnjax.minimize(rosenbrock, x, callback=seen.append, gtol=1e-3))
    nit = solve(np.array([START, [1, 1], [0.9, 0.8]])).nit.tolist()
    assert len(seen) == sum(nit) and nit[1] == 0 < nit[2] < nit[0]


def test_an_error_in_the_callback_reaches_the_caller():
    with pytest.raises(ZeroDivisionError):
        qnjax.minimize(rosenbrock, START, callback=lambda it: 1 / 0)


def test_init_and_step_make_the_same_iterates(recorded):
    res = qnjax.init(rosenbrock, START)
    for x in recorded.history.x[1:4]:
        res = qnjax.step(rosenbrock, res)
        assert_allclose(res.x, x)
    running, step = (lambda r: r.status == Status.RUNNING), (lambda r: qnjax.step(rosenbrock, r))
    end = jax.lax.while_loop(running, step, res)
    assert end.success and end.nfev == recorded.nfev
    assert step(end).nfev == end.nfev
    with pytest.raises(TypeError, match=r"qnjax\.init"):
        step(recorded)


def test_the_state_carries_the_last_three_points():
    res = qnjax.minimize(rosenbrock, START, maxiter=7, history="full")
    for age in range(3):
        x, f, g = res.state.window.at(age)
        assert_array_equal(x.blocks[0], res.history.x[-1 - age])
        assert_allclose([f, *g.blocks[0]], np.hstack(jax.value_and_grad(rosenbrock)(x.blocks[0])))


def test_ftol_and_xtol_stop_early_but_do_not_overrule_gtol(recorded):
    for option in ({"ftol": 1e-6}, {"xtol": 1e-3}):
        res = qnjax.minimize(rosenbrock, START, **option)
        assert res.success and res.nit < recorded.nit and res.fun < 1e-4
    assert qnjax.minimize(rosenbrock, START, ftol=1e-3, gtol=1e-12).status == Status.GTOL_NOT_MET


def test_result_prints_and_hess_inv_is_an_operator():
    res = qnjax.minimize(lambda p: (p["a"] - 1) ** 2 + 5 * p["b"] ** 2, {"a": 3.0, "b": 1.0})
    assert "CONVERGED" in repr(res) and "'a': 1.0" in repr(res)
    H = res.hess_inv.todense()
    assert_allclose(H, np.diag([0.5, 0.1]), atol=0.02)
    assert_allclose(res.hess_inv @ np.array([1, 2]), H @ np.array([1, 2]))
    assert_allclose(jax.tree.leaves(res.hess_inv @ {"a": 1.0, "b": 2.0}), H @ np.array([1, 2]))


@TRANSFORMS
def test_progress_shows_the_run_without_changing_it(recorded, transform, capfd):
    res = transform(lambda x: qnjax.minimize(rosenbrock, x, progress=True))(START)
    assert res.nfev == recorded.nfev
    assert f"iteration {res.nit}, f = " in capfd.readouterr().err


def test_no_host_call_is_compiled_unless_asked_for():
    def program(**options):
        return str(jax.make_jaxpr(lambda x: qnjax.minimize(rosenbrock, x, **options).x)(START))

    assert "callback" not in program() and "callback" in program(progress=True)


@pytest.mark.parametrize("n", [20_000, *slow(300_000)])
@pytest.mark.parametrize("jit", [True, False])
def test_ctrl_c_stops_a_long_call(n, jit):
    code = (
        "import signal; signal.signal(signal.SIGINT, signal.default_int_handler)\n"
        "import jax.numpy as jnp, qnjax; from tests.common import rosenbrock\n"
        f"qnjax.minimize(rosenbrock, jnp.zeros({n}), jit={jit}, maxiter=1); print(flush=True)\n"
        f"qnjax.minimize(rosenbrock, jnp.zeros({n}), jit={jit}, maxiter=10**6, progress=True)"
    )
    process = python("-c", code)
    try:
        process.stdout.readline()
        while "max|g|" not in process.stderr.readline():  # minutes of work have begun
            assert process.poll() is None
        process.send_signal(signal.SIGINT)
        assert "KeyboardInterrupt" in process.communicate(timeout=60)[1]
    finally:
        process.kill()


@pytest.mark.slow
def test_plot_draws_each_history(recorded):
    batch = jax.vmap(lambda x: qnjax.minimize(rosenbrock, x, history=True, maxiter=60))(
        jnp.array([START, [2, 2]])
    )
    lines = qnjax.plot_convergence({"one": recorded, "batch": batch}).get_lines()
    assert [len(line.get_xdata()) - 1 for line in lines] == [recorded.nit, *batch.nit]
    assert_array_equal(lines[0].get_ydata(), recorded.history.grad_norm)
    with pytest.raises(ValueError, match="history=True"):
        qnjax.plot_convergence(qnjax.minimize(rosenbrock, START))


def test_a_missing_extra_is_named(recorded, monkeypatch):
    monkeypatch.setitem(sys.modules, "tqdm.auto", None)
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match=r"qnjax\[progress\]"):
        qnjax.minimize(rosenbrock, START, progress=True)
    with pytest.raises(ImportError, match=r"qnjax\[plot\]"):
        qnjax.plot_convergence(recorded)


@pytest.mark.everywhere
def test_a_callback_is_neither_dropped_nor_repeated():
    seen = []

    def solve(c):
        return qnjax.minimize(
            lambda x: rosenbrock(x - c),
            START,
            gtol=1e-6,
            callback=lambda it: seen.append(int(it.nit)),
        ).x[0]

    for run in (
        jax.jit(lambda c: (solve(c), c)[1]),
        jax.grad(jax.checkpoint(lambda c: solve(c) ** 2)),
    ):
        seen.clear()
        run(0.0)
        jax.effects_barrier()
        assert len(seen) > 10 and seen == [*range(1, len(seen) + 1)]


def test_ordered_effects_in_the_objective():
    seen = []

    def fun(x):
        jax.debug.callback(seen.append, x, ordered=True)
        return rosenbrock(x)

    res = jax.jit(lambda x: qnjax.minimize(fun, x, gtol=1e-3, callback=seen.append))(START)
    jax.effects_barrier()
    assert len(seen) == res.nfev + res.nit
