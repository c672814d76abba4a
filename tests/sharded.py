"""Run by test_sharding.py in processes of its own: the devices are fixed when JAX starts."""

import re
import sys

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P
from numpy.testing import assert_allclose
from scipy import optimize

import qnjax
from tests.common import train

rng = np.random.default_rng(0)
X, Y = rng.standard_normal((32, 64)), rng.standard_normal(32)
TIGHT = {"ftol": 1e-15, "xtol": 1e-15, "gtol": 1e-15, "jac": "3-point"}
PARAMS = {"w": np.zeros(64), "table": np.ones((8, 16)), "bias": np.zeros(())}


def loss(p, X, y):
    residual = jnp.sum(X * p["w"], axis=1) + p["bias"] - y
    return jnp.sum(residual**2) + jnp.sum(jnp.cosh(p["w"])) + jnp.sum(jnp.cosh(p["table"] - 2))


def solve(params, X, y, **options):
    return qnjax.minimize(loss, params, (X, y), **{"memory": 5, "maxiter": 10, **options})


def sensitivity(params, X, y):
    return jax.grad(lambda y: solve(params, X, y, maxiter=None, gtol=1e-11).x["bias"])(y)


def place(mesh, value, *spec):
    sharding = NamedSharding(mesh, P(*spec))
    return jax.make_array_from_callback(value.shape, sharding, value.__getitem__)


def assert_same(ours, reference):
    for a, b in zip(jax.tree.leaves(ours), jax.tree.leaves(reference), strict=True):
        for shard in a.addressable_shards:
            assert_allclose(shard.data, np.asarray(b)[shard.index], atol=1e-8)


def check(kind, rows, columns, thorough):
    """Split the data over `rows` devices and the parameters over `columns`."""
    reference = solve(PARAMS, X, Y, gtol=0.0).x
    mesh = jax.make_mesh((rows, columns), ("data", "model"), (AxisType[kind],) * 2)
    specs = {"w": ("model",), "table": (None, "model"), "bias": ()}
    params = {name: place(mesh, PARAMS[name], *spec) for name, spec in specs.items()}
    data = place(mesh, X, "data", "model"), place(mesh, Y, "data")
    with jax.set_mesh(mesh):
        res = solve(params, *data, gtol=None if thorough else 0.0)
    assert_same(res.x, reference)
    for pairs in (res.state.model.u, res.state.model.v):
        for block, leaf in zip(pairs.blocks, jax.tree.leaves(params)):
            assert block.sharding.shard_shape(block.shape) == (
                5,
                *leaf.sharding.shard_shape(leaf.shape),
            )
    if not thorough:
        return

    expected = (
        reference,
        sensitivity(PARAMS, X, Y),
        solve(PARAMS, X, Y, memory="dense", bounds=(0, 1.5), gtol=0.0).x,
    )
    with jax.set_mesh(mesh):
        text = jax.jit(solve).lower(params, *data).compile().as_text()
        trained, _ = train(qnjax.nmbfgs(memory_size=5), lambda p: loss(p, *data), params, 10)
        dense = solve(params, *data, memory="dense", bounds=(0, 1.5), gtol=0.0).x
        assert_same((trained, jax.jit(sensitivity)(params, *data), dense), expected)
    assert_no_gathering(text)


def check_fit(kind):
    """Residuals that are sharded over their rows are never gathered, nor is their Jacobian."""
    t = np.linspace(0, 4, 400).reshape(200, 2)
    y = 3 * np.exp(-0.7 * t) + 0.05 * rng.standard_normal(t.shape)

    def gaps(p, t, y):
        return {"data": p[0] * jnp.exp(-p[1] * t) - y, "prior": p[1] - 1}

    def fit(t, y):
        res = qnjax.least_squares(gaps, np.ones(2), (t, y), mask={"data": t < 3.5, "prior": None})
        return res.x, qnjax.uncertainty(gaps, res, (t, y)).stderr

    best = optimize.least_squares(
        lambda p: np.r_[gaps(p, t, y)["data"][t < 3.5], p[1] - 1], [3, 1], **TIGHT
    )
    errors = (
        np.diag(np.linalg.inv(best.jac.T @ best.jac) * 2 * best.cost / (len(best.fun) - 2)) ** 0.5
    )
    mesh = jax.make_mesh((4,), ("data",), (AxisType[kind],))
    data = place(mesh, t, "data"), place(mesh, y, "data")
    with jax.set_mesh(mesh):
        compiled = jax.jit(fit).lower(*data).compile()
        assert_same(compiled(*data), (best.x, errors))
    assert_no_gathering(compiled.as_text())


def check_constraint(kind):
    """The point nearest to Y whose entries sum to one."""
    mesh = jax.make_mesh((4,), ("model",), (AxisType[kind],))
    with jax.set_mesh(mesh):
        y, total = place(mesh, Y, "model"), qnjax.Constraint(jnp.sum, 1, 1)
        res = qnjax.minimize(lambda x: jnp.sum((x - y) ** 2), y, constraints=total, memory=5)
    assert_same(res.x, Y + (1 - Y.sum()) / len(Y))
    assert res.success and res.x.sharding.shard_shape(Y.shape) == (8,)


def assert_no_gathering(text):
    assert "all-reduce" in text and not re.search("all-gather|all-to-all|collective-permute", text)


def check_shard_map():
    """A fit for each shard, and one fit to the data of all."""

    def gaps(x, y):
        return jnp.sinh(x - y)

    def fits(y):
        own = qnjax.minimize(
            lambda x: jnp.sum(jnp.cosh(x - y.mean())), jnp.zeros(1), bounds=(-9, 9)
        )
        slope = jax.grad(lambda y: qnjax.least_squares(gaps, jnp.zeros(1), y.mean()).x[0])(y)
        shared = qnjax.minimize(
            lambda x: jax.lax.psum(jnp.sum((x - y) ** 2), "data"), 0.0, gtol=1e-9
        )
        return own.x, slope, shared.x

    mesh = jax.make_mesh((4,), ("data",))
    with jax.set_mesh(mesh):
        run = jax.shard_map(fits, in_specs=P("data"), out_specs=(P("data"), P("data"), P()))
        results = jax.jit(run)(place(mesh, Y, "data"))
    assert_same(results, (Y.reshape(4, -1).mean(axis=1), np.full(32, 1 / 8), Y.mean()))


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    kind, *cluster = sys.argv[1:]
    jax.config.update("jax_num_cpu_devices", 2 if cluster else 4)
    if cluster:
        address = f"127.0.0.1:{cluster[0]}"
        jax.distributed.initialize(address, 2, int(cluster[1]), coordinator_bind_address=address)
    elif kind == "Auto":
        check(kind, 4, 1, thorough=False)
        check_shard_map()
    else:
        check(kind, 1, 4, thorough=False)
    check(kind, 2, 2, thorough=not cluster)
    if not cluster:
        check_fit(kind)
    if kind == "Explicit":  # the stricter of the two
        check_constraint(kind)
    print("agreed")
