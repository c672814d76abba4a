"""Whole methods, step by step against naive references."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import qnjax
from qnjax import Method, hessian, secant
from tests import naive
from tests.common import START, bowl, rosenbrock, slow, spd

N, STEPS = 6, 8


def follow(rng, **options):
    """The results after 0 to STEPS iterations on a random problem."""
    if options:  # the verdict is slow to compile, and has no part in these steps
        options["gtol"] = 0.0
    args = spd(rng, N), 5 * rng.standard_normal(N)
    results = [qnjax.init(bowl, rng.uniform(1, 2, N), args, **options)]
    for _ in range(STEPS):
        results.append(qnjax.step(bowl, results[-1], args))
    return results


@pytest.mark.parametrize(
    ("options", "reference"),
    [
        ({}, {"scaling": "diagonal", "rule": naive.nmbfgs}),
        ({"memory": 3}, {"scaling": "diagonal", "rule": naive.nmbfgs, "memory": 3}),
        ({"scaling": "self"}, {"scaling": "self", "rule": naive.nmbfgs}),
        ({"method": "BFGS"}, {"scaling": "initial"}),
        ({"method": "L-BFGS-B", "memory": 3}, {"scaling": "latest", "memory": 3}),
        ({"method": "lbfgs", "memory": 0}, {"scaling": "latest", "memory": 1}),
        ({"method": "ssbfgs"}, {"scaling": "self"}),
        ({"method": "ssbroyden"}, {"scaling": "initial", "update": naive.ssbroyden}),
        ({"method": "dfp"}, {"scaling": "initial", "update": naive.dfp}),
        ({"method": "sr1", "scaling": "none"}, {"scaling": "none", "update": naive.sr1}),
        ({"method": "caliciotti"}, {"scaling": "initial", "update": naive.caliciotti}),
    ],
    ids=lambda options: "-".join(str(getattr(v, "__name__", v)) for v in options.values()),
)
def test_each_step_matches_a_naive_transcription(rng, options, reference):
    results = follow(rng, **options)
    x, f, g = (np.array([getattr(r, name) for r in results]) for name in ("x", "fun", "jac"))
    for k, (H, u, v) in enumerate(naive.models(x, f, g, **reference), 1):
        model = jax.jit(lambda op: op.todense())(results[k].hess_inv)
        assert_allclose(model, H, atol=1e-6 * np.abs(H).max())
        assert_allclose(model @ v, u, atol=1e-6 * np.abs(u).max())
        assert options.get("method") == "sr1" or np.linalg.eigvalsh(model)[0] > 0
        if k < STEPS:
            s, d = x[k + 1] - x[k], H @ g[k]
            assert_allclose(s, d * (s @ d) / (d @ d), atol=1e-5 * np.abs(s).max())


@pytest.mark.parametrize("scaling", ["none", "initial", "self", "latest", "diagonal"])
@pytest.mark.slow
def test_enough_pairs_equal_dense(scaling):
    dense, limited = (
        follow(np.random.default_rng(1), memory=memory, scaling=scaling)[-1]
        for memory in ("dense", STEPS)
    )
    assert_allclose(limited.x, dense.x, rtol=1e-8)


@pytest.mark.parametrize("name", [*list(qnjax.METHODS)[:9], *slow(*list(qnjax.METHODS)[9:])])
def test_every_method_solves_rosenbrock(name):
    res = qnjax.minimize(rosenbrock, START, method=name, gtol=1e-6)
    assert res.success
    assert_allclose(res.x, 1, atol=1e-4)


def averaged(window):
    """A user's rule that is NaN until there are two steps."""
    (s, y), (s_, y_) = window.step(0), window.step(1)
    weight = 0.1 * (s @ s_) / (s_ @ s_)
    return s - weight * s_, y - weight * y_


@pytest.mark.parametrize(
    "method",
    [
        Method(secant=averaged, memory=5, scaling="self"),
        Method(secant=secant.MultiStep(m=3, extra_updates=True), line_search="yuan-wei-lu"),
        Method(secant=secant.Powell(), update=hessian.Broyden(phi=0.7), scaling="adaptive"),
    ],
)
@pytest.mark.slow
def test_composed_methods(method):
    res = qnjax.minimize(rosenbrock, START, method=method)
    assert res.success and res.nfev < 120
    assert_allclose(res.x, 1, atol=1e-7)


@pytest.mark.parametrize(
    ("parts", "reason"),
    [
        ({"update": hessian.DFP, "memory": 5}, "only the BFGS update can forget"),
        ({"update": hessian.SR1(), "scaling": "diagonal"}, "only the BFGS update is linear"),
        ({"update": hessian.SR1(), "memory": 0}, "vanish"),
        ({"update": hessian.SSBroyden(), "scaling": "none"}, "rule of its own"),
        ({"update": hessian.SSBroyden(), "secant": secant.NMBFGS()}, "known only for"),
        ({"secant": secant.MultiStep}, "an instance"),
        ({"secant": lambda window: window.y}, "must return two vectors"),
    ],
)
def test_senseless_combinations_are_refused(parts, reason):
    with pytest.raises((TypeError, ValueError), match=reason):
        qnjax.minimize(rosenbrock, START, method=Method(**parts))
