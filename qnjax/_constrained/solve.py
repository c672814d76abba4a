"""One call of `minimize` with constraints: from its input to compiled stages, and to its result."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from qnjax._constrained import blank, estimate, kkt, loop
from qnjax._constrained.constraint import Constraint, read_range, trace_rows
from qnjax._constrained.estimate import Estimate
from qnjax._constrained.result import ConstrainedResult
from qnjax._constrained.run import Run, gradient_norm
from qnjax._constrained.task import Functions, Task
from qnjax._iteration import options
from qnjax._iteration.method import SMALL_UP_TO, Method
from qnjax._iteration.problem import Limits
from qnjax._iteration.state import State
from qnjax._iteration.status import Status, has_derivative, is_success
from qnjax._minimize.run import Accuracy, Setup
from qnjax._region.parse import active, read_bounds, region_for
from qnjax._space import modes
from qnjax._space.layout import Layout, as_start, layout_of
from qnjax._space.mesh import on_mesh, varying
from qnjax._space.objective import Jac, trace_objective
from qnjax._space.program import compiled, constant, is_brief, is_traced, resident
from qnjax._space.vector import select
from qnjax._verdict.finding import Finding, is_determined, no_finding
from qnjax._watching import history as histories
from qnjax._watching.driver import Glance, Iterate
from qnjax.hessian import SR1

# SQP runs with a dense model, up to `SMALL_UP_TO` variables and so many entries in the Jacobian.
# A step then takes some milliseconds.
MOST_ENTRIES = 200_000


class Solve(NamedTuple):
    """Everything about one call but its changing state."""

    task: Task  # of constants
    x0: Any
    inputs: kkt.Inputs  # as the user gave them, with their derivatives
    traced: bool

    def advance(self, run: Run, steps: Any) -> Run:
        setup, functions = self.task.setup, self.task.functions
        if self.traced or on_mesh(run):
            stage = compiled(_advance, setup, functions)
        else:
            quickly = is_brief(functions.heavier, setup.layout.size)
            stage = compiled(_advance, setup, functions, quickly=quickly)
        return stage(run, self.task, steps)

    def glance(self, run: Run, with_iterate: bool) -> Glance:
        layout, point, iterate = self.task.setup.layout, run.here.sample.point, None
        gnorm, x, jac = self._stage(_newest)(run.here, self.task)
        if with_iterate:
            x, jac = layout.tree(x), layout.tree(jac)
            iterate = Iterate(
                x=x, fun=point.fun, jac=jac, aux=point.aux, nit=run.nit, nfev=run.nfev
            )
        return Glance(status=run.status, nit=run.nit, f=point.fun, gnorm=gnorm, iterate=iterate)

    def with_status(self, run: Run, status: Any) -> Run:
        return run.with_status(status)

    def result(self, run: Run) -> ConstrainedResult:
        task, layout = self.task, self.task.setup.layout
        end, finding, state = self._stage(_ending)(run, task)
        if is_traced(self.inputs):
            regular = is_determined(run.status, finding.reason)
            end = kkt.differentiable(task, self.inputs, end, has_derivative(run.status), regular)
        report = self._stage(_report)(end, task, run.log and run.log.rows.x)
        rows = run.log and run.log.rows._replace(x=report.path and layout.tree(report.path))
        return ConstrainedResult(
            x=layout.tree(report.x, self.x0),
            fun=end.sample.point.fun,
            jac=layout.tree(report.jac),
            aux=end.sample.point.aux,
            active=report.sides and layout.tree(report.sides),
            history=rows and histories.finished(rows),
            state=state,
            multipliers=task.functions.rows.shapes.treedef.unflatten(report.multipliers),
            violation=report.violation,
            _unmet=report.unmet,
            _shapes=task.functions.rows.shapes,
            _layout=layout,
            _finding=finding if task.limits.gtol is None else None,
            _gtol=task.limits.gtol,
            _gnorm=report.gnorm,
        )

    def _stage(self, fn: Callable[..., Any]) -> Any:
        return compiled(_keyed, fn, self.task.setup, self.task.functions)


def refuse(state: Any = None, line_search: Any = None) -> None:
    if state is not None:
        raise ValueError(
            "state cannot be combined with constraints: it holds no multipliers. Start from res.x."
        )
    if line_search is not None:
        raise ValueError(
            "line_search cannot be combined with constraints, whose steps are judged by a merit "
            "function. Leave it out."
        )


def open_solve(
    fun: Callable[..., Any],
    x0: Any,
    args: Any,
    constraints: list[Constraint],
    method: Method,
    limits: Limits,
    *,
    has_aux: bool = False,
    jac: Jac = None,
    bounds: Any = None,
    history: bool | str = False,
    accuracy: Accuracy | None = None,
) -> tuple[Solve, Run]:
    """Check the input and trace the functions. Nothing is evaluated yet."""
    if isinstance(method.update, SR1):
        raise ValueError(
            "SR1 cannot be combined with constraints, which need a positive definite model. "
            "Choose another method."
        )
    x0 = as_start(x0)
    plan, layout = options.arrange(method, layout_of(x0))
    leaves, sides = layout.leaves(x0), read_bounds(bounds, layout)
    limits = options.read_limits(layout, limits)
    length = options.history_length(history, limits.maxiter)
    rows, row_data, axes = trace_rows(constraints, x0, layout, args, (sides, limits))
    others = sides, limits, varying(jnp.zeros(()), axes) if axes else None
    objective, data = trace_objective(fun, x0, layout, args, has_aux, jac, others)
    eps = max(objective.eps, rows.eps)
    accuracy = accuracy or Accuracy(eps=eps, gradient_eps=eps, own_jac=objective.own_jac)
    setup = Setup(plan=plan, layout=layout, accuracy=accuracy, resumed=False)

    n, m = layout.size, rows.size
    dense = layout.flat and n <= SMALL_UP_TO and m * n <= MOST_ENTRIES
    forward = _takes_forward_mode(rows, row_data, layout, preferred=dense and m > n)
    functions = Functions(objective=objective, rows=rows, dense=dense, forward=forward)
    leaves = varying(constant(leaves), objective.axes)
    inputs = kkt.Inputs(
        data=(data, row_data),
        region=region_for(layout, sides, leaves),
        range=read_range(constraints, rows),
    )
    traced = is_traced((leaves, inputs, limits))
    fixed = constant(inputs if traced else inputs._replace(data=(*map(resident, inputs.data),)))
    task = Task(
        setup=setup, functions=functions, limits=constant(limits), until=None, **fixed._asdict()
    )
    run = compiled(blank.run, setup, functions, length, history == "full")(leaves, task.region)
    return Solve(task=task, x0=x0, inputs=inputs, traced=traced or is_traced(run)), run


def _takes_forward_mode(rows: Any, data: Any, layout: Layout, preferred: bool) -> bool:
    if not (preferred or rows.program.uses("while")):
        return False
    x = layout.pack([jnp.zeros(v.shape, v.dtype) for v in layout.variables])
    fn = functools.partial(rows, constant(data))
    if preferred and modes.has_forward_mode(rows.program, fn, x):
        return True
    return not modes.has_reverse_mode(rows.program, fn, x)


def _keyed(fn: Callable[..., Any], setup: Setup, functions: Functions, *inputs: Any) -> Any:
    """`fn`, compiled apart for each problem, so that the cache lets go of them in turn."""
    return fn(*inputs)


def _advance(setup: Setup, functions: Functions, run: Run, task: Task, steps: Any) -> Run:
    return loop.advance(run, dataclasses.replace(task, until=run.nit + steps))


def _newest(here: Estimate, task: Task) -> tuple[Array, list[Array], list[Array]]:
    layout = task.setup.layout
    jac = layout.unpack(here.sample.point.g, gradient=True)
    return gradient_norm(task, here), layout.unpack(here.x), jac


def _ending(run: Run, task: Task) -> tuple[Estimate, Finding, State]:
    """The point of the result, with the finding if that is about it, and the descent's state."""
    stands = has_derivative(run.status) | (run.status == Status.UNBOUNDED.value)
    end = select(stands, run.here, estimate.better(task, run.best, run.here))
    finding, inner = run.descent.finding, run.descent.state.status
    assert finding is not None
    judged = (
        ~run.lap.going
        & (inner == run.status)
        & (is_success(inner) | (inner == Status.STALLED.value))
    )
    state = run.descent.state._replace(status=run.status, nit=run.nit, nfev=run.nfev)
    if run.sqp is not None:
        state = state._replace(model=run.sqp.model)
    return end, select(judged, finding, no_finding(end.x)), state


class _Report(NamedTuple):
    """The parts of a result, with each tree as its leaves."""

    x: list[Array]
    jac: list[Array]
    multipliers: list[Array]
    violation: Array
    unmet: Array
    gnorm: Array
    sides: Any
    path: Any


def _report(end: Estimate, task: Task, path: Any) -> _Report:
    layout, plain = task.setup.layout, jax.lax.stop_gradient(end)
    violations = task.range.violation(plain.sample.c)
    gnorm, _, jac = _newest(plain, task)
    return _Report(
        x=layout.unpack(end.x),
        jac=jac,
        multipliers=task.functions.rows.shapes.parts(0 - end.multipliers),
        violation=jnp.max(violations),
        unmet=jnp.where(violations <= estimate.acceptable(task) * plain.magnitudes, 0, violations),
        gnorm=gnorm,
        sides=active(layout, task.region, plain.x),
        path=path and jax.vmap(layout.unpack)(path),
    )
