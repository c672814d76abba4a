"""`bounds` by name, and `fixed`."""

import pickle
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import qnjax

T = np.linspace(0.0, 3.0, 12)
Y = 1.0 + 0.5 * T - 0.3 * T**2 + 0.05 * np.cos(7 * T)
DESIGN = np.stack([T**0, T, T**2], axis=1)


def gaps(p):
    return p["offset"] + p["w"][0] * T + p["w"][1] * T**2 - Y


def loss(p):
    return jnp.sum(gaps(p) ** 2) / 2


def with_held(values):
    """The linear fit in which the coefficients that are not NaN are held."""
    values = np.array(values)
    free = np.isnan(values)
    values[free] = np.linalg.lstsq(DESIGN[:, free], Y - DESIGN[:, ~free] @ values[~free])[0]
    return values


def flat(p):
    return np.append(p["offset"], p["w"])


class Peak(NamedTuple):
    place: float
    height: float


def test_bounds_by_name_leave_the_rest_free():
    def fun(p):
        return (p["width"] + 1) ** 2 + (p["peak"].place - 5) ** 2 + (p["peak"].height + 7) ** 2

    start = {"width": 1, "peak": Peak(1.5, 0.0)}
    named = {"width": (0, None), "peak": {"place": [1, 2]}}
    partial = {"width": 0, "peak": {"place": 1}}, {"peak": {"place": 2}}
    for bounds in (named, partial):
        x = qnjax.minimize(fun, start, bounds=bounds, jit=False).x
        np.testing.assert_allclose([x["width"], *x["peak"]], [0, 2, -7], atol=1e-8)


def test_a_named_vector_takes_arrays_or_pairs():
    for bounds in ({"w": ([0, 0, 3], None)}, {"w": [(0, 5), (0, None), (3, 4)]}):
        res = qnjax.least_squares(lambda p: p["w"] - 1, {"w": [2, 2, 4]}, bounds=bounds, jit=False)
        np.testing.assert_allclose(res.x["w"], [1, 1, 3])


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"bounds": {"ofset": (0, 1)}}, ValueError, "'ofset'.*'offset', 'w'"),
        ({"bounds": {"w": {"a": (0, 1)}}}, ValueError, r"'a'.*x0\['w'\]"),
        ({"bounds": {"offset": 0}}, ValueError, r"bounds\['offset'\] must be \(lower, upper\)"),
        ({"bounds": {"w": [(0, 1), (0, 2)]}}, ValueError, "two ways"),
        ({"fixed": "W"}, ValueError, "'W'.*'offset', 'w'"),
        ({"fixed": {"offset": 0.5}}, TypeError, "True and False"),
        ({"fixed": {"w": [True] * 3}}, ValueError, r"shape \(3,\)"),
        ({"fixed": True}, ValueError, "leaves none"),
    ],
)
def test_misuse_names_its_cause(options, error, words):
    with pytest.raises(error, match=words):
        qnjax.least_squares(gaps, {"offset": 0.0, "w": [0.0, 0.0]}, **options)


@pytest.mark.parametrize(
    ("fixed", "held"),
    [
        ({"offset": True}, [0.7, np.nan, np.nan]),
        ("offset", [0.7, np.nan, np.nan]),
        ({"w": [False, True]}, [np.nan, np.nan, -0.1]),
        ({"offset": True, "w": np.array([True, False])}, [0.7, 0.3, np.nan]),
    ],
)
def test_fixed_entries_keep_their_values_in_every_solver(fixed, held, dtype):
    start, is_held = {"offset": 0.7, "w": [0.3, -0.1]}, ~np.isnan(held)
    options = {"fixed": fixed, "jit": False}
    slack = qnjax.Constraint(lambda p: p["w"] @ p["w"], upper=100)
    stepped = qnjax.init(loss, start, **options)
    while stepped.status == qnjax.Status.RUNNING:
        stepped = qnjax.step(loss, stepped)
    for res in (
        stepped,
        qnjax.minimize(loss, start, jac=jax.grad(loss), bounds=(-9, 9), **options),
        qnjax.minimize(loss, start, constraints=slack, **options),
        qnjax.least_squares(gaps, start, jac=jax.jacobian(gaps), **options),
        qnjax.least_squares(gaps, start, jac=lambda p: DESIGN, **options),
        qnjax.root(lambda p: DESIGN[:, ~is_held].T @ gaps(p), start, **options),
    ):
        assert res.determined
        np.testing.assert_allclose(flat(res.x), with_held(held), atol=2e-4)
        assert np.all(flat(res.x)[is_held] == np.array(held, dtype)[is_held])


def test_callbacks_and_histories_show_fixed_values():
    seen, start = [], {"offset": 0.7, "w": [0.3, -0.1]}
    options = {"fixed": {"offset": True, "w": [True, False]}, "history": "full", "jit": False}
    res = qnjax.minimize(loss, start, callback=lambda now: seen.append(flat(now.x)), **options)
    assert seen and all(x[:2].tolist() == [0.7, 0.3] for x in seen)
    assert np.all(res.history.x["offset"] == 0.7) and np.all(res.history.x["w"][:, 0] == 0.3)
    np.testing.assert_array_equal(flat(pickle.loads(pickle.dumps(res)).x), flat(res.x))


def test_a_fixed_value_may_have_no_derivative_or_be_complex_or_whole():
    def fun(p):
        shifted = p["z"] - (1 + 2j) + jnp.sqrt(p["edge"]) + jnp.sum(p["counts"])
        return jnp.sum(jnp.abs(shifted) ** 2)

    start = {"edge": 0.0, "z": np.array([0j, 5j]), "counts": np.array([1, 2])}
    fixed = {"edge": True, "z": [False, True], "counts": True}
    res = qnjax.minimize(fun, start, fixed=fixed, jit=False)
    assert res.determined
    np.testing.assert_allclose(res.x["z"], [-2 + 2j, 5j], atol=1e-8)


def test_a_fixed_parameter_has_no_error_and_costs_no_degree_of_freedom():
    res = qnjax.least_squares(gaps, {"offset": 0, "w": [1, -0.1]}, fixed={"w": [False, True]})
    u, A = qnjax.uncertainty(gaps, res), DESIGN[:, :2]
    expected = np.zeros((3, 3))
    expected[:2, :2] = 2 * res.cost / (len(T) - 2) * np.linalg.inv(A.T @ A)
    np.testing.assert_allclose(u.covariance, expected, rtol=1e-8)
    np.testing.assert_allclose(flat(u.stderr), np.sqrt(np.diag(expected)), rtol=1e-8)
    assert u.names == ["offset", "w[0]", "w[1]"] and flat(u.determined).all()
    value, error = u.propagate(lambda p: p["w"].sum())
    np.testing.assert_allclose([value, error], [res.x["w"].sum(), u.stderr["w"][0]])


@pytest.mark.slow
def test_derivatives_with_respect_to_fixed_values():
    def solution(held):
        start = {"offset": held[0], "w": jnp.array([0.0, held[1]])}
        res = qnjax.least_squares(gaps, start, fixed={"offset": True, "w": [False, True]})
        return jnp.append(res.x["offset"], res.x["w"])

    columns = [with_held([a, np.nan, b]) - with_held([0, np.nan, 0]) for a, b in np.eye(2)]
    found = jax.jit(jax.jacrev(solution))(jnp.array([0.7, -0.1]))
    np.testing.assert_allclose(found, np.transpose(columns), atol=1e-9)


def test_a_traced_choice_is_refused():
    with pytest.raises(TypeError, match="equal bounds"):
        jax.jit(lambda mask: qnjax.minimize(jnp.sum, jnp.ones(2), fixed=mask))(np.eye(2)[0] > 0)
