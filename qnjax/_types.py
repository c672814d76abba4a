"""Names for the types that have no class of their own."""

from typing import Any

from jax import Array

PyTree = Any  # of the user's: x, args, aux, residuals
Scalar = Array | float
Flag = Array | bool
