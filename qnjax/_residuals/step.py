"""What the trust region asks of a Jacobian, whether stored or known only by its products."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array


class Bowl(NamedTuple):
    """Minimise ‖r + J p‖² over the free variables, with ‖scale p‖ at most the radius."""

    r: Array
    free: Array  # one, or zero for a variable that a bound holds
    scale: Array
    radius: Array
    second: Array | None  # an estimate of Σ rᵢ ∇²rᵢ, the part of the Hessian that JᵀJ lacks
    augmented: Array  # whether to add it


class Step(NamedTuple):
    p: Array
    interior: Array  # whether the radius had no say
    newton: Array  # the Gauss-Newton step, whatever the radius
    gain: Array  # the fall in the cost that it predicts
    factors: Any


class Weakest(NamedTuple):
    direction: Array  # that the residuals determine least, as long as the room allows
    least: Array  # the least singular value of J with columns of length one, roughly
    margin: Array  # above one if x is determined


def length_of(v: Array) -> Array:
    return jnp.sqrt(jnp.sum(v * v))
