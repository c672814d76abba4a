"""What `uncertainty` prints, and its errors with constraints."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import qnjax
from qnjax._table import with_error

COUNTS = np.array([50.0, 30.0, 15.0, 5.0])
SHARES = COUNTS / COUNTS.sum()
MULTINOMIAL = (np.diag(SHARES) - np.outer(SHARES, SHARES)) / COUNTS.sum()


def multinomial(p):
    return -jnp.sum(COUNTS * jnp.log(p))


def shares(constraints=None, **options):
    constraints = constraints or qnjax.Constraint(jnp.sum, 1, 1)
    options = {"bounds": (1e-6, 1), "jit": False} | options
    return qnjax.minimize(multinomial, np.full(4, 0.25), constraints=constraints, **options)


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [
        (1.23456, 0.0123, "1.235 ± 0.012"),
        (1.23456, 0.0996, "1.23 ± 0.10"),
        (123456.0, 1234.0, "123500 ± 1200"),
        (-0.001, 0.5, "0.00 ± 0.50"),
        (1.2344e-9, 5.6e-11, "(1.234 ± 0.056)e-09"),
        (6.02214e23, 1.8e19, "(6.02214 ± 0.00018)e+23"),
    ],
)
def test_a_value_is_rounded_to_match_its_error(value, error, text):
    assert with_error(value, error) == text


def test_the_report_says_what_each_parameter_is(dtype):
    t = np.linspace(10, 11, 20)
    y = 2 + 3 * t + 0.1 * np.cos(40 * t)

    def gaps(p):
        line = p["line"]["a"] + p["line"]["<b>$b$"] * t
        return line + p["held"] * t**2 + p["floor"] * (t - 10.5) ** 3 + 0 * p["idle"] - y

    start = {"line": {"a": 0, "<b>$b$": 0}, "held": 0.0, "floor": 9.0, "idle": 1.0}
    res = qnjax.least_squares(gaps, start, fixed="held", bounds={"floor": (5, None)}, jit=False)
    u = qnjax.uncertainty(gaps, res)
    assert u.names == ["floor", "held", "idle", "line.<b>$b$", "line.a"]
    (slope, _), covariance = np.polyfit(t, y - 5 * (t - 10.5) ** 3, 1, cov=True)
    lines = [" ".join(line.split()) for line in str(u).splitlines()]
    assert lines[2:6] == [
        "floor 5 on a bound",
        "held 0 fixed",
        "idle 1 undetermined",
        f"line.<b>$b$ {slope:.3f} ± {covariance[0, 0] ** 0.5:.3f}",
    ]
    assert lines[7] == "Strong correlations: line.<b>$b$ and line.a -1.000."
    assert f"χ² = {2 * res.cost:.3g}" in lines[8] and "18 degrees of freedom" in lines[8]
    page = u._repr_html_()
    assert "<table>" in page and "line.&lt;b&gt;$b$" in page and "<b>" not in page
    assert str(pickle.loads(pickle.dumps(u))) == str(u)


def test_large_failed_and_batched_reports_are_brief():
    fun = lambda x: jnp.sum((x - 1) ** 2) / 2  # noqa: E731
    u = qnjax.uncertainty(fun, qnjax.minimize(fun, np.zeros((10, 10)), jit=False))
    assert len(str(u).splitlines()) < 30 and "76 more" in str(u) and u.names[12] == "x[1, 2]"
    batch = jax.tree.map(lambda a: jnp.stack([a] * 50), u)
    assert len(str(batch).splitlines()) < 30 and "1.0 ± 1.0" in str(batch)
    failed = qnjax.minimize(fun, np.zeros(3), maxiter=0, jit=False)
    assert "failed" in str(qnjax.uncertainty(fun, failed))


def test_a_multinomials_shares_get_their_textbook_errors(dtype):
    total = qnjax.Constraint(jnp.sum, 1, 1)
    redundant = [total, total, qnjax.Constraint(lambda p: p[0], upper=0.9)]
    for constraints in (total, redundant):
        u = qnjax.uncertainty(multinomial, shares(constraints))
        np.testing.assert_allclose(u.covariance, MULTINOMIAL, rtol=2e-3)
        assert u.propagate(jnp.sum)[1] < 1e-6 and "3 free parameters" in str(u)


def test_the_curvature_of_a_row_counts():
    """A direction on a circle, measured with unit noise at a distance of three."""
    fun = lambda x: jnp.sum((x - jnp.array([3.0, 0.0])) ** 2) / 2  # noqa: E731
    circle = qnjax.Constraint(lambda x: x @ x, upper=1)
    u = qnjax.uncertainty(fun, qnjax.minimize(fun, [0.1, 0.5], constraints=circle, jit=False))
    np.testing.assert_allclose(u.stderr, [0, 3**-0.5], atol=1e-7)


def test_a_bound_beside_a_row_is_held():
    u = qnjax.uncertainty(multinomial, shares(bounds=([1e-6, 1e-6, 1e-6, 0.1], 1)))
    rest = COUNTS[:3] / COUNTS[:3].sum()
    np.testing.assert_allclose(u.stderr[:3], 0.9 * np.sqrt(rest * (1 - rest) / 95), rtol=1e-6)
    assert np.isnan(u.stderr[3]) and u.on_bound[3]


def test_constraints_that_are_lost_or_changed_are_asked_for():
    weights = np.ones(4)
    total = qnjax.Constraint(lambda p: p @ weights, 1, 1)
    res = shares(total)
    saved = pickle.loads(pickle.dumps(res))
    with pytest.raises(ValueError, match="constraints="):
        qnjax.uncertainty(multinomial, saved)
    again = qnjax.uncertainty(multinomial, saved, constraints=total)
    np.testing.assert_allclose(again.covariance, MULTINOMIAL, rtol=1e-6)
    weights = 2 * weights
    with pytest.raises(ValueError, match="has changed"):
        qnjax.uncertainty(multinomial, res)
    assert jax.tree.structure(res) == jax.tree.structure(shares())


@pytest.mark.slow
@pytest.mark.costly
def test_errors_with_constraints_under_jit():
    @jax.jit
    def covariance(weights):
        res = shares(qnjax.Constraint(lambda p: p @ weights, 1, 1))
        return qnjax.uncertainty(multinomial, res).covariance, res

    with jax.checking_leaks():
        np.testing.assert_allclose(covariance(jnp.ones(4))[0], MULTINOMIAL, rtol=1e-6)
