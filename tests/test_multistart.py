"""Many starts, and the members of a batch."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import qmc

import qnjax
from tests.marks import only_float32

HIMMELBLAU = [[-3.779310, -3.283186], [-2.805118, 3.131312], [3, 2], [3.584428, -1.848126]]


def himmelblau(x):
    return jnp.array([x[0] ** 2 + x[1] - 11, x[0] + x[1] ** 2 - 7])


def search(solver, fun, x0, starts=16, options=(), **more):
    def solve(start):
        return solver(fun, start, jit=False, **dict(options))

    return qnjax.multistart(solve, x0, starts, jit=False, **more)


def in_order(points):
    return np.array(sorted(np.asarray(points).tolist()))


@pytest.mark.everywhere
@only_float32
def test_all_minima_are_found_and_a_second_search_compiles_nothing(dtype, compilations, capsys):
    def solve(start):
        return qnjax.least_squares(himmelblau, start)

    m = qnjax.multistart(solve, [0, 0], bounds=(-5, 5))
    np.testing.assert_allclose(in_order(m.minima.x), HIMMELBLAU, atol=1e-5)
    assert m.counts.sum() + m.failures == len(m.results) == 64 and m.counts.min() >= 8
    assert m.best.cost == m.results.cost.min() and "4 distinct minima from 64" in str(m)
    compilations.clear()
    again, other = (qnjax.multistart(solve, [0, 0], bounds=(-5, 5), key=key) for key in (0, 1))
    assert not compilations
    assert np.all(again.starts == m.starts) and np.all(other.starts[1:] != m.starts[1:])


@pytest.mark.slow
@pytest.mark.costly
def test_under_jit_with_progress(capsys):
    @jax.jit
    def roots(key):
        def solve(start):
            return qnjax.root(himmelblau, start)

        m = qnjax.multistart(solve, jnp.zeros(2), 40, key, spread=4.0, progress=True)
        return m, m.best.fun, m.counts

    m, least, counts = jax.block_until_ready(roots(jax.random.key(3)))
    jax.effects_barrier()
    assert "40/40" in capsys.readouterr().err and np.abs(least).max() < 1e-12
    assert len(counts) == 40 and counts[: len(m.counts)].tolist() == m.counts.tolist()
    assert all(np.abs(m.minima.x - np.array(root)).max(axis=1).min() < 1e-5 for root in HIMMELBLAU)


def test_starts_are_spread_evenly_and_leave_fixed_values_alone():
    def fun(p):
        return jnp.sum(p["box"] ** 2) + p["rate"] ** 2 + p["held"] ** 2 + p["order"] ** 0

    start = {"box": [0.5, 0.5], "rate": 1e-6, "held": 0.25, "order": 3}
    bounds, options = {"box": (0, 1), "rate": (0, None)}, {"fixed": ["held", "order"], "maxiter": 0}
    m = search(qnjax.minimize, fun, start, 33, options, bounds=bounds)
    box, rate = np.asarray(m.starts["box"]), m.starts["rate"]
    assert box[0].tolist() == [0.5, 0.5] and np.all(m.results.x["held"] == 0.25)
    np.testing.assert_array_equal(np.sort(box[1:] * 32 // 1, axis=0).T, [range(32)] * 2)
    assert qmc.discrepancy(box[1:]) < 0.001  # that of independent draws is about 0.013
    assert rate.min() > 0 and np.sum(rate < 1e-5) == 17 and rate.max() > 1


def test_failures_are_counted_and_are_never_best(dtype, capsys):
    cliff = lambda x: x**2 - x**3 / 3  # noqa: E731
    m = search(qnjax.minimize, cliff, 0.5, [-1, 1, 3, 4, np.nan], progress=True)
    assert m.failures == 3 and m.counts.tolist() == [2] and abs(m.best.x) < 1e-4
    assert "3 failed: 1 NONFINITE_START, 2 UNBOUNDED" in str(m) and "5/5" in capsys.readouterr().err
    none = search(qnjax.minimize, cliff, 0.5, [np.nan, 3])
    assert len(none.minima) == 0 and none.best.status == qnjax.Status.UNBOUNDED


@pytest.mark.parametrize(
    ("fun", "x0", "bounds", "count"),
    [
        (lambda x: (x[0] * x[1] - 2) ** 2 + 1, [1, 1], (0.5, 4), 1),  # a curve of minimisers
        (lambda x: (x**2 - 1) ** 4 + 1, 0.5, (-2, 2), 2),
        (lambda x: (x**2 - 1) ** 4, 0.5, (-2, 2), 2),
        (lambda x: ((x - 1000) ** 2 - 1) ** 2, 1000.5, (998, 1002), 2),
        (lambda x: ((x * 1e6) ** 2 - 1) ** 2, 1e-6, (-2e-6, 2e-6), 2),
        (lambda x: jnp.sum(jnp.cosh(x)), [1, 1], None, 1),
    ],
)
def test_minima_are_told_apart(fun, x0, bounds, count, dtype):
    m = search(qnjax.minimize, fun, x0, 8, bounds=bounds)
    assert len(m.minima) == count and m.counts.sum() == 8


def test_the_best_of_a_constrained_search_has_error_bars():
    fun = lambda p: -3 * p["x"] ** 2 - p["x"]  # noqa: E731
    circle = qnjax.Constraint(lambda p: p["x"] ** 2 + p["y"] ** 2, 1, 1)
    starts = [{"x": -1, "y": 0.2}, {"x": 1, "y": 0.2}, {"x": 2, "y": 1}]
    m = search(qnjax.minimize, fun, starts[0], starts, {"constraints": circle, "history": True})
    assert m.counts.tolist() == [2, 1] and m.minima.fun.round(6).tolist() == [-4, -2]
    np.testing.assert_allclose(qnjax.uncertainty(fun, m.best).stderr["y"], 7**-0.5, rtol=1e-6)


def test_a_model_with_an_activation_function_and_a_frame_of_starts():
    def gaps(model):
        return model["activation"](model["w"]) - 0.5

    pd = pytest.importorskip("pandas")
    start, frame = {"w": 1.0, "activation": jnp.sin}, pd.DataFrame({"w": [1, 2, 0]})
    m = search(qnjax.least_squares, gaps, start, frame.assign(activation=None))
    assert m.best.x["activation"] is jnp.sin and sorted(m.counts) == [1, 2] and "0.5236" in str(m)


def test_members_of_a_batch():
    results = search(qnjax.root, lambda x: x**2 - 4, 1.0, np.array([-1, 1, 3])).results
    assert [round(float(res.x)) for res in results] == [-2, 2, 2]
    assert results[-1].message.startswith("Converged") and len(results[results.x > 0]) == 2
    with pytest.raises(IndexError):
        results[3]
    with pytest.raises(TypeError, match="no batch"):
        results[0]["x"]


def test_misuse_names_its_cause():
    with pytest.raises(TypeError, match="must return the result"):
        qnjax.multistart(lambda x: x, 1.0)
    with pytest.raises(ValueError, match="starts must be from 1"):
        search(qnjax.root, jnp.sin, 1.0, 0)
    with pytest.raises(ValueError, match="first axis"):
        search(qnjax.root, jnp.sin, [1.0, 2.0], np.ones((4, 3)))
