"""The line search alone, on the 24 cases of Moré and Thuente (1994)."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from qnjax.linesearch import Wolfe, YuanWeiLu, _bracket
from qnjax.linesearch._conditions import LINE_SEARCHES, Line

FIRST_STEPS = np.array([1e-3, 1e-1, 1e1, 1e3])


def wiggly(a, beta=0.01, waves=39):
    psi = jnp.where(jnp.abs(a - 1) >= beta, jnp.abs(a - 1), (a - 1) ** 2 / (2 * beta) + beta / 2)
    return psi + 2 * (1 - beta) * jnp.sin(waves * jnp.pi * a / 2) / (waves * jnp.pi)


def yanai(b1, b2):
    c1, c2 = (np.hypot(1, b) - b for b in (b1, b2))
    return lambda a: c1 * jnp.sqrt((1 - a) ** 2 + b2**2) + c2 * jnp.sqrt(a**2 + b1**2)


CASES = [
    (lambda a: -a / (a**2 + 2), 0.001, 0.1),
    (lambda a: (a + 0.004) ** 5 - 2 * (a + 0.004) ** 4, 0.1, 0.1),
    (wiggly, 0.1, 0.1),
    (yanai(0.001, 0.001), 0.001, 0.001),
    (yanai(0.01, 0.001), 0.001, 0.001),
    (yanai(0.001, 0.01), 0.001, 0.001),
]


def search(rule, phi, noise=0.0):
    """Search from each first step, and return α, the change in φ, the slopes, and the cost."""
    both = jax.value_and_grad(phi)
    value, slope = both(0.0)
    line = Line(value, slope, noise, shortest=1e-16, longest=1e10, squared_length=1.0)

    def attempt(carry):
        old = carry[0]._replace(trials=carry[0].trials + 1)
        accepted, is_short = _bracket.judge(rule, line, old, *both(old.alpha))
        new = _bracket.narrowed(rule, line, old, *both(old.alpha), is_short)
        return new._replace(done=new.done | accepted), old.alpha

    def one(first):
        start = _bracket.begin(line, first), first
        return jax.lax.while_loop(lambda carry: ~carry[0].done, attempt, start)

    end, alpha = jax.jit(jax.vmap(one))(FIRST_STEPS)
    values, slopes = jax.vmap(both)(alpha)
    return alpha, values - value, slope, slopes, end.trials


def test_strong_wolfe_conditions_hold_in_all_24_cases():
    total = 0
    for phi, mu, eta in CASES:
        alpha, change, slope, slopes, cost = search(Wolfe(decrease=mu, curvature=eta), phi)
        assert np.all(change <= mu * alpha * slope) and np.all(np.abs(slopes) <= -eta * slope)
        total += cost.sum()
    print(f"{total} evaluations; Moré and Thuente report 179")
    assert total <= 1.25 * 179


@pytest.mark.parametrize("phi", [case[0] for case in CASES[:3]])
def test_the_papers_search_and_yuan_wei_lu_meet_their_conditions(phi):
    alpha, change, p, slopes, _ = search(LINE_SEARCHES["paper"], phi)
    assert np.all(change <= 1e-4 * alpha * p) and np.all(slopes >= 0.9 * p)
    alpha, change, p, slopes, _ = search(YuanWeiLu(delta1=0.05, delta=0.1, sigma=0.5), phi)
    assert np.all(change <= 0.1 * alpha * p + alpha * np.minimum(-0.05 * p, 0.1 * alpha / 2))
    assert np.all(slopes >= 0.5 * p + np.minimum(-0.05 * p, 0.1 * alpha))


def test_the_papers_search_doubles():
    alpha, *_, cost = search(LINE_SEARCHES["paper"], lambda a: (a - 1) ** 2)
    assert (alpha[0], cost[0]) == (0.128, 8)


def test_slopes_decide_where_values_are_lost_in_rounding():
    alpha, change, *_ = search(Wolfe(curvature=0.1), lambda a: 1e30 + (a - 1) ** 2, noise=1e14)
    assert np.all(change == 0) and np.all(np.abs(alpha - 1) <= 0.1)


def test_backs_off_from_nan_and_bounds_its_work():
    alpha, change, *_ = search(Wolfe(), lambda a: -2 * a - jnp.log(1 - a))
    assert np.all(alpha < 1) and np.all(change < 0)
    *_, cost = search(Wolfe(max_evaluations=7), lambda a: jnp.where(a > 0, jnp.nan, -a))
    assert np.all(cost == 7)
