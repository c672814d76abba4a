"""Trials of what the curvature promises. Only values are trusted: f must fall beyond its noise."""

from typing import NamedTuple

from jax import Array

from qnjax._backend import xp
from qnjax._iteration.trend import Stop
from qnjax._space.vector import each, largest, totals
from qnjax._verdict.candidate import Candidate
from qnjax._verdict.curvature import Curvature
from qnjax._verdict.noise import Noise, small_error
from qnjax._verdict.probes import Change, Probes, change_between, probe, probe_while

# A fall in f is real if it is this many times the noise.
REAL = 2
# Newton's gain may be this many times the noise, if no trial delivers it: both are estimates.
OUT_OF_REACH = 16
# The most trials along one direction. They shorten the step by a factor of 10⁷.
MOST_TRIALS = 12
# A positive curvature is checked where it should raise f by this many times the least fall that
# counts, and at least so many times as far away as it was measured.
PLAIN, BEYOND = 1e3, 30
# It holds if f deviates from a quadratic by less than this share of its rise. A cubic does by half.
CUBIC = 0.1


class NewtonTrials(NamedTuple):
    lower: Array  # whether the last is a way on
    blocked: Array  # the share of the step at which NaN or a jump ends the fall in f; or zero
    noise: Noise
    made: Array
    done: Array


class WeakTrials(NamedTuple):
    lower: Array  # whether the last is a way on
    quartic: Array  # f rises by this times `Curvature.d2f` t⁴, beside its parabola
    confirmed: Array  # whether it has been as good as quadratic
    sags: Array  # whether f has been below its parabola
    blocked: Array  # the place of a trial that met NaN while f fell steeply; or zero
    t: Array  # the place of the next
    made: Array
    done: Array


def negligible_change(at: Candidate, noise: Noise) -> Array:
    return xp.maximum(noise.level, at.negligible)


def newton_moves(at: Candidate, curvature: Curvature, noise: Noise) -> Array:
    """Whether Newton's step changes x, to the digits that are asked for."""
    beyond = each(xp.maximum, abs(curvature.newton) - abs(at.point.x) * at.tolerance, 0)
    length, further = totals([], [curvature.newton / at.scales, beyond])
    # A variable that counts as zero may only be small. Then its step still makes a difference.
    least = xp.maximum(at.zero, noise.by_curvature)  # beyond the last digits of the others
    least = xp.maximum(least, OUT_OF_REACH * negligible_change(at, noise))
    moves = (length > at.tolerance) | ((further > 0) & (curvature.gain > least))
    if at.gradient_eps > at.eps:  # a blurred gradient has its zero about this far from the true one
        moves &= curvature.gain > curvature.checks.response * at.gradient_eps**0.5
    return moves


def try_newton_step(
    at: Candidate, probes: Probes, noise: Noise, curvature: Curvature, wanted: Array
) -> tuple[NewtonTrials, Probes]:
    """Try it if it should gain more than the noise, and then a quarter of it, and so on."""
    gain, slope = curvature.gain, at.point.g @ curvature.newton
    # If it leaves most of f, that is not on its way to zero, and no gain is too small to try for.
    at = at._replace(zero=xp.where(2 * gain > xp.abs(at.point.f), at.zero, 0))
    moves, vanishing = newton_moves(at, curvature, noise), at.stopped_by(Stop.VANISHING)

    def attempt(old: NewtonTrials, probes: Probes) -> tuple[NewtonTrials, Probes]:
        t = xp.exp2(-2 * old.made.astype(gain.dtype))
        probes = probe(at, probes, curvature.newton * t)
        change = change_between(at, at.point, probes.last)
        noise = old.noise.raised(xp.where(old.made == 0, _noise_in(at, curvature, change), 0))
        least_fall = REAL * negligible_change(at, noise)
        # f has only seemed to vanish if Newton's step does as at a regular minimum. Where noise
        # hides what it gains, the slopes tell.
        hidden = moves & (xp.maximum(gain, change.seen) <= REAL * noise.level)
        regular = vanishing & _is_near(-xp.where(hidden, change.foreseen, change.seen), gain)
        lower = change.is_finite & (regular | (-change.seen > least_fall))
        new = NewtonTrials(
            lower=lower,
            blocked=xp.where(
                change.is_blocked(noise.most),
                t,
                xp.where(change.seen > least_fall, 0, old.blocked),
            ),
            noise=noise,
            made=old.made + 1,
            done=lower | (-slope * t / 4 <= least_fall) | (old.made + 1 >= MOST_TRIALS),
        )
        return new, probes

    promising, no = moves & (gain > negligible_change(at, noise)), xp.bool_(False)
    start = NewtonTrials(
        lower=no,
        blocked=xp.zeros_like(gain),
        noise=noise,
        made=xp.int32(0),
        done=~(wanted & (promising | vanishing)),
    )
    return probe_while(lambda trials: ~trials.done, attempt, start, probes)


def try_weakest_direction(
    at: Candidate, probes: Probes, noise: Noise, curvature: Curvature, wanted: Array
) -> tuple[WeakTrials, Probes]:
    """If the curvature there is negative or zero, look both ways, and then an eighth as far.

    Otherwise check that f is quadratic: beside an inflection the curvature is positive too. If it
    sags, look eight times as far, where a cubic term tells more.
    """
    endless = at.stopped_by(Stop.VANISHING, Stop.STAGNATION)
    checking, d2f = (curvature.margin > 1) & ~endless, curvature.d2f
    least_fall, slope = (
        REAL * negligible_change(at, noise),
        at.region.gradient(at.point.x, at.point.g) @ curvature.weak,
    )
    # A fall that Newton's step foresaw has been weighed already.
    needed = xp.maximum(least_fall, xp.where(checking, 2 * curvature.gain, 0))

    def attempt(old: WeakTrials, probes: Probes) -> tuple[WeakTrials, Probes]:
        probes = probe(at, probes, curvature.weak * old.t)
        change = change_between(at, at.point, probes.last)
        lower = change.is_finite & (-change.seen > needed)
        confirmed = checking & (change.deviation < CUBIC * xp.abs(change.seen))
        t = xp.where(old.t > 0, -old.t, xp.where(checking, -8 * old.t, -old.t / 8))
        faint = (curvature.margin >= -1) | (-d2f * t * t / 2 <= least_fall)
        sags = old.sags | (change.seen - change.foreseen > CUBIC * xp.abs(change.seen))
        hopeless = (t > 0) & xp.where(checking, (t > 1) | ~sags, faint)
        is_cut_off = ~change.is_finite & (-slope * old.t > small_error(at))
        new = WeakTrials(
            lower=lower,
            # A term q t⁴ makes f deviate from the trapezoid rule by as much.
            quartic=xp.fmax(old.quartic, (change.deviation - noise.level) / d2f / old.t**4),
            confirmed=confirmed,
            sags=sags,
            blocked=xp.where(is_cut_off & ~checking, old.t, old.blocked),
            t=t,
            made=old.made + 1,
            done=lower | confirmed | hopeless | (old.made + 1 >= 2 * MOST_TRIALS),
        )
        return new, probes

    measured = largest(curvature.lengths / at.vicinity)
    near = xp.clip(xp.sqrt(PLAIN * least_fall / d2f), BEYOND * measured, 1)
    start = WeakTrials(
        lower=xp.bool_(False),
        quartic=xp.zeros_like(d2f),
        confirmed=xp.bool_(False),
        sags=xp.bool_(False),
        blocked=xp.zeros_like(d2f),
        t=xp.where(checking, near, 1),
        made=xp.int32(0),
        done=~(wanted & ((curvature.margin < xp.inf) | endless)),
    )
    return probe_while(lambda trials: ~trials.done, attempt, start, probes)


def _noise_in(at: Candidate, curvature: Curvature, change: Change) -> Array:
    """The noise that Newton's full step shows, if it is short and ends where the slope is zero.

    f is then smooth along it, so whatever its value does otherwise is noise.
    """
    short = largest(curvature.newton / at.scales) <= at.gradient_eps ** (1 / 3)
    # A start near zero by chance understates a scale. Then the size of the change must tell.
    short |= at.has_cancelled & (change.deviation <= at.remnant)
    return xp.where(short & _is_near(-change.foreseen, curvature.gain), change.deviation, 0)


def _is_near(fall: Array, gain: Array) -> Array:
    """Where the curvature vanishes, Newton's step gains at least a fifth more than it predicts."""
    return xp.abs(fall - gain) < 0.1 * gain
