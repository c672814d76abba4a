"""Data that break a symmetry: they tilt a flat direction n, so that the solution jumps along it.

Such an entry θ has n·∂g/∂θ ≠ 0, where n·∂g/∂x = 0, and nothing has a derivative by it. In
forward mode the linear solve shows that for x. But reverse mode solves before it meets θ, and the
value needs no solve.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from qnjax._backend.mesh import varying, varying_axes
from qnjax._driver.finding import Finding, Reason
from qnjax._driver.status import is_among
from qnjax._space.vector import Vector, largest, scatter
from qnjax._verdict.candidate import VICINITY

Entries = dict[int, Array]  # the leaves of the data that vary

# The verdict's direction gets this share of a drawn one. The solve that refines it so stops well
# before it would resolve the rounding along the direction itself.
BLUR = 0.01


class Flat(NamedTuple):
    """What is known of n."""

    may_exist: Array
    guess: Vector  # any vector with a fair part along it
    scales: Vector  # of the variables


def flat_of(finding: Finding, scales: Vector) -> Flat:
    """From the verdict on a minimiser without constraints."""
    found = is_among(
        finding.reason, (Reason.FLAT, Reason.ELSEWHERE, Reason.UNPROVEN, Reason.FROZEN)
    )
    guess = finding.direction / largest(finding.direction) + scatter(scales, 2) * BLUR
    return Flat(may_exist=found, guess=guess * scales, scales=scales)


def flat_unless(regular: Array, scales: Vector) -> Flat:
    """Where no direction is known."""
    return Flat(may_exist=~regular, guess=scatter(scales, 2) * scales, scales=scales)


def breaking(
    condition: Callable[[Vector, Entries], Vector],
    solve: Callable[[Vector], Vector],
    x: Vector,
    eps: float,
    flat: Flat,
    data: Entries,
) -> Entries:
    """Which entries of the `data` break a symmetry. `solve` inverts ∂g/∂x, as far as it can."""

    def pulled(x: Vector, direction: Vector) -> tuple[Vector, Entries]:
        return jax.vjp(lambda *both: direction @ condition(*both), x, data)[1](one)

    one, drawn = varying(jnp.ones((), x.dtype), varying_axes(x)), scatter(x, 2) * flat.scales
    n = flat.guess - jax.linear_transpose(solve, x)(pulled(x, flat.guess)[0])[0]
    # At x itself, all that some data make of the gradient may be rounding.
    typical = pulled(x + drawn * VICINITY, drawn)[1]
    return {
        i: jnp.abs(tilt) > eps**0.3 * jnp.max(jnp.abs(typical[i]), initial=0)
        for i, tilt in pulled(x, n)[1].items()
    }


def guarded(tangents: Entries, broken: Entries, in_forward_mode: bool) -> Entries:
    """The identity, but for NaN in the cotangents of the `broken` entries."""

    def guard(tangent: Array, flags: Array) -> Array:
        def spoilt(_: object, part: Array) -> Array:
            return jnp.where(flags & (part != 0), jnp.nan, part)

        forward = spoilt if in_forward_mode else lambda _, part: part
        return jax.lax.custom_linear_solve(lambda part: part, tangent, forward, spoilt)

    # One by one, since JAX cannot transpose a solve of which some parts are not used.
    return jax.tree.map(guard, tangents, broken)


def reaching(tangents: Entries, broken: Entries, dtype: DTypeLike) -> Array | int:
    """A term through which a cotangent reaches the `broken` entries, though ∂f/∂θ be zero there."""
    parts = (jnp.where(flags, jnp.real(tangents[i]), 0) for i, flags in broken.items())
    return sum(jnp.sum(part).astype(dtype) * math.pi for part in parts)
