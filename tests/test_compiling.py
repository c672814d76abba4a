"""Transformations of `minimize`, and what it compiles and keeps."""

import gc
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import qnjax
from qnjax._space.program import CACHE_SIZE, compiled, trace
from tests.common import START, output_of, python, rosenbrock


def distance(x, data, weight=1.0):
    return weight * jnp.sum(jax.nn.softplus(x - data) + jax.nn.softplus(data - x))


@pytest.mark.parametrize("closure", [False, True])
def test_new_data_does_not_compile_again(rng, compilations, closure):
    def solve(data, weight):
        if closure:
            return qnjax.minimize(lambda x: distance(x, data), np.zeros(3))
        return qnjax.minimize(distance, np.zeros(3), (data, weight), maxiter=100 + int(weight))

    solve(np.ones(3), 1.0)
    assert compilations
    compilations.clear()
    for i in range(200):
        data = rng.standard_normal(3)
        assert_allclose(solve(data, 2.0 + i).x, data, atol=1e-7)
    assert not compilations


@pytest.mark.everywhere
def test_closed_over_data_neither_goes_stale_nor_stays_alive():
    box = {"data": jnp.ones(3)}

    def fun(x):
        return distance(x, box["data"])

    qnjax.minimize(fun, np.zeros(3))
    old, box["data"] = weakref.ref(box["data"]), jnp.full(3, 2.0)
    assert_allclose(qnjax.minimize(fun, np.zeros(3)).x, 2)
    gc.collect()
    assert old() is None


@pytest.mark.everywhere
def test_programs_differ_when_what_they_compute_does():
    def program(fn):
        return trace(lambda x, given: fn(x), 1.0, {})[0]

    def scaled(c):
        return program(lambda x: jax.lax.cond(x > 0, lambda: x * c, lambda: x))

    assert scaled(2.0) == scaled(2.0) != scaled(3.0)
    assert program(lambda x: x**2) != program(lambda x: x**3)
    assert program(lambda x: x - jnp.sin(x)) != program(lambda x: jnp.sin(x) - x)


def test_the_cache_lets_go():
    first = weakref.ref(compiled(max, -1))
    for i in range(CACHE_SIZE):
        compiled(max, i)
    gc.collect()
    assert first() is None


@pytest.mark.parametrize("memory", [None, 4])
@pytest.mark.everywhere
def test_jit_vmap_and_scan_take_the_same_steps(rng, memory):
    def solve(x0):
        res = qnjax.minimize(rosenbrock, x0, memory=memory, maxiter=15)
        return res.x, res.nfev

    starts = START + rng.standard_normal((5, 2))
    x, nfev = map(np.stack, zip(*map(solve, starts)))
    for batch in (jax.vmap(solve)(starts), jax.jit(lambda s: jax.lax.map(solve, s))(starts)):
        assert_allclose(batch[0], x, rtol=1e-6)
        assert batch[1].tolist() == nfev.tolist()


def test_import_changes_nothing_and_loads_no_extra():
    code = (
        "import sys, jax, optax; before = dict(jax.config.values); import qnjax;"
        "extras = {'matplotlib', 'tqdm', 'scipy.optimize'};"
        "print(before == jax.config.values, extras & {*sys.modules})"
    )
    assert output_of(python("-c", code)).strip() == "True set()"
