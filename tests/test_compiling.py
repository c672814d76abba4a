"""Transformations of `minimize`, and what it compiles and keeps."""

import collections
import gc
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.compute_on import compute_on
from numpy.testing import assert_allclose

import qnjax
from qnjax._backend.control import when
from qnjax._backend.crews import LEAST_CREW as CREW
from qnjax._function.compiling import compiled
from qnjax._function.cost import equations
from qnjax._function.program import CACHE_SIZE, trace
from tests.common import START, layers, network, output_of, python, rosenbrock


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


@pytest.mark.parametrize(
    ("solve", "fun"),
    [
        (qnjax.minimize, lambda x, data: jnp.sum(jnp.cosh(x - data))),
        (qnjax.least_squares, lambda x, data: jnp.sinh(x - data)),
    ],
)
def test_numpy_data_is_converted_once_for_a_whole_solve(solve, fun):
    data = np.full(3, 2.0)
    with jax.enable_x64(False):
        res = solve(fun, np.zeros(3), (data,), callback=lambda _: data.fill(9))
    assert data[0] == 9
    assert_allclose(res.x, 2, atol=1e-3)


@pytest.mark.everywhere
def test_programs_differ_when_what_they_compute_does():
    def program(fn):
        return trace(lambda x, given: fn(x), 1.0, {})[0]

    def scaled(c):
        return program(lambda x: jax.lax.cond(x > 0, lambda: x * c, lambda: x))

    assert scaled(2.0) == scaled(3.0) != program(lambda x: jax.lax.cond(x > 0, jnp.sin, jnp.cos, x))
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
@pytest.mark.slow
def test_jit_vmap_and_scan_take_the_same_steps(rng, memory):
    def solve(x0):
        res = qnjax.minimize(rosenbrock, x0, memory=memory, maxiter=15, gtol=memory and 1e-9)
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


def test_the_context_of_an_equation_tells_programs_apart():
    def draws(partitionable):
        with jax.threefry_partitionable(partitionable):
            return jax.random.normal(jax.random.key(0), (3,))

    for flag in (True, False):
        assert_allclose(
            qnjax.minimize(
                lambda x, f=flag: jnp.sum((x - draws(f)) ** 2), np.zeros(3), gtol=1e-10
            ).x,
            draws(flag),
        )


def test_where_an_objective_computes_tells_programs_apart(compilations):
    def solve(place):
        square = compute_on(place)(jax.jit(lambda x: (x - 7) ** 2))
        compilations.clear()
        assert_allclose(qnjax.minimize(square, 0.0, gtol=1e-9).x, 7)
        return len(compilations)

    assert solve("device") > 0 and solve("device_host") > 0 and solve("device_host") == 0


@pytest.mark.everywhere
def test_custom_rules_compile_once_under_grad_and_are_told_apart(compilations):
    def slope(c, factor):
        @jax.custom_jvp
        def same(c):
            return c

        same.defjvp(lambda p, t: (same(*p), factor * t[0]))
        return jax.grad(
            lambda c: (
                qnjax.minimize(lambda x: jax.nn.relu(x) ** 2 + (x - same(c)) ** 2, 0.0, gtol=1e-9).x
            )
        )(c)

    assert_allclose(slope(1.0, 1.0), 0.5)
    compilations.clear()
    assert_allclose(slope(2.0, 1.0), 0.5)
    assert not compilations
    assert_allclose(slope(2.0, 3.0), 1.5)


@pytest.mark.parametrize("options", [{}, {"gtol": 1e-5}])
def test_the_loop_does_not_grow_with_the_leaves(rng, options):
    def counts(depth):
        def loss(p):
            return jnp.sum(jnp.arctan(network(p, np.arange(3.0))))

        params = layers(rng, 1, *[8] * depth, 1)
        jaxpr = jax.make_jaxpr(lambda p: qnjax.minimize(loss, p, memory=5, **options).x)(params)
        return collections.Counter(eqn.primitive.name for eqn in equations(jaxpr.jaxpr))

    few, many = counts(4), counts(10)
    assert few["atan"] == many["atan"]
    assert (few["select_n"], few["reduce"]) == (many["select_n"], many["reduce"])


def test_a_costly_objective_gets_a_matrix_where_there_is_room(rng):
    params = layers(rng, 1, 30, 30, 1)

    def memory(points, transform=lambda f: f, shift=0.0, **options):
        def solve(shift):
            t = jnp.linspace(-1, 1, points)
            return qnjax.minimize(
                lambda p: jnp.sum(network(p, t + shift) ** 2), params, gtol=1e-3, **options
            ).state

        state = jax.eval_shape(transform(solve), shift)
        return next(iter(state.method)).split(",")[1], state

    few, state = memory(10)
    assert (few, memory(10_000)[0]) == ("10-pairs", "dense")
    assert memory(10_000, jax.vmap, np.zeros(100))[0] == "10-pairs"
    blank = jax.tree.map(jnp.ones_like, state)
    assert memory(10_000, state=blank)[0] == "10-pairs"
    like = jax.tree.map(jnp.ones_like, memory(10_000)[1])
    assert jax.tree.structure(qnjax.restore_state(blank, like)) == jax.tree.structure(blank)


@pytest.mark.slow
def test_solves_under_xlas_preset_for_quick_compiling():
    """Some libraries set it for the whole process."""
    code = (
        "import jax, qnjax; from tests.common import START, rosenbrock;"
        "print(*jax.jit(lambda x: qnjax.minimize(rosenbrock, x, gtol=1e-3).x)(START))"
    )
    x = output_of(python("-c", code, XLA_FLAGS="--xla_cpu_opt_preset=FAST_COMPILE"))
    assert_allclose(np.array(x.split(), float), 1, atol=1e-2)


@pytest.mark.everywhere
def test_a_branch_changes_only_the_members_that_want_it():
    def doubled(wanted, x):
        return when(wanted, lambda x: 2 * x, x)

    wanted, x = np.array([[True, False], [False, False]]), np.array([[1.0, 2], [3, 4]])
    assert (doubled(wanted[0, 0], 1.0), doubled(wanted[0, 1], 1.0)) == (2, 1)
    for outer, inner, flags, each in (
        (0, 0, wanted, wanted),
        (0, None, wanted[:, 0], wanted[:, :1]),
        (None, 0, wanted[0], wanted[:1]),
    ):
        batched = jax.vmap(jax.vmap(jax.jit(doubled), (inner, 0)), (outer, 0))
        assert_allclose(batched(flags, x), np.where(each, 2 * x, x))


@pytest.mark.slow
@pytest.mark.costly
def test_a_large_batch_runs_by_crews_and_each_member_as_if_alone(rng):
    def solve(x0, weight):
        res = qnjax.minimize(lambda x: rosenbrock(x) + weight * x[0], x0, maxiter=12)
        return res.x, res.nfev

    starts = START + rng.standard_normal((3 * CREW + 7, 2))
    x, nfev = jax.jit(jax.vmap(solve, (0, None)))(starts, 0.1)
    for i in (0, CREW, 2 * CREW + 1, -1):
        alone = solve(starts[i], 0.1)
        assert_allclose(x[i], alone[0], rtol=1e-6)
        assert nfev[i] == alone[1]
    assert nfev.min() > 1


@pytest.mark.slow
@pytest.mark.costly
def test_functions_that_loop_inside_work_under_vmap():
    def gap(x, share):
        return jax.scipy.special.gammainc(2.0, jnp.exp(x)) - jax.scipy.special.ndtr(share)

    shares = np.array([-1.0, 0.5])
    for solve in (
        lambda s: qnjax.minimize(lambda x: gap(x, s) ** 2, 0.0),
        lambda s: qnjax.root(gap, 0.0, s),
    ):
        t = np.exp(jax.vmap(solve)(shares).x)
        assert_allclose(1 - (1 + t) * np.exp(-t), jax.scipy.special.ndtr(shares))
