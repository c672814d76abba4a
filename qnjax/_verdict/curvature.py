"""What a measurement of the Hessian G answers, whether it is whole or a sample."""

from typing import Any, NamedTuple

import numpy as np
from jax import Array
from jax.typing import DTypeLike

from qnjax._backend import xp
from qnjax._space.vector import Vector
from qnjax._verdict.candidate import VICINITY
from qnjax._verdict.differences import Checks


class Curvature(NamedTuple):
    newton: Vector  # Newton's step, with |G| for G
    gain: Array  # the fall in f that it predicts
    weak: Vector  # the direction that f determines least, one vicinity long
    d2f: Array  # the second derivative of f along `weak`
    least: Array  # the curvature there, relative to that of the variables
    resolution: Array  # below which that is not told from zero
    margin: Array  # above 1 if x is determined, and below -1 at a saddle or a maximum
    lengths: Vector  # of the probes
    checks: Checks
    spectrum: Any = None  # if all of G is known


def newton_length(slope: Array, d2f: Array, extent: Array) -> tuple[Array, Array]:
    """Newton's step along a direction that spans `extent` vicinities, and its gain.

    It stays within the size of x, beyond which a vanishing curvature predicts nothing.
    """
    length = xp.minimum(xp.abs(slope / d2f), 1 / (VICINITY * extent))
    length = xp.where((slope != 0) & (extent > 0), length, 0)
    return -xp.sign(slope) * length, length * (xp.abs(slope) - xp.abs(d2f) * length / 2)


def shares(n: int, dtype: DTypeLike) -> np.ndarray:
    """Weights from a half to one with no pattern, for a mixture in which nothing cancels."""
    return np.cos(np.arange(n, dtype=dtype)) / 4 + 0.75
