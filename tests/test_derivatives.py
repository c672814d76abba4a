"""Derivatives of the solution, against closed forms and finite differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import qnjax
from tests.common import bowl, lennard_jones, quadratic, rosenbrock, slow, spd
from tests.marks import only_float32


def argmin(theta, gtol=1e-12):
    """6/θ."""
    return qnjax.minimize(lambda z: (6 - theta * z) ** 2 / 2, 0.0, gtol=gtol).x


@pytest.mark.everywhere
def test_first_and_second_derivatives(dtype):
    values = argmin(2.0, None), jax.grad(argmin)(2.0, None), jax.hessian(argmin)(2.0, None)
    assert_allclose(values, [3, -1.5, 1.5], rtol=1e-5)


def scanned(theta):
    return jax.lax.scan(lambda total, k: (total + argmin(k * theta), None), 0.0, jnp.arange(1, 3))[
        0
    ]


@pytest.mark.parametrize(
    ("derivative", "expected"),
    [
        (jax.jacfwd(argmin), -1.5),
        (jax.grad(jax.jit(argmin)), -1.5),
        (jax.jit(jax.grad(jax.grad(jax.grad(argmin)))), -2.25),
        (jax.grad(scanned), -2.25),
        (jax.grad(lambda t: jax.vmap(argmin)(t * jnp.array([1, 2])).sum()), -2.25),
        (lambda t: jax.vmap(jax.grad(argmin))(jnp.array([t, 1]))[1], -6),
    ],
)
@pytest.mark.slow
def test_any_nesting(derivative, expected):
    assert_allclose(derivative(2.0), expected, rtol=1e-8)


@pytest.mark.slow
def test_one_minimize_inside_another():
    res = qnjax.minimize(lambda theta: (argmin(theta) - 2) ** 2, 2.0)
    assert res.success
    assert_allclose(res.x, 3, rtol=1e-8)


@pytest.mark.slow
def test_x_fun_and_aux_against_finite_differences(rng):
    G, b = spd(rng, 4), rng.standard_normal(4)

    @jax.jit
    def outputs(b):
        def fun(x, b):
            return bowl(x, G, b), {"product": x @ b, "count": jnp.sum(x > 0), "flag": x[0] > 0}

        res = qnjax.minimize(fun, np.zeros(4), b, has_aux=True, gtol=1e-12)
        return jnp.hstack([res.x, res.fun, res.aux["product"]])

    def differences(fn):
        return np.stack([(fn(b + e) - fn(b - e)) / 2e-4 for e in 1e-4 * np.eye(4)], axis=-1)

    jacobian = jax.jit(jax.jacrev(outputs))
    assert_allclose(jacobian(b), differences(outputs), atol=1e-6)
    assert_allclose(jax.jit(jax.hessian(outputs))(b), differences(jacobian), atol=1e-6)


@pytest.mark.slow
def test_pytrees_and_complex_variables():
    def total(c):
        def fun(p):
            gap = p["z"] - c * (1 + 2j)
            return gap.real**2 + gap.imag**2 + (p["r"] - c**2) ** 2 + p["apart"] ** 2

        x = qnjax.minimize(fun, {"z": 1j, "r": 0.0, "apart": 1.0}, memory=3).x
        return x["z"].real + 10 * x["z"].imag + 100 * x["r"]

    assert_allclose(jax.grad(total)(3.0), 621)


def test_data_that_does_not_vary_is_not_differentiated():
    def solve(c):
        return qnjax.minimize(
            lambda x, d: (x - c * jnp.sqrt(d).sum()) ** 2, 0.0, jnp.arange(2.0), gtol=1e-9
        ).x

    assert_allclose(jax.grad(jax.jit(solve))(2.0), 1)


def test_the_value_needs_no_linear_solve(rng):
    G, b = spd(rng, 3), np.ones(3)

    def gradient(part):
        return jax.jit(jax.grad(lambda b: part(qnjax.minimize(quadratic, 0 * b, (G, b)))))

    of_value, of_x = gradient(lambda res: res.fun), gradient(lambda res: res.x[0])
    # The verdict has some of its own.
    assert str(of_value.trace(b).jaxpr).count("eigh") < str(of_x.trace(b).jaxpr).count("eigh")
    assert_allclose(of_value(b), -np.linalg.solve(G, b), rtol=1e-7)


@pytest.mark.slow
def test_a_gradient_at_100_000_variables(rng):
    weights, b = np.linspace(1, 100, 100_000), rng.standard_normal(100_000)

    def solve(b):
        return qnjax.minimize(lambda x: jnp.sum(weights * jnp.cosh(x) - b * x), 0 * b).x.sum()

    assert_allclose(jax.grad(solve)(b), 1 / np.hypot(weights, b), rtol=1e-6)


@pytest.mark.slow
def test_an_unconverged_solve_has_nan_derivatives_that_can_be_masked():
    def solve(c, maxiter):
        return qnjax.minimize(lambda x: rosenbrock(x - c), np.zeros(2), maxiter=maxiter, gtol=1e-10)

    def outputs(c, maxiter):
        res = solve(c, maxiter)
        return res.x[0], res.fun, jnp.where(res.success, res.x[0], 0)

    x, fun, _ = jax.vmap(jax.jacfwd(outputs), (None, 0))(1.0, jnp.array([2, 200]))
    assert np.isnan([x[0], fun[0]]).all()
    assert_allclose([x[1], fun[1]], [1, 0], atol=1e-7)
    masked = jax.grad(lambda c: jax.vmap(outputs, (None, 0))(c, jnp.array([2, 200]))[2].sum())
    assert_allclose(masked(1.0), 1)


@pytest.mark.parametrize("n", [2, 150], ids=["direct", "matrix-free"])
@pytest.mark.everywhere
@pytest.mark.slow
def test_a_singular_hessian_gives_nan(n):
    def solve(c):
        return qnjax.minimize(lambda x: (x.sum() - c) ** 2, np.zeros(n))

    assert np.isnan(jax.grad(lambda c: solve(c).x[0])(1.0))
    assert_allclose(jax.grad(lambda c: solve(c).fun)(1.0), 0, atol=1e-8)


def test_a_saddle_gives_nan():
    signs = np.resize([1.0, -1.0], 150)

    def solve(b):
        return qnjax.minimize(lambda x: signs @ (x - b) ** 2, np.zeros(150), gtol=1e-9).x[1]

    assert np.isnan(jax.grad(solve)(np.zeros(150))).all()


@pytest.mark.parametrize("spare", [0, *slow(120, costly=True)], ids=["direct", "matrix-free"])
@pytest.mark.slow
@only_float32
def test_what_a_symmetry_leaves_alone_has_its_derivative(dtype, rng, spare):
    def outputs(sigma, atoms):
        def energy(x):
            return lennard_jones(x["atoms"] / sigma) + jnp.sum((x["spare"] - sigma) ** 2)

        x = qnjax.minimize(energy, {"atoms": atoms, "spare": jnp.zeros(spare)}).x
        return jnp.stack(
            [jnp.linalg.norm(x["atoms"][0] - x["atoms"][1]), energy(x), x["atoms"][0, 0]]
        )

    both = jax.jit(lambda atoms: (jax.jacfwd(outputs)(1.0, atoms), jax.jacrev(outputs)(1.0, atoms)))
    for atoms in (rng.uniform(0, 1.5, (2, 3)), np.array([[0, 0, 0], [1.3, 0, 0]])):
        forward, reverse = both(atoms.astype(dtype))
        for derivative in (forward, reverse):
            assert_allclose(derivative[:2], [2 ** (1 / 6), 0], atol=1e-3 if dtype == "f4" else 1e-7)
        assert np.isnan(reverse[2])
