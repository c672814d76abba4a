"""The whole Hessian G of a small problem, as its eigenvalues and eigenvectors.

One probe along each axis gives G to about √eps. Scaled to a unit diagonal, its eigenvalues do not
depend on the units of x. Those too small for that accuracy get a second probe, along their own
eigenvectors, where the error is the square: about eps.
"""

from typing import NamedTuple

import numpy as np
from jax import Array

from qnjax._backend import xp
from qnjax._backend.control import when
from qnjax._space.vector import joined, parted
from qnjax._verdict.candidate import Candidate
from qnjax._verdict.differences import Checks, Stencil, multiply
from qnjax._verdict.noise import Noise
from qnjax._verdict.probes import Probes, probe_while

# An eigenvalue below this many times √eps is probed again.
UNRESOLVED = 30
# A valley bends with a radius of at least the scale of x over this.
CLIMB = 4


class Hessian(NamedTuple):
    basis: Array  # a direction in each row, conjugate to the others; zero for a held variable
    values: Array  # the second derivative of f along each
    error: Array  # of the first values, as the asymmetry of G shows it
    lengths: Array  # of the probes
    matrix: Array  # G itself, as the probes along the axes gave it
    checks: Checks


class _Rows(NamedTuple):
    """G in some basis. Row k comes from the probe along direction k."""

    matrix: Array
    left: Array  # which are still to be probed
    stretch: Array  # of each one's probe
    checks: Checks


def measure_hessian(
    at: Candidate, probes: Probes, noise: Noise, stencil: Stencil, wanted: Array
) -> tuple[Hessian, Probes]:
    free, like = joined(stencil.free) > 0, at.point.x.blocks
    axes, probes = _along_axes(at, probes, noise, stencil, free & wanted)
    lengths = xp.minimum(joined(stencil.lengths) * xp.abs(axes.stretch), joined(stencil.longest))
    basis, values, error = _scaled_spectrum(axes.matrix, lengths, free, at.gradient_eps)

    unresolved = (values < xp.minimum(UNRESOLVED * error, 0.5)) & (values != 0) & wanted
    # Longer probes trade the rounding of the gradient against the climb up a valley's wall.
    reach = reach_of(basis, lengths)
    excess = (
        at.gradient_rounding * reach * (reach / reach_of(basis, joined(at.scales))) ** 2 / CLIMB
    )
    lengths *= xp.max(xp.where(unresolved & (excess > 1), excess, 1)) ** (1 / 3)
    lengths = xp.minimum(lengths, joined(stencil.longest))
    known = axes._replace(matrix=xp.diag(values), left=unresolved)
    rows, probes = _along_basis(
        at, probes, noise, stencil._replace(lengths=parted(lengths, like)), basis, known
    )

    def rotated(old: tuple[Array, Array]) -> tuple[Array, Array]:
        # A row with no probe of its own takes its entries from the others, unless it is zero.
        matrix = xp.where((unresolved | (old[1] == 0))[:, None], rows.matrix, rows.matrix.T)
        values, Q = xp.eigh(_symmetric(matrix))
        return xp.matmat(Q.T, old[0]), values

    basis, values = when(xp.any(unresolved), rotated, (basis, values))
    hessian = Hessian(
        basis=basis,
        values=values,
        error=error,
        lengths=lengths,
        matrix=axes.matrix,
        checks=rows.checks,
    )
    return hessian, probes


def reach_of(basis: Array, scales: Array) -> Array:
    """How many `scales` each direction spans."""
    return xp.max(xp.abs(basis) / scales[None], axis=1)


def first_true(flags: Array) -> Array:
    return np.arange(len(flags), dtype=np.int32) == xp.argmax(flags).astype(xp.int32)


def _is_going(rows: _Rows) -> Array:
    return xp.any(rows.left) & ~rows.checks.blocked


def _along_axes(
    at: Candidate, probes: Probes, noise: Noise, stencil: Stencil, chosen: Array
) -> tuple[_Rows, Probes]:
    x = joined(at.point.x)
    outwards = xp.where(x < 0, -1, 1).astype(x.dtype)  # away from zero, a common edge
    # A probe that is long beside its variable should be no longer than f needs to notice it.
    shortest = at.gradient_eps**0.5 * xp.abs(x) / joined(stencil.stretched(1.0))
    shortest = xp.where(UNRESOLVED * shortest < 1, shortest, 1)

    def next_axis(rows: _Rows, probes: Probes) -> tuple[_Rows, Probes]:
        this = first_true(rows.left)
        axis = parted(xp.where(this, outwards, 0), at.point.x.blocks)
        least = xp.sum(xp.where(this, shortest, 0))
        product, probes = multiply(
            at, probes, noise, stencil, axis, rows.checks, may_lengthen=True, shortest=least
        )
        row = outwards[:, None] * joined(product.image)[None]
        new = _Rows(
            matrix=xp.where(this[:, None], row, rows.matrix),
            left=rows.left & ~this,
            stretch=xp.where(this, product.stretch, rows.stretch),
            checks=product.checks,
        )
        return new, probes

    blank = xp.zeros((len(x), len(x)), x.dtype)
    start = _Rows(matrix=blank, left=chosen, stretch=xp.ones_like(x), checks=Checks.none(at))
    return probe_while(_is_going, next_axis, start, probes)


def _along_basis(
    at: Candidate, probes: Probes, noise: Noise, stencil: Stencil, basis: Array, start: _Rows
) -> tuple[_Rows, Probes]:
    def next_direction(rows: _Rows, probes: Probes) -> tuple[_Rows, Probes]:
        this = first_true(rows.left)
        direction = parted(xp.matvec(basis.T, this.astype(basis.dtype)), at.point.x.blocks)
        product, probes = multiply(at, probes, noise, stencil, direction, rows.checks)
        row = xp.matvec(basis, joined(product.image))
        matrix = xp.where(this[:, None], row[None], rows.matrix)
        return rows._replace(matrix=matrix, left=rows.left & ~this, checks=product.checks), probes

    return probe_while(_is_going, next_direction, start, probes)


def _scaled_spectrum(
    matrix: Array, lengths: Array, free: Array, eps: float
) -> tuple[Array, Array, Array]:
    """The basis and values of a measured `matrix` scaled to a unit diagonal, and their error."""
    measured = matrix * lengths[:, None] * lengths[None]
    diagonal, tiny = xp.abs(xp.diagonal(measured)), _tiny(matrix)
    G = _symmetric(measured)
    # At a saddle the diagonal may be far smaller than the rest. Otherwise this is the diagonal.
    size = xp.abs(G)
    size = xp.max(size * (size / (xp.maximum(size, diagonal[None]) + tiny)), axis=1)
    scale = 1 / xp.sqrt(size + eps**3 * xp.max(size) + tiny)
    held = np.eye(len(G), dtype=bool) & ~free[None]
    scaled = xp.where(held, 1, G * scale[:, None] * scale[None])
    values, Q = xp.eigh(scaled)
    skew = xp.max(xp.abs(measured - measured.T) * scale[:, None] * scale[None])
    basis = Q.T * xp.where(free, scale * lengths, 0)[None]
    return basis, values, xp.maximum(skew, eps**0.5)


def _symmetric(matrix: Array) -> Array:
    """The mean of the two estimates of each entry, weighted by the diagonal in their rows.

    The probe along the stiffer direction has less noise.
    """
    trust = xp.abs(xp.diagonal(matrix)) + _tiny(matrix)
    half = matrix * (trust[:, None] / (trust[:, None] + trust[None]))
    # An entry far beyond what the diagonal allows is believed only if both its probes show it.
    lesser = xp.where(xp.abs(matrix) < xp.abs(matrix.T), matrix, matrix.T)
    roots = xp.sqrt(trust)
    allowed = xp.abs(lesser) + roots[:, None] * roots[None]
    return xp.where(xp.abs(half + half.T) > 2 * allowed, lesser, half + half.T)


def _tiny(like: Array) -> float:
    return float(xp.finfo(like.dtype).tiny) ** 0.9
