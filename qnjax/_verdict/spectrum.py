"""What the whole Hessian G says of a point: Newton's step, and how firm each direction is."""

import functools
from typing import NamedTuple

from jax import Array

from qnjax._backend import xp
from qnjax._backend.control import select, when, while_loop
from qnjax._region.box import Box
from qnjax._space.vector import joined, parted
from qnjax._verdict.candidate import VICINITY, Candidate
from qnjax._verdict.curvature import Curvature, newton_length, shares
from qnjax._verdict.differences import Stencil
from qnjax._verdict.hessian import CLIMB, UNRESOLVED, Hessian, first_true, reach_of

# `inverse` raises each eigenvalue to at least this many times eps: rounding moves it by a few.
FLAT = 12
# And a flat one to this, for a second descent, which would leap along a floor that curves away.
FLAT_FLOOR = 1e-5
# One below this many times eps cannot be told from zero. Compiled code whose gradient is noisy
# along the valley moved one by 100 eps on NIST's Bennett5.
PROVEN = 192
# A direction need only fall, and not be the steepest.
POWER_STEPS = 30


class Spectrum(NamedTuple):
    """Each array but the basis has one entry for each direction."""

    hessian: Hessian
    extent: Array  # how many vicinities it spans; zero for a held variable
    reach: Array  # and how many probes
    margins: Array  # as in `Curvature`
    weakest: Array  # true for one

    def of_weakest(self, entries: Array) -> Array:
        return xp.sum(xp.where(self.weakest, entries, 0))


def unknown(sample: Curvature) -> Spectrum:
    """NaN, in the place of a spectrum that has not been measured."""
    none = joined(sample.lengths) * xp.nan
    matrix = xp.outer(none, none)
    hessian = Hessian(
        basis=matrix, values=none, error=none[0], lengths=none, matrix=matrix, checks=sample.checks
    )
    return Spectrum(hessian=hessian, extent=none, reach=none, margins=none, weakest=none > 0)


def curvature_of(at: Candidate, hessian: Hessian, stencil: Stencil, negligible: Array) -> Curvature:
    """`negligible` is the change in f that counts as none."""
    basis, values, scales = hessian.basis, hessian.values, joined(at.scales)
    extent, reach = reach_of(basis, joined(at.vicinity)), reach_of(basis, hessian.lengths)
    slopes = xp.matvec(basis, joined(stencil.g))
    # The error of a flat direction lends it a share of the others' slopes.
    lent = UNRESOLVED * at.gradient_eps**0.5 * xp.max(xp.abs(slopes))
    is_lent = (xp.abs(values) <= PROVEN * at.gradient_eps) & (xp.abs(slopes) <= lent)
    steps, gains = newton_length(
        xp.where(is_lent, 0, slopes), xp.maximum(xp.abs(values), at.gradient_eps), extent
    )

    # Along a curved valley a straight probe climbs the walls, and so does a point off the floor.
    climb = (reach_of(basis, scales) / reach) ** 2
    hidden = 2 * negligible * extent**2  # a direction with less curvature is no wall
    off_floor = xp.max(xp.abs(xp.matvec(basis.T, xp.where(values > hidden, slopes, 0))) / scales)
    off_floor = xp.maximum(off_floor, at.blur)
    resolution = xp.maximum(CLIMB * xp.maximum(climb, off_floor), PROVEN * at.gradient_eps)
    resolution = xp.maximum(resolution, at.gradient_rounding * reach)
    resolution = xp.maximum(resolution, xp.minimum(hessian.error**2, 0.5))
    margins = values / xp.maximum(resolution, hidden)
    margins = xp.where(extent > 0, margins, xp.inf)
    spectrum = Spectrum(
        hessian=hessian,
        extent=extent,
        reach=reach,
        margins=margins,
        weakest=first_true(margins == xp.min(margins)),
    )
    weak, d2f = _weak_direction(spectrum, slopes, joined(at.vicinity))
    if isinstance(at.region, Box):
        within = functools.partial(_within_bounds, at, at.region, hessian, stencil)
        weak, d2f = when(xp.min(margins) < -1, within, (weak, d2f))
    like = at.point.x.blocks
    return Curvature(
        newton=parted(xp.matvec(basis.T, steps), like),
        gain=xp.sum(gains),
        weak=parted(weak, like),
        d2f=d2f,
        least=spectrum.of_weakest(values),
        resolution=spectrum.of_weakest(resolution),
        margin=xp.min(margins),
        lengths=parted(hessian.lengths, like),
        checks=hessian.checks,
        spectrum=spectrum,
    )


def inverse(
    at: Candidate, spectrum: Spectrum, stencil: Stencil, noise: Array, lower: Array
) -> Array:
    """|G|⁻¹, bounded so that no step leaves the size of x. Held variables keep their guess.

    It is for going on from a `lower` point, or else for a second descent.
    """
    basis, values, extent = spectrum.hessian.basis, spectrum.hessian.values, spectrum.extent
    slope = xp.abs(xp.matvec(basis, joined(stencil.g))) * extent * VICINITY
    least = xp.maximum(xp.maximum(slope, noise * extent**2), FLAT * at.gradient_eps)
    least = xp.where(~lower & (spectrum.margins <= 1), xp.maximum(least, FLAT_FLOOR), least)
    root = basis / xp.sqrt(xp.maximum(xp.abs(values), least))[:, None]
    return xp.matmat(root.T, root) + xp.diag(joined(at.diagonal) * (1 - joined(stencil.free)))


def _weak_direction(spectrum: Spectrum, slopes: Array, vicinity: Array) -> tuple[Array, Array]:
    """A direction that spans one vicinity, and the second derivative of f along it."""
    (basis, values), extent, margins = spectrum.hessian[:2], spectrum.extent, spectrum.margins
    margin, weights = xp.min(margins), shares(len(vicinity), vicinity.dtype)
    # Where several directions are flat, f may fall only along a mixture of them.
    mixed = (spectrum.weakest | ((margins <= 1) & (margin >= -1))) & (extent > 0)
    parts = xp.where(spectrum.weakest, 1, weights) / extent
    flat = xp.matvec(basis.T, xp.where(mixed, xp.where(slopes > 0, -parts, parts), 0))
    # Where none is, a step of inverse iteration brings out the softest.
    pushes = xp.matvec(basis, weights / vicinity)
    yields = xp.where(extent > 0, pushes / values, 0)
    soft = xp.matvec(basis.T, yields)
    span = xp.max(xp.abs(soft) / vicinity)
    return (
        xp.where(margin > 1, xp.where(span > 0, soft / span, 0), flat),
        xp.where(
            margin > 1,
            xp.sum(pushes * yields) / span / span,
            spectrum.of_weakest(values / extent**2),
        ),
    )


def _within_bounds(
    at: Candidate, box: Box, hessian: Hessian, stencil: Stencil, weak: tuple[Array, Array]
) -> tuple[Array, Array]:
    """At a saddle in a corner, the `weak` direction may leave the box both ways. One that falls
    within it, by projected power iteration from each axis, and the second derivative along it."""
    x, sizes = joined(at.point.x), joined(at.vicinity * stencil.free)
    at_lower, at_upper = (xp.abs(joined(side) - x) < hessian.lengths for side in box)
    G = (hessian.matrix + hessian.matrix.T) / 2 * sizes[:, None] * sizes[None]
    descent = xp.eye(len(x), dtype=x.dtype) - G / xp.max(xp.sum(xp.abs(G), axis=0))

    def improved(old: tuple[Array, Array]) -> tuple[Array, Array]:
        V = xp.matmat(old[1], descent)
        V = xp.where((at_lower[None] & (V < 0)) | (at_upper[None] & (V > 0)), 0, V)
        return old[0] + 1, xp.nan_to_num(V / xp.max(xp.abs(V), axis=1, keepdims=True))

    axes = xp.diag(xp.where(at_upper, -1, 1).astype(x.dtype))
    V = while_loop(lambda old: old[0] < POWER_STEPS, improved, (xp.int32(0), axes))[1]
    d2f = xp.sum(xp.matmat(V, G) * V, axis=1)
    is_better = xp.any(at_lower | at_upper) & (xp.min(d2f) < 0)
    return select(is_better, (V[xp.argmin(d2f)] * sizes, xp.min(d2f)), weak)
