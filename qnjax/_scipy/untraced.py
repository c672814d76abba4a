"""`minimize` for functions that JAX cannot trace. The solver runs on NumPy, and calls them."""

import contextvars
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from qnjax._backend import xp
from qnjax._constrained import solve as constrained
from qnjax._constrained.constraint import Constraint, Shapes, read_range
from qnjax._constrained.task import Pullback, Sample
from qnjax._driver.call import place, read_call
from qnjax._driver.host import Iterate
from qnjax._driver.limits import Limits
from qnjax._function.objective import Point
from qnjax._function.start import Start
from qnjax._iteration import options
from qnjax._iteration.method import Method, Plan
from qnjax._iteration.state import State, blank
from qnjax._minimize import solve as unconstrained
from qnjax._minimize.result import Result
from qnjax._minimize.run import Accuracy
from qnjax._space.layout import layout_of
from qnjax._space.vector import Vector
from qnjax.hessian._model import replaced

Function = Callable[[np.ndarray], tuple[Any, Any]]  # from x to the value and the gradient


class Rows(NamedTuple):
    """Constraints. The function gives a vector and its Jacobian."""

    function: Function
    lower: np.ndarray
    upper: np.ndarray
    accuracy: Accuracy
    ends: Sequence[int] = ()  # of each constraint's rows


class _Functions(NamedTuple):
    """The user's functions, as `minimize` and its constraints evaluate their own."""

    objective: Function
    rows: Function
    dense: bool
    context: contextvars.Context  # the caller's, with its warnings from NumPy and its backend

    def evaluate(self, data: None, x: Vector) -> Point:
        f, g = self._call(self.objective, x)
        return Point(x=x, f=f, g=Vector((g,)), fun=f)

    def sample(self, data: Any, x: Vector) -> Sample:
        return Sample(self.evaluate(data, x), *self._call(self.rows, x))

    def values(self, data: Any, x: Vector) -> Array:
        return self._call(self.rows, x)[0]

    def linearised(self, data: Any, x: Vector) -> tuple[Sample, Pullback]:
        sample = self.sample(data, x)
        return sample if self.dense else sample._replace(jacobian=None), sample.vjp

    def _call(self, function: Function, x: Vector) -> list[Any]:
        return [
            np.array(part, float)[()] for part in self.context.run(function, np.array(x.blocks[0]))
        ]


def minimize_untraced(
    function: Function,
    accuracy: Accuracy,
    x0: np.ndarray,
    method: Method,
    bounds: tuple[np.ndarray, np.ndarray] | None,
    limits: Limits,
    callback: Callable[[Iterate], Any] | None,
    matrix: np.ndarray | None = None,
    rows: Rows | None = None,
    saved: State | None = None,
) -> Result:
    """`matrix` is an inverse Hessian to start from."""
    call = read_call(
        Start(x0=x0, layout=layout_of(x0)), bounds, limits, jit=False, callback=callback
    )
    if rows is None:
        plan, layout = options.arrange(method, call.layout)
    else:
        plan, layout = constrained.arrange(method, call.layout, len(rows.lower))
    placed = place(call, layout, program=None, data=None)
    functions = _Functions(function, function, dense=False, context=contextvars.copy_context())
    if rows is None:
        if matrix is not None and saved is None:
            saved = placed.mode.stage(_starting_from, plan)(x0, matrix)
        opened = unconstrained.open_solve(call, placed, plan, functions, accuracy, saved)
        return unconstrained.finish(*opened, call)
    m = len(rows.lower)
    functions = functions._replace(rows=rows.function, dense=constrained.is_small(layout, m))
    shapes = Shapes(jax.tree.structure([0]), (jax.ShapeDtypeStruct((m,), float),))
    sides = read_range([Constraint(rows.function, rows.lower, rows.upper)], shapes)
    return constrained.solve(call, placed, plan, functions, accuracy, shapes, sides)


def _starting_from(plan: Plan, x0: Array, matrix: Array) -> State:
    state, diagonal = blank(plan, Vector((x0,))), Vector((xp.diagonal(matrix),))
    return state._replace(model=replaced(state.model, matrix, diagonal, xp.bool_(True)))
