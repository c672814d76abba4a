"""A sample of the Hessian of a large problem, by conjugate gradients on differences.

There are three short runs (Nocedal and Wright 2006, algorithms 5.3 and 7.1):

0. on the gradient, preconditioned by the model, for Newton's step and a lower bound on its gain;
1. on what is left of it, scaled by the sizes of the variables, since the model may be at fault;
2. on a vector with no pattern, which meets any direction of zero or negative curvature that
   stands well apart from the rest. That it meets none is no proof that there is none.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from qnjax._space.kernels import stored
from qnjax._space.vector import Vector, each, full_like, largest, scatter, select
from qnjax._verdict.site import TRIES, VISIBLE, Curvature, Ground, Site, growth, newton_length

# The most probes of each run. With the model as preconditioner, these found the rotations of a
# cluster of 38 atoms. Half as many in the last missed one in twenty flat directions of linear fits;
# more would exceed the cost of an easy solve.
STEPS = (6, 3, 48)
# A run on the gradient has converged when the square of its residual has fallen so far.
CONVERGED = 1e-3
# For the last run this is over n, the share of the start that one direction holds. The chance that
# a flat direction holds less, and so is missed, is about its square root.
SEARCHED = 1e-6


class Study(NamedTuple):
    stretch: Array
    tries: Array
    run: Array  # 3 when all are done
    steps: Array
    p: Vector
    r: Vector
    unit: Array  # by which the gradient was divided
    energy: Array  # r·Hr, with H the preconditioner
    first_energy: Array
    norm: Array  # p·H⁻¹p
    stiffest: tuple[Array, Array]  # the largest curvatures, by that norm and by the lengths
    found: Curvature


def begin(ground: Ground) -> Study:
    count, zero, none = jnp.int32(0), jnp.zeros_like(ground.noise), full_like(ground.g, 0)
    found = Curvature(zero, none, none, zero, zero, zero, zero + jnp.inf)
    return Study(
        zero + 1, count, count, count, none, none, zero, zero, zero, zero, (zero, zero), found
    )


def is_done(study: Study) -> Array:
    return study.run == len(STEPS)


def lengths(study: Study, ground: Ground) -> Vector:
    return each(jnp.minimum, ground.lengths * jnp.abs(study.stretch), ground.longest)


def probe(study: Study, site: Site, ground: Ground) -> Vector:
    reach = largest(study.p / lengths(study, ground))
    return study.p * (1 / jnp.where(reach > 0, reach, 1))


def digest(
    study: Study, site: Site, ground: Ground, s: Vector, y: Vector, wanted: Array, fresh: Array
) -> Study:
    """Take in the change y in the gradient over the step s if `wanted`, or begin if `fresh`."""
    u, p, signal = lengths(study, ground), study.p, s @ y
    finite, first = jnp.isfinite(signal), study.stiffest[0] == 0
    can_grow = (largest(ground.longest - u) > 0) & (study.tries < TRIES)
    faint = first & (jnp.abs(signal) <= VISIBLE * ground.noise) & can_grow
    again = faint | (~finite & (study.tries < 2 * TRIES))
    factor = jnp.where(wanted & again, growth(signal, ground.noise, site.eps), 1)

    reach, extent = largest(p / u), largest(p / site.room)
    bend = jnp.where(finite, signal, 0) * reach * reach  # p·Gp
    norms = study.norm, (p / u) @ (p / u)
    by_model = study.run != 1
    stiffest = (
        jnp.maximum(study.stiffest[0], jnp.where(by_model, jnp.abs(bend) / norms[0], 0)),
        jnp.maximum(study.stiffest[1], jnp.abs(bend) / norms[1]),
    )
    stiff = jnp.where(by_model, jnp.minimum(stiffest[0] * norms[0], stiffest[1] * norms[1]), 0)
    # The rounding of the gradient limits this, as does the number of steps.
    resolution = jnp.where(stiff > 0, site.grain * reach / jnp.sqrt(stiff), 0)
    # A search that is far on, and has not removed even one direction's share of its residual, may
    # be held up by the error of the differences. It then resolves no more than they do.
    held_up = (study.steps >= STEPS[2] // 2) & (study.energy > study.first_energy / p.size)
    resolution = jnp.maximum(resolution, jnp.where(held_up, site.eps**0.5, 0))
    resolution = jnp.clip(resolution, max(1e-8, 100 * site.eps), site.eps**0.33)
    margin = bend / jnp.maximum(resolution * stiff, 2 * ground.noise * extent**2)
    # Once the residual has run out, p may be so short that its curvature underflows.
    margin = jnp.where(finite & (signal != 0), jnp.where(jnp.abs(bend) > 0, margin, jnp.inf), 0)
    margin = jnp.where(extent > 0, margin, jnp.inf)

    on_gradient, found = study.run < 2, study.found
    length, gain = newton_length(-study.energy * study.unit, bend, extent)
    weaker = (
        p * (1 / extent),
        bend / extent**2,
        jnp.where(stiff > 0, bend / stiff, 1),
        resolution,
        margin,
    )
    found = Curvature(
        found.gain + jnp.where(on_gradient, gain, 0),
        found.newton + p * jnp.where(on_gradient, length, 0),
        *select(margin < found.margin, weaker, found[2:-1]),
    )
    r = study.r - y * (reach * jnp.where(on_gradient, length / study.unit, study.energy / bend))
    stepped = study._replace(steps=study.steps + 1, r=r, stiffest=stiffest, found=found)
    stepping = wanted & ~again
    new = select(stepping, stepped, study)._replace(
        stretch=study.stretch * factor, tries=study.tries + (wanted & again).astype(jnp.int32)
    )
    # Convergence shows one step late, which spares a second product with the preconditioner.
    goal = jnp.where(on_gradient, CONVERGED, SEARCHED / p.size).astype(p.dtype) * study.first_energy
    sample = jnp.clip(site.effort // 2, STEPS[2], 2 * STEPS[2])  # a long run can afford more
    most = jnp.where(study.run == 0, STEPS[0], jnp.where(on_gradient, STEPS[1], sample))
    ended = stepping & ((margin <= 1) | (new.steps >= most) | ~(study.energy > goal))
    new = _turned(select(fresh, begin(ground), new), site, ground, stepping, ended, fresh)
    return jax.tree.map(stored, new)  # or the old vectors would be kept, to work them out again


def summary(
    study: Study, site: Site, ground: Ground, negligible: Array, g_trial: Vector
) -> Curvature:
    return study.found


def inverse(study: Study, site: Site, ground: Ground) -> None:
    """A sample gives no matrix."""


def _turned(
    study: Study, site: Site, ground: Ground, stepping: Array, ended: Array, fresh: Array
) -> Study:
    """The study with its next direction, in this run or the next."""
    unit = largest(ground.g)
    run = jnp.where(fresh, jnp.where(unit == 0, 2, 0), study.run + ended.astype(jnp.int32)).astype(
        jnp.int32
    )
    anew = fresh | ended
    shuffled = scatter(ground.g, run) * ground.free / each(jnp.sqrt, site.diagonal)
    r = select(anew & (run != 1), select(run == 0, ground.g * (-1 / unit), shuffled), study.r)
    scales = ground.lengths * site.eps**-0.5
    eased = select(run == 1, scales * scales * r, site.ease(r)) * ground.free
    energy = r @ eased
    beta = jnp.where(anew, 0, energy / study.energy)
    new = study._replace(
        run=run,
        steps=jnp.where(anew, 0, study.steps),
        p=eased + select(anew, full_like(r, 0), study.p * beta),
        r=r,
        unit=unit,
        energy=energy,
        first_energy=jnp.where(anew, energy, study.first_energy),
        norm=energy + jnp.where(anew, 0, beta**2 * study.norm),
    )
    return select(stepping | fresh, new, study)
