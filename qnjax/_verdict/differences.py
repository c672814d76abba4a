"""Products with the Hessian G, by differences of the gradient."""

from typing import NamedTuple

from jax import Array

from qnjax._backend import xp
from qnjax._backend.control import select
from qnjax._function.objective import Point
from qnjax._region.box import Box
from qnjax._space.vector import Vector, each, full_like, largest, totals, where
from qnjax._types import Flag, Scalar
from qnjax._verdict.candidate import Candidate
from qnjax._verdict.noise import Noise
from qnjax._verdict.probes import Probes, change_between, probe, probe_while

# A probe's curvature must change f by this many times the noise, or it is too short.
VISIBLE = 0.25
# One that changes f by this many times the noise could be far shorter.
GLARING = 1e4
# One along an axis is too long if the curvature changes by this share over it.
BENT = 0.02
# The first along an axis may be this many times √eps, or most noisy f would need a second.
LONGER = 8
# A probe is lengthened at most so often. If blocked, it is tried up to twice as often.
TRIES = 4
# A blocked probe is tried again the other way, and much shorter.
RETREAT = -1 / 16


class Stencil(NamedTuple):
    """Which variables are probed, and how far."""

    free: Vector  # one for a variable that no bound holds, otherwise zero
    g: Vector  # the gradient in those
    lengths: Vector
    longest: Vector

    def stretched(self, factor: Scalar) -> Vector:
        return each(xp.minimum, self.lengths * abs(factor), self.longest)


class Checks(NamedTuple):
    """What the differences have shown beside the curvature."""

    excess: Array  # the most by which a value has left the range that the slopes allow
    response: Array  # the most by which the gradient has changed, times the lengths
    abrupt: Vector  # the last step along which it has done so at once; or zero
    sensitivity: Vector  # at most the root of G's diagonal: see `units.py`
    blocked: Array  # whether the last probe met NaN or a jump, on both sides and however short

    @staticmethod
    def none(at: Candidate) -> "Checks":
        zero, zeros, no = xp.zeros_like(at.point.f), full_like(at.point.x, 0), xp.bool_(False)
        return Checks(excess=zero, response=zero, abrupt=zeros, sensitivity=zeros, blocked=no)


class Product(NamedTuple):
    image: Vector  # G times the direction
    d2f: Array  # and the direction times that
    stretch: Array  # of the stencil, for the probe that gave them
    checks: Checks


class _Attempt(NamedTuple):
    stretch: Array
    tries: Array
    factor: Array  # for the stretch of the next; one if there is none
    base: Point | None  # where the difference starts, if there are bounds
    signal: Array
    excess: Array
    abrupt: Array
    blocked: Array


def stencil_at(at: Candidate, noise: Array) -> Stencil:
    """Probes of about √eps, for moving the variables one by one, or for a sample all at once."""
    (x, _, g), h, longest = at.point[:3], at.gradient_eps**0.5, at.vicinity
    # A variable near zero is probed as far as the model says it must be for f to notice.
    noticed = each(xp.sqrt, at.diagonal * (4 * noise * at.gradient_eps / at.eps))
    # One that is only small needs a short probe. But if all move at once, a step that short would
    # be lost in the rounding of the others.
    share, longer = (xp.where(at.is_whole, own, 1).astype(x.dtype) for own in (h, LONGER))
    least = each(xp.maximum, abs(x), at.sizes * share) * h
    least = where(each(xp.greater, noticed, 0), least, at.sizes * h)
    lengths = each(xp.clip, noticed, least, at.scales * (h * longer))
    if not isinstance(at.region, Box):
        free = where(at.frozen, 0, full_like(x, 1))
        return Stencil(free=free, g=g, lengths=lengths, longest=longest)
    low, high = at.region
    # A bound holds a variable if f would notice its leaving, and not its going the rest of the way.
    gap, slope = where(each(xp.greater, g, 0), x - low, high - x), abs(g)
    held = each(
        lambda near, far: (near <= noise) & (far > 16 * noise), slope * gap, slope * longest
    )
    held = each(
        lambda held, frozen, low, high: held | frozen | (low == high), held, at.frozen, low, high
    )
    longest = where(held, longest, each(xp.minimum, longest, (high - low) * 0.5))
    free = where(held, 0, full_like(x, 1))
    return Stencil(free=free, g=g * free, lengths=lengths, longest=longest)


def multiply(
    at: Candidate,
    probes: Probes,
    noise: Noise,
    stencil: Stencil,
    direction: Vector,
    checks: Checks,
    stretch: Scalar = 1.0,
    may_lengthen: Flag = False,
    shortest: Scalar = 1.0,
) -> tuple[Product, Probes]:
    """G times `direction`, from a probe of the stencil's lengths times `stretch`.

    One that is too faint `may_lengthen`, and a glaring one may shrink by the factor `shortest`.
    """

    def attempt(old: _Attempt, probes: Probes) -> tuple[_Attempt, Probes]:
        stretch = old.stretch * old.factor
        reach, furthest = totals(
            [], [direction / stencil.stretched(stretch), direction / stencil.longest]
        )
        step = direction * xp.where(reach > 0, xp.sign(stretch) / reach, 0)
        base, probes = _span(at, probes, step)
        change = change_between(at, base or at.point, probes.last)
        signal, blocked = xp.abs(change.signal), change.is_blocked(noise.most)

        faint = may_lengthen & (signal <= VISIBLE * noise.level) & (reach > furthest)
        glaring = (noise.level > 0) & (signal > GLARING * noise.level) & (old.tries == 0)
        fitting = xp.where(signal > 0, 2 * xp.sqrt(noise.level / signal), xp.inf)
        fitting = xp.clip(fitting, shortest, at.gradient_eps**-0.33)
        factor = xp.where(glaring | (faint & (old.tries < TRIES)), fitting, 1)
        # The cubic term spoils the curvature by this share. A shorter probe trades it for rounding.
        bend = 6 * (change.deviation - 2 * noise.level) / signal
        shorter = xp.sqrt(at.gradient_eps**0.5 / bend)
        is_bent = may_lengthen & (bend > BENT) & (old.tries == 0) & ~change.is_abrupt(noise.level)
        is_bent &= (factor == 1) & (signal * shorter**2 > noise.level)
        factor = xp.where(is_bent, shorter, factor)
        new = _Attempt(
            stretch=stretch,
            tries=old.tries + 1,
            factor=xp.where(blocked, xp.where(old.tries < 2 * TRIES, RETREAT, zero + 1), factor),
            base=base,
            signal=change.signal,
            excess=change.excess,
            abrupt=change.is_abrupt(noise.level),
            blocked=blocked,
        )
        return new, probes

    zero = xp.zeros_like(at.point.f)
    start = _Attempt(
        stretch=zero + stretch,
        tries=xp.int32(0),
        factor=zero + 1,
        base=at.point if isinstance(at.region, Box) else None,
        signal=zero,
        excess=zero,
        abrupt=xp.bool_(False),
        blocked=xp.bool_(False),
    )
    end, probes = probe_while(lambda a: (a.tries == 0) | (a.factor != 1), attempt, start, probes)

    base, lengths = end.base or at.point, stencil.stretched(end.stretch)
    s, y = probes.last.x - base.x, (probes.last.g - base.g) * stencil.free
    unit = direction / lengths
    along, square, sy, response = totals(
        [s / lengths * unit, unit * unit, abs(s * y)], [y * lengths]
    )
    # The second term is for a saddle, where s·y may be zero though y is not.
    sensitivity = each(xp.fmax, checks.sensitivity, abs(y) / xp.sqrt(sy + at.eps * at.height))
    # The step as it was taken, after rounding.
    per_step = xp.where((along != 0) & ~end.blocked, square / along, 0)
    checks = Checks(
        excess=xp.where(end.blocked, checks.excess, xp.maximum(checks.excess, end.excess)),
        response=xp.where(end.blocked, checks.response, xp.maximum(checks.response, response)),
        abrupt=select(end.abrupt, s, checks.abrupt),
        sensitivity=select(end.blocked, checks.sensitivity, sensitivity),
        blocked=end.blocked,
    )
    product = Product(
        image=select(end.blocked, full_like(y, 0), y * per_step),
        d2f=xp.where(end.blocked, 0, end.signal * per_step * per_step),
        stretch=end.stretch,
        checks=checks,
    )
    return product, probes


def _span(at: Candidate, probes: Probes, step: Vector) -> tuple[Point | None, Probes]:
    """Evaluate the end of a `step`. If it would leave the box, start it so far back as it must."""
    if not isinstance(at.region, Box):
        return None, probe(at, probes, step)
    end = at.point.x + step
    back = at.region.project(end) - end

    def evaluate(old: tuple[Array, Point], probes: Probes) -> tuple[tuple[Array, Point], Probes]:
        left, base = old
        probes = probe(at, probes, select(left == 2, back, back + step))
        return (left - 1, select(left == 2, probes.last, base)), probes

    ends = 1 + (largest(back) > 0).astype(xp.int32)
    (_, base), probes = probe_while(lambda old: old[0] > 0, evaluate, (ends, at.point), probes)
    return base, probes
