"""The noise in f, from points a few units in the last place away (after Moré and Wild 2011).

A value that is the small difference of large terms, as 1 - cos x, moves in steps far above its own
rounding. A sample that leaves it as it was is *blind*, and the next goes further.

Noise is small, or else it is everywhere: each sample has an error of its own. Those beyond a wall
all have the same, and a steep slope accounts for its own.
"""

from typing import NamedTuple

import numpy as np
from jax import Array

from qnjax._backend import xp
from qnjax._backend.control import select
from qnjax._space.vector import scatter
from qnjax._verdict.candidate import Candidate
from qnjax._verdict.probes import Change, Probes, change_between, probe, probe_while

# The samples of a noisy objective. Any other gets one; or half as many if the gradient is the
# user's, since one in ten is low enough by chance for noise to be taken for an error in it.
SAMPLES = 6
# The samples lie the rounding unit to this power away: 200 units in float64, and 10 in float32.
JITTER = 0.85
# A blind sample is lengthened by at least the unit to this power, and in all to at most the
# second: from there the cubic term of f would pass for noise.
GROWTH, FURTHEST = -0.1, 0.25
# f is noisy if it deviates by this many times its rounding.
NOISY = 8
# An error is small up to √eps of f, or up to this share, which float32 inside float64 may make.
SMALL = 1e-6
# Of random errors, the largest is very seldom this many times the second least gap between them.
SCATTER = 300


class Noise(NamedTuple):
    level: Array
    most: Array  # a larger error is no noise but a jump
    by_curvature: Array  # the change in f by its curvature, over the step to a sample
    was_blind: Array

    def raised(self, error: Array) -> "Noise":
        """With an `error` in f that another probe has shown, if that can be noise."""
        return self._replace(level=xp.maximum(self.level, xp.where(error <= self.most, error, 0)))


class _Samples(NamedTuple):
    deviations: Array
    errors: Array  # the deviations with their signs
    made: Array
    stretch: Array  # of the next
    by_curvature: Array
    done: Array


def measure_noise(at: Candidate, probes: Probes) -> tuple[Noise, Probes]:
    def sample(old: _Samples, probes: Probes) -> tuple[_Samples, Probes]:
        # Where f has cancelled, x may be zero too, and then has no last place.
        sizes = select((old.stretch > 1) & at.has_cancelled, at.scales, at.point.x)
        side = (1 - 2 * (old.made % 2)).astype(sizes.dtype)  # in opposite pairs
        step = sizes * scatter(sizes, old.made // 2) * (side * old.stretch * at.eps**JITTER)
        # One that a bound stops would stay blind, however far it grew.
        step = select(old.stretch > 1, at.region.reflect(at.point.x, step), step)
        probes = probe(at, probes, step)
        return _with_sample(at, old, change_between(at, at.point, probes.last)), probes

    zero = xp.zeros_like(at.point.f)
    none = xp.zeros(SAMPLES, zero.dtype)
    start = _Samples(
        deviations=none,
        errors=none,
        made=xp.int32(0),
        stretch=zero + 1,
        by_curvature=zero,
        done=xp.bool_(False),
    )
    samples, probes = probe_while(lambda samples: ~samples.done, sample, start, probes)

    level, most = noise_among(samples.deviations, samples.errors, small_error(at))
    if at.own_jac:  # over a long step its error shows too, but cancels in an opposite pair
        even = xp.max(xp.abs(samples.errors[::2] + samples.errors[1::2]))
        level = xp.where(samples.stretch > 1, xp.minimum(level, even), level)
    noise = Noise(
        level=xp.maximum(level, _rounding(at)),
        most=most,
        by_curvature=samples.by_curvature,
        was_blind=samples.stretch > 1,
    )
    return noise, probes


def noise_among(deviations: Array, errors: Array, small: Array) -> tuple[Array, Array]:
    """The largest of the samples' `deviations` that is noise, and the most that would be."""
    most = xp.maximum(small, SCATTER * _small_gap(errors))
    return xp.max(xp.where(deviations <= most, deviations, 0)), most


def small_error(at: Candidate) -> Array:
    return max(at.eps**0.5, SMALL) * xp.maximum(xp.abs(at.point.f), at.magnitude)


def _rounding(at: Candidate) -> Array:
    return at.eps * xp.abs(at.point.f)


def _with_sample(at: Candidate, old: _Samples, change: Change) -> _Samples:
    rounding, signal, stretched = _rounding(at), xp.abs(change.signal), old.stretch > 1
    # A gradient of the user's is held against the noise, so then that must show.
    must_show = (xp.abs(change.foreseen) >= rounding) | at.has_cancelled | at.own_jac
    blind = (change.seen == 0) & must_show
    this = np.arange(SAMPLES, dtype=np.int32) == old.made
    is_bend = change.is_abrupt(rounding) & (change.excess == 0)  # as of a logarithm near zero
    deviations = xp.where(this & ~((blind | is_bend) & stretched), change.deviation, old.deviations)

    furthest = at.eps ** (FURTHEST - JITTER)
    grows = blind & (old.stretch < furthest)
    # The signal of a sample along x says nothing of the next, if that is along the scales.
    is_like_next = (signal > 0) & (stretched | ~at.has_cancelled)
    aimed = xp.where(is_like_next, xp.sqrt(4 * NOISY * rounding / signal), 0)
    longer = xp.minimum(old.stretch * xp.maximum(aimed, at.eps**GROWTH), furthest)

    # Noise matters if it is more than rounding, and a probe of the curvature will not dwarf it.
    worst, probed = (
        xp.max(deviations),
        at.gradient_eps / (old.stretch * at.eps**JITTER) ** 2 * signal,
    )
    noisy = ~blind & (worst > NOISY * rounding) & ((worst > 0.01 * probed) | stretched | at.own_jac)
    needed = xp.where(noisy | (worst > small_error(at)), SAMPLES, SAMPLES // 2 if at.own_jac else 1)
    needed = xp.where(stretched & at.own_jac, SAMPLES, needed)
    made = xp.where(grows, 0 if at.own_jac else SAMPLES // 2, old.made + 1)
    error = xp.where(change.seen < change.foreseen, -change.deviation, change.deviation)
    return _Samples(
        deviations=deviations,
        errors=xp.where(this, error, old.errors),
        made=made,
        stretch=xp.where(grows, longer, old.stretch),
        by_curvature=xp.where(stretched | ~change.is_finite, old.by_curvature, signal),
        done=~grows & (made >= needed),
    )


def _small_gap(errors: Array) -> Array:
    """The second least distance between neighbours: about zero if half the samples agree."""
    return xp.sort(xp.diff(xp.sort(errors)))[1]
