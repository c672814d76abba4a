"""Scalings: how the size of H follows the problem."""

import math

from jax import Array

from qnjax._backend import xp
from qnjax._space.vector import Vector, each, largest, totals
from qnjax.hessian._updates import Secant, self_scaling

SCALINGS = ("none", "initial", "self", "latest", "diagonal")
# These change the initial matrix H₀ underneath the stored pairs. The others multiply all of H.
REBASING = ("latest", "diagonal")
# The variance of log|x| for a normal x is π²/8.
CHANCE_VARIANCE = math.pi**2 / 8
# Typed sizes span up to ten digits, in float32 too, where (1e3, 1e-5) is still not (1e3, 0).
WIDEST = 4e-11


def factor(scaling: str, first: Array, pair: Secant, vHv: Array) -> Array:
    """The number that multiplies H before an update. The first is Shanno and Phua's (1978)."""
    if scaling == "none":
        return xp.ones_like(vHv)
    later = 1 / self_scaling(pair.b) if scaling == "self" else 1
    return xp.where(first, pair.uv / vHv, later)


def rebase(scaling: str, diagonal: Vector, pair: Secant) -> Vector:
    """The next H₀, a diagonal D.

    "latest" rescales it so that v·Dv = u·v (Liu and Nocedal 1989). "diagonal" then takes the
    diagonal of the BFGS update of D⁻¹ (Gilbert and Lemaréchal 1989).
    """
    if scaling == "none":
        return diagonal
    stiffness = pair.vDv / pair.uv
    if scaling == "latest":
        return each(if_positive, diagonal / stiffness, diagonal)
    # Divisions are the cost of this pass, so each entry gets only one.
    per_u, per_root = 1 / pair.uEu, xp.rsqrt(pair.uv)

    def entry(d: Array, u: Array, v: Array) -> Array:
        kept = xp.maximum(d - u * (u * per_u), xp.finfo(d.dtype).eps * d)
        return if_positive(d * (d / (stiffness * kept + xp.square(v * per_root * d))), d)

    return each(entry, diagonal, pair.u, pair.v)


def from_sizes(x: Vector) -> Vector:
    """An initial diagonal from the sizes of the start: D = x², as far as x tells of scales.

    Typed starts such as (500, 1e-4) do tell. Random ones do not, though they too vary in size.
    So only the variance of log|x| beyond what chance gives counts, as in a James-Stein estimate.
    Entries that are zero, or may be the rounding of a zero, get the typical size.
    """
    size, eps = largest(x), float(xp.finfo(x.dtype).eps)
    least = xp.maximum(WIDEST * size, 4 * eps * xp.minimum(size, 1))
    known = each(lambda x: (xp.abs(x) > least).astype(x.dtype), x)
    logs = each(lambda x, known: xp.log(xp.where(known, xp.abs(x) / size, 1)), x, known)
    count, total = totals([known, logs])
    count = xp.maximum(count, 1)
    spread = known * (logs - total / count)
    trust = xp.maximum(1 - CHANCE_VARIANCE * count / (spread @ spread), 0)
    return each(xp.exp, spread * (2 * trust))


def if_positive(new: Array, old: Array) -> Array:
    return xp.where((new > 0) & (new < xp.inf), new, old)
