"""Statuses of constrained problems that are hard in some way."""

import collections
import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

import qnjax
from qnjax import Constraint, Status
from tests import programs
from tests.common import close, constrained, minimize
from tests.marks import only_float32

DEFINITE = (Status.CONVERGED, Status.PRECISION_LIMIT, Status.UNBOUNDED, Status.INFEASIBLE)


def test_planted_programs_get_their_status(dtype):
    tolerance, outcomes = 1e-3 if dtype == np.float32 else 1e-6, collections.Counter()
    for number, kind in enumerate(programs.KINDS):
        for seed, n in enumerate((2, 2, 5, 5, 12, 12)):
            rng = np.random.default_rng([number, seed])
            p, x0, answer = programs.draw(rng, kind, n, is_linear=seed % 2)
            res = programs.solve(p, x0, jit=False)
            outcomes[res.status.item() in DEFINITE] += 1
            if res.status.item() not in DEFINITE:
                continue
            if isinstance(answer, Status):
                assert res.status == answer, (kind, seed)
                continue
            x = np.asarray(res.x, float)
            excess = programs.objective(x, p) - programs.objective(answer, p)
            size = abs(p.g) @ abs(answer if answer.any() else x0 / 10)
            assert res.success and abs(excess) <= tolerance * size, (kind, seed)
    assert outcomes[False] <= 0.02 * outcomes.total()


@pytest.mark.slow
@pytest.mark.costly
def test_running_away_proves_nothing_under_jit(rng):
    with jax.enable_x64(False):
        solve, stalls = jax.jit(programs.solve), 0
        for kind in ("infeasible", "contradictory", "unbounded", "gentle slope") * 25:
            p, x0, status = programs.draw(rng, kind, 3, is_linear=rng.random() < 0.5)
            found = solve(p, x0).status
            assert found in (status, Status.STALLED), kind
            stalls += found == Status.STALLED
        for seed in range(300):  # nor does coming near zero
            p, x0, x = programs.draw(np.random.default_rng(seed), "tiny", 3, is_linear=False)
            found = np.asarray(solve(p, x0).x, float)
            excess = programs.objective(found, p) - programs.objective(x, p)
            assert abs(excess) <= max(1e-3 * abs(p.g) @ abs(x), 1e-16)
    assert stalls <= 2


@only_float32
def test_a_ray_that_ends_in_noise_above_its_start_is_no_success(dtype):
    p, x0, _ = programs.draw(np.random.default_rng(224), "unbounded", 6, is_linear=False)
    assert programs.solve(p, x0, jit=False).status in (Status.UNBOUNDED, Status.STALLED)


def test_multipliers_that_blow_up_at_a_cusp_hide_no_slope():
    """Hock and Schittkowski's problem 13, whose solution (1, 0) has no multipliers."""
    res = optimize.minimize(
        lambda x: (x[0] - 2) ** 2 + x[1] ** 2,
        [-2.0, -2.0],
        jac=lambda x: 2 * (x - [2, 0]),
        bounds=[(0, None)] * 2,
        constraints={"type": "ineq", "fun": lambda x: (1 - x[0]) ** 3 - x[1]},
        method=qnjax.scipy_method,
    )
    assert res.fun == pytest.approx(1, abs=0.02) and res.maxcv < 1e-6


def test_infeasible_with_a_logarithm(dtype):
    res = constrained(
        lambda p: jnp.sum(p * jnp.log(p)),
        np.ones(3) / 3,
        lambda p: jnp.array([p.sum(), p @ jnp.arange(1.0, 4)]) - np.array([1, 3.5]),
        0,
        0,
        bounds=(0, 1),
    )
    assert res.status == Status.INFEASIBLE


def test_rows_whose_terms_vanish(dtype):
    def rows(z):
        x, v, u = z[:71], z[71:142], z[142:]
        return jnp.diff(x) - v[:-1] / 70, jnp.diff(v) - u / 70, x[0], v[0], x[-1] - 3, v[-1]

    res = constrained(lambda z: z[142:] @ z[142:] / 70, np.zeros(212), rows, 0, 0)
    assert res.success and res.fun == pytest.approx(108.022, abs=1e-3)


def test_a_start_at_zero_on_the_bounds(dtype):
    for fun, weights, most, x in (
        (lambda p: -p.prod(), [1.0, 1, 1], 3, [1, 1, 1]),
        (lambda p: -(p[0] ** 2) * p[1], [2.0, 5], 150, [50, 10]),
    ):
        rows = functools.partial(jnp.dot, np.array(weights))
        res = constrained(fun, np.zeros(len(x)), rows, upper=most, bounds=(0, None))
        assert res.determined
        assert_allclose(res.x, x, rtol=10 * close(dtype))


@pytest.mark.parametrize("wide", [100, 1e6, 1e10])
def test_a_subproblem_that_gives_up_its_rows_is_begun_again(wide, dtype):
    """In so wide a box, the corners are far lower than any modest penalty makes up for."""
    res = constrained(
        lambda p: -p.prod(), [0.1, 0.1, 2], jnp.sum, upper=3, bounds=(0, wide), memory=5
    )
    assert res.success and res.nfev < 150
    assert_allclose(res.x, 1, rtol=10 * close(dtype))


def test_very_many_rows(dtype, rng):
    t = np.linspace(-1, 1, 20_000)
    V, y = np.polynomial.chebyshev.chebvander(t, 5), np.abs(t - 0.2) ** 1.5
    A, b = np.c_[np.r_[V, -V], -np.ones(40_000)], np.r_[y, -y]
    res = constrained(lambda p: p[6], np.zeros(7), lambda p: A @ p, upper=b)
    least = optimize.linprog(np.eye(7)[6], A[::5], b[::5], bounds=(None, None)).fun
    assert res.success and res.fun == pytest.approx(least, rel=2e-3)

    X = rng.standard_normal((4000, 3))
    X /= np.linalg.norm(X, axis=1, keepdims=True)
    res = constrained(
        lambda p: p[3], [0.3, 0.2, 0.1, 0], lambda p: jnp.sum((X - p[:3]) ** 2, 1) - p[3], upper=0
    )
    assert res.success
    assert_allclose(res.x, [0, 0, 0, 1], atol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("floor", [0, 1e-20])
def test_most_entropy(floor):
    powers, moments, q = programs.entropy(3000)
    rows = Constraint(lambda p: powers @ p, moments, moments)
    res = qnjax.minimize(
        lambda p: p @ jnp.log(p), q * 0 + 1 / 3000, bounds=(floor, None), constraints=rows
    )
    assert res.success and res.nfev < 8000
    assert_allclose(res.x, q, atol=1e-8)


def by_scipy(constraints, method=qnjax.scipy_method, **options):
    return optimize.minimize(
        lambda x: np.sum((x - [3, -2, 1]) ** 2),
        np.zeros(3),
        method=method,
        constraints=constraints,
        **options,
    )


def test_scipys_constraints_mean_what_they_do_in_slsqp():
    given = {
        "range": optimize.LinearConstraint(np.eye(3)[:2], -1, 1),
        "above": {"type": "ineq", "fun": lambda x: 5 - x[2]},
        "sum": optimize.NonlinearConstraint(np.sum, 0.5, 0.5, keep_feasible=True),
    }
    with pytest.warns(optimize.OptimizeWarning, match="keep_feasible"):
        theirs = by_scipy([*given.values()], "SLSQP")
    for several in (given.values(), iter(given.values())):
        assert_allclose(by_scipy(several).multipliers, theirs.multipliers, atol=1e-5)

    curved = {"type": "eq", "fun": lambda x: np.exp(x).sum() - 4}
    for ftol in (0, 1e-300):
        assert not by_scipy(curved, options={"gtol": 1e-30, "ftol": ftol}).success
    transposed = {"type": "eq", "fun": lambda x: x[:2], "jac": lambda x: np.eye(3)[:, :2]}
    with pytest.raises(ValueError, match=r"must return shape \(2, 3\)"):
        by_scipy(transposed)

    points = []
    by_scipy({"type": "eq", "fun": lambda x: points.append(x) or x.sum()}, options={"eps": 0.125})
    assert any(x.tolist() == [0.125, 0, 0] for x in points)


@pytest.mark.parametrize(
    ("n", "seed", "is_symmetric"), [(10, 0, True), (15, 0, True), (15, 1, True), (15, 1, False)]
)
def test_an_orthonormal_basis_is_determined_only_if_no_rotation_leaves_f_alone(
    n, seed, is_symmetric
):
    """The solutions form a curve, which leaves the tangent plane. n lies on both sides of 32/3."""
    A = np.random.default_rng(seed).standard_normal((n, n))
    weights = np.ones(3) if is_symmetric else np.array([3.0, 2, 1])
    res = qnjax.minimize(
        lambda X: jnp.trace(X.T @ (A + A.T) @ X * weights),
        np.eye(n, 3),
        constraints=Constraint(lambda X: X.T @ X - np.eye(3), 0, 0),
        jit=False,
    )
    assert res.success and res.determined != is_symmetric
    assert_allclose(res.fun, np.linalg.eigvalsh(A + A.T)[:3] @ weights, rtol=1e-9)


@pytest.mark.parametrize("n", [3, 20])
def test_a_sphere_of_solutions_is_not_determined(n, dtype, rng):
    """An error in the multiplier curves the Lagrangian along it, upwards half of the time."""
    unit = Constraint(lambda z, A: jnp.sum(abs(z) ** 2), 1, 1)
    for _ in range(5):
        A, (re, im) = rng.standard_normal((n, n)), rng.standard_normal((2, n))
        res = minimize(
            lambda z, A: jnp.real(z.conj() @ A @ z), re + 1j * im, (A,), constraints=unit
        )
        assert res.success and not res.determined
    outside = constrained(lambda x: x @ x, rng.standard_normal(n), lambda x: x @ x, 1)
    assert outside.success and not outside.determined
