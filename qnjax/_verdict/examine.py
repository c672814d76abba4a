"""The verdict: measure what there is to know at a point, try what that promises, and judge."""

from functools import partial
from typing import NamedTuple

from jax import Array

from qnjax._backend import xp
from qnjax._backend.control import select, when
from qnjax._driver.finding import Finding, Reason
from qnjax._driver.status import Status
from qnjax._iteration.trend import Stop
from qnjax._space.vector import Vector, largest
from qnjax._verdict import judge, kink, spectrum, units
from qnjax._verdict.candidate import Candidate
from qnjax._verdict.curvature import Curvature
from qnjax._verdict.differences import Stencil, stencil_at
from qnjax._verdict.hessian import measure_hessian
from qnjax._verdict.krylov import sample_curvature
from qnjax._verdict.noise import Noise, measure_noise
from qnjax._verdict.obstacle import locate_obstacle
from qnjax._verdict.probes import Probes, change_between, probe
from qnjax._verdict.trials import (
    negligible_change,
    try_newton_step,
    try_weakest_direction,
)


class Verdict(NamedTuple):
    status: Array  # RUNNING if the descent is to go on
    finding: Finding
    lower: Array  # whether it goes on from the last probe, and not from the candidate
    in_doubt: Array  # whether the curvature falls short of proving a success
    scales: Vector  # the candidate's, except where f has shown them to be far off
    is_rescaled: Array  # whether it has
    inverse: Array | None  # like the inverse Hessian, if all of that has been measured; or NaN


def examine(at: Candidate, probes: Probes) -> tuple[Verdict, Probes]:
    """A measurement that is not `wanted` is a loop of no trips."""
    may_move, only_kink = ~at.stopped_by(Stop.REQUESTED), at.stopped_by(Stop.KINK)
    endless = at.stopped_by(Stop.VANISHING, Stop.STAGNATION)

    noise, probes = measure_noise(at, probes)
    # A descent that took the noise for a rise deserves another go, now that it is known.
    misled = may_move & ~endless & (noise.level > at.allowed_noise) & ~noise.was_blind
    wanted = ~misled & (~only_kink | at.own_jac)  # a wrong gradient looks like a kink too

    stencil = stencil_at(at, noise.level)
    curvature, noise, probes = _measure_curvature(at, probes, noise, stencil, wanted)
    wanted &= may_move & ~only_kink & ~judge.has_wrong_gradient(at, noise, curvature)

    blocked, obstructed = wanted & curvature.checks.blocked, probes.last.x - at.point.x
    wanted &= ~blocked

    newton, probes = try_newton_step(at, probes, noise, curvature, wanted)
    noise, wanted = newton.noise, wanted & ~newton.lower
    refused = wanted & (newton.made > 0) & judge.is_unspent(at, noise, curvature)
    cut_off, shortest = refused & (newton.blocked > 0), probes.last.x - at.point.x
    blocked |= cut_off
    obstructed = select(cut_off, curvature.newton * newton.blocked, obstructed)
    wanted &= ~blocked

    weak, probes = try_weakest_direction(at, probes, noise, curvature, wanted)
    cut_off = (weak.blocked != 0) & ~weak.lower
    blocked |= cut_off
    obstructed = select(cut_off, curvature.weak * weak.blocked, obstructed)
    wanted &= ~weak.lower & ~blocked

    is_proven = at.is_whole & (curvature.margin > 1) & (weak.confirmed | (weak.made == 0))
    sensitivity, may_rescale = curvature.checks.sensitivity, may_move & ~is_proven & ~at.is_last
    is_far, probes = units.try_far_step(
        at, probes, noise, stencil.g, curvature, wanted & ~is_proven
    )
    scales = select(may_rescale, units.shrunk_scales(at, sensitivity), at.scales)
    lower = newton.lower | weak.lower | is_far
    scales = select(lower, units.grown_scales(at, scales, sensitivity, probes.last), scales)
    is_rescaled = largest(scales - at.scales) > 0
    wanted &= ~is_far & ~is_rescaled

    is_abrupt = largest(curvature.checks.abrupt) > 0
    wanted &= is_abrupt | judge.is_steep(at, noise, curvature, stencil)
    wanted |= only_kink & ~misled
    # Probes across a kink spoil the curvature, and Newton's step may then lead away from it.
    leads_down = refused & (stencil.g @ curvature.newton < 0)
    segment = select(leads_down, shortest, kink.downhill(stencil.g, curvature.lengths))
    # Where f has cancelled, its steps look abrupt too.
    segment = select(is_abrupt & ~at.has_cancelled, curvature.checks.abrupt, segment)
    segment = select(only_kink, kink.last_step_backwards(at, noise.level), segment)
    segment = select(at.has_cancelled, kink.over_rounding(at, segment), segment)
    least = xp.where(only_kink, kink.CLEAR * noise.level, 0)
    kinked, cut_off, probes = kink.find_kink(at, probes, noise, segment, least, wanted)
    blocked, obstructed = blocked | cut_off, select(cut_off, segment, obstructed)
    obstacle, probes = locate_obstacle(partial(_cross, at, noise), probes, obstructed, blocked)

    status, finding = judge.conclusion(at, noise, curvature, weak.quartic, obstacle, kinked, lower)
    lower &= ~at.is_last
    is_smooth = (kinked <= kink.SMOOTH) & ~blocked & ~judge.has_wrong_gradient(at, noise, curvature)
    goes_on = lower | misled | is_rescaled | (only_kink & is_smooth)
    is_proven &= finding.reason == Reason.DETERMINED.value

    def invert(_: Array) -> Array:
        return spectrum.inverse(at, curvature.spectrum, stencil, noise.level, lower)

    verdict = Verdict(
        status=xp.where(goes_on, Status.RUNNING.value, status),
        finding=finding,
        lower=lower,
        in_doubt=~at.stopped_by(Stop.REQUESTED, Stop.STAGNATION) & ~is_proven,
        scales=scales,
        is_rescaled=is_rescaled,
        inverse=curvature.spectrum and when(at.is_whole, invert, curvature.spectrum.hessian.matrix),
    )
    return verdict, probes


def _measure_curvature(
    at: Candidate, probes: Probes, noise: Noise, stencil: Stencil, wanted: Array
) -> tuple[Curvature, Noise, Probes]:
    """Also gives the noise, with what the values at these probes have shown of it."""

    def whole(probes: Probes) -> tuple[Curvature, Noise, Probes]:
        hessian, probes = measure_hessian(at, probes, noise, stencil, wanted & at.is_whole)
        new = _with_excess(at, noise, hessian.checks.excess)
        return spectrum.curvature_of(at, hessian, stencil, negligible_change(at, new)), new, probes

    if at.is_whole is True:
        return whole(probes)
    sample, probes = sample_curvature(
        at, probes, noise, stencil, wanted & xp.logical_not(at.is_whole)
    )
    new = _with_excess(at, noise, sample.checks.excess)
    if at.is_whole is False:
        return sample, new, probes
    sample = sample._replace(spectrum=spectrum.unknown(sample))
    return when(at.is_whole, lambda old: whole(old[2]), (sample, new, probes))


def _cross(
    at: Candidate, noise: Noise, step: Vector, probes: Probes
) -> tuple[Array, Array, Probes]:
    probes = probe(at, probes, step)
    change = change_between(at, at.point, probes.last)
    return change.is_blocked(noise.most), xp.where(change.is_finite, change.seen, xp.nan), probes


def _with_excess(at: Candidate, noise: Noise, excess: Array) -> Noise:
    # A wrong gradient would show the same excess, but hardly lead to where f has cancelled.
    trusted = (at.has_cancelled & (excess <= at.remnant)) | (not at.own_jac)
    return noise.raised(xp.where(trusted, excess, 0))
