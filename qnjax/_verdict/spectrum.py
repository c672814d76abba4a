"""The whole Hessian of a small problem, from differences of the gradient.

One probe along each axis gives G to about √eps. Scaled to a unit diagonal, its eigenvalues do not
depend on the units of x. Those too small for that accuracy get a second probe, along their own
eigenvectors, where the error is the square: about eps.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from qnjax._space.batch import when
from qnjax._space.vector import Vector, diagonal_of, joined, matmul, matvec, parted, select
from qnjax._verdict.site import (
    ROOM,
    TRIES,
    VISIBLE,
    Curvature,
    Ground,
    Site,
    Valley,
    growth,
    newton_length,
    shares,
)

# An eigenvalue below this many times √eps is probed again.
UNRESOLVED = 30
# `inverse` raises each to at least this many times eps: rounding alone moves it by a few.
FLAT = 12
# One below this many times eps cannot be told from zero. Compiled code whose gradient is noisy
# along the valley moved one by 100 eps on NIST's Bennett5.
PROVEN = 192
# A valley bends with a radius of at least the scale of x over this.
CLIMB = 4
# A probe whose curvature changes f by this many times the noise could be far shorter.
GLARING = 1e4
# A walk along a valley goes so far that a curvature of eps raises f by this many times the noise.
WALK = 4


class Study(NamedTuple):
    stretch: Array  # of each variable's probe
    tries: Array  # of this probe
    left: Array  # which rows are still to be probed
    rounds: Array  # of probes that have been digested into `basis`
    basis: Array  # a direction in each row
    matrix: Array  # G in that basis; row k comes from the probe along direction k


def begin(ground: Ground) -> Study:
    free = joined(ground.free)
    eye = np.eye(len(free), dtype=free.dtype)
    return Study(
        jnp.ones_like(free),
        jnp.int32(0),
        free > 0,
        jnp.int32(0),
        0 * free[:, None] + eye,
        0 * free[:, None] * eye,
    )


def is_done(study: Study) -> Array:
    return ~jnp.any(study.left) & (study.rounds > 0)


def lengths(study: Study, ground: Ground) -> Vector:
    return parted(_lengths(study, ground), ground.g.blocks)


def probe(study: Study, site: Site, ground: Ground) -> Vector:
    """The next step to evaluate. Along an axis it leads away from zero, a common edge."""
    direction = _direction(study)[1]
    outwards = jnp.where((joined(site.point.x) < 0) == (study.stretch < 0), 1, -1)
    direction = jnp.where(
        study.rounds == 0, direction * outwards.astype(direction.dtype), direction
    )
    reach = jnp.max(jnp.abs(direction) / _lengths(study, ground))
    return parted(direction / jnp.where(reach > 0, reach, 1), ground.g.blocks)


def digest(
    study: Study, site: Site, ground: Ground, s: Vector, y: Vector, wanted: Array, fresh: Array
) -> Study:
    """Take in the change y in the gradient over the step s if `wanted`, or begin if `fresh`."""
    (this, direction), u, signal = _direction(study), _lengths(study, ground), s @ y
    axes, finite = study.rounds == 0, jnp.isfinite(signal)
    can_grow = jnp.any(this & (u < joined(ground.longest))) & (study.tries < TRIES)
    faint = (jnp.abs(signal) <= VISIBLE * ground.noise) & can_grow
    # A probe that is long beside its variable should be no longer than f needs to notice it.
    long = jnp.any(this & (u > UNRESOLVED * site.eps**0.5 * jnp.abs(joined(site.point.x))))
    glaring = (
        long
        & (study.tries == 0)
        & (GLARING * ground.noise > 0)
        & (GLARING * ground.noise < jnp.abs(signal))
    )
    again = axes & (faint | glaring | (~finite & (study.tries < 2 * TRIES)))

    unit = direction / u
    length = jnp.sum(joined(s) / u * unit) / jnp.sum(unit * unit)
    row = matvec(study.basis, joined(y)) / length
    taken = this & ~again
    factor = growth(signal, ground.noise, site.eps)
    factor = jnp.where(
        finite, jnp.maximum(factor, site.eps**0.5 * jnp.abs(joined(site.point.x)) / u), factor
    )
    new = study._replace(
        stretch=study.stretch * jnp.where(this & again, factor, 1),
        tries=jnp.where(again, study.tries + 1, 0),
        left=study.left & ~taken,
        matrix=jnp.where(taken[:, None] & jnp.isfinite(row)[None], row[None], study.matrix),
    )
    study = select(fresh, begin(ground), select(wanted, new, study))
    u, free = _lengths(study, ground), joined(ground.free)
    complete = (wanted | fresh) & ~jnp.any(study.left)
    return when(complete, lambda study: _diagonalised(study, u, free, site), study)


def summary(
    study: Study, site: Site, ground: Ground, negligible: Array, g_trial: Vector
) -> Curvature:
    basis, values, g = study.basis, diagonal_of(study.matrix), joined(ground.g)
    u, spans, room = _lengths(study, ground), joined(site.spans), joined(site.room)

    extent, slopes, reach = _reach(basis, room), matvec(basis, g), _reach(basis, u)
    steps, gains = newton_length(slopes, jnp.maximum(jnp.abs(values), site.eps), extent)
    # Along a curved valley a straight probe climbs the walls, and so does a point off the floor.
    climb = (_reach(basis, spans) / reach) ** 2
    off_floor = jnp.max(jnp.abs(matvec(basis.T, slopes)) / spans)
    resolution = jnp.maximum(CLIMB * jnp.maximum(climb, off_floor), PROVEN * site.eps)
    resolution = jnp.maximum(resolution, site.grain * reach)
    margins = values / jnp.maximum(resolution, 2 * negligible * extent**2)
    margins = jnp.where(extent > 0, margins, jnp.inf)

    margin = jnp.min(margins)
    weakest = _first(margins == margin, g.dtype)
    # Where several directions are flat, f may fall only along a mixture of them.
    mixed = (weakest | ((margins <= 1) & (margin >= -1))) & (extent > 0)
    weights = jnp.where(mixed, jnp.where(weakest, 1, shares(len(g), g.dtype)) / extent, 0)
    # Where none is, a step of inverse iteration brings out the softest.
    firm, pushes = margin > 1, matvec(basis, shares(len(g), g.dtype) / room)
    yields = jnp.where(extent > 0, pushes / values, 0)
    weak = matvec(basis.T, jnp.where(firm, yields, weights))
    rooms = jnp.where(firm, jnp.max(jnp.abs(weak) / room), 1)
    weak = jnp.where(rooms > 0, weak / rooms, 0)

    def of_weakest(entries: Array) -> Array:
        return jnp.sum(jnp.where(weakest, entries, 0))

    bend = jnp.where(firm, jnp.sum(pushes * yields) / rooms / rooms, of_weakest(values / extent**2))
    length = jnp.maximum(jnp.sqrt(2 * WALK * negligible / site.eps), WALK / reach)
    length = of_weakest(jnp.minimum(length, 1 / extent))
    pulls = jnp.where(mixed | (extent == 0), 0, matvec(basis, joined(g_trial)))
    backs = jnp.where(pulls == 0, 0, -pulls / values)
    is_near = jnp.max(jnp.abs(backs) * extent) <= 1 / ROOM
    valley = Valley(
        ~jnp.any((margins <= 1) & ~weakest),
        jnp.where(study.rounds > 1, of_weakest(extent / reach), 0),
        parted(weak * (length * of_weakest(extent)), ground.g.blocks),
        jnp.maximum(WALK * negligible, site.eps * length**2 / 2),
        parted(matvec(basis.T, backs), ground.g.blocks),
        jnp.where(is_near, -jnp.sum(pulls * backs) / 2, jnp.inf),
    )
    return Curvature(
        jnp.sum(gains),
        parted(matvec(basis.T, steps), ground.g.blocks),
        parted(weak, ground.g.blocks),
        bend,
        of_weakest(values),
        of_weakest(resolution),
        margin,
        valley,
    )


def inverse(study: Study, site: Site, ground: Ground) -> Array:
    """|G|⁻¹, bounded so that no step leaves the size of x. Held variables keep their guess."""
    basis, values = study.basis, diagonal_of(study.matrix)
    extent = _reach(basis, joined(site.room))
    pull = jnp.abs(matvec(basis, joined(ground.g))) * extent * ROOM
    least = jnp.maximum(jnp.maximum(pull, ground.noise * extent**2), FLAT * site.eps)
    root = basis / jnp.sqrt(jnp.maximum(jnp.abs(values), least))[:, None]
    held = joined(site.diagonal) * (1 - joined(ground.free))
    return matmul(root.T, root) + jnp.where(np.eye(len(held), dtype=bool), held[None], 0)


def _lengths(study: Study, ground: Ground) -> Array:
    return jnp.minimum(joined(ground.lengths) * jnp.abs(study.stretch), joined(ground.longest))


def _reach(basis: Array, scales: Array) -> Array:
    """How many `scales` each direction spans."""
    return jnp.max(jnp.abs(basis) / scales[None], axis=1)


def _first(flags: Array, dtype: np.dtype) -> Array:
    numbers = np.arange(len(flags), dtype=dtype)
    return numbers == jnp.min(jnp.where(flags, numbers, np.inf))


def _direction(study: Study) -> tuple[Array, Array]:
    """Which row is probed next, and its direction."""
    this = _first(study.left, study.basis.dtype)
    return this, matvec(study.basis.T, this.astype(study.basis.dtype))


def _diagonalised(study: Study, u: Array, free: Array, site: Site) -> Study:
    """The study in the basis of the eigenvectors, with those marked that need a second probe."""
    eps = site.eps
    axes, tiny = study.rounds == 0, float(jnp.finfo(u.dtype).tiny) ** 0.9
    eye, units = np.eye(len(u), dtype=bool), jnp.where(axes, u, 1)
    G = study.matrix * units[:, None] * units[None]
    diagonal = jnp.abs(diagonal_of(G))
    # Of the two estimates of an entry, the probe along the stiffer direction has less noise.
    probed = axes | jnp.any((G != 0) & ~eye, axis=1)
    trust = jnp.where(probed, diagonal, 0) + tiny
    skew = jnp.abs(G - G.T) * free[:, None]
    G = G * (trust[:, None] / (trust[:, None] + trust[None]))
    G = G + G.T
    # At a saddle the diagonal may be far smaller than the rest. Otherwise this is the diagonal.
    size = jnp.abs(G)
    size = jnp.max(size * (size / (jnp.maximum(size, diagonal[None]) + tiny)), axis=1)
    scale = jnp.where(axes, 1 / jnp.sqrt(size + eps**3 * jnp.max(size) + tiny), 1)
    held = eye & (axes & (free == 0))[None]
    values, Q = jnp.linalg.eigh(
        jnp.where(held, 1, G * scale[:, None] * scale[None]), symmetrize_input=False
    )
    basis = matmul(Q.T * (scale * units)[None], study.basis * free[None])
    error = jnp.clip(jnp.max(skew * scale[:, None] * scale[None]), eps**0.5, 0.5 / UNRESOLVED)
    left = axes & (values < UNRESOLVED * error) & (values != 0)
    matrix = jnp.where(eye, values[None], 0)
    # Longer probes trade the rounding of the gradient against the climb; see `summary`.
    reach = _reach(basis, u)
    excess = site.grain * reach * (reach / _reach(basis, joined(site.spans))) ** 2 / CLIMB
    stretch = study.stretch * jnp.max(jnp.where(left & (excess > 1), excess, 1)) ** (1 / 3)
    return study._replace(
        stretch=stretch, left=left, rounds=study.rounds + 1, basis=basis, matrix=matrix
    )
