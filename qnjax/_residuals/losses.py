"""SciPy's robust losses, as a change of the residuals.

The cost is ½ Σ C² ρ(z), with z = |r/C|². Up to a constant that is half the sum of the squares of
r √((ρ(z) - ρ(0))/z), so the solver needs to know nothing of it.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from qnjax._types import Scalar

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


def softened(loss: Loss, r: Array, scale: Scalar) -> Array:
    """Residuals, real or complex, whose squares sum to twice the cost less its `offset`."""
    if loss == "linear":
        return r
    z, eps = _squared(r, scale), float(jnp.finfo(r.dtype).eps)
    if callable(loss):
        chord = _chord(loss, z, eps)
    else:  # below eps, ρ(z)/z is one to the last digit
        z = jnp.maximum(z, eps)
        chord = _rho(loss, z) / z
    return r * jnp.sqrt(chord).astype(r.dtype)


def offset(loss: Loss, r: Array, scale: Scalar) -> Array:
    """The cost of each residual if it were zero."""
    zeros = jnp.zeros_like(r.real)
    return _rho(loss, zeros) * jnp.asarray(scale, zeros.dtype) ** 2 / 2 if callable(loss) else zeros


def stiffness(loss: Loss, r: Array, scale: Scalar) -> tuple[Array, Array]:
    """The second derivative of each residual's cost: ρ' across r, and ρ' + 2 ρ'' z along it."""
    z = jnp.maximum(_squared(r, scale), _least(r))
    slope, second = jax.jvp(lambda z: _slope(loss, z), (z,), (z,))
    return slope, slope + 2 * second


def _chord(loss: Loss, z: Array, eps: float) -> Array:
    """(ρ(z) - ρ(0))/z. Where ρ is nearly straight that would cancel, and the slopes give it."""
    z, zeros = jnp.maximum(z, _least(z)), jnp.zeros_like(z)
    first, last = _slope(loss, zeros + _least(z)), _slope(loss, z)
    is_straight = jnp.abs(last - first) <= eps ** (1 / 3) * first
    return jnp.where(is_straight, (first + last) / 2, (_rho(loss, z) - _rho(loss, zeros)) / z)


def _least(like: Array) -> float:
    """A z that is as good as zero, and whose square does not underflow."""
    return float(jnp.finfo(like.dtype).tiny) ** 0.45


def _squared(r: Array, scale: Scalar) -> Array:
    scale = jnp.asarray(scale, r.real.dtype)
    return (r.real / scale) ** 2 + (r.imag / scale) ** 2


def _slope(loss: Loss, z: Array) -> Array:
    return jax.jvp(lambda z: _rho(loss, z), (z,), (jnp.ones_like(z),))[1]


def _rho(loss: Loss, z: Array) -> Array:
    value = jnp.asarray((loss if callable(loss) else LOSSES[loss])(z)).astype(z.dtype)
    return value[0] if value.ndim > z.ndim else value  # SciPy's callables add two derivatives
