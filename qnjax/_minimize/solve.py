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
from qnjax._iteration.problem import Limits, Problem
from qnjax._iteration.state import State, blank
from qnjax._iteration.status import has_derivative
from qnjax._minimize import loop
from qnjax._minimize.interlude import pause
from qnjax._minimize.result import Result
from qnjax._minimize.run import Run, is_going, row
from qnjax._minimize.turns import Setup, take_turns, wishes
from qnjax._region.box import Box
from qnjax._region.parse import active, read_bounds, region_for
from qnjax._space import batch
from qnjax._space.layout import Layout, as_start, layout_of
from qnjax._space.mesh import is_sharded, on_mesh, varying, varying_axes
from qnjax._space.objective import Jac, Objective, trace_objective
from qnjax._space.program import compiled, constant, is_brief, is_traced, resident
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
    data: list[Any]
    region: Any
    traced: bool
    fixed: tuple[Any, ...]  # the data, region and limits, as constants

    @property
    def limits(self) -> Limits:
        """With the budgets counted from the first call."""
        return self.fixed[2]

    def advance(self, run: Run, steps: Any) -> Run:
        fixed, objective = self.fixed, self.objective
        if self.traced or on_mesh(run):
            return compiled(_advance, self.setup, objective)(run, *fixed, steps)
        # The opening stage made this run, so its buffers may be overwritten in place.
        quickly = is_brief(objective.program, objective.layout.size)
        stage = compiled(_descend, self.setup, objective, donate=0, quickly=quickly)
        return take_turns(
            self.setup, fixed[1], fixed[2], lambda run, until: stage(run, *fixed, until), run, steps
        )

    def glance(self, run: Run, with_iterate: bool) -> Glance:
        return glance(self.setup.layout, run, with_iterate)

    def with_status(self, run: Run, status: Any) -> Run:
        return run._replace(state=run.state._replace(status=status))

    def result(self, run: Run) -> Result:
        objective, state, x = self.objective, run.state, None
        if is_traced((self.data, self.region)):
            valid = has_derivative(state.status)
            regular = run.finding is not None and is_determined(state.status, run.finding.reason)
            model = None if isinstance(self.setup.plan.update, SR1) else state.model
            box = self.region if isinstance(self.region, Box) else None
            solved = Solved(run.point, valid, jnp.bool_(regular), model)
            x, _, _, fun, aux = differentiable(objective, Inputs(self.data, box), solved)
            run = run._replace(fun=fun, aux=aux)
        return result_of(objective.layout, run, constant(self.region), self.limits, self.x0, x)


def open_solve(
    fun: Callable[..., Any],
    x0: Any,
    args: Any,
    method: Method,
    has_aux: bool,
    jac: Jac,
    bounds: Any,
    limits: Limits,
    history: bool | str,
    saved: State | None,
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
    setup = Setup(plan, layout, objective.eps, saved is not None, objective.own_jac)

    leaves = varying(constant(leaves), objective.axes)
    region = region_for(layout, sides, leaves)
    # The shapes of the value and aux are all that the opening needs of the objective.
    outputs = jax.tree.flatten((objective.program.shapes[0], objective.program.shapes[2]))
    stage = compiled(
        _open, setup, (*outputs[0],), outputs[1], objective.axes, rows, history == "full"
    )
    run, limits = stage(*constant((leaves, region, limits, saved)))
    return _solve_of(setup, objective, x0, data, region, limits, run), run


def reopen_solve(
    fun: Callable[..., Any], res: Result, args: Any, stepper: Any
) -> tuple[Solve, Run]:
    objective, data = trace_objective(fun, res.x, res._layout, args, stepper.has_aux, stepper.jac)
    setup = Setup(stepper.plan, res._layout, objective.eps, False, objective.own_jac)
    region, limits = stepper.region, stepper.limits
    given = region, limits, res.state, res.fun, res.aux, stepper.trend, res._finding
    run = compiled(_reopen, setup)(*constant(given))
    return _solve_of(setup, objective, res.x, data, region, limits, run), run


def _solve_of(
    setup: Setup, objective: Objective, x0: Any, data: Any, region: Any, limits: Limits, run: Run
) -> Solve:
    traced = is_traced((run, data))
    fixed = constant((data if traced else resident(data), region, limits))
    return Solve(setup, objective, x0, data, region, traced, fixed)


def glance(layout: Layout, run: Run, with_iterate: bool) -> Glance:
    state, iterate = run.state, None
    if with_iterate:
        x, jac = map(layout.tree, compiled(_unpacked, layout)(state.window))
        iterate = Iterate(x, run.fun, jac, run.aux, state.nit, state.nfev)
    return Glance(state.status, state.nit, run.fun, state.gnorm, iterate)


def result_of(
    layout: Layout, run: Run, region: Any, limits: Limits, x0: Any, x: Vector | None = None
) -> Result:
    """`x`, if given, is the run's own point with derivatives attached."""
    rows = run.log and run.log.rows
    leaves, jac, sides, path = compiled(_report, layout)(
        run.state.window, region, rows and rows.x, x
    )
    history = rows and histories.finished(rows._replace(x=path and layout.tree(path)))
    finding = run.finding and run.finding._replace(direction=run.aim.d)
    parts = (
        layout.tree(leaves, x0),
        run.fun,
        layout.tree(jac),
        run.aux,
        sides and layout.tree(sides),
    )
    return Result(*parts, history, run.state, layout, None, finding, limits.gtol)


def first_run(
    problem: Problem, leaves: list[Any], saved: State | None, fun: Any, aux: Any
) -> tuple[Run, Limits]:
    """The run before its first evaluation, and the limits with budgets counted from there."""
    x = problem.layout.pack(leaves) if saved is None else saved.window.at()[0]
    state, limits = saved or blank(problem.plan, x), problem.limits
    limits = limits._replace(maxiter=limits.maxiter + state.nit, maxfev=limits.maxfev + state.nfev)
    return loop.open_run(problem, state, problem.region.project(x), fun, aux), limits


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
    region: Any,
    limits: Limits,
    saved: Any,
) -> tuple[Run, Limits]:
    fun, aux = treedef.unflatten(map(jnp.zeros_like, outputs))
    run, limits = first_run(setup.task(region, limits).problem, leaves, saved, fun, aux)
    log = histories.open_log(run.state.nit, row(run, with_x), rows) if rows else None
    return varying(run._replace(log=log), axes), limits


def _reopen(
    setup: Setup,
    region: Any,
    limits: Limits,
    state: State,
    fun: Any,
    aux: Any,
    trend: Any,
    finding: Any,
) -> Run:
    run = loop.reopen(setup.task(region, limits).problem, state, fun, aux, trend)
    if finding is not None:  # which a run that has stopped must keep
        aim = run.aim._replace(d=finding.direction)
        run = run._replace(aim=aim, finding=finding._replace(direction=None))
    return varying(run, varying_axes(state))


def _advance(
    setup: Setup, objective: Objective, run: Run, data: Any, region: Any, limits: Limits, steps: Any
) -> Run:
    def going(run: Run, fixed: Any) -> Array:
        return is_going(setup.task(*fixed[1:]), run)

    def lap(run: Run, fixed: Any) -> Run:
        return pause(setup.task(*fixed[1:]), _descend(setup, objective, run, *fixed)[0])

    fixed = data, region, limits, run.state.nit + steps
    return batch.repeat(going, lap, run, fixed, apart=not objective.program.effects)


def _descend(
    setup: Setup, objective: Objective, run: Run, data: Any, region: Any, limits: Limits, until: Any
) -> tuple[Run, Any]:
    task = setup.task(region, limits, until)
    evaluate: Any = objective
    if objective.program.is_slight:
        evaluate = batch.fused_in_batch(evaluate)
    run = loop.descend(task, lambda x: evaluate(data, x), run)
    return run, wishes(task, run)


def _unpacked(layout: Layout, window: Any) -> tuple[list[Array], list[Array]]:
    x, _, g = window.at()
    return layout.unpack(x), layout.unpack(g, gradient=True)


def _report(layout: Layout, window: Any, region: Any, path: Any, x: Vector | None) -> Any:
    leaves, jac = _unpacked(layout, window)
    sides = active(layout, region, window.at()[0])
    return layout.unpack(x) if x else leaves, jac, sides, path and jax.vmap(layout.unpack)(path)
