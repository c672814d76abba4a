"""Each measurement of the verdict by itself, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from qnjax._function.objective import Point
from qnjax._iteration.trend import Stop
from qnjax._region.everywhere import Everywhere
from qnjax._space.vector import Vector, full_like
from qnjax._verdict import kink, spectrum, trials
from qnjax._verdict.candidate import Candidate
from qnjax._verdict.differences import stencil_at
from qnjax._verdict.hessian import measure_hessian
from qnjax._verdict.noise import measure_noise
from qnjax._verdict.obstacle import locate_obstacle
from qnjax._verdict.probes import Probes
from tests.common import quadratic, spd

YES, EPS = jnp.bool_(True), float(np.finfo(float).eps)


def candidate(fun, x, budget=1000):
    def evaluate(x):
        f, g = jax.value_and_grad(fun)(x.blocks[0])
        return Point(x=x, f=f, g=Vector((g,)))

    point = evaluate(Vector((jnp.asarray(x, float),)))
    ones, zero = full_like(point.x, 1), jnp.zeros(())
    at = Candidate(
        evaluate=evaluate,
        point=point,
        previous=point.x,
        restarts=jnp.int32(0),
        region=Everywhere(),
        is_whole=True,
        frozen=Vector((jnp.zeros(ones.size, bool),)),
        saturated=Vector((jnp.zeros(ones.size, bool),)),
        sizes=ones,
        scales=ones,
        tolerance=1e-10,
        eps=EPS,
        gradient_eps=EPS,
        blur=0.0,
        own_jac=False,
        precondition=lambda v: v,
        diagonal=ones,
        stop=jnp.int32(Stop.SETTLED),
        is_last=~YES,
        negligible=zero,
        steepened=zero + 1,
        fall=zero,
        zero=zero,
        magnitude=zero + 1,
        allowed_noise=zero,
    )
    return at, Probes(left=jnp.int32(budget), cut_short=~YES, last=point, lowest=point)


def measured(fun, x):
    at, probes = candidate(fun, x)
    noise, probes = measure_noise(at, probes)
    stencil = stencil_at(at, noise.level)
    hessian, probes = measure_hessian(at, probes, noise, stencil, YES)
    return at, probes, noise, spectrum.curvature_of(at, hessian, stencil, noise.level)


def test_noise_is_measured_and_a_wall_is_not_noise():
    @jax.jit
    def level(size, wall):
        def fun(x):
            hashed = jax.lax.stop_gradient(jnp.sin(1e17 * x[0] % 1e3))
            return 1 + x @ x + size * hashed + jnp.where(x[0] > 1, wall, 0)

        return measure_noise(*candidate(fun, [1, 2]))[0].level

    for size in (1e-10, 1e-3):
        assert size / 10 < level(size, 0.0) <= 2 * size
    assert level(0.0, 100.0) < 1e-14


def test_a_measurement_keeps_to_the_budget():
    probes = measure_noise(*candidate(jnp.sum, [1, 2], budget=0))[1]
    assert probes.cut_short and probes.left == 0


def test_the_whole_hessian_gives_newtons_step_and_a_trial_takes_it(rng):
    G, x = spd(rng, 4), rng.uniform(1, 2, 4)
    step = 1e-3 * rng.standard_normal(4)

    @jax.jit
    def run():
        at, probes, noise, curvature = measured(lambda z: quadratic(z, G, G @ (x + step)), x)
        newton, probes = trials.try_newton_step(at, probes, noise, curvature, YES)
        return curvature.gain, newton.lower, probes.last.x.blocks[0]

    gain, lower, end = run()
    assert lower
    assert_allclose([gain, *(end - x)], [step @ G @ step / 2, *step], rtol=1e-5)


def test_the_weakest_direction_leads_off_a_saddle():
    @jax.jit
    def is_lower(d2f):
        at, probes, noise, curvature = measured(lambda x: 1 + x[0] ** 2 + d2f * x[1] ** 2, [0, 0])
        return trials.try_weakest_direction(at, probes, noise, curvature, YES)[0].lower

    assert is_lower(-1e-3) and not is_lower(1e-3)


@pytest.mark.parametrize(("fun", "is_kink"), [(jnp.abs, True), (jnp.cosh, False)])
def test_a_kink_is_told_from_a_curve(fun, is_kink):
    @jax.jit
    def share():
        at, probes = candidate(lambda x: jnp.sum(fun(x - 1.3)), [1])
        noise, probes = measure_noise(at, probes)
        return kink.find_kink(at, probes, noise, at.point.x, 0.0, YES)[0]

    assert (share() > kink.SMOOTH) == is_kink


def test_the_search_for_a_kink_ends_with_the_digits_of_its_segment():
    at, probes = candidate(lambda x: jnp.sum(jnp.maximum(x - 1e9, 0)), [0])
    noise, probes = measure_noise(at, probes)
    share, _, probes = kink.find_kink(at, probes, noise, at.scales * 1e9, 0.0, YES)
    assert share == 1 and probes.left > 900


def test_an_obstacle_is_traced_to_its_variable():
    def cross(step, probes):
        return step.blocks[0][37] > 0, jnp.ones(()), probes._replace(left=probes.left - 1)

    at, probes = candidate(jnp.sum, np.ones(100))
    obstacle, probes = locate_obstacle(cross, probes, at.point.x, YES)
    assert np.flatnonzero(obstacle.variable.blocks[0]).tolist() == [37] and probes.left >= 991
