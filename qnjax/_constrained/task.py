"""What stays fixed in a constrained solve, and its evaluations."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
from jax import Array

from qnjax._constrained.constraint import Range, Rows
from qnjax._iteration.problem import Limits, Problem
from qnjax._minimize.run import Setup
from qnjax._region.box import Box
from qnjax._space.objective import Objective, Point
from qnjax._space.program import Program
from qnjax._space.vector import Vector, matvec


class Sample(NamedTuple):
    """One evaluation of the objective and the rows."""

    point: Point
    c: Array
    jacobian: Array | None  # only where SQP runs

    def pulled(self, multipliers: Array) -> Vector:
        """Jᵀ times the `multipliers`."""
        assert self.jacobian is not None
        return Vector((matvec(self.jacobian.T, multipliers),))


class Functions(NamedTuple):
    """The hashable half of the objective and the rows. `data` is a pair, one for each."""

    objective: Objective
    rows: Rows
    dense: bool  # whether the Jacobian is formed, and SQP runs
    forward: bool  # whether it is taken in forward mode

    @property
    def heavier(self) -> Program:
        """The program that decides how a call is compiled."""
        programs = self.objective.program, self.rows.program
        return max(programs, key=lambda program: (bool(program.effects), not program.is_slight))

    def sample(self, data: Any, x: Vector) -> Sample:
        """With the Jacobian."""

        def twice(x: Vector) -> tuple[Array, Array]:
            return (self.rows(data[1], x),) * 2

        mode = jax.jacfwd if self.forward else jax.jacrev
        jacobian, c = mode(twice, has_aux=True)(x)
        return Sample(point=self.objective(data[0], x), c=c, jacobian=jacobian.blocks[0])

    def linearised(self, data: Any, x: Vector) -> tuple[Sample, Callable[[Array], Vector]]:
        """The sample at `x`, and the product of Jᵀ with multipliers."""
        if self.dense:
            sample = self.sample(data, x)
            return sample, sample.pulled

        def rows(x: Vector) -> Array:
            return self.rows(data[1], x)

        point = self.objective(data[0], x)
        if self.forward:
            return Sample(point, rows(x), None), lambda w: jax.jacfwd(lambda x: w @ rows(x))(x)
        c, pull = jax.vjp(rows, x)
        return Sample(point, c, None), lambda w: pull(w)[0]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Task:
    setup: Setup = field(metadata={"static": True})
    functions: Functions = field(metadata={"static": True})
    data: Any
    region: Any
    range: Range
    limits: Limits
    until: Any  # pause when `nit` is this

    @property
    def problem(self) -> Problem:
        return self.setup.problem(self.region, self.limits)

    def sides(self, x: Vector) -> Box:
        """The bounds, which may all be infinite."""
        return self.region if isinstance(self.region, Box) else Box.without_bounds(x)
