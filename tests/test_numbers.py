"""Python numbers that a function closes over are data."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_allclose

import qnjax
from tests.common import least_squares, minimize

# Each is c times x.
PRODUCTS = {
    "plain": lambda x, c: c * x,
    "through Python": lambda x, c: x * np.log(np.exp(c)) if c > 0 else 0 * x,
    "exponent": lambda x, c: jnp.log(jnp.exp(x) ** (c + 0.01)) - x / 100,
    "scan": lambda x, c: lax.scan(lambda a, t: (a + c * t * x, a), 0.0, np.full(2, 0.5))[0],
    "fori": lambda x, c: lax.fori_loop(0, 4, lambda _, a: a + c * x / 4, 0.0),
    "cond": lambda x, c: lax.cond(
        x > 9, lambda: x * c + 0, lambda: lax.cond(x < 9, lambda: c * x, lambda: x)
    ),
    "jit": lambda x, c: jax.jit(lambda x: jnp.where(x < 9, c, 0) * x)(x),
}


@pytest.mark.everywhere
@pytest.mark.parametrize("name", PRODUCTS)
def test_a_new_number_compiles_nothing(name, compilations):
    def solve(c):
        return minimize(lambda x: (PRODUCTS[name](x, c) - 1) ** 2, 0.0).x

    assert_allclose(solve(1.0), 1)
    compilations.clear()
    assert_allclose([solve(2.0), solve(0.3), solve(4.0)], [1 / 2, 1 / 0.3, 1 / 4])
    assert not compilations
    assert_allclose(solve(5), 1 / 5)


@pytest.mark.everywhere
def test_nor_in_a_while_loop_a_compiled_solver_or_a_derivative(compilations):
    def gap(x, c, target):
        return lax.while_loop(lambda a: a[0] < c, lambda a: (a[0] + 1, a[1] + c * x), (0, -target))[
            1
        ]

    def solve(c):
        fit = least_squares(lambda x: gap(x, c, 1.0), 0.0)
        slope = jax.grad(lambda t: qnjax.minimize(lambda x: (c * x - t) ** 2, 0.0, gtol=1e-9).x)
        return fit.x, qnjax.root(lambda x: gap(x, c, 1.0), 0.0).x, slope(1.0)

    assert_allclose(solve(2), [1 / 4, 1 / 4, 1 / 2])
    compilations.clear()
    assert_allclose(solve(3), [1 / 9, 1 / 9, 1 / 3])
    assert not compilations


def test_a_number_may_decide_a_shape_a_branch_or_an_exponent():
    data = np.arange(6.0)
    for k, power, mean in ((2, 2.0, 0.5), (5, 2.0, 2), (3, 4.0, 1)):

        def fun(x, k=k, power=power):
            return jnp.sum(abs(x - jnp.asarray(data)[:k]) ** power) + (x if k > 9 else 0)

        assert_allclose(minimize(fun, 7.0).x, mean, atol=1e-6)
