"""What a step teaches without a new derivative."""

import jax.numpy as jnp
from jax import Array

from qnjax._space.vector import matvec


def second_order(S: Array, s: Array, y: Array, z: Array) -> Array:
    """The update of S ≈ Σ rᵢ ∇²rᵢ by Dennis, Gay and Welsch (1981).

    y is the change in the gradient over the step s, and z = (J₊ - J)ᵀr₊ the part that is due to
    S. Before the update S is sized, so that it vanishes with the residuals.
    """
    Ss, sy = matvec(S, s), jnp.sum(s * y)
    size = jnp.abs(jnp.sum(s * z) / jnp.sum(s * Ss))
    size = jnp.where(size < 1, size, 1)
    miss, y = z - size * Ss, y / sy
    half = miss - y * (jnp.sum(miss * s) / 2)
    new = size * S + half[:, None] * y[None] + y[:, None] * half[None]
    return jnp.where((sy > 0) & jnp.isfinite(jnp.sum(new)), new, S)


def broyden(J: Array, s: Array, miss: Array, scale: Array) -> Array:
    """The least change, in scaled variables, by which J s gains `miss` (Broyden 1965)."""
    weights = scale * s
    new = J + miss[:, None] * (scale * weights / jnp.sum(weights * weights))[None]
    return jnp.where(jnp.isfinite(jnp.sum(new)), new, J)
