"""One call of `minimize`: from its input to compiled stages, and from a run to its result.

Each stage takes its hashable `Setup` first, for `compiled`.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from qnjax._derivative.implicit import Inputs, Solved, differentiable
from qnjax._iteration import method as methods
from qnjax._iteration import options
from qnjax._iteration.method import Method
from qnjax._iteration.problem import Limits
from qnjax._iteration.state import State, blank
from qnjax._iteration.status import Status, has_derivative
from qnjax._minimize import loop
from qnjax._minimize.result import Result, Stepper
from qnjax._minimize.run import Accuracy, Run, Setup, Task, history_row, reported, run_at
from qnjax._region.box import Box
from qnjax._region.parse import active, read_bounds, region_for
from qnjax._space import batch
from qnjax._space.layout import Layout, as_start, layout_of
from qnjax._space.mesh import is_sharded, on_mesh, varying, varying_axes
from qnjax._space.objective import Jac, Objective, Point, trace_objective
from qnjax._space.program import compiled, constant, for_many_sites, is_brief, is_traced, resident
from qnjax._space.vector import Vector
from qnjax._verdict.finding import is_determined
from qnjax._watching import history as histories
from qnjax._watching.driver import Glance, Iterate
from qnjax.hessian import SR1


class Solve(NamedTuple):
    """Everything about one call but its changing state."""

    setup: Setup
    objective: Objective
    x0: Any
    inputs: Inputs  # as the user gave them, with their derivatives
    traced: bool
    data: list[Any]  # these are constants
    region: Any
    limits: Limits  # with the budgets counted from the first call

    def advance(self, run: Run, steps: Any) -> Run:
        if self.traced or on_mesh(run):
            stage = compiled(_advance, self.setup, self.objective)
        else:  # the opening stage made this run, so its buffers may be overwritten in place
            quickly = is_brief(self.objective.program, self.setup.layout.size)
            stage = compiled(_advance, self.setup, self.objective, donate=0, quickly=quickly)
        return stage(run, self.data, self.region, self.limits, steps)

    def glance(self, run: Run, with_iterate: bool) -> Glance:
        state, layout, iterate = run.state, self.setup.layout, None
        if with_iterate:
            x, jac = map(layout.tree, compiled(_newest, layout)(state.window))
            iterate = Iterate(
                x=x, fun=run.fun, jac=jac, aux=run.aux, nit=state.nit, nfev=state.nfev
            )
        return Glance(
            status=state.status, nit=state.nit, f=run.fun, gnorm=state.gnorm, iterate=iterate
        )

    def with_status(self, run: Run, status: Any) -> Run:
        return run.with_status(status)

    def result(self, run: Run) -> Result:
        layout, point = self.setup.layout, None
        if is_traced(self.inputs):
            point = self._with_derivatives(run)
        report = compiled(_report, self.setup)(run, self.region, self.limits, point)
        rows = run.log and run.log.rows._replace(x=report.path and layout.tree(report.path))
        return Result(
            x=layout.tree(report.x, self.x0),
            fun=report.fun,
            jac=layout.tree(report.jac),
            aux=report.aux,
            active=report.sides and layout.tree(report.sides),
            history=rows and histories.finished(rows),
            state=run.state,
            _layout=layout,
            _finding=run.finding,
            _gtol=self.limits.gtol,
            _gnorm=report.gnorm,
        )

    def _with_derivatives(self, run: Run) -> Point:
        status, point = (
            run.state.status,
            reported(self.setup.problem(self.region, self.limits), run),
        )
        solved = Solved(
            point=point,
            valid=has_derivative(status),
            regular=jnp.bool_(
                run.finding is not None and is_determined(status, run.finding.reason)
            ),
            model=None if isinstance(self.setup.plan.update, SR1) else run.state.model,
        )
        return differentiable(self.objective, self.inputs, solved)


def open_solve(
    fun: Callable[..., Any],
    x0: Any,
    args: Any,
    method: Method,
    limits: Limits,
    *,
    has_aux: bool = False,
    jac: Jac = None,
    bounds: Any = None,
    history: bool | str = False,
    saved: State | None = None,
    accuracy: Accuracy | None = None,
) -> tuple[Solve, Run]:
    """Check the input and trace the objective. Nothing is evaluated yet."""
    x0 = as_start(x0)
    layout = layout_of(x0)
    leaves, sides = layout.leaves(x0), read_bounds(bounds, layout)
    limits = options.read_limits(layout, limits)
    rows = options.history_length(history, limits.maxiter)
    objective, data = trace_objective(fun, x0, layout, args, has_aux, jac, (sides, limits, saved))
    costly = saved is None and _is_costly(method, objective, leaves, data)
    plan, layout = options.arrange(method, layout, saved, costly)
    objective = objective._replace(layout=layout)
    accuracy = accuracy or _accuracy_of(objective)
    setup = Setup(plan=plan, layout=layout, accuracy=accuracy, resumed=saved is not None)

    leaves = varying(constant(leaves), objective.axes)
    region = region_for(layout, sides, leaves)
    # The shapes of the value and aux are all that the opening needs of the objective.
    outputs = jax.tree.flatten((objective.program.shapes[0], objective.program.shapes[2]))
    stage = compiled(
        _open, setup, (*outputs[0],), outputs[1], objective.axes, rows, history == "full"
    )
    run, limits = stage(*constant((leaves, limits, saved)))
    return _solve_of(setup, objective, x0, data, region, limits, run), run


def reopen_solve(
    fun: Callable[..., Any], res: Result, args: Any, stepper: Stepper
) -> tuple[Solve, Run]:
    """Between two calls of `step`."""
    objective, data = trace_objective(fun, res.x, res._layout, args, stepper.has_aux, stepper.jac)
    setup = Setup(
        plan=stepper.plan, layout=res._layout, accuracy=_accuracy_of(objective), resumed=False
    )
    run = compiled(_reopen)(*constant((res.state, res.fun, res.aux, res._finding, stepper)))
    return _solve_of(setup, objective, res.x, data, stepper.region, stepper.limits, run), run


def _solve_of(
    setup: Setup, objective: Objective, x0: Any, data: Any, region: Any, limits: Limits, run: Run
) -> Solve:
    traced = is_traced((run, data, region))
    return Solve(
        setup=setup,
        objective=objective,
        x0=x0,
        inputs=Inputs(data, region if isinstance(region, Box) else None),
        traced=traced,
        data=constant(data if traced else resident(data)),
        region=constant(region),
        limits=limits,
    )


def _accuracy_of(objective: Objective) -> Accuracy:
    return Accuracy(eps=objective.eps, gradient_eps=objective.eps, own_jac=objective.own_jac)


def _is_costly(method: Method, objective: Objective, leaves: list[Any], data: list[Any]) -> bool:
    """Whether a dense matrix is cheap beside the objective, and has room."""
    n = objective.layout.size
    return (
        methods.may_be_costly(method, n)
        and objective.program.cost >= methods.COSTLY * n * n
        and not any(map(is_sharded, leaves))
        and batch.members((leaves, data)) * n * n <= methods.COSTLY_UP_TO**2
    )


def _open(
    setup: Setup,
    outputs: Any,
    treedef: Any,
    axes: frozenset[Any],
    rows: int,
    with_x: bool,
    leaves: list[Any],
    limits: Limits,
    saved: State | None,
) -> tuple[Run, Limits]:
    """The run before its first evaluation, and the limits with budgets counted from there."""
    state = saved or blank(setup.plan, setup.layout.pack(leaves))
    state = state._replace(status=jnp.int32(Status.RUNNING.value))
    fun, aux = treedef.unflatten(map(jnp.zeros_like, outputs))
    run = run_at(state, fun, aux, limits)
    log = histories.open_log(state.nit, history_row(run, with_x), rows) if rows else None
    limits = limits._replace(maxiter=limits.maxiter + state.nit, maxfev=limits.maxfev + state.nfev)
    return varying(run._replace(log=log), axes), limits


def _reopen(state: State, fun: Any, aux: Any, finding: Any, stepper: Stepper) -> Run:
    run = run_at(state, fun, aux, stepper.limits)
    # A result that an earlier release has pickled lacks some of these.
    run = run._replace(
        started=jnp.bool_(True),
        seen=stepper.seen or run.seen,
        trend=stepper.trend or run.trend,
        finding=finding or run.finding,
    )
    return varying(run, varying_axes(state))


def _advance(
    setup: Setup, objective: Objective, run: Run, data: Any, region: Any, limits: Limits, steps: Any
) -> Run:
    call = for_many_sites(lambda data, x: objective(data, x)[1:], objective.program, (run, data))
    task = Task(
        setup=setup,
        objective=lambda data, x: Point(x, *call(data, x)),
        data=data,
        region=region,
        limits=limits,
        until=run.state.nit + steps,
    )
    return loop.advance(run, task, apart=not objective.program.effects)


def _newest(layout: Layout, window: Any) -> tuple[list[Array], list[Array]]:
    x, _, g = window.at()
    return layout.unpack(x), layout.unpack(g, gradient=True)


class _Report(NamedTuple):
    """The parts of a result, with each tree as its leaves."""

    x: list[Array]
    fun: Array
    jac: list[Array]
    aux: Any
    gnorm: Array
    sides: Any
    path: Any


def _report(setup: Setup, run: Run, region: Any, limits: Limits, point: Point | None) -> _Report:
    """`point`, if given, is the reported one with derivatives attached."""
    problem, layout = setup.problem(region, limits), setup.layout
    plain = reported(problem, run)
    point = point or plain
    path: Vector | None = run.log.rows.x if run.log else None
    return _Report(
        x=layout.unpack(point.x),
        fun=point.fun,
        jac=layout.unpack(plain.g, gradient=True),
        aux=point.aux,
        gnorm=problem.gradient_norm(plain.x, plain.g),
        sides=active(layout, region, plain.x),
        path=path and jax.vmap(layout.unpack)(path),
    )
