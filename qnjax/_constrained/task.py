"""What stays fixed in a constrained solve, and its evaluations."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

import jax
from jax import Array

from qnjax._backend import is_numpy, xp
from qnjax._constrained.constraint import Range, Rows
from qnjax._driver import task as driver
from qnjax._function.compiling import always_compiled, for_many_sites
from qnjax._function.objective import Objective, Point
from qnjax._function.program import Program
from qnjax._iteration.method import SMALL_UP_TO, Plan
from qnjax._iteration.problem import Problem
from qnjax._minimize.run import Accuracy
from qnjax._region.box import Box
from qnjax._space.layout import Layout
from qnjax._space.vector import Vector

# From this n on, a step of SQP on slight functions is mostly factorisations, which a batch does no
# faster. Members that take turns skip those that they do not need: a third of the time at n = 20.
IN_TURN_FROM = 16
# SQP runs with a dense model, up to so many variables and so many entries in the Jacobian. A step
# then takes up to half a second.
MOST_VARIABLES, MOST_ENTRIES = 1200, 2_000_000
# Above `SMALL_UP_TO`, that pays only with a row for every so many variables.
VARIABLES_PER_ROW = 10

Data = tuple[list[Array], list[Array]]  # of the objective, and of the rows
Pullback = Callable[[Array], Vector]


def suits_sqp(n: int, m: int) -> bool:
    most = max(SMALL_UP_TO, min(VARIABLES_PER_ROW * m, MOST_VARIABLES))
    return n <= most and m * n <= MOST_ENTRIES


class Sample(NamedTuple):
    """One evaluation of the objective and the rows."""

    point: Point
    c: Array
    jacobian: Array | None  # only where SQP runs

    def vjp(self, multipliers: Array) -> Vector:
        """Jᵀ times the `multipliers`."""
        assert self.jacobian is not None
        return Vector((xp.matvec(self.jacobian.T, multipliers),))


class Functions(NamedTuple):
    """The hashable half of the objective and the rows."""

    objective: Objective
    rows: Rows
    dense: bool  # whether the Jacobian is formed, and SQP runs
    forward: bool  # whether it is taken in forward mode

    @property
    def layout(self) -> Layout:
        return self.objective.layout

    @property
    def program(self) -> Program:
        """Of the two, the one that decides how a call is compiled."""
        programs = self.objective.program, self.rows.program
        return max(programs, key=lambda program: (bool(program.effects), not program.is_slight))

    @for_many_sites
    @always_compiled
    def sample(self, data: Data, x: Vector) -> Sample:
        """With the Jacobian."""

        def twice(x: Vector) -> tuple[Array, Array]:
            return (self.rows(data[1], x),) * 2

        mode = jax.jacfwd if self.forward else jax.jacrev
        jacobian, c = mode(twice, has_aux=True)(x)
        return Sample(point=self.objective(data[0], x), c=c, jacobian=jacobian.blocks[0])

    @always_compiled
    def values(self, data: Data, x: Vector) -> Array:
        return self.rows(data[1], x)

    def linearised(self, data: Data, x: Vector) -> tuple[Sample, Pullback]:
        """The sample at `x`, and the product of Jᵀ with multipliers."""
        if self.dense:
            sample = self.sample(data, x)
            return sample, sample.vjp
        if is_numpy():
            return self._without_jacobian(data, x), functools.partial(self._vjp, data, x)
        return self.matrix_free(data, x)

    @always_compiled
    def _without_jacobian(self, data: Data, x: Vector) -> Sample:
        return self.matrix_free(data, x)[0]

    @always_compiled
    def _vjp(self, data: Data, x: Vector, multipliers: Array) -> Vector:
        return self.matrix_free(data, x)[1](multipliers)

    def matrix_free(self, data: Data, x: Vector) -> tuple[Sample, Pullback]:
        """`linearised` in JAX, which can be differentiated again."""

        def rows(x: Vector) -> Array:
            return self.rows(data[1], x)

        point = self.objective(data[0], x)
        if self.forward:
            return Sample(point, rows(x), None), lambda w: jax.jacfwd(lambda x: w @ rows(x))(x)
        c, vjp = jax.vjp(rows, x)
        return Sample(point, c, None), lambda w: vjp(w)[0]


class Evaluator(Protocol):
    """What a solve needs of `Functions`. SciPy's front end has its own, which JAX does not see."""

    @property
    def dense(self) -> bool: ...

    def sample(self, data: Data, x: Vector) -> Sample: ...

    def values(self, data: Data, x: Vector) -> Array: ...

    def linearised(self, data: Data, x: Vector) -> tuple[Sample, Pullback]: ...


@jax.tree_util.register_dataclass
@dataclass(frozen=True, kw_only=True)
class Task(driver.Task):
    plan: Plan = field(metadata={"static": True})
    accuracy: Accuracy = field(metadata={"static": True})
    functions: Evaluator = field(metadata={"static": True})
    range: Range

    @property
    def problem(self) -> Problem:
        return Problem(self.plan, self.layout, self.accuracy.eps, self.region, self.limits)

    @property
    def takes_turns(self) -> bool:
        is_slight = self.program is not None and self.program.is_slight
        return is_slight and self.functions.dense and self.layout.size >= IN_TURN_FROM

    def sides(self, x: Vector) -> Box:
        """The bounds, which may all be infinite."""
        return self.region if isinstance(self.region, Box) else Box.without_bounds(x)
