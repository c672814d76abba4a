"""The examination of a point, as a machine that asks for one evaluation at a time.

1. NOISE. A few points some units in the last place away show how far f strays from what its
   gradient says (after Moré and Wild 2011).
2. CURVATURE. Differences of the gradient give Newton's step and the weakest direction.
3. NEWTON. If that step would gain more than the noise, try it, and then shorter ones.
4. WEAK. If the curvature along some direction is negative or zero, look along it both ways.
5. VALLEY. If it is the only such direction, follow it round its bend.
6. KINK. If the gradient is not small, see whether it jumps.

Only values are trusted: the run is sent on from a trial whose f is lower beyond the noise.
"""

import enum
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from qnjax._iteration.trend import Doubt
from qnjax._region.everywhere import Everywhere
from qnjax._space.objective import Point
from qnjax._space.vector import Vector, largest, scatter, select
from qnjax._verdict import kink, krylov, ruling, spectrum, valley
from qnjax._verdict.finding import Finding
from qnjax._verdict.ground import ground_of, inside, is_based
from qnjax._verdict.ruling import Charge, Evidence, Weighed
from qnjax._verdict.site import WHOLE_UP_TO, Site

# Samples of the noise, and the most that a noisy objective gets.
LEAST_SAMPLES, MOST_SAMPLES = 1, 6
# The samples lie the rounding unit to this power away: 200 units in float64, and 10 in float32.
JITTER = 0.85
# The most trials along one direction. They shorten the step by a factor of 10⁷.
MOST_TRIALS = 12


class Stage(enum.IntEnum):
    OPEN = 0
    NOISE = 1
    CURVATURE = 2
    NEWTON = 3
    WEAK = 4
    VALLEY = 5
    KINK = 6
    # The ends:
    LOWER = 7  # the last trial is a way on
    DISMISSED = 8  # the doubt was groundless
    JUDGED = 9


class Exam(NamedTuple):
    stage: Array
    made: Array  # evaluations in this stage
    t: Array  # the next trial's place along the stage's direction
    evidence: Evidence
    base: Point | None  # with bounds, where the probes start: just inside the box
    study: Any
    bisection: kink.Bisection
    walk: valley.Walk | None


class Answer(NamedTuple):
    """Which part counts depends on the stage."""

    offset: Vector  # from the point to the next trial
    status: Array
    finding: Finding
    inverse: Array | None  # like the inverse Hessian, if all of that has been measured


def blank(site: Site) -> Exam:
    zero, none = jnp.zeros_like(site.point.f), jnp.int32(0)
    base = None if isinstance(site.region, Everywhere) else site.point
    study = _method(site).begin(ground_of(site, zero))
    bisection = kink.Bisection((zero, zero), (zero, zero), zero)
    walk = valley.begin(site.point.x) if _method(site) is spectrum else None
    stage = none + Stage.OPEN.value
    return Exam(stage, none, zero, Evidence(*[zero] * 6), base, study, bisection, walk)


def advance(exam: Exam, site: Site, charge: Charge, trial: Point) -> tuple[Exam, Answer]:
    """Take in the `trial` that was asked for, unless the stage is OPEN, and answer."""
    here, method, was, trial = site.point, _method(site), _stages(exam.stage), Point(*trial[:3])
    base = here if exam.base is None else select(was.CURVATURE, exam.base, here)
    s, y = trial.x - base.x, trial.g - base.g
    signal = s @ y
    # From the trapezoid rule, less the rounding of the change itself, which a wall makes large.
    stray = jnp.abs(trial.f - base.f - s @ base.g - signal / 2) - site.eps**0.5 * jnp.abs(signal)
    stray = jnp.where(jnp.isfinite(stray), stray, 0)
    sampled, has_noise = _sample(exam, site, stray, signal)

    ground = ground_of(site, sampled)
    lengths, y = method.lengths(exam.study, ground), y * ground.free
    probed = was.CURVATURE & is_based(exam.base, site, ground, lengths)
    study = method.digest(exam.study, site, ground, s, y, probed, has_noise)
    # Where f is convex or concave along the probe, it strays by at most half the signal.
    shown = stray - jnp.abs(signal) / 2, largest(y * lengths)
    excess, response = (
        jnp.where(was.OPEN, 0, jnp.where(probed & (new > old), new, old))
        for new, old in zip(shown, exam.evidence[2:4])
    )
    noise = sampled if charge.own_jac else jnp.maximum(sampled, excess)
    lengths = method.lengths(study, ground)
    curvature = method.summary(study, site, ground, jnp.maximum(noise, charge.negligible), trial.g)
    fall, walked = here.f - trial.f, jnp.bool_(False)
    wall = jnp.maximum(exam.evidence.wall, jnp.where(was.WEAK, -2 * fall / curvature.bend, 0))
    jolt = jnp.where(was.NOISE, jnp.abs(signal), exam.evidence.jolt)
    evidence = Evidence(noise, sampled, excess, response, jolt, jnp.where(was.OPEN, 0, wall))
    if exam.walk is not None and curvature.valley is not None:
        walk, walked = valley.digest(exam.walk, curvature.valley, exam.made, -fall, trial.g, noise)
        walk = select(was.OPEN, valley.begin(here.x), select(was.VALLEY, walk, exam.walk))
        exam = exam._replace(walk=walk)
        curvature = curvature._replace(margin=jnp.where(walk.is_hollow, jnp.inf, curvature.margin))
    seen = ruling.weigh(evidence, curvature, lengths, site, charge, ground)

    segment = select(charge.doubt == Doubt.KINK.value, kink.retraced(site, sampled), seen.downhill)
    bisection = kink.digest(exam.bisection, exam.made, exam.t, trial.g @ segment, here.g @ segment)
    bisection = select(was.KINK, bisection, exam.bisection)
    least_width = site.tolerance / largest(segment / site.spans)
    studied = (was.CURVATURE | has_noise) & method.is_done(study)
    exam = exam._replace(evidence=evidence, study=study, bisection=bisection)
    exam = _next_stage(exam, charge, seen, fall, has_noise, studied, walked, least_width)

    probe = method.probe(study, site, ground)
    if exam.base is not None:
        base = select(was.OPEN, here, select(was.CURVATURE & ~probed, trial, exam.base))
        exam, based = exam._replace(base=base), is_based(base, site, ground, lengths)
        probe = select(based, base.x - here.x + probe, inside(site, ground, lengths) - here.x)
    now = _stages(exam.stage)
    way = select(now.NEWTON, curvature.newton, select(now.WEAK, curvature.weak, segment))
    jitter = here.x * scatter(here.x, exam.made) * site.rounding**JITTER
    offset = select(now.NOISE, jitter, select(now.CURVATURE, probe, way * exam.t))
    if exam.walk is not None and curvature.valley is not None:
        offset = select(now.VALLEY, valley.offset(exam.walk, curvature.valley), offset)
    status, finding = ruling.conclusion(evidence, seen, bisection, site, charge)
    return exam, Answer(offset, status, finding, method.inverse(study, site, ground))


def _sample(exam: Exam, site: Site, stray: Array, signal: Array) -> tuple[Array, Array]:
    """The noise so far, and whether this sample is the last."""
    was, rounding = _stages(exam.stage), site.rounding * jnp.abs(site.point.f)
    sampled = jnp.maximum(exam.evidence.sampled, jnp.where(was.NOISE, stray, 0))
    # Noise matters if it is more than rounding, and a probe's curvature will not dwarf it.
    probe = site.eps / site.rounding ** (2 * JITTER) * jnp.abs(signal)
    noisy = (sampled > 8 * rounding) & (sampled > 0.01 * probe)
    enough = was.NOISE & (exam.made + 1 >= jnp.where(noisy, MOST_SAMPLES, LEAST_SAMPLES))
    return jnp.where(was.OPEN, rounding, sampled), enough


class _Stages(NamedTuple):
    OPEN: Array
    NOISE: Array
    CURVATURE: Array
    NEWTON: Array
    WEAK: Array
    VALLEY: Array
    KINK: Array


def _stages(stage: Array) -> _Stages:
    return _Stages(*(stage == Stage[name].value for name in _Stages._fields))


def _next_stage(
    exam: Exam,
    charge: Charge,
    seen: Weighed,
    fall: Array,
    has_noise: Array,
    studied: Array,
    walked: Array,
    least_width: Array,
) -> Exam:
    was, count, t, curvature = _stages(exam.stage), exam.made + 1, exam.t, seen.curvature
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
    to_valley = was.WEAK & spent & ~endless
    to_valley &= curvature.valley is not None and curvature.valley.is_lone
    past_weak = (past_newton & ~to_weak) | (was.WEAK & spent & ~to_valley) | (was.VALLEY & walked)
    # A change in slope that noise could make is no kink.
    faint = only_kink & (exam.bisection.whole < kink.CLEAR * exam.evidence.noise)
    smooth = was.KINK & (kink.is_smooth(exam.bisection) | faint)
    # A descent that took the noise for a rise deserves another go, now that it is known.
    misled = may_move & ~endless & (exam.evidence.noise > charge.allowed)
    bisected = smooth | (was.KINK & kink.is_kink(exam.bisection, least_width))

    stage = exam.stage
    for holds, code in (
        (was.OPEN, Stage.NOISE),
        (has_noise, Stage.CURVATURE),
        (to_newton, Stage.NEWTON),
        (to_weak, Stage.WEAK),
        (to_valley, Stage.VALLEY),
        (past_weak | bisected, Stage.JUDGED),
        ((past_weak & seen.suspect) | (has_noise & only_kink), Stage.KINK),
        ((smooth & only_kink) | (has_noise & misled), Stage.DISMISSED),
        (lower, Stage.LOWER),
        (studied & seen.wrong, Stage.JUDGED),
    ):
        stage = jnp.where(holds, code.value, stage)
    stays = stage == exam.stage
    t = jnp.where(stays, jnp.where(was.KINK, kink.middle(exam.bisection), t), 1)
    return exam._replace(stage=stage, made=jnp.where(stays, count, 0), t=t)


def _method(site: Site) -> Any:
    return spectrum if site.point.x.size <= WHOLE_UP_TO else krylov
