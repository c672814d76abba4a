"""Data that break a symmetry: they tilt a flat direction n, so that the solution jumps along it.

Such an entry θ has n·∂g/∂θ ≠ 0, and nothing has a derivative by it. In forward mode the linear
solve shows that for x. But reverse mode solves before it meets θ, and the value needs no solve.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from qnjax._backend.control import when
from qnjax._backend.mesh import varying, varying_axes
from qnjax._derivative import linear
from qnjax._driver.finding import Finding, Reason
from qnjax._driver.status import is_among
from qnjax._space.vector import Vector, largest, scatter
from qnjax._verdict.candidate import VICINITY

Entries = dict[int, Array]  # the leaves of the data that vary

# The verdict's direction gets this share of a drawn one. The solve that refines it so stops well
# before it would resolve the rounding along the direction itself.
BLUR = 0.01


class Flat(NamedTuple):
    """What the verdict has found."""

    exists: Array
    direction: Vector  # roughly, and relative to the scales
    scales: Vector


def flat_of(finding: Finding, scales: Vector) -> Flat:
    exists = is_among(finding.reason, (Reason.FLAT, Reason.ELSEWHERE, Reason.UNPROVEN))
    return Flat(exists=exists, direction=finding.direction, scales=scales)


def breaking(
    gradient: Callable[[Vector, Entries], Vector],
    hessian: linear.Product,
    preconditioner: linear.Product,
    solution: linear.Solution,
    flat: Flat,
    data: Entries,
) -> Entries:
    """Which entries of the `data` break a symmetry."""

    def tilts(x: Vector, direction: Vector) -> Entries:
        return jax.vjp(lambda data: direction @ gradient(x, data), data)[1](one)[0]

    def examine(_: Entries) -> Entries:
        x, vicinity = solution.x, flat.scales * VICINITY
        drawn = scatter(x, 2) * vicinity
        n = flat.direction / largest(flat.direction) * vicinity + drawn * BLUR
        n -= linear.conjugate_gradients(hessian, hessian(n), preconditioner, solution, 1.0)[0]
        # At x itself, all that some data make of the gradient may be rounding.
        typical = tilts(x + drawn, drawn)
        return {
            i: jnp.abs(tilt) > solution.eps**0.3 * jnp.max(jnp.abs(typical[i]), initial=0)
            for i, tilt in tilts(x, n).items()
        }

    one = varying(jnp.ones((), solution.x.dtype), varying_axes(solution.x))
    return when(flat.exists, examine, {i: jnp.zeros_like(leaf, bool) for i, leaf in data.items()})


def guarded(tangents: Entries, broken: Entries, in_forward_mode: bool) -> Entries:
    """The identity, but for NaN in the cotangents of the `broken` entries."""

    def spoilt(_: object, parts: Entries) -> Entries:
        return {i: jnp.where(broken[i] & (part != 0), jnp.nan, part) for i, part in parts.items()}

    forward = spoilt if in_forward_mode else lambda _, parts: parts
    return jax.lax.custom_linear_solve(lambda parts: parts, tangents, forward, spoilt)


def reaching(tangents: Entries, broken: Entries, dtype: DTypeLike) -> Array | int:
    """A term through which a cotangent reaches the `broken` entries, though ∂f/∂θ be zero there."""
    parts = (jnp.where(flags, jnp.real(tangents[i]), 0) for i, flags in broken.items())
    return sum(jnp.sum(part).astype(dtype) * math.pi for part in parts)
