"""Whether f curves upwards along a valley whose curvature is too small for differences.

The weakest direction is the floor, and the others are the walls. A straight trial climbs the wall
of a curved valley. So each is followed by Newton's step in the directions that are well known,
until it is back on the floor: a predictor and a corrector, as in a profile likelihood.
"""

from typing import NamedTuple

from jax import Array

from qnjax._backend import xp
from qnjax._space.vector import Vector, full_like, joined, parted
from qnjax._verdict.candidate import VICINITY, Candidate
from qnjax._verdict.curvature import Curvature
from qnjax._verdict.noise import Noise
from qnjax._verdict.probes import Probes, probe, probe_while
from qnjax._verdict.spectrum import Spectrum
from qnjax._verdict.trials import OUT_OF_REACH, negligible_change

# Trials on both sides together. Each correction gains several digits, or the walk is too long.
MOST_TRIALS = 12
# A walk goes so far that a curvature of eps raises f by this many times the noise.
WALK = 4
# A trial is on the floor if the next correction would gain less than this share of the rise.
# The margin is wide since rounding may overrate the curvature of a second soft direction.
LANDED = 1 / 32
# A curvature is in doubt if the walls seem to account for this share of it. It is below one since
# the trial mixes the soft directions, and walls may be less steep far out than q t⁴.
WALLED = 1 / 4


class _Walk(NamedTuple):
    correction: Vector  # in all, which is about the same on either side
    sides: Array  # that are done
    rises: Array  # in f on the floor, on each side
    slopes: Array  # there, along the floor and outwards
    trials: Array
    lost: Array
    lower: Array  # whether the last trial is a way on


def without_walls(curvature: Curvature, quartic: Array) -> Curvature:
    """The curvature, but flat if what was measured may be only the climb of a straight probe.

    `quartic` is that of `WeakTrials`. A term q t⁴ adds 4 q h² to a curvature measured over h.
    """
    spectrum = curvature.spectrum
    h = spectrum.of_weakest(xp.where(spectrum.hessian.refined, spectrum.extent / spectrum.reach, 0))
    walls = 4 * quartic * h * h / WALLED
    doubted = (curvature.margin > 1) & (walls > 1)
    return curvature._replace(
        margin=xp.where(doubted, 1, curvature.margin),
        resolution=xp.where(doubted, curvature.least * walls, curvature.resolution),
    )


def follow_valley(
    at: Candidate, probes: Probes, noise: Noise, curvature: Curvature, wanted: Array
) -> tuple[Curvature, Array, Probes]:
    """If only one direction is flat, walk it both ways. If its floor rises, it is flat no more.

    Also says whether the floor falls, so that the last trial is a way on.
    """
    spectrum, negligible = curvature.spectrum, negligible_change(at, noise)
    length = xp.maximum(xp.sqrt(2 * WALK * negligible / at.gradient_eps), WALK / spectrum.reach)
    length = spectrum.of_weakest(xp.minimum(length, 1 / spectrum.extent))
    way = curvature.weak * (length * spectrum.of_weakest(spectrum.extent))
    least_rise = xp.maximum(WALK * negligible, at.gradient_eps * length**2 / 2)
    wanted &= (curvature.margin <= 1) & ~xp.any((spectrum.margins <= 1) & ~spectrum.weakest)

    def going(walk: _Walk) -> Array:
        return wanted & (walk.sides < 2) & ~(walk.lost | walk.lower) & (walk.trials < MOST_TRIALS)

    def attempt(old: _Walk, probes: Probes) -> tuple[_Walk, Probes]:
        step = way * (1 - 2 * old.sides).astype(way.dtype) + old.correction
        probes = probe(at, probes, step)
        rise, (back, height) = probes.last.f - at.point.f, _to_floor(spectrum, probes.last.g)
        landed = height <= LANDED * xp.maximum(xp.abs(rise), least_rise)
        lost = ~xp.isfinite(rise + height)
        this = xp.arange(2, dtype=xp.int32) == old.sides
        new = _Walk(
            correction=old.correction + back,
            sides=old.sides + landed.astype(xp.int32),
            rises=xp.where(this, rise, old.rises),
            slopes=xp.where(this, probes.last.g @ (step + old.correction), old.slopes),
            trials=old.trials + 1,
            lost=lost,
            lower=landed & ~lost & (-rise > least_rise),
        )
        return new, probes

    none, count = xp.zeros(2, way.dtype), xp.int32(0)
    start = _Walk(
        correction=full_like(way, 0),
        sides=count,
        rises=none,
        slopes=none,
        trials=count,
        lost=xp.bool_(False),
        lower=xp.bool_(False),
    )
    walk, probes = probe_while(going, attempt, start, probes)

    # Along the floor f is a t + b t², at t = ±1. Noise would not make values and slopes agree on b.
    a, b = (walk.rises[0] - walk.rises[1]) / 2, (walk.rises[0] + walk.rises[1]) / 2
    rises = (walk.sides == 2) & (b > least_rise) & (xp.abs(b - xp.sum(walk.slopes) / 4) < b / 2)
    is_minimum = rises & (a * a <= 4 * b * OUT_OF_REACH * noise.level)
    margin = xp.where(is_minimum, xp.inf, curvature.margin)
    return curvature._replace(margin=margin), walk.lower, probes


def _to_floor(spectrum: Spectrum, g: Vector) -> tuple[Vector, Array]:
    """Newton's step down the walls, and its gain: infinite if it would leave the size of x."""
    basis, values = spectrum.hessian[:2]
    slopes = xp.where(spectrum.weakest | (spectrum.extent == 0), 0, xp.matvec(basis, joined(g)))
    steps = xp.where(slopes == 0, 0, -slopes / values)
    is_near = xp.max(xp.abs(steps) * spectrum.extent) <= 1 / VICINITY
    gain = xp.where(is_near, -xp.sum(slopes * steps) / 2, xp.inf)
    return parted(xp.matvec(basis.T, steps), g.blocks), gain
