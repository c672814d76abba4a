"""Roots that only values can show, equations of unlike scale, and large systems."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

import qnjax
from qnjax._driver.status import Status
from tests.common import root
from tests.marks import only_float32


def test_a_root_far_below_the_start(dtype):
    def charge(h):
        return h + 0.01 - 1e-14 / h - 1.8e-6 / (1.8e-5 + h)

    res = root(charge, 0.1, bounds=(1e-15, 1))
    assert res.determined
    assert_allclose(res.x, 1.5917966e-4, rtol=1e-5)


def test_small_roots_and_roots_at_zero(dtype):
    def solve(power, value):
        return root(lambda x, p, v: x**p - v, 1.0, (jnp.array(power), jnp.array(value)))

    for power, value in ((1.0, 1e-25), (2.0, 1e-30), (3.0, 1e-27), (2.0, 0.0), (5.0, 0.0)):
        res = solve(power, value)
        assert res.success, res.message
        assert_allclose(abs(res.x), value ** (1 / power), rtol=1e-5)
    assert solve(2.0, -1e-20).status == Status.NO_ROOT


def test_an_infinite_slope_is_no_root(dtype):
    for power, edge in ((0.5, 0.0), (0.5, 1.0), (0.1, 1.0)):
        res = root(lambda x, p, e: (x - e) ** p + 1, 4.0, (power, edge), bounds=(edge, 10))
        assert res.status == Status.NO_ROOT


def test_equations_of_unlike_scale():
    def acid(z):
        a, b, c, d = z
        return [a * b - 1e-14, a * d - 1.77e-5 * c, c + d - 0.1, a - b - d]

    res = root(acid, [1e-7, 1e-7, 0.1, 0])
    assert res.success
    assert_allclose(res.x[:2], [1.3215929e-3, 7.566627e-12], rtol=1e-6)
    with jax.enable_x64(False):
        res = root(lambda z: [z[0] + z[1] - 3, 1e-9 * (z[0] ** 2 - z[1])], [1, 1])
    assert res.success
    assert_allclose(res.x, [1.3028, 1.6972], atol=1e-4)


@pytest.mark.parametrize("method", ["hybrid", "broyden"])
def test_a_root_at_zero_where_terms_cancel(dtype, method, rng):
    def fun(x, A):
        return A @ jnp.exp(x) - A.sum(axis=1) * (1 + 2 * np.finfo(dtype).eps)

    for _ in range(10):
        A = rng.standard_normal((5, 5)) + 5 * np.eye(5)
        res = root(fun, rng.uniform(-0.5, 0.5, 5), A, method=method)
        assert res.success and res.nfev < 400
        assert_allclose(res.x, 0, atol=100 * np.finfo(dtype).eps)


def poisson(u):
    padded = jnp.pad(u, 1)
    return (2 * u - padded[:-2] - padded[2:]) * (len(u) + 1) ** 2 - 1


def test_a_large_linear_system():
    res = qnjax.root(poisson, np.zeros(1200))
    assert res.determined and res.nfev <= 10
    assert_allclose(res.x.sum(), 100.08326, rtol=1e-7)


def bratu(u, heat=6.0, wind=0.0):
    p, h = jnp.pad(u, 1), 1 / (len(u) + 1)
    around = p[:-2, 1:-1] + p[2:, 1:-1] + p[1:-1, :-2] + p[1:-1, 2:]
    return (4 * u - around) / h**2 + wind * (u - p[:-2, 1:-1]) / h - heat * jnp.exp(u)


@pytest.mark.slow
def test_a_partial_differential_equation(dtype):
    res = qnjax.root(bratu, np.zeros((100, 100)), (6.0, 0.0))
    assert res.determined and res.njev < 10
    assert_allclose(res.x.max(), 0.796930, rtol=1e-3 if dtype == np.float32 else 1e-6)
    assert not qnjax.root(bratu, np.zeros((100, 100)), (8.0, 0.0)).success


@pytest.mark.slow
@pytest.mark.costly
def test_a_preconditioner_and_the_derivative_of_a_system_that_is_not_symmetric():
    n = 60
    sines = np.sin(np.pi * np.outer(*[np.arange(1, n + 1)] * 2) / (n + 1)) * (2 / (n + 1)) ** 0.5
    waves = (2 - 2 * np.cos(np.pi * np.arange(1, n + 1) / (n + 1))) * (n + 1) ** 2

    def inverse_laplacian(v):
        return sines @ (sines @ v @ sines / (waves[:, None] + waves)) @ sines

    def total(heat, preconditioner):
        res = root(bratu, np.zeros((n, n)), (heat, 10.0), preconditioner=preconditioner)
        return res.x.sum(), res.x

    line = sparse.diags([-1.0, 2, -1], [-1, 0, 1], (n, n)) * (n + 1) ** 2
    drift = sparse.diags([-1.0, 1], [-1, 0], (n, n)) * 10 * (n + 1)
    for preconditioner in (None, inverse_laplacian):
        slope, u = jax.grad(total, has_aux=True)(6.0, preconditioner)
        assert_allclose(bratu(u, 6.0, 10.0), 0, atol=1e-9)
        source = np.exp(u).ravel()
        J = sparse.kronsum(line, line + drift) - sparse.diags(6 * source)
        assert_allclose(slope, sparse.linalg.spsolve(J.tocsc(), source).sum(), rtol=1e-7)


def test_a_preconditioner_of_the_wrong_shape():
    with pytest.raises(ValueError, match=r"\(300,\).*\(299,\)"):
        root(poisson, np.zeros(300), preconditioner=lambda v: v[1:])
    with pytest.raises(ValueError, match="no linear system"):
        root(poisson, np.zeros(300), preconditioner=lambda v: v, method="broyden")


@pytest.mark.slow
def test_a_large_system_from_far_starts_and_with_unlike_equations(rng):
    def fun(x, units):
        return units * (jnp.arctan(x) + (x - jnp.roll(x, 1)) / 100 - 0.5)

    for units in (np.ones(4000), 10.0 ** rng.integers(-9, 9, 4000)):
        res = qnjax.root(fun, rng.uniform(-30, 30, 4000), units)
        assert res.success and res.nfev < 300, res.message
        assert_allclose(res.x, np.tan(0.5))


def test_many_noisy_equations_have_a_root_unless_one_stays_clear_of_zero(rng):
    def noisy(x, A, least):
        r = A @ (x - 2)
        r = r.at[0].set(jnp.where(least > 0, r[0] ** 2 + least, r[0]))
        phase = 1e17 * jnp.sum(jax.lax.stop_gradient(x) * np.linspace(1, 2, 20)) % 1e3
        return r + 1e-6 * jnp.sin(phase * np.arange(1, 21) ** 2)

    solve = jax.jit(lambda x0, *args: qnjax.root(noisy, x0, args).success)
    draws = [(rng.normal(2, 1, 20), np.linalg.qr(rng.normal(size=(20, 20)))[0]) for _ in range(40)]
    assert sum(solve(*draw, 0.0) for draw in draws) >= 38
    assert not any(solve(*draw, 5e-6) for draw in draws)


@only_float32
@pytest.mark.slow
@pytest.mark.costly
def test_a_large_system_that_ignores_a_constant_is_not_determined(dtype):
    wave = np.sin(np.arange(1600) * np.pi / 800).astype(dtype)

    def system(z, pin):
        return 2 * z + jnp.roll(z, 1) - (3 - pin) * z.mean() - wave

    solve = jax.jit(lambda pin: qnjax.root(system, jnp.zeros(1600), (pin,)))
    loose, pinned = solve(0.0), solve(1.0)
    assert loose.success and not loose.determined
    assert pinned.success and pinned.determined


def bratu_in_a_line(u, heat):
    return poisson(u) + 1 - heat * jnp.exp(u)


@pytest.mark.parametrize("method", ["hybrid", "broyden"])
def test_no_root_beyond_a_fold(dtype, method):
    """-u'' = λ eᵘ has no solution above λ = 3.5138, though a tiny move satisfies each equation."""
    solve = jax.jit(lambda heat: qnjax.root(bratu_in_a_line, jnp.zeros(30), (heat,), method=method))
    below = solve(3.0)
    assert below.success
    assert_allclose(below.x.max(), 0.640, atol=1e-3)
    assert not any(solve(heat).success for heat in (3.53, 3.6, 4.0))


@only_float32
@pytest.mark.slow
@pytest.mark.costly
def test_a_fine_grid_hides_nothing_in_the_rounding_of_x(dtype):
    """In float32, a last digit changes a residual by more than a smooth error of 1% does."""
    solve = jax.jit(lambda heat: qnjax.root(bratu_in_a_line, jnp.zeros(1000), (heat,)))
    below = solve(3.0)
    assert below.success
    assert_allclose(below.x.max(), 0.64015, atol=5e-4)
    assert not any(solve(heat).success for heat in (3.6, 3.8, 4.0))
