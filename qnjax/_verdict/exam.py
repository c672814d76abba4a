"""The examination of a point, as a machine that asks for one evaluation at a time.

1. NOISE. A few points some units in the last place away show how far f strays from what its
   gradient says (after Moré and Wild 2011).
2. CURVATURE. Differences of the gradient give Newton's step and the weakest direction.
3. NEWTON. If that step would gain more than the noise, try it, and then shorter ones.
4. WEAK. If the curvature along some direction is negative or zero, look along it both ways.
5. KINK. If the gradient is not small, see whether it jumps.

Only values are trusted: the run is sent on from a trial whose f is lower beyond the noise.
"""

import enum
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from qnjax._iteration.status import Status, first_of
from qnjax._iteration.trend import CRAWLED, Doubt
from qnjax._region.everywhere import Everywhere
from qnjax._space.objective import Point
from qnjax._space.vector import Vector, each, full_like, largest, scatter, select, where
from qnjax._verdict import kink, krylov, spectrum
from qnjax._verdict.finding import Finding, Reason
from qnjax._verdict.site import Curvature, Ground, Site

# Up to this n the whole Hessian is measured, for about the evaluations that a sample of it takes.
WHOLE_UP_TO = 32
# Samples of the noise, and the most that a noisy objective gets.
LEAST_SAMPLES, MOST_SAMPLES = 1, 6
# A fall in f is real if it is this many times the noise.
REAL = 2
# Newton's gain may be this many times the noise, if no trial delivers it: both are estimates.
OUT_OF_REACH = 16
# The gradient is not small if it is this share of its change over a probe.
STEEP = 0.03
# The most trials along one direction. They shorten the step by a factor of 10⁷.
MOST_TRIALS = 12


class Stage(enum.IntEnum):
    OPEN = 0
    NOISE = 1
    CURVATURE = 2
    NEWTON = 3
    WEAK = 4
    KINK = 5
    # The ends:
    LOWER = 6  # the last trial is a way on
    DISMISSED = 7  # the doubt was groundless
    JUDGED = 8


class Exam(NamedTuple):
    stage: Array
    count: Array  # type: ignore[assignment]  # of the evaluations in this stage
    t: Array  # the next trial's place along the stage's direction
    noise: Array
    sampled: Array  # the noise as its own stage found it, which sets the lengths of the probes
    excess: Array  # the most by which a probe's value left the range that its slopes allow
    response: Array  # the most by which a probe changed the gradient
    base: Point | None  # with bounds, where the probes start: just inside the box
    study: Any
    bisection: kink.Bisection


class Charge(NamedTuple):
    """Why the point is examined."""

    doubt: Array
    negligible: Array  # a change in f that counts as none, beside the noise
    nothing: Array  # a value of f that is zero on the scale of the problem
    allowed: Array  # the noise that the line search has allowed for
    own_jac: bool  # whether the gradient is the user's, and so may be wrong


def blank(site: Site) -> Exam:
    zero, count = jnp.zeros_like(site.point.f), jnp.int32(0)
    base = None if isinstance(site.region, Everywhere) else Point(*site.point[:3])
    study = _method(site).begin(_ground(site, zero))
    bisection = kink.Bisection((zero, zero), (zero, zero), zero)
    return Exam(
        jnp.int32(Stage.OPEN.value), count, zero, zero, zero, zero, zero, base, study, bisection
    )


def advance(exam: Exam, site: Site, charge: Charge, trial: Point) -> tuple[Exam, Vector]:
    """Take in the `trial` that was asked for, unless the stage is OPEN, and ask for the next.

    The next is given as its offset from the point.
    """
    here, method, was = site.point, _method(site), _stages(exam.stage)
    count = exam.count + 1
    base = here if exam.base is None else select(was.CURVATURE, exam.base, Point(*here[:3]))
    s, y = trial.x - base.x, trial.g - base.g
    slope, signal = s @ base.g, s @ y
    stray = jnp.abs(trial.f - base.f - slope - signal / 2)
    # Less the rounding of the change itself, which a steep wall makes large.
    stray = jnp.where(jnp.isfinite(stray), stray - site.eps**0.5 * jnp.abs(signal), 0)

    rounding = site.rounding * jnp.abs(here.f)
    sampled = jnp.where(
        was.OPEN, rounding, jnp.maximum(exam.sampled, jnp.where(was.NOISE, stray, 0))
    )
    # Noise matters if it is more than rounding, and a probe's curvature will not dwarf it.
    noisy = (sampled > 8 * rounding) & (
        sampled > 0.01 * site.eps * site.rounding**-1.7 * jnp.abs(signal)
    )
    has_noise = was.NOISE & (count >= jnp.where(noisy, MOST_SAMPLES, LEAST_SAMPLES))

    ground = _ground(site, sampled)
    lengths = method.lengths(exam.study, ground)
    probed = was.CURVATURE & _is_based(exam.base, site, ground, lengths)
    y = y * ground.free
    study = method.digest(exam.study, site, ground, s, y, probed, has_noise)
    # Where f is convex or concave along the probe, it strays by at most half the signal.
    excess, response = stray - jnp.abs(signal) / 2, largest(y * lengths)
    excess, response = (
        jnp.where(was.OPEN, 0, jnp.where(probed & (new > old), new, old))
        for new, old in ((excess, exam.excess), (response, exam.response))
    )
    noise = sampled if charge.own_jac else jnp.maximum(sampled, excess)
    new_base = exam.base and select(
        was.OPEN, Point(*here[:3]), select(was.CURVATURE & ~probed, Point(*trial[:3]), exam.base)
    )
    exam = exam._replace(
        noise=noise, sampled=sampled, excess=excess, response=response, base=new_base, study=study
    )

    seen = _look(exam, site, charge, ground)
    segment = select(charge.doubt == Doubt.KINK.value, site.before - here.x, seen.downhill)
    bisection = kink.digest(exam.bisection, exam.count, exam.t, trial.g @ segment, here.g @ segment)
    exam = exam._replace(bisection=select(was.KINK, bisection, exam.bisection))
    least_width = site.tolerance / largest(segment / site.spans)
    studied = (was.CURVATURE | has_noise) & method.is_done(study)
    exam = _next_stage(exam, charge, seen, here.f - trial.f, has_noise, studied, least_width)

    now = _stages(exam.stage)
    way = select(now.NEWTON, seen.curvature.newton, select(now.WEAK, seen.curvature.weak, segment))
    jitter = here.x * scatter(here.x, exam.count) * site.rounding**0.85
    offset = select(now.CURVATURE, _probe(exam, site, ground), way * exam.t)
    return exam, select(now.NOISE, jitter, offset)


def conclusion(exam: Exam, site: Site, charge: Charge) -> tuple[Array, Finding]:
    """The status and its grounds, for the stage JUDGED."""
    seen = _look(exam, site, charge, _ground(site, exam.sampled))
    curvature, doubt, noise = seen.curvature, charge.doubt, exam.noise
    settled, crawl = doubt == Doubt.SETTLED.value, doubt == Doubt.CRAWL.value
    kinked = (doubt == Doubt.KINK.value) | (seen.suspect & ~kink.is_smooth(exam.bisection))
    wrong = settled & charge.own_jac & (exam.excess > 10 * noise)
    weak = curvature.margin <= 1
    arrived = jnp.maximum(OUT_OF_REACH * noise, CRAWLED * jnp.abs(site.point.f))
    jump = jnp.abs(exam.bisection.high[1] - exam.bisection.low[1]) / exam.bisection.whole
    cases = (
        (wrong, Reason.WRONG_GRADIENT, exam.excess, 10 * noise),
        (kinked, Reason.KINK, jump, kink.SMOOTH),
        (seen.unspent, Reason.OUT_OF_REACH, curvature.gain, OUT_OF_REACH * noise),
        (crawl, Reason.CRAWL, charge.negligible, arrived),
        (doubt == Doubt.VANISHING.value, Reason.VANISHING, curvature.gain, charge.negligible),
        (
            weak & (curvature.least <= curvature.resolution),
            Reason.FLAT,
            curvature.least,
            curvature.resolution,
        ),
        (weak, Reason.SOFT, curvature.bend / 2, noise),
    )
    grounds = jnp.int32(Reason.DETERMINED.value), curvature.gain, noise
    for holds, reason, *numbers in reversed(cases):
        grounds = select(holds, (jnp.int32(reason.value), *numbers), grounds)
    status = first_of(
        (wrong | kinked | seen.unspent | (crawl & (charge.negligible > arrived)), Status.STALLED),
        (settled & seen.promising, Status.PRECISION_LIMIT),
        default=Status.CONVERGED,
    )
    direction = select(seen.unspent, curvature.newton, curvature.weak) / site.spans
    numbers = jax.tree.map(jnp.nan_to_num, (noise, curvature.gain, *grounds[1:], direction))
    return status, Finding(grounds[0], *numbers)


def inverse_hessian(exam: Exam, site: Site) -> Array | None:
    """A positive definite matrix like the inverse Hessian, if all of that has been measured."""
    if _method(site) is not spectrum:
        return None
    return spectrum.inverse(exam.study, site, _ground(site, exam.sampled))


class _Stages(NamedTuple):
    OPEN: Array
    NOISE: Array
    CURVATURE: Array
    NEWTON: Array
    WEAK: Array
    KINK: Array


def _stages(stage: Array) -> _Stages:
    return _Stages(*(stage == Stage[name].value for name in _Stages._fields))


class _Seen(NamedTuple):
    curvature: Curvature
    least_fall: Array  # that would count
    slope: Array  # along Newton's step
    promising: Array  # whether that step is worth trying
    unspent: Array  # whether it is a failure if no trial delivers its gain
    suspect: Array  # whether to look for a kink
    downhill: Vector  # where to look for it


def _look(exam: Exam, site: Site, charge: Charge, ground: Ground) -> _Seen:
    method, settled = _method(site), charge.doubt == Doubt.SETTLED.value
    level = jnp.maximum(exam.noise, charge.negligible)
    curvature = method.summary(exam.study, site, ground, level)
    moves = largest(curvature.newton / site.sizes) > site.tolerance
    # A variable that counts as zero may only be small. Then its step still makes a difference.
    beyond = each(jnp.maximum, abs(curvature.newton) - abs(site.point.x) * site.tolerance, 0)
    moves |= (largest(beyond) > 0) & (
        curvature.gain > jnp.maximum(charge.nothing, OUT_OF_REACH * level)
    )
    if site.eps > site.rounding:  # a blurred gradient has its zero about this far from the true one
        moves &= curvature.gain > exam.response * site.eps**0.5
    promising = moves & (curvature.gain > level)
    unspent = settled & moves & (curvature.gain > OUT_OF_REACH * exam.noise)
    unspent |= settled & jnp.isnan(curvature.gain + curvature.margin)
    lengths = method.lengths(exam.study, ground)
    pull = largest(ground.g * lengths)
    steep = settled & moves & (pull > STEEP * exam.response) & (exam.response > exam.noise / 16)
    downhill = ground.g * lengths * (-4 / jnp.where(pull > 0, pull, 1)) * lengths
    slope = ground.g @ curvature.newton
    return _Seen(curvature, REAL * level, slope, promising, unspent, steep | unspent, downhill)


def _next_stage(
    exam: Exam,
    charge: Charge,
    seen: _Seen,
    fall: Array,
    has_noise: Array,
    studied: Array,
    least_width: Array,
) -> Exam:
    was, count, t, curvature = _stages(exam.stage), exam.count + 1, exam.t, seen.curvature
    only_kink = charge.doubt == Doubt.KINK.value
    may_move = charge.doubt != Doubt.REQUESTED.value
    endless = (charge.doubt == Doubt.VANISHING.value) | (charge.doubt == Doubt.CRAWL.value)
    vanishing = charge.doubt == Doubt.VANISHING.value
    # Where the curvature vanishes, Newton's step gains a fifth more than it predicts.
    regular = was.NEWTON & vanishing & (jnp.abs(fall - curvature.gain) < 0.1 * curvature.gain)
    lower = regular | ((was.NEWTON | was.WEAK) & (fall > seen.least_fall) & jnp.isfinite(fall))

    # Newton's step is quartered. The weak direction is tried both ways, and then an eighth of it.
    t = jnp.where(was.NEWTON, t / 4, jnp.where(t > 0, -t, -t / 8))
    hopeless = (
        jnp.where(was.NEWTON, -seen.slope * t, -curvature.bend * t * t / 2) <= seen.least_fall
    )
    hopeless |= was.WEAK & (curvature.margin >= -1)
    spent = (hopeless & (t > 0)) | (count >= jnp.where(was.NEWTON, 1, 2) * MOST_TRIALS)

    to_newton = studied & may_move & (seen.promising | vanishing)
    past_newton = (studied & ~to_newton) | (was.NEWTON & spent)
    to_weak = past_newton & may_move & ((curvature.margin <= 1) | endless)
    past_weak = (past_newton & ~to_weak) | (was.WEAK & spent)
    # A change in slope that noise could make is no kink.
    faint = only_kink & (exam.bisection.whole < 100 * exam.noise)
    smooth = was.KINK & (kink.is_smooth(exam.bisection) | faint)
    # A descent that took the noise for a rise deserves another go, now that it is known.
    misled = may_move & ~endless & (exam.noise > charge.allowed)
    bisected = smooth | (was.KINK & kink.is_kink(exam.bisection, least_width))

    stage = exam.stage
    for holds, code in (
        (was.OPEN, Stage.NOISE),
        (has_noise, Stage.CURVATURE),
        (to_newton, Stage.NEWTON),
        (to_weak, Stage.WEAK),
        (past_weak | bisected, Stage.JUDGED),
        ((past_weak & seen.suspect) | (has_noise & only_kink), Stage.KINK),
        ((smooth & only_kink) | (has_noise & misled), Stage.DISMISSED),
        (lower, Stage.LOWER),
    ):
        stage = jnp.where(holds, code.value, stage)
    stays = stage == exam.stage
    t = jnp.where(stays, jnp.where(was.KINK, kink.middle(exam.bisection), t), 1)
    return exam._replace(stage=stage, count=jnp.where(stays, count, 0), t=t)


def _method(site: Site) -> Any:
    return spectrum if site.point.x.size <= WHOLE_UP_TO else krylov


def _ground(site: Site, noise: Array) -> Ground:
    (x, _, g), h, longest = site.point[:3], site.eps**0.5, site.room
    # A variable near zero is probed as far as the model says it must be for f to notice.
    noticed = each(jnp.sqrt, site.diagonal * (4 * noise * site.eps / site.rounding))
    least = each(jnp.maximum, abs(x), site.sizes * h) * h
    lengths = each(
        jnp.clip,
        noticed,
        where(each(jnp.greater, noticed, 0), least, site.sizes * h),
        site.spans * h,
    )
    if isinstance(site.region, Everywhere):
        return Ground(full_like(x, 1), g, lengths, longest, noise)
    low, high = site.region
    # A bound holds a variable if f would notice its leaving, and not its going the rest of the way.
    gap, pull = where(each(jnp.greater, g, 0), x - low, high - x), abs(g)
    held = each(lambda near, far: (near <= noise) & (far > 16 * noise), pull * gap, pull * longest)
    held = each(jnp.logical_or, held, each(jnp.equal, low, high))
    longest = where(held, longest, each(jnp.minimum, longest, (high - low) * 0.5))
    free = where(held, 0, full_like(x, 1))
    return Ground(free, g * free, lengths, longest, noise)


def _inside(site: Site, ground: Ground, lengths: Vector) -> Vector:
    """The nearest point from which every probe stays in the box."""
    low, high = site.region
    margin = lengths * ground.free
    return site.region.project(each(jnp.clip, site.point.x, low + margin, high - margin))


def _is_based(base: Point | None, site: Site, ground: Ground, lengths: Vector) -> Any:
    if base is None:
        return True
    return largest((_inside(site, ground, lengths) - base.x) / lengths) < 0.01


def _probe(exam: Exam, site: Site, ground: Ground) -> Vector:
    method = _method(site)
    step = method.probe(exam.study, site, ground)
    if exam.base is None:
        return step
    lengths = method.lengths(exam.study, ground)
    based = _is_based(exam.base, site, ground, lengths)
    return select(
        based, exam.base.x - site.point.x + step, _inside(site, ground, lengths) - site.point.x
    )
