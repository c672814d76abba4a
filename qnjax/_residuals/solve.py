"""One call of `least_squares` or `root`, from its input to what its result is made of."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
from jax import Array

from qnjax._derivative.implicit import Inputs, Solved, differentiable
from qnjax._iteration import options
from qnjax._iteration.problem import Limits
from qnjax._iteration.status import Status, has_derivative
from qnjax._region.box import Box
from qnjax._region.parse import active, read_bounds, region_for
from qnjax._residuals.run import Record, Task
from qnjax._residuals.system import Stationarity, System, cost_of, trace_system
from qnjax._space.crews import repeat
from qnjax._space.layout import Layout, as_start, layout_of
from qnjax._space.mesh import varying
from qnjax._space.objective import Point
from qnjax._space.program import compiled, constant, is_brief, is_traced, resident
from qnjax._space.vector import Vector
from qnjax._verdict.finding import is_determined
from qnjax._watching import history as histories
from qnjax._watching.driver import Glance, Host, Iterate, drive
from qnjax._watching.history import History, Log


class Run(NamedTuple):
    record: Record
    work: Any
    log: Log | None


class Found(NamedTuple):
    """In the user's shapes, and with derivatives."""

    x: Any
    cost: Array
    fun: Any
    aux: Any
    grad: Any
    active: Any
    history: History | None
    record: Record
    layout: Layout
    gtol: Any


class _Solve(NamedTuple):
    solver: Any
    system: System
    fixed: tuple[Any, ...]  # the rest of the task
    fit: bool
    quickly: bool

    def advance(self, run: Run, steps: Any) -> Run:
        return compiled(_advance, self.solver, self.system, quickly=self.quickly)(
            run, self.fixed, steps
        )

    def glance(self, run: Run, with_iterate: bool) -> Glance:
        record, layout, iterate = run.record, self.system.layout, None
        x, grad, cost = compiled(_unpacked, layout)(record.x, record.g, record.values.r)
        if with_iterate:
            grad = layout.tree(grad) if self.fit else None
            iterate = Iterate(
                layout.tree(x), record.values.fun, grad, record.values.aux, record.nit, record.nfev
            )
        return Glance(record.status, record.nit, cost, record.gnorm, iterate)

    def with_status(self, run: Run, status: Any) -> Run:
        return run._replace(record=run.record._replace(status=status))


def solve(
    solver: Any,
    fit: bool,
    check: Callable[[System], None],
    traced: tuple[Any, ...],
    bounds: Any,
    limits: Limits,
    host: Host,
    history: bool | str,
) -> Found:
    """`traced` is the function, x0, and then the other arguments of `trace_system`."""
    fun, x0, *rest = traced
    x0 = as_start(x0)
    layout = layout_of(x0)
    sides, limits = read_bounds(bounds, layout), options.read_limits(layout, limits)
    rows = options.history_length(history, limits.maxiter)
    system, data = trace_system(fun, x0, layout, *rest, others=(sides, limits))  # type: ignore[misc]
    check(system)
    layout, leaves = system.layout, varying(constant(layout.leaves(x0)), system.axes)
    region = region_for(layout, sides, leaves)

    fixed = constant((data if is_traced((leaves, data)) else resident(data), region, limits))
    run = compiled(_open, solver, system, rows, history == "full")(fixed, leaves)
    inside = is_traced((run, fixed))
    quickly = not inside and is_brief(system.program, layout.size)
    run = drive(_Solve(solver, system, fixed, fit, quickly), run, host, inside)
    record, x, cost = run.record, Vector((run.record.x,)), None
    outputs = record.values[1:]
    if is_traced((data, region)):
        cost = cost_of(record.values.r)
        point = Point(x, cost, Vector((record.g,)), cost, outputs)
        regular = is_determined(record.status, record.finding.reason) & (limits.gtol is None)
        solved = Solved(point, has_derivative(record.status), regular, None)
        box = region if fit and isinstance(region, Box) else None
        x, _, _, cost, outputs = differentiable(
            Stationarity(system, fit), Inputs(data, box), solved
        )

    log = run.log and run.log.rows
    leaves, grad, own_cost, sides, path = compiled(_report, layout)(
        x, record, fixed[1], log and log.x
    )
    return Found(
        layout.tree(leaves, x0),
        own_cost if cost is None else cost,
        outputs[0],
        outputs[1],
        layout.tree(grad),
        sides and layout.tree(sides),
        log and histories.finished(log._replace(x=path and layout.tree(path))),
        record,
        layout,
        limits.gtol,
    )


def _row(record: Record, with_x: bool) -> History:
    return History(
        cost_of(record.values.r), record.gnorm, record.nfev, record.x if with_x else None
    )


def _open(solver: Any, system: System, rows: int, with_x: bool, fixed: Any, leaves: Any) -> Run:
    record, work = solver.open(Task(system, *fixed), system.layout.pack(leaves).blocks[0])
    log = histories.open_log(record.nit, _row(record, with_x), rows) if rows else None
    return varying(Run(record, work, log), system.axes)


def _advance(solver: Any, system: System, run: Run, fixed: Any, steps: Any) -> Run:
    def going(run: Run, fixed: Any) -> Array:
        return (run.record.status == Status.RUNNING.value) & (run.record.nit < fixed[1])

    def trip(run: Run, fixed: Any) -> Run:
        task = Task(system, *fixed[0])
        record, work = solver.trip(task, run.record, run.work, system(task.data, run.record.trial))
        log = run.log and histories.noted(
            run.log, record.nit, _row(record, run.log.rows.x is not None)
        )
        return Run(record, work, log)

    fixed = fixed, run.record.nit + steps
    return repeat(going, trip, run, fixed, apart=not system.program.effects)


def _unpacked(layout: Layout, x: Array, g: Array, r: Array) -> tuple[Any, Any, Array]:
    return layout.unpack(Vector((x,))), layout.unpack(Vector((g,)), gradient=True), cost_of(r)


def _report(layout: Layout, x: Vector, record: Record, region: Any, path: Any) -> Any:
    path = None if path is None else jax.vmap(layout.unpack)(Vector((path,)))
    sides = active(layout, region, Vector((record.x,)))
    return *_unpacked(layout, x.blocks[0], record.g, record.values.r), sides, path
