"""One call of `minimize`: from its input to a task for the driver, and from a run to its result."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

from jax import Array

from qnjax._backend import xp
from qnjax._backend.control import members
from qnjax._backend.mesh import is_sharded, varying, varying_axes
from qnjax._derivative.implicit import Inputs, Solved, differentiable
from qnjax._derivative.symmetry import flat_of
from qnjax._driver import stretches
from qnjax._driver.call import Call, Placed, place, report, task_fields
from qnjax._driver.finding import Finding, is_determined
from qnjax._driver.history import History
from qnjax._driver.limits import Limits
from qnjax._driver.mode import Mode, choose_mode
from qnjax._driver.status import has_derivative
from qnjax._function.objective import Jac, Objective, Point, trace_objective
from qnjax._function.program import Data, constant, is_traced
from qnjax._iteration import method as methods
from qnjax._iteration import options, stopping
from qnjax._iteration.learn import PairCounts
from qnjax._iteration.method import Method, Plan
from qnjax._iteration.state import State
from qnjax._minimize.loop import SOLVER
from qnjax._minimize.result import Result, Stepper
from qnjax._minimize.run import Accuracy, Function, Run, Task, reported, run_at
from qnjax._region.parse import box_of
from qnjax._types import PyTree
from qnjax.hessian import SR1


class Solve(NamedTuple):
    """Everything about one call but its changing state."""

    task: Task
    mode: Mode
    x0: PyTree
    inputs: Inputs  # as the user gave them, with their derivatives


Start = tuple[list[Array], State | None]  # the leaves of x0, and a saved state


def traced_solve(
    fun: Callable[..., Any],
    args: PyTree,
    call: Call,
    method: Method,
    has_aux: bool,
    jac: Jac,
    saved: State | None,
) -> tuple[Solve, Start]:
    """Trace the objective. Nothing is evaluated yet."""
    others = call.sides, call.limits, saved
    objective, data = trace_objective(fun, call.x0, call.layout, args, has_aux, jac, others)
    costly = saved is None and _is_costly(method, objective, call.layout.leaves(call.x0), data)
    plan, layout = options.arrange(method, call.layout, saved, costly)
    objective = objective._replace(layout=layout)
    placed = place(call, layout, objective.program, data, objective.axes, saved)
    return open_solve(call, placed, plan, objective, _accuracy_of(objective), saved)


def open_solve(
    call: Call,
    placed: Placed,
    plan: Plan,
    objective: Function,
    accuracy: Accuracy,
    saved: State | None,
) -> tuple[Solve, Start]:
    mode, saved = placed.mode, placed.mode.inward(constant(saved))
    task = Task(plan=plan, accuracy=accuracy, objective=objective, **placed.fields)
    if saved is not None:
        limits = mode.stage(_counted_from)(task.limits, saved.nit, saved.nfev)
        task = dataclasses.replace(task, limits=limits)
    inputs = Inputs(placed.data, box_of(placed.region))
    return Solve(task=task, mode=mode, x0=call.x0, inputs=inputs), (placed.leaves, saved)


def finish(solve: Solve, start: Start, call: Call) -> Result:
    return result(solve, *stretches.solve(SOLVER, solve.task, solve.mode, call, *start))


def begin(solve: Solve, start: Start) -> Run:
    return solve.mode.stage(SOLVER.start, key=solve.task.static)(solve.task, *start)


def step(fun: Callable[..., Any], args: PyTree, res: Result, stepper: Stepper) -> tuple[Solve, Run]:
    """One iteration from a result that has paused."""
    layout = res._layout
    objective, data = trace_objective(fun, res.x, layout, args, stepper.has_aux, stepper.jac)
    kept = constant((res.state, res.fun, res.aux, res._finding, res.pairs, stepper))
    mode = choose_mode(stepper.jit, (kept, data), layout.size)
    fields = task_fields(mode, layout, objective.program, data, stepper.region, stepper.limits)
    task = Task(plan=stepper.plan, accuracy=_accuracy_of(objective), objective=objective, **fields)
    run = stretches.step(SOLVER, task, mode, mode.stage(_reopened)(*mode.inward(kept)))
    return Solve(task=task, mode=mode, x0=res.x, inputs=Inputs(data, box_of(stepper.region))), run


def result(solve: Solve, run: Run, history: History | None = None) -> Result:
    task, mode = solve.task, solve.mode
    point, gnorm = mode.stage(_ending, key=task.static)(run, task)
    if is_traced(solve.inputs):
        point = _with_derivatives(solve, run, point)
    found = report(mode, task, solve.x0, point.x, point.g, point.g)
    fun, aux, state, finding, gnorm, pairs = mode.outward(
        (point.fun, point.aux, run.state, run.finding, gnorm, run.pairs)
    )
    return Result(
        **found.fields,
        fun=fun,
        aux=aux,
        history=history,
        state=state,
        _layout=task.layout,
        _finding=finding,
        _gtol=task.limits.gtol,
        _gnorm=gnorm,
        pairs=pairs,
    )


def _ending(run: Run, task: Task) -> tuple[Point, Array]:
    point = reported(task.problem, run)
    return point, task.problem.gradient_norm(point.x, point.g)


def _with_derivatives(solve: Solve, run: Run, point: Point) -> Point:
    task, finding = solve.task, run.finding
    assert isinstance(task.objective, Objective)
    solved = Solved(
        point=point,
        valid=has_derivative(run.status),
        regular=xp.bool_(finding is not None and is_determined(run.status, finding.reason)),
        model=None if isinstance(task.plan.update, SR1) else run.state.model,
        flat=finding and flat_of(finding, stopping.scales(point.x, run.state.monitor.floor)),
    )
    return differentiable(task.objective, solve.inputs, solved)


def _accuracy_of(objective: Objective) -> Accuracy:
    return Accuracy(eps=objective.eps, gradient_eps=objective.eps, own_jac=objective.own_jac)


def _is_costly(method: Method, objective: Objective, leaves: list[Array], data: Data) -> bool:
    """Whether a dense matrix is cheap beside the objective, and has room."""
    n = objective.layout.size
    return (
        methods.may_be_costly(method, n)
        and objective.program.cost >= methods.COSTLY * n * n
        and not any(map(is_sharded, leaves))
        and members((leaves, data)) * n * n <= methods.COSTLY_UP_TO**2
    )


def _counted_from(limits: Limits, nit: Array, nfev: Array) -> Limits:
    """A state counts from its first call, and a budget is for this one."""
    return limits._replace(maxiter=limits.maxiter + nit, maxfev=limits.maxfev + nfev)


def _reopened(
    state: State,
    fun: Array,
    aux: PyTree,
    finding: Finding | None,
    pairs: PairCounts | None,
    stepper: Stepper,
) -> Run:
    run = run_at(state, fun, aux, stepper.limits)
    # A result that an earlier release has pickled lacks some of these.
    run = run._replace(
        seen=stepper.seen or run.seen,
        pairs=pairs or run.pairs,
        trend=stepper.trend or run.trend,
        finding=finding or run.finding,
        restart=run.restart and run.restart._replace(fruitful=xp.int32(stepper.restarts)),
    )
    return varying(run, varying_axes(state))
