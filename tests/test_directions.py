"""Directions that are changed before the search."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import qnjax
from qnjax.direction import DaiLiao, HagerZhang
from qnjax.linesearch import Wolfe

RULES = [DaiLiao(), HagerZhang()]


def rosenbrock(x):
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def conjugate_gradients(rule, curvature=0.1, **parts):
    search = Wolfe(decrease=min(1e-4, curvature), curvature=curvature)
    return qnjax.Method(direction=rule, memory="identity", line_search=search, **parts)


def path(fun, x0, method, steps):
    res = qnjax.minimize(fun, x0, method=method, gtol=0, maxiter=steps, history="full", jit=False)
    return res.history.x


def unit(v):
    return v / np.linalg.norm(v)


@pytest.mark.parametrize("rule", RULES)
def test_with_the_identity_they_are_the_published_methods(rule):
    xs = path(rosenbrock, [-1.2, 1, 0.5, -0.3], conjugate_gradients(rule), 12)
    gs = np.array([jax.grad(rosenbrock)(x) for x in xs])
    d = -gs[0]
    for s, y, g in zip(np.diff(xs, axis=0), np.diff(gs, axis=0), gs[1:]):
        np.testing.assert_allclose(unit(s), unit(d), atol=1e-8)
        if isinstance(rule, DaiLiao):
            beta = g @ (y - 0.1 * s) / (d @ y)
        else:
            beta = (y - 2 * d * (y @ y) / (d @ y)) @ g / (d @ y)
        d = -g + beta * d


@pytest.mark.parametrize("rule", RULES)
@pytest.mark.parametrize("memory", ["identity", 2])
def test_exact_searches_end_in_n_steps_on_a_quadratic(rule, memory, rng):
    root, b = rng.normal(size=(12, 6)), rng.normal(size=6)
    A = root.T @ root
    exact = Wolfe(decrease=1e-10, curvature=1e-10)
    method = qnjax.Method(direction=rule, memory=memory, scaling="none", line_search=exact)
    xs = path(lambda x: x @ A @ x / 2 - b @ x, np.zeros(6), method, 6)
    errors = np.linalg.norm(xs - np.linalg.solve(A, b), axis=1)
    assert errors[6] < 1e-8 < 1e-5 < errors[5]


def test_a_rule_sees_the_secant_rules_pair_and_the_model():
    seen = []

    def rule(d, window):
        u, v = window.pair
        seen.append([window.steps, u.blocks[0], window.H(v).blocks[0], window.s.blocks[0]])
        return d

    method = qnjax.Method(secant=qnjax.secant.NMBFGS(), direction=rule)
    path(rosenbrock, [-1.2, 1], method, 10)
    u, Hv, s = np.swapaxes([vectors for steps, *vectors in seen if steps == 2], 0, 1)
    np.testing.assert_allclose(Hv, u, rtol=1e-6)
    assert not np.allclose(u, s)


@pytest.mark.parametrize("rule", [lambda d, window: -d, lambda d, window: d * np.nan])
def test_a_direction_that_is_not_downhill_is_dropped(rule):
    plain, changed = (
        path(rosenbrock, [-1.2, 1], qnjax.Method(direction=own), 10) for own in (None, rule)
    )
    np.testing.assert_array_equal(changed, plain)


@pytest.mark.parametrize("secant", ["nmbfgs", "powell", "dehghani"])
def test_pytrees_and_bounds_with_any_pair(secant, dtype):
    method = conjugate_gradients(HagerZhang(), secant=qnjax.METHODS[secant].secant)
    fun = lambda p: rosenbrock(jnp.stack([p["a"], p["b"]])) + (p["c"] - 3) ** 2  # noqa: E731
    start, bounds = {"a": -1.2, "b": 1, "c": 0}, {"a": (None, 0.5)}
    res = qnjax.minimize(fun, start, method=method, bounds=bounds, jit=False)
    assert res.success
    np.testing.assert_allclose([*res.x.values()], [0.5, 0.25, 3], atol=1e-3)


@pytest.mark.slow
def test_under_vmap_in_optax_and_from_a_state_without_one():
    method, x = qnjax.Method(direction=DaiLiao()), jnp.array([-1.2, 1])
    batch = jax.vmap(lambda x: qnjax.minimize(rosenbrock, x, method=method, gtol=1e-7))
    np.testing.assert_allclose(batch(jnp.stack([x, -x])).x, 1, atol=1e-5)
    saved = qnjax.minimize(rosenbrock, x, method=qnjax.Method(), maxiter=5, jit=False).state
    assert qnjax.minimize(rosenbrock, x, method=method, state=saved, jit=False).determined

    opt = qnjax.optimizer(method)
    state = opt.init(x)
    for _ in range(60):
        value, grad = jax.value_and_grad(rosenbrock)(x)
        updates, state = opt.update(grad, state, x, value=value, grad=grad, value_fn=rosenbrock)
        x = optax.apply_updates(x, updates)
    np.testing.assert_allclose(x, 1, atol=1e-5)


def test_misuse_names_its_cause():
    with pytest.raises(TypeError, match="an instance"):
        qnjax.Method(direction=HagerZhang)
    with pytest.raises(TypeError, match="a vector like d"):
        path(rosenbrock, [0, 0], qnjax.Method(direction=lambda d, window: 1.0), 1)
    with pytest.raises(ValueError, match="cannot be combined with constraints"):
        method, row = qnjax.Method(direction=DaiLiao()), qnjax.Constraint(jnp.sum, 1, 1)
        qnjax.minimize(rosenbrock, [0, 0], method=method, constraints=row)
