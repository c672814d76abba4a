"""A sample of the Hessian of a large problem, by conjugate gradients on differences.

There are two short runs (Nocedal and Wright 2006, algorithms 5.3 and 7.1):

0. on the gradient, preconditioned by the model, for Newton's step and a lower bound on its gain;
1. on what is left of it, scaled by the sizes of the variables, since the model may be at fault.

They may miss any direction along which there is no slope. A second descent looks for those.
"""

from typing import NamedTuple

from jax import Array

from qnjax._backend import xp
from qnjax._backend.control import select
from qnjax._space.vector import Vector, full_like, largest, totals
from qnjax._verdict.candidate import Candidate
from qnjax._verdict.curvature import Curvature, newton_length
from qnjax._verdict.differences import Checks, Stencil, multiply
from qnjax._verdict.noise import Noise
from qnjax._verdict.probes import Probes, probe_while

# The most probes of each run. More would exceed the cost of an easy solve.
STEPS = (6, 3)
# A run has converged when the square of its residual has fallen so far.
CONVERGED = 1e-3
# A curvature below this share of a typical one is not told from zero, nor one below 100 eps.
RESOLUTION = 1e-8


class _Sample(NamedTuple):
    """What the runs hand on."""

    run: Array
    r: Vector
    stretch: Array  # of the probes
    stiffest: tuple[Array, Array]  # the largest curvatures, by the model's norm and by the lengths
    found: Curvature


class _Iterate(NamedTuple):
    """Of one run, with H its preconditioner."""

    sample: _Sample
    steps: Array
    p: Vector
    energy: Array  # r·Hr
    first_energy: Array
    norm: Array  # p·H⁻¹p
    done: Array


def sample_curvature(
    at: Candidate, probes: Probes, noise: Noise, stencil: Stencil, wanted: Array
) -> tuple[Curvature, Probes]:
    zero, none = xp.zeros_like(at.point.f), full_like(stencil.g, 0)
    # Against overflow, the gradient and the preconditioner are about one on the scales of x.
    unit, weight = largest(stencil.g * at.scales), 1 / largest(at.diagonal / at.scales / at.scales)

    def run(sample: _Sample, probes: Probes) -> tuple[_Sample, Probes]:
        start = _Iterate(
            sample=sample,
            steps=xp.int32(0),
            p=none,
            energy=zero,
            first_energy=zero,
            norm=zero,
            done=xp.bool_(False),
        )
        end, probes = probe_while(lambda iterate: ~iterate.done, step, start, probes)
        return end.sample._replace(run=sample.run + 1), probes

    def step(old: _Iterate, probes: Probes) -> tuple[_Iterate, Probes]:
        return _step(at, probes, noise, stencil, unit, _turned(at, stencil, weight, old))

    found = Curvature(
        newton=none,
        gain=zero,
        weak=none,
        d2f=zero,
        least=zero,
        resolution=zero,
        margin=zero + xp.inf,
        lengths=Vector(()),
        checks=Checks.none(at),
    )
    start = _Sample(
        run=xp.where(unit == 0, xp.int32(2), xp.int32(0)),
        r=stencil.g * (-1 / unit),
        stretch=zero + 1,
        stiffest=(zero, zero),
        found=found,
    )
    end, probes = probe_while(
        lambda sample: wanted & (sample.run < len(STEPS)) & ~sample.found.checks.blocked,
        run,
        start,
        probes,
    )
    found = end.found._replace(lengths=stencil.stretched(end.stretch))
    return found, probes


def _turned(at: Candidate, stencil: Stencil, weight: Array, old: _Iterate) -> _Iterate:
    """With the next conjugate direction."""
    r, scales, first = old.sample.r, stencil.lengths * at.gradient_eps**-0.5, old.steps == 0
    z = select(old.sample.run == 1, scales * scales * r, at.precondition(r) * weight) * stencil.free
    energy = r @ z
    beta = xp.where(first, 0, energy / old.energy)
    return old._replace(
        p=z + old.p * beta,
        energy=energy,
        first_energy=xp.where(first, energy, old.first_energy),
        norm=energy + beta**2 * old.norm,
    )


def _step(
    at: Candidate, probes: Probes, noise: Noise, stencil: Stencil, unit: Array, old: _Iterate
) -> tuple[_Iterate, Probes]:
    sample, found, p, eps = old.sample, old.sample.found, old.p, at.gradient_eps
    product, probes = multiply(
        at,
        probes,
        noise,
        stencil,
        p,
        found.checks,
        stretch=sample.stretch,
        may_lengthen=sample.stiffest[0] == 0,
    )
    d2f, relative = product.d2f, p / stencil.stretched(product.stretch)
    square, reach, extent = totals([relative * relative], [relative, p / at.vicinity])

    by_model = sample.run != 1
    stiffest = (
        xp.maximum(sample.stiffest[0], xp.where(by_model, xp.abs(d2f) / old.norm, 0)),
        xp.maximum(sample.stiffest[1], xp.abs(d2f) / square),
    )
    stiff = xp.where(by_model, xp.minimum(stiffest[0] * old.norm, stiffest[1] * square), 0)
    resolution = xp.where(stiff > 0, at.gradient_rounding * reach / xp.sqrt(stiff), 0)
    resolution = xp.clip(resolution, max(RESOLUTION, 100 * eps), eps**0.33)
    margin = d2f / xp.maximum(resolution * stiff, 2 * noise.level * extent**2)
    # Once the residual has run out, p may be so short that its curvature underflows.
    margin = xp.where(extent**2 > 0, xp.where(d2f == 0, 0, margin), xp.inf)
    weaker = found._replace(
        weak=p * (1 / extent),
        d2f=d2f / extent**2,
        least=xp.where(stiff > 0, d2f / stiff, 1),
        resolution=resolution,
        margin=margin,
    )

    length, gain = newton_length(-old.energy * unit, d2f, extent)
    found = select(margin < found.margin, weaker, found)._replace(
        newton=found.newton + p * length,
        gain=found.gain + gain,
        checks=product.checks,
    )
    r = sample.r - product.image * (length / unit)
    sample = sample._replace(r=r, stretch=product.stretch, stiffest=stiffest, found=found)

    # Convergence shows one step late, which spares a second product with the preconditioner.
    goal, most = CONVERGED * old.first_energy, xp.where(sample.run == 0, *STEPS)
    done = product.checks.blocked | (margin <= 1) | (old.steps + 1 >= most) | ~(old.energy > goal)
    return old._replace(sample=sample, steps=old.steps + 1, done=done), probes
