"""SciPy's robust losses, as a change of the residuals.

The cost is ½ Σ C² ρ(z), with z = |r/C|². That is half the sum of the squares of r √(ρ(z)/z), so
the solver needs to know nothing of it.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

Loss = str | Callable[[Array], Any]

LOSSES: dict[str, Callable[[Array], Array]] = {
    "linear": lambda z: z,
    "soft_l1": lambda z: 2 * z / (1 + jnp.sqrt(1 + z)),  # 2 (√(1 + z) - 1), with no cancellation
    "huber": lambda z: jnp.where(z <= 1, z, 2 * jnp.sqrt(jnp.maximum(z, 1)) - 1),
    "cauchy": jnp.log1p,
    "arctan": jnp.arctan,
}


def check_loss(loss: Any) -> None:
    if not (callable(loss) or (isinstance(loss, str) and loss in LOSSES)):
        raise ValueError(f"loss={loss!r} is not known. Choose from {', '.join(LOSSES)}, or pass ρ.")


def softened(loss: Loss, r: Array, scale: Array) -> Array:
    """Residuals, real or complex, whose squares sum to twice the cost."""
    if loss == "linear":
        return r
    # Below this, ρ(z)/z is its limit to the last digit.
    z = jnp.maximum(_squared(r, scale), jnp.finfo(r.dtype).eps ** (0.5 if callable(loss) else 1))
    return r * jnp.sqrt(_rho(loss, z) / z).astype(r.dtype)


def curvature(loss: Loss, r: Array, scale: Array) -> Array:
    """ρ' + 2 ρ'' z, but not below zero: the weight of each residual in the Hessian of the cost."""
    z = _squared(r, scale)
    first = jax.grad(lambda z: jnp.sum(_rho(loss, z)))
    slope, bend = jax.jvp(first, (z,), (z,))
    return jnp.maximum(slope + 2 * bend, 0)


def _squared(r: Array, scale: Array) -> Array:
    scale = jnp.asarray(scale, r.real.dtype)
    return (r.real / scale) ** 2 + (r.imag / scale) ** 2


def _rho(loss: Loss, z: Array) -> Array:
    value = jnp.asarray((loss if callable(loss) else LOSSES[loss])(z))
    return value[0] if value.ndim > z.ndim else value  # SciPy's callables add two derivatives
