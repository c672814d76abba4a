"""One call of `minimize` with constraints: from its input to a task, and to its result."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from qnjax._backend import xp
from qnjax._backend.control import select
from qnjax._backend.mesh import varying
from qnjax._constrained import estimate, evidence, kkt, loop
from qnjax._constrained.constraint import (
    Constraint,
    Range,
    Rows,
    Shapes,
    as_rows,
    read_multipliers,
    read_range,
    trace_rows,
)
from qnjax._constrained.estimate import Estimate
from qnjax._constrained.lowrank import Stiffened
from qnjax._constrained.result import Callables, ConstrainedResult, RowsAtEnd
from qnjax._constrained.run import Run, gradient_norm
from qnjax._constrained.task import Evaluator, Functions, Task, suits_sqp
from qnjax._driver import stretches
from qnjax._driver.call import Call, Placed, place, report
from qnjax._driver.finding import Finding, is_determined, no_finding
from qnjax._driver.status import Status, has_derivative, is_success
from qnjax._function import modes
from qnjax._function.objective import Jac, trace_objective
from qnjax._function.program import constant, is_traced
from qnjax._iteration import options
from qnjax._iteration.method import DENSE_UP_TO, Method, Plan, choose
from qnjax._iteration.state import State
from qnjax._minimize.run import Accuracy
from qnjax._region.parse import Sides
from qnjax._space.layout import Layout
from qnjax._types import PyTree
from qnjax.hessian import SR1


def refuse(state: Any = None, line_search: Any = None) -> None:
    if state is not None:
        raise ValueError(
            "state cannot be combined with constraints: it holds no multipliers. Start from "
            "res.x, with multipliers=res.multipliers."
        )
    if line_search is not None:
        raise ValueError(
            "line_search cannot be combined with constraints, whose steps are judged by a merit "
            "function. Leave it out."
        )


def minimize(
    fun: Callable[..., Any],
    args: PyTree,
    constraints: list[Constraint],
    call: Call,
    method: Method,
    has_aux: bool,
    jac: Jac,
    multipliers: Any,
) -> ConstrainedResult:
    x0, others = call.x0, (call.sides, call.limits)
    rows, row_data, axes = trace_rows(constraints, x0, call.layout, args, others)
    plan, layout = arrange(method, call.layout, rows.size)
    rows, multipliers = rows._replace(layout=layout), read_multipliers(multipliers, rows.shapes)
    marked = varying(jnp.zeros(()), axes) if axes else None
    objective, data = trace_objective(fun, x0, layout, args, has_aux, jac, (others, marked))
    eps, dense = max(objective.eps, rows.eps), is_small(layout, rows.size)
    forward = _takes_forward_mode(
        rows, row_data, layout, preferred=dense and rows.size > layout.size
    )
    functions = Functions(objective=objective, rows=rows, dense=dense, forward=forward)
    sides = read_range(constraints, rows.shapes)
    placed = place(
        call,
        layout,
        functions.program,
        (data, row_data),
        objective.axes,
        (sides, multipliers),
        rows.size,
    )
    accuracy = Accuracy(eps=eps, gradient_eps=eps, own_jac=objective.own_jac)
    res = solve(call, placed, plan, functions, accuracy, rows.shapes, sides, multipliers)
    callables, given = Callables(tuple(one.fun for one in constraints)), jax.tree.leaves(args)
    if not is_traced([a for a in row_data if all(a is not b for b in given)]):
        return dataclasses.replace(res, _callables=callables)
    object.__setattr__(res, "_closures", callables)
    return res


def arrange(method: Method, layout: Layout, m: int) -> tuple[Plan, Layout]:
    """For m rows."""
    if isinstance(method.update, SR1):
        raise ValueError(
            "SR1 cannot be combined with constraints, which need a positive definite model. "
            "Choose another method."
        )
    if method.direction is not None or method.memory == "identity":
        raise ValueError(
            "A direction, or memory='identity', cannot be combined with constraints, whose steps "
            "come from a QP on the model. Leave it out."
        )
    if method.memory is None and layout.size > DENSE_UP_TO and suits_sqp(layout.size, m):
        method = choose(method, memory="dense")
    return options.arrange(method, layout)


def is_small(layout: Layout, m: int) -> bool:
    """Whether SQP runs, with m rows."""
    return layout.flat and suits_sqp(layout.size, m)


def solve(
    call: Call,
    placed: Placed,
    plan: Plan,
    functions: Evaluator,
    accuracy: Accuracy,
    shapes: Shapes,
    sides: Sides,
    multipliers: list[Any] | None = None,
) -> ConstrainedResult:
    """For rows of these `shapes`, whose limits are the `sides`."""
    mode, layout = placed.mode, placed.fields["layout"]
    limits, first = mode.stage(_joined, shapes, layout.dtype)(*mode.inward((sides, multipliers)))
    task = Task(
        plan=plan, accuracy=accuracy, functions=functions, range=constant(limits), **placed.fields
    )
    solver = loop.WITH_SQP if functions.dense else loop.BY_MULTIPLIERS
    run, history = stretches.solve(solver, task, mode, call, placed.leaves, first)

    end, finding, state = mode.stage(_ending, key=task.static)(run, task)
    inputs = kkt.Inputs(data=placed.data, region=placed.region, range=limits)
    if is_traced(inputs):
        regular = is_determined(run.status, finding.reason)
        end = kkt.differentiable(task, inputs, end, run.units, has_derivative(run.status), regular)
    point = end.sample.point
    arrays: dict[str, Any] = mode.stage(_of_rows, shapes, key=task.static)(end, task) | {
        "fun": point.fun,
        "aux": point.aux,
        "state": state,
        "_finding": finding if task.limits.gtol is None else None,
    }
    return ConstrainedResult(
        **report(mode, task, call.x0, point.x, point.g, end.gradient).fields,
        **mode.outward(arrays),
        history=history,
        _shapes=shapes,
        _layout=layout,
        _gtol=task.limits.gtol,
    )


def _joined(
    shapes: Shapes, dtype: np.dtype, sides: Sides, multipliers: list[Any] | None
) -> tuple[Range, Array | None]:
    """The limits, and the multipliers with the solver's sign."""
    first = None if multipliers is None else xp.stop_gradient(-as_rows(shapes, dtype, multipliers))
    return Range(*(as_rows(shapes, dtype, side) for side in sides)), first


def _takes_forward_mode(rows: Rows, data: list[Array], layout: Layout, preferred: bool) -> bool:
    if not (preferred or rows.program.uses("while")):
        return False
    x = jax.eval_shape(layout.pack, [variable.struct for variable in layout.variables])
    fn = functools.partial(rows.__call__, constant(data))
    if preferred and modes.has_forward_mode(rows.program, fn, x):
        return True
    return not modes.has_reverse_mode(rows.program, fn, x)


def _ending(run: Run, task: Task) -> tuple[Estimate, Finding, State]:
    """The point of the result, with the finding if that is about it, and the descent's state."""
    stands = has_derivative(run.status)
    end = select(
        stands, run.here, evidence.better(task, run.units, run.best, run.here, restored=False)
    )
    finding, inner = run.descent.finding, run.descent.state.status
    assert finding is not None
    judged = (
        ~run.outer.going
        & (inner == run.status)
        & (is_success(inner) | (inner == Status.STALLED.value))
    )
    state = run.descent.state._replace(status=run.status, nit=run.nit, nfev=run.nfev)
    if run.sqp is not None:
        state = state._replace(model=run.sqp.model)
    elif isinstance(state.model, Stiffened):
        state = state._replace(model=state.model.limited)
    return end, select(judged, finding, no_finding(end.x)), state


def _of_rows(shapes: Shapes, end: Estimate, task: Task) -> dict[str, Any]:
    """The fields of a result that concern the constraints."""
    plain = xp.stop_gradient(end)
    violations = task.range.violation(plain.sample.c)
    tolerances = estimate.acceptable(task) * plain.magnitudes
    is_active = estimate.active_limits(task, plain)[1] > 0
    return {
        "multipliers": shapes.treedef.unflatten(shapes.parts(0 - end.multipliers)),
        "violation": xp.max(violations),
        "_unmet": xp.where(violations <= tolerances, 0, violations),
        "_rows": RowsAtEnd(
            values=plain.sample.c, tolerances=tolerances, is_active=is_active, range=task.range
        ),
        "_gnorm": gradient_norm(task, plain),
    }
