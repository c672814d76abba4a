"""`constraints=` beside the other features of `minimize`, and its derivatives."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal

import qnjax
from qnjax import Constraint
from qnjax._constrained.task import IN_TURN_FROM
from qnjax._driver.guards import x64
from qnjax._driver.status import Status
from tests.common import constrained, output_of, python, rosenbrock


def distance(x, target=(3.0, 4.0)):
    return jnp.sum((x - jnp.asarray(target)) ** 2)


@pytest.mark.everywhere
@pytest.mark.slow
def test_pytrees_args_aux_and_traced_limits_under_vmap_in_float32():
    def fun(p, target):
        return distance(jnp.append(p["a"], p["b"]), target), p["a"] * 2

    def rows(p, target):
        return {"norm": p["a"] ** 2 + p["b"] ** 2, "each": (p["a"], p["b"])}

    def solve(square):
        limit = Constraint(
            rows, upper={"norm": square, "each": None}, lower={"norm": None, "each": 0}
        )
        return qnjax.minimize(
            fun, {"a": 0.0, "b": 0.0}, ([3.0, 4.0],), has_aux=True, constraints=limit
        )

    with x64(False), jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        res = jax.jit(jax.vmap(solve))(jnp.array([1.0, 4, 100, -1, np.nan]))
    res = pickle.loads(pickle.dumps(res))
    assert res.status.tolist() == [0, 0, 0, Status.INFEASIBLE, Status.INVALID_BOUNDS]
    assert_allclose(res.x["b"][:3], [0.8, 1.6, 4], rtol=1e-5)
    assert_allclose(res.multipliers[0]["norm"][:3], [-4, -1.5, 0], rtol=1e-4)
    assert_array_equal(res.aux, 2 * res.x["a"])
    assert_allclose(res.jac["b"][:3], 2 * res.x["b"][:3] - 8, atol=1e-5)
    assert "constraints[0]['norm'] by 1" in res.message[3] and res.violation.dtype == np.float32


@pytest.mark.parametrize("memory", [None, 10])
def test_watching_and_tolerances(memory):
    def solve(**options):
        problem = rosenbrock, [-1.2, 1.0, 0.3], lambda x: x @ x, -np.inf, 1
        return constrained(*problem, memory=memory, **options)

    seen = []
    res = solve(callback=lambda it: seen.append((int(it.nit), float(it.fun))))
    assert res.success and [nit for nit, _ in seen] == list(range(1, res.nit + 1))
    assert seen[-1][1] == res.fun and res.fun == solve().fun
    assert solve(callback=lambda it: it.nit == 3).status == Status.CALLBACK
    short = solve(maxiter=4)
    assert (short.status, short.nit) == (Status.MAX_ITERATIONS, 4)
    if memory is None:
        loose = solve(gtol=1e-3, ftol=1e-14, history="full", maxiter=200)
        assert loose.success and loose.nfev < res.nfev and loose.determined is None
        assert_allclose(loose.history.fun[1:], [f for _, f in seen[: loose.nit]], rtol=1e-6)
        assert_array_equal(loose.history.x[-1], loose.x)


@pytest.mark.slow
@pytest.mark.costly
def test_derivatives_with_redundant_rows_and_a_bound():
    """On a sphere of radius r, the nearest point to a target t is r t/‖t‖."""

    def solve(inputs):
        t, r, floor = inputs[:2], inputs[2], inputs[3]
        twice = Constraint(
            lambda x, t: jnp.array([1, 2]) * (x[:2] @ x[:2]), upper=jnp.array([1, 2]) * r**2
        )
        idle = Constraint(lambda x, t: x.sum(), upper=50 + r)
        res = qnjax.minimize(
            lambda x, t: distance(x[:2], t) + x[2],
            jnp.ones(3),
            (t,),
            bounds=(jnp.array([-9, -9, floor]), None),
            constraints=[twice, idle],
        )
        return jnp.hstack([res.x, res.fun, res.multipliers[0] @ jnp.array([1, 2])])

    def exact(inputs):
        t, r, floor, size = inputs[:2], inputs[2], inputs[3], jnp.linalg.norm(inputs[:2])
        return jnp.hstack([r * t / size, floor, (size - r) ** 2 + floor, 1 - size / r])

    def all_of(fn):
        return (
            fn(inputs),
            jax.jacfwd(fn)(inputs),
            jax.jacrev(fn)(inputs),
            jax.hessian(lambda p: fn(p)[3])(inputs),
        )

    inputs = jnp.array([3.0, 4, 2, -1])
    for found, expected in zip(all_of(solve), all_of(exact)):
        assert_allclose(found, expected, atol=1e-6)


@pytest.mark.slow
@pytest.mark.costly
def test_maximum_entropy_with_many_variables():
    t = np.linspace(-1, 1, 5000)
    exact = np.exp(t - 2 * t * t) / np.sum(np.exp(t - 2 * t * t))
    powers = t ** np.arange(3)[:, None]

    def solve(moments):
        known = Constraint(lambda p: powers @ p, moments, moments)
        start = np.full(len(t), 1 / len(t))
        res = qnjax.minimize(lambda p: p @ jnp.log(p), start, bounds=(0, None), constraints=known)
        return (res.fun, res.x), res

    (_, p), pull, res = jax.vjp(solve, powers @ exact, has_aux=True)
    assert res.success and res.nfev < 500
    assert_allclose(p, exact, rtol=1e-6)
    assert_allclose(res.multipliers[0][1:], [1, -2], rtol=1e-6)
    assert_allclose(pull((1.0, 0 * p))[0], res.multipliers[0], rtol=1e-6)
    response = np.linalg.solve(powers * exact @ powers.T, powers @ (exact * t**4))
    assert_allclose(pull((0.0, t**4))[0], response, rtol=1e-5)


BATCH = """
import sys, jax, jax.numpy as jnp, numpy as np, qnjax
qnjax._backend.crews.LEAST_CREW = 512  # as in a batch of thousands

def safest(variances):
    budget = qnjax.Constraint(jnp.sum, 1, 1)
    return qnjax.minimize(lambda w: variances @ w**2, jnp.ones_like(variances), constraints=budget)

variances = np.random.default_rng(0).uniform(1, 4, (500, int(sys.argv[1])))
res = jax.jit(jax.vmap(safest))(variances)
print(res.success.all(), abs(res.x - 1 / variances / (1 / variances).sum(1)[:, None]).max())
"""


@pytest.mark.slow
@pytest.mark.costly
def test_a_batch_large_enough_for_lapack_to_use_threads_ends():
    """In a process of its own, which can be stopped if two such calls wait for each other."""
    success, error = output_of(python("-c", BATCH, IN_TURN_FROM - 1)).split()
    assert success == "True" and float(error) < np.finfo(np.float32).eps ** 0.5


@pytest.mark.slow
@pytest.mark.costly
def test_members_that_take_turns_have_their_own_solutions_and_derivatives(rng):
    """With Σ w = total, the least Σ v w² is total² / Σ 1/v."""

    def least(variances, total):
        budget = Constraint(jnp.sum, total, total)
        start = jnp.ones(IN_TURN_FROM)
        return qnjax.minimize(lambda w: variances @ w**2, start, constraints=budget).fun

    variances, totals = rng.uniform(1, 4, (3, IN_TURN_FROM)), np.array([1.0, 2.0])
    grid = jax.vmap(jax.vmap(jax.value_and_grad(least, 1), (None, 0)), (0, None))
    values, slopes = jax.jit(grid)(variances, totals)
    expected = totals**2 / (1 / variances).sum(axis=1, keepdims=True)
    assert_allclose((values, slopes), (expected, 2 * expected / totals), rtol=1e-6)


def test_scipys_three_forms():
    def solve(*constraints, **options):
        return scipy.optimize.minimize(
            lambda x: float(np.sum((x - np.array([3, 4])) ** 2)),
            [0, 0],
            method=qnjax.scipy_method,
            constraints=constraints,
            **options,
        )

    disc = {"type": "ineq", "fun": lambda x, r: r - np.hypot(*x) ** 2, "args": (1,)}
    far = scipy.optimize.LinearConstraint(scipy.sparse.csr_array([[1.0, 1]]), -9, 9)
    res = solve(disc, far)
    assert res.success and res.maxcv < 1e-9
    assert_allclose([*res.x, *res.multipliers], [0.6, 0.8, 4, 0, 0], atol=1e-6)
    square = scipy.optimize.NonlinearConstraint(np.square, 0, [1, 4], jac=lambda x: np.diag(2 * x))
    assert_allclose(solve(square).x, [1, 2], atol=1e-8)
    res = solve(disc, {"type": "eq", "fun": lambda x: x.sum() - 3})
    assert res.status == Status.INFEASIBLE and not res.success
    with pytest.raises(ValueError, match="'type' 'eq' or 'ineq'"):
        solve({"type": "less", "fun": np.sum})
    with pytest.raises(ValueError, match="hess_inv0 cannot be combined"):
        solve(disc, options={"hess_inv0": np.eye(2)})


@pytest.mark.parametrize(
    ("constraints", "options", "words"),
    [
        ({"type": "eq", "fun": jnp.sum}, {}, "must be a qnjax.Constraint"),
        (Constraint(lambda x: x[0] > 1), {}, "must return real numbers"),
        (Constraint(lambda x: None), {}, "must return real numbers"),
        (Constraint(lambda x: float(x[0])), {}, "A constraint needs concrete values"),
        (Constraint(lambda x: x, np.zeros(3)), {}, r"returns shape \(2,\), but has a limit"),
        (Constraint(lambda x: {"a": x}, {"b": 0}), {}, "names 'b', which the constraint's"),
        (Constraint(jnp.sum, 2, 1), {}, "NaN or empty"),
        (Constraint(jnp.sum, 0), {"method": "sr1"}, "SR1 cannot be combined"),
        (Constraint(jnp.sum, 0), {"line_search": "paper"}, "line_search cannot be combined"),
        (Constraint(jnp.sum, 0), {"state": object()}, "state cannot be combined"),
    ],
)
def test_misuse_raises(constraints, options, words):
    with pytest.raises((TypeError, ValueError), match=words):
        qnjax.minimize(distance, [0, 0], constraints=constraints, **options)


def test_no_constraints_change_nothing():
    def program(**options):
        return str(
            jax.make_jaxpr(lambda x: qnjax.minimize(distance, x, gtol=1.0, **options).x)(np.ones(2))
        )

    assert program(constraints=[]).count("\n") == program().count("\n")
