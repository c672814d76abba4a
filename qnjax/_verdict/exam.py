"""The examination of a point, as a machine that asks for one evaluation at a time.

Each trial goes to all the measurements, and counts for that of the present stage.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from qnjax._iteration.trend import Doubt
from qnjax._region.everywhere import Everywhere
from qnjax._space.objective import Point
from qnjax._space.vector import Vector, largest, select
from qnjax._verdict import kink, krylov, ruling, spectrum, stages, valley
from qnjax._verdict import noise as noises
from qnjax._verdict.finding import Finding
from qnjax._verdict.ground import ground_of, inside, is_based
from qnjax._verdict.ruling import Charge, Evidence
from qnjax._verdict.site import WHOLE_UP_TO, Curvature, Ground, Site
from qnjax._verdict.stages import News, Place, Stage


class Exam(NamedTuple):
    place: Place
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


class _Reading(NamedTuple):
    ground: Ground
    change: noises.Change
    sampling: noises.Sampling
    probed: Array  # whether the trial was a probe of the curvature


def blank(site: Site) -> Exam:
    zero, none = jnp.zeros_like(site.point.f), jnp.int32(0)
    base = None if isinstance(site.region, Everywhere) else site.point
    study = _method(site).begin(ground_of(site, zero))
    bisection = kink.Bisection((zero, zero), (zero, zero), zero)
    walk = valley.begin(site.point.x) if _method(site) is spectrum else None
    place = Place(none + Stage.OPEN.value, none, zero)
    return Exam(place, Evidence(*[zero] * 6), base, study, bisection, walk)


def advance(
    exam: Exam, site: Site, charge: Charge, trial: Point, opening: Array
) -> tuple[Exam, Answer]:
    """Take in the `trial` that was asked for, unless `opening`, and answer."""
    place = exam.place._replace(stage=jnp.where(opening, Stage.OPEN.value, exam.place.stage))
    here, method, was, trial = site.point, _method(site), place.flags, Point(*trial[:3])
    exam = exam._replace(place=place)
    exam, (ground, change, sampling, probed) = _read(exam, site, charge, trial)
    study, noise = exam.study, exam.evidence.noise
    lengths = method.lengths(study, ground)
    curvature = method.summary(study, site, ground, jnp.maximum(noise, charge.negligible), trial.g)
    wall = jnp.maximum(exam.evidence.wall, jnp.where(was.WEAK, 2 * change.seen / curvature.bend, 0))
    shown = noises.in_newtons_step(site, charge, curvature, change)
    noise = jnp.maximum(noise, jnp.where(was.NEWTON & (place.made == 0), shown, 0))
    evidence = exam.evidence._replace(noise=noise, wall=jnp.where(was.OPEN, 0, wall))
    walk, curvature, walked, onwards = _walked(exam, curvature, change, trial)
    seen = ruling.weigh(evidence, curvature, lengths, site, charge, ground)

    retraced = kink.retraced(site, evidence.sampled)
    segment = select(charge.doubt == Doubt.KINK.value, retraced, seen.downhill)
    bisection = kink.digest(exam.bisection, *place[1:], trial.g @ segment, here.g @ segment)
    bisection = select(was.KINK, bisection, exam.bisection)
    pinned = kink.is_kink(bisection, site.tolerance / largest(segment / site.spans))
    studied = (was.CURVATURE | sampling.is_done) & method.is_done(study)
    longest = largest(lengths / site.room)
    news = News(change, noise, longest, sampling, studied, walked, pinned)
    place = stages.following(place, charge, seen, bisection, news)

    probe, base, now = method.probe(study, site, ground), exam.base, place.flags
    if base is not None:
        base = select(was.OPEN, here, select(was.CURVATURE & ~probed, trial, base))
        based = is_based(base, site, ground, lengths)
        probe = select(based, base.x - here.x + probe, inside(site, ground, lengths) - here.x)
    way = select(now.NEWTON, curvature.newton, select(now.WEAK, curvature.weak, segment)) * place.t
    way = way if onwards is None else select(now.VALLEY, onwards, way)
    jitter = noises.jitter(site, charge, *place[1:])
    offset = select(now.NOISE, jitter, select(now.CURVATURE, probe, way))
    status, finding = ruling.conclusion(evidence, seen, bisection, site, charge)
    answer = Answer(offset, status, finding, method.inverse(study, site, ground))
    return Exam(place, evidence, base, study, bisection, walk), answer


def _read(exam: Exam, site: Site, charge: Charge, trial: Point) -> tuple[Exam, _Reading]:
    """What a trial tells of the noise and the curvature."""
    method, was, old = _method(site), exam.place.flags, exam.evidence
    base = site.point if exam.base is None else select(was.CURVATURE, exam.base, site.point)
    s, y = trial.x - base.x, trial.g - base.g
    change = noises.change_of(site, trial.f - base.f, s @ base.g, s @ y)
    sampling = noises.digest(site, old.sampled, *exam.place[1:], change, charge)
    sampled = jnp.where(was.NOISE, sampling.noise, old.sampled)
    sampled = jnp.where(was.OPEN, noises.least(site), sampled)
    sampling = sampling._replace(is_done=was.NOISE & sampling.is_done)

    ground = ground_of(site, sampled)
    lengths, y = method.lengths(exam.study, ground), y * ground.free
    probed = was.CURVATURE & is_based(exam.base, site, ground, lengths)
    study = method.digest(exam.study, site, ground, s, y, probed, sampling.is_done)
    signal = jnp.abs(change.signal)
    # Where f is convex or concave along the probe, it strays by at most half the signal.
    shown = change.stray - signal / 2, largest(y * lengths)
    excess, response = (
        jnp.where(was.OPEN, 0, jnp.where(probed & (new > most), new, most))
        for new, most in zip(shown, (old.excess, old.response))
    )
    # A wrong gradient would show the same excess, but hardly lead to where f is zero.
    trusted = (noises.is_zero(site, charge) & (excess <= charge.remnant)) | (not charge.own_jac)
    noise = jnp.maximum(jnp.where(was.OPEN, 0, old.noise), sampled)
    noise = jnp.maximum(noise, jnp.where(trusted, excess, 0))
    jolt = jnp.where(was.NOISE & (exam.place.t == 1), signal, old.jolt)
    evidence = Evidence(noise, sampled, excess, response, jolt, old.wall)
    return exam._replace(evidence=evidence, study=study), _Reading(ground, change, sampling, probed)


def _walked(
    exam: Exam, curvature: Curvature, change: noises.Change, trial: Point
) -> tuple[valley.Walk | None, Curvature, Array, Vector | None]:
    """What a trial tells of a valley; whether the walk is over, and if not where it goes next."""
    if exam.walk is None or curvature.valley is None:
        return None, curvature, jnp.bool_(False), None
    place, was, floor, noise = exam.place, exam.place.flags, curvature.valley, exam.evidence.noise
    walk, over = valley.digest(exam.walk, floor, place.made, change.seen, trial.g, noise)
    climb = valley.climb(floor, curvature.bend, place.t, change.stray - noise)
    climb = jnp.where(was.WEAK & (curvature.margin > 1) & (climb > walk.climb), climb, walk.climb)
    walk = select(was.VALLEY, walk, exam.walk)._replace(climb=climb)
    walk = select(was.OPEN, valley.begin(trial.x), walk)
    return walk, valley.amended(curvature, walk), over, valley.offset(walk, floor)


def _method(site: Site) -> Any:
    return spectrum if site.point.x.size <= WHOLE_UP_TO else krylov
