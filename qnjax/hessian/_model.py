"""The forms that the inverse Hessian model takes. Each has `apply` and `update`."""

from typing import NamedTuple

from jax import Array

from qnjax._backend import xp
from qnjax._backend.control import select
from qnjax._space.vector import Vector, full_like
from qnjax.hessian._dense import Dense, Memoryless, Rebased
from qnjax.hessian._limited import Limited
from qnjax.hessian._scaling import REBASING
from qnjax.hessian._updates import Secant, Update


class Identity(NamedTuple):
    """It learns nothing. Only a restart changes its diagonal."""

    pairs: Array
    diagonal: Vector

    def apply(self, g: Vector) -> Vector:
        return self.diagonal * g

    def update(self, formula: Update, scaling: str, pair: Secant, wanted: Array) -> "Identity":
        return self


Model = Dense | Rebased | Limited | Memoryless | Identity


def blank(x: Vector, memory: int | str, scaling: str) -> Model:
    """The identity."""
    if memory == "identity":
        return Identity(xp.int32(0), full_like(x, 1))
    if isinstance(memory, str):
        return Rebased.blank(x) if scaling in REBASING else Dense.blank(x)
    return Limited.blank(x, memory) if memory else Memoryless.blank(x)


def restart(model: Model, diagonal: Vector, wanted: Array) -> Model:
    """If `wanted`, forget every pair and start again from `diagonal`."""
    pairs, diagonal = select(wanted, (0 * model.pairs, diagonal), (model.pairs, model.diagonal))
    return model._replace(pairs=pairs, diagonal=diagonal)


def replaced(model: Model, matrix: Array | None, diagonal: Vector, wanted: Array) -> Model:
    """If `wanted`, start again from `matrix` where there is one to hold, or from `diagonal`."""
    if matrix is None or not isinstance(model, Dense | Rebased):
        return restart(model, diagonal, wanted)
    new = model._replace(pairs=model.pairs + 1, matrix=matrix)
    if isinstance(new, Rebased):
        new = new._replace(projector=0 * matrix)
    return select(wanted & xp.isfinite(matrix).all(), new, restart(model, diagonal, wanted))
