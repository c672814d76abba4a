"""Each rule against the equation that defines it."""

from itertools import pairwise, product

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.linalg import norm
from numpy.testing import assert_allclose
from scipy.interpolate import KroghInterpolator

import qnjax
from qnjax import METHODS, secant
from qnjax._space.vector import Vector
from qnjax.secant._multi_step import SPACINGS
from tests import naive
from tests.common import bowl, quadratic, spd


def window_of(fun, points, alpha=0.7):
    x = [jnp.asarray(point, float) for point in points]
    f, g = zip(*map(jax.value_and_grad(fun), x))
    x, g = (tuple(Vector((v,)) for v in vectors) for vectors in (x, g))
    return secant.Window(x, f, g, len(x) - 1, alpha, g[-2] * -alpha)


def arrays(pair):
    return [np.asarray(v.blocks[0]) for v in pair]


def walk(rng, count=3, n=5):
    """Points along a gently turning path."""
    return np.cumsum(0.3 + 0.1 * rng.standard_normal((count, n)), axis=0) - 1


def test_the_worked_example():
    window = window_of(lambda x: (x[0] ** 2 + 4 * x[1] ** 2) / 2, [(3, 2), (3, 1), (2, 1)])
    assert_allclose(arrays(secant.NMBFGSPaper(c=0.0)(window)), [(-3, 1), (-1.2, 1.4)])
    # The repaired rule measures steps by the Hessian, so here γ = 2 gives the same δ = 1.
    assert_allclose(arrays(secant.NMBFGS(gamma=2, max_delta=2)(window)), [(-3, 1), (-3, 4)])


@pytest.mark.parametrize("gamma", [0.3, 0.5, 1.0, 2.0])
def test_the_repaired_pair_is_exact_on_quadratics(rng, gamma):
    for _ in range(5):
        G, b, x = spd(rng, 5), rng.standard_normal(5), walk(rng)
        window = window_of(lambda x, G=G, b=b: quadratic(x, G, b), x)
        u, v = arrays(secant.NMBFGS(gamma=gamma, max_delta=10)(window))
        assert not np.allclose(u, x[2] - x[1])
        assert_allclose(v, G @ u, atol=1e-8)


@pytest.mark.parametrize("spacing", SPACINGS)
@pytest.mark.parametrize("metric", ["I", "B"])
def test_the_repaired_pair_follows_each_spacing(rng, spacing, metric):
    G, x = spd(rng, 5, 3.0), walk(rng)
    M, (s_, s) = G if metric == "B" else np.eye(5), np.diff(x, axis=0)
    new, old, both = (np.sqrt(d @ M @ d) for d in (s, s_, s + s_))
    delta = 0.5 * {"unit": 1, "accumulative": new / old, "fixed-point": new / (both - new)}[spacing]
    rule = secant.NMBFGS(spacing=spacing, metric=metric, max_delta=10)
    u, v = arrays(rule(window_of(lambda x: quadratic(x, G, np.ones(5)), x)))
    assert_allclose(u, (2 + 1 / delta) * s - delta * s_)
    assert_allclose(v, G @ u, atol=1e-8)


def test_both_forms_of_nmbfgs_match_a_naive_transcription(rng):
    for _ in range(10):
        G, b, x = spd(rng, 5, 3.0), rng.standard_normal(5), walk(rng)
        window = window_of(lambda x, G=G, b=b: bowl(x, G, b), x)
        points = x, np.array(window.f), arrays(window.g)
        assert_allclose(arrays(secant.NMBFGS()(window)), naive.nmbfgs(*points), rtol=1e-7)
        printed = secant.NMBFGSPaper(gamma=0.8, c=1e-3)(window)
        assert_allclose(arrays(printed), naive.nmbfgs_as_printed(*points, 0.8, 1e-3), rtol=1e-7)


@pytest.mark.parametrize("sign", [1, -1])
def test_table_1(rng, sign):
    """θ takes both signs, as the cubic term does."""
    x = walk(rng) + 0.1
    window = window_of(lambda x: 3 * x @ x + sign * jnp.sum(x**3) / 2 - 40 * x.sum(), x)
    (_, f1, f2), (_, g1, g2), (Bs,) = window.f, arrays(window.g), arrays([window.Bs])
    s, y = x[2] - x[1], g2 - g1
    theta = 2 * (f1 - f2) + (g1 + g2) @ s
    eta = 12 * (f1 - f2) + s @ (5 * g2 + 7 * g1) - window.alpha * s @ g1
    share = 0.8 * (s @ Bs) / (s @ Bs - s @ y)
    assert sign * theta > 0 and s @ y < 0.2 * s @ Bs
    expected = {
        "powell": share * y + (1 - share) * Bs,
        "zhang-deng-chen": y + 3 * theta * s / (s @ s),
        "dehghani-hosseini": y + 3 * theta * s / (s @ s),
        "wei-li-qi": y + theta * s / (s @ s),
        "yuan": y + max(0, theta) * s / (s @ s),
        "li-fukushima": y + 1e-6 * norm(g1) * s,
        "waziri": y + 3 * theta * y / (s @ y),
        "faramarzi-amini": y + max(0, 3 * theta) * y / (s @ y),
        "woldu": y + max(0, 3 * theta) * s / (s @ s),
        "dehghani": y + 0.1 * eta * s / (s @ s),
        "nakayama": y * (s @ y) / (y @ y),
    }
    for name, z in expected.items():
        assert_allclose(arrays(METHODS[name].secant(window)), [s, z], rtol=1e-9, err_msg=name)
    assert_allclose(arrays(secant.LiFukushima(constant=True)(window))[1], y + 1e-6 * s, rtol=1e-12)


def test_corrections_vanish_when_they_are_only_rounding(rng):
    window = window_of(lambda x: 1e17 + jnp.sum(jnp.exp(x)), walk(rng))
    assert_allclose(arrays(secant.FunctionValue()(window)), arrays(secant.ordinary(window)))


@pytest.mark.parametrize(
    ("m", "spacing", "metric"), [*product((2, 3), ("unit", "accumulative", "fixed-point"), "IB")]
)
def test_multi_step_pairs_are_tangents_of_the_interpolants(rng, m, spacing, metric):
    x = walk(rng, m + 1)
    window = window_of(lambda x: jnp.sum(jnp.cosh(x)), x)
    g = np.array(arrays(window.g))

    def length(i, j):
        return np.sqrt((x[j] - x[i]) @ (x[j] - x[i] if metric == "I" else g[j] - g[i]))

    tau = {
        "unit": np.arange(m + 1.0),
        "accumulative": np.cumsum([0, *(length(*ends) for ends in pairwise(range(m + 1)))]),
        "fixed-point": [-length(i, m) for i in range(m + 1)],
    }[spacing]
    r, w = arrays(secant.MultiStep(m=m, spacing=spacing, metric=metric)(window))
    tangents = np.array([KroghInterpolator(tau, v).derivative(tau[-1]) for v in (x, g)])
    assert_allclose([r, w], tangents * r[0] / tangents[0, 0], rtol=1e-8)


def test_multi_step_gamma_extra_updates_and_fallback(rng):
    x = walk(rng)
    window = window_of(lambda x: jnp.sum(jnp.cosh(x)), x)
    plain = arrays(secant.ordinary(window))
    delta = 0.5 * norm(x[2] - x[1]) / norm(x[1] - x[0])
    first, second = secant.MultiStep(gamma=0.5, extra_updates=True)(window)
    assert_allclose(arrays(first), plain)
    assert_allclose(arrays(second)[0], x[2] - x[1] - delta**2 / (1 + 2 * delta) * (x[1] - x[0]))
    for rule in (secant.MultiStep, secant.NMBFGS, secant.NMBFGSPaper):
        assert_allclose(arrays(rule(gamma=0.0)(window)), plain)
    assert_allclose(arrays(secant.MultiStep()(window._replace(steps=1))), plain)
    level = window_of(lambda x: x @ x, [(0, 1), (1, 0), (0, 0)])  # δ is infinite
    assert_allclose(arrays(secant.MultiStep(spacing="fixed-point")(level)), [(-1, 0), (-2, 0)])


def test_replaced_and_skipped_pairs_are_counted():
    def solve(fun, rule):
        method = qnjax.Method(secant=rule)
        return qnjax.minimize(fun, [0.5, 2.0], method=method, maxiter=3, jit=False).pairs

    def bowl(x):
        return jnp.sum(jnp.cosh(x))

    assert solve(bowl, lambda window: (window.s, -window.y)) == (3, 0)
    assert solve(bowl, lambda window: (window.s, window.y)) == (0, 0)
    res = qnjax.minimize(lambda x: -x @ x, [0.5], bounds=(0, 1), jit=False)
    assert res.pairs == (0, 1)
