"""JAX's strict settings, and exporting."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import qnjax


def gaps(x, c):
    return jnp.sinh(x - c)


SOLVERS = {
    "minimize": lambda *a, **k: qnjax.minimize(lambda x, c: jnp.sum(gaps(x, c) ** 2), *a, **k),
    "least_squares": lambda *a, **k: qnjax.least_squares(gaps, *a, **k),
    "root": lambda *a, **k: qnjax.root(gaps, *a, **k),
}


@pytest.mark.parametrize(("name", "n"), [*((name, 2) for name in SOLVERS), ("minimize", 40)])
@pytest.mark.slow
def test_all_strict_modes_at_once(name, n):
    x0, c, bounds = (
        jnp.zeros(n, "float32"),
        jnp.ones(n, "float32"),
        (jnp.float32(-1), jnp.float32(2)),
    )
    with (
        jax.numpy_dtype_promotion("strict"),
        jax.numpy_rank_promotion("raise"),
        jax.transfer_guard("disallow"),
        jax.debug_nans(True),
    ):
        res = SOLVERS[name](x0, c, bounds=bounds, history=True)
        determined, message = res.determined, res.message
    assert determined and "Converged" in message
    assert_allclose(res.x, 1, rtol=1e-5)


def test_debug_nans_under_jit():
    with jax.debug_nans(True):
        assert jax.jit(lambda c: SOLVERS["minimize"](0.0, c, history=True))(1.0).success


@pytest.mark.parametrize("name", ["minimize", "least_squares"])
@pytest.mark.slow
def test_a_whole_result_can_be_exported(name):
    solve = jax.jit(lambda c: SOLVERS[name](np.zeros(2), c, bounds=(-1, 2), history=True))
    blob = jax.export.export(solve)(np.ones(2)).serialize()
    res = jax.export.deserialize(blob).call(np.array([0.5, 1.5]))
    assert res.determined
    assert_allclose(res.x, [0.5, 1.5])


@pytest.mark.parametrize(
    "case",
    [(qnjax.minimize, 70_000, "bfloat16"), (qnjax.least_squares, 3, "float32")],
)
@pytest.mark.slow
def test_a_solve_lowers_for_accelerators(case, monkeypatch):
    """With none of the grouped sums, and no float64 that was not asked for: a TPU has none."""
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    (solver, n, kind), platforms = case, ("cuda", "tpu")
    solve = jax.jit(lambda x: solver(lambda x: jnp.sum(jnp.cosh(x - 0.25) ** 3), x).x)
    with jax.enable_x64(False):
        text = jax.export.export(solve, platforms=platforms)(jnp.zeros(n, kind)).mlir_module()
    assert not re.search(r"stablehlo\.reduce\([^)]*\), \([^)]*\), \(", text)
    assert not re.search(r"[<x]f64>", text)
    assert "DEFAULT" not in text  # the precision of a product
