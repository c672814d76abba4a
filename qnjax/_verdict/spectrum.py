"""What the whole Hessian G says of a point: Newton's step, and how firm each direction is."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from qnjax._space.vector import joined, matmul, matvec, parted
from qnjax._verdict.candidate import ROOM, Candidate
from qnjax._verdict.curvature import Curvature, newton_length, shares
from qnjax._verdict.differences import Stencil
from qnjax._verdict.hessian import CLIMB, Hessian, first_true, reach_of

# `inverse` raises each eigenvalue to at least this many times eps: rounding moves it by a few.
FLAT = 12
# One below this many times eps cannot be told from zero. Compiled code whose gradient is noisy
# along the valley moved one by 100 eps on NIST's Bennett5.
PROVEN = 192


class Spectrum(NamedTuple):
    """Each array but the basis has one entry for each direction."""

    hessian: Hessian
    extent: Array  # how many rooms it spans; zero for a held variable
    reach: Array  # and how many probes
    margins: Array  # as in `Curvature`
    weakest: Array  # true for one

    def of_weakest(self, entries: Array) -> Array:
        return jnp.sum(jnp.where(self.weakest, entries, 0))


def curvature_of(at: Candidate, hessian: Hessian, stencil: Stencil, negligible: Array) -> Curvature:
    """`negligible` is the change in f that counts as none."""
    basis, values, scales = hessian.basis, hessian.values, joined(at.scales)
    extent, reach = reach_of(basis, joined(at.room)), reach_of(basis, hessian.lengths)
    slopes = matvec(basis, joined(stencil.g))
    steps, gains = newton_length(slopes, jnp.maximum(jnp.abs(values), at.gradient_eps), extent)

    # Along a curved valley a straight probe climbs the walls, and so does a point off the floor.
    climb = (reach_of(basis, scales) / reach) ** 2
    off_floor = jnp.max(jnp.abs(matvec(basis.T, slopes)) / scales)
    resolution = jnp.maximum(CLIMB * jnp.maximum(climb, off_floor), PROVEN * at.gradient_eps)
    resolution = jnp.maximum(resolution, at.gradient_rounding * reach)
    margins = values / jnp.maximum(resolution, 2 * negligible * extent**2)
    margins = jnp.where(extent > 0, margins, jnp.inf)
    spectrum = Spectrum(
        hessian=hessian,
        extent=extent,
        reach=reach,
        margins=margins,
        weakest=first_true(margins == jnp.min(margins)),
    )
    weak, bend = _weak_direction(spectrum, joined(at.room))
    like = at.point.x.blocks
    return Curvature(
        newton=parted(matvec(basis.T, steps), like),
        gain=jnp.sum(gains),
        weak=parted(weak, like),
        bend=bend,
        least=spectrum.of_weakest(values),
        resolution=spectrum.of_weakest(resolution),
        margin=jnp.min(margins),
        lengths=parted(hessian.lengths, like),
        checks=hessian.checks,
        spectrum=spectrum,
    )


def inverse(at: Candidate, spectrum: Spectrum, stencil: Stencil, noise: Array) -> Array:
    """|G|⁻¹, bounded so that no step leaves the size of x. Held variables keep their guess."""
    basis, values, extent = spectrum.hessian.basis, spectrum.hessian.values, spectrum.extent
    pull = jnp.abs(matvec(basis, joined(stencil.g))) * extent * ROOM
    least = jnp.maximum(jnp.maximum(pull, noise * extent**2), FLAT * at.gradient_eps)
    root = basis / jnp.sqrt(jnp.maximum(jnp.abs(values), least))[:, None]
    return matmul(root.T, root) + jnp.diag(joined(at.diagonal) * (1 - joined(stencil.free)))


def _weak_direction(spectrum: Spectrum, room: Array) -> tuple[Array, Array]:
    """A direction that spans one room, and the second derivative of f along it."""
    (basis, values), extent, margins = spectrum.hessian[:2], spectrum.extent, spectrum.margins
    margin, weights = jnp.min(margins), shares(len(room), room.dtype)
    # Where several directions are flat, f may fall only along a mixture of them.
    mixed = (spectrum.weakest | ((margins <= 1) & (margin >= -1))) & (extent > 0)
    flat = matvec(basis.T, jnp.where(mixed, jnp.where(spectrum.weakest, 1, weights) / extent, 0))
    # Where none is, a step of inverse iteration brings out the softest.
    pushes = matvec(basis, weights / room)
    yields = jnp.where(extent > 0, pushes / values, 0)
    soft = matvec(basis.T, yields)
    rooms = jnp.max(jnp.abs(soft) / room)
    return (
        jnp.where(margin > 1, jnp.where(rooms > 0, soft / rooms, 0), flat),
        jnp.where(
            margin > 1,
            jnp.sum(pushes * yields) / rooms / rooms,
            spectrum.of_weakest(values / extent**2),
        ),
    )
