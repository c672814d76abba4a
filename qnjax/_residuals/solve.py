"""One call of `least_squares` or `root`, from its input to what its result is made of."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from qnjax._derivative.implicit import Inputs, Solved, differentiable
from qnjax._iteration import options
from qnjax._iteration.problem import Limits
from qnjax._iteration.status import has_derivative
from qnjax._region.box import Box
from qnjax._region.parse import active, read_bounds, region_for
from qnjax._residuals.conditions import Stationarity
from qnjax._residuals.outputs import Function
from qnjax._residuals.run import Run, Task, begin, history_row, logged, values_at
from qnjax._residuals.system import Data, System, trace_system, with_preconditioner
from qnjax._space.layout import Layout, as_start, layout_of
from qnjax._space.mesh import varying
from qnjax._space.objective import Point
from qnjax._space.program import compiled, constant, for_many_sites, is_brief, is_traced, resident
from qnjax._space.vector import Vector
from qnjax._verdict.finding import is_determined
from qnjax._watching import history as histories
from qnjax._watching.driver import Glance, Host, Iterate, drive
from qnjax._watching.history import History


class Call(NamedTuple):
    """The arguments that the two functions share."""

    function: Function
    x0: Any
    args: Any
    bounds: Any
    limits: Limits
    host: Host
    history: bool | str
    preconditioner: Any = None


class Found(NamedTuple):
    """In the user's shapes, and with derivatives."""

    x: Any
    cost: Array
    fun: Any
    aux: Any
    grad: Any
    active: Any
    history: History | None
    run: Run
    layout: Layout
    gtol: Any


class _Solve(NamedTuple):
    solver: Any
    system: System
    fixed: tuple[Data, Any, Limits]  # the rest of the task
    has_gradient: bool
    quickly: bool

    def advance(self, run: Run, steps: Any) -> Run:
        stage = compiled(_advance, self.solver, self.system, quickly=self.quickly)
        return stage(run, self.fixed, steps)

    def glance(self, run: Run, with_iterate: bool) -> Glance:
        here, layout, iterate = run.here, self.system.layout, None
        if with_iterate:
            x, grad = map(layout.tree, compiled(_unpacked, layout)(here.x, run.g))
            grad = grad if self.has_gradient else None
            iterate = Iterate(x=x, fun=here.fun, jac=grad, aux=here.aux, nit=run.nit, nfev=run.nfev)
        return Glance(status=run.status, nit=run.nit, f=here.cost, gnorm=run.gnorm, iterate=iterate)

    def with_status(self, run: Run, status: Any) -> Run:
        return run._replace(status=status)


def solve(call: Call, choose: Callable[[System], tuple[Any, Any]]) -> Found:
    """`choose` gives the solver for a system, and the condition that holds at its solution."""
    x0 = as_start(call.x0)
    layout = layout_of(x0)
    sides, limits = read_bounds(call.bounds, layout), options.read_limits(layout, call.limits)
    rows = options.history_length(call.history, limits.maxiter)
    system, data = trace_system(call.function, x0, layout, call.args, (sides, limits))
    if call.preconditioner is not None:
        system, data = with_preconditioner(system, data, call.preconditioner)
    solver, condition = choose(system)
    layout, leaves = system.layout, varying(constant(system.layout.leaves(x0)), system.axes)
    region = region_for(layout, sides, leaves)

    traced = is_traced((leaves, data, region, limits))
    fixed = constant((data if traced else Data(*map(resident, data)), region, limits))
    run = compiled(_open, solver, system, rows, call.history == "full")(fixed, leaves)
    traced, is_fit = is_traced(run), isinstance(condition, Stationarity)
    quickly = not traced and is_brief(system.program, layout.size)
    run = drive(_Solve(solver, system, fixed, is_fit, quickly), run, call.host, traced)

    here = run.here
    point = Point(Vector((here.x,)), here.cost, Vector((run.g,)), here.cost, (here.fun, here.aux))
    if is_traced((data, region)):
        solved = Solved(
            point=point,
            valid=has_derivative(run.status),
            regular=is_determined(run.status, run.finding.reason) & (limits.gtol is None),
            model=None,
        )
        box = region if is_fit and isinstance(region, Box) else None
        point = differentiable(condition, Inputs(data, box), solved, type(condition).solve)

    log = run.log and run.log.rows
    x, grad, sides, path = compiled(_report, layout)(point.x, run.g, fixed[1], log and log.x)
    return Found(
        x=layout.tree(x, x0),
        cost=point.fun,
        fun=point.aux[0],
        aux=point.aux[1],
        grad=layout.tree(grad),
        active=sides and layout.tree(sides),
        history=log and histories.finished(log._replace(x=path and layout.tree(path))),
        run=run,
        layout=layout,
        gtol=limits.gtol,
    )


def _task(system: System, fixed: tuple[Data, Any, Limits], until: Any) -> Task:
    values = for_many_sites(functools.partial(values_at, system), system.program, fixed)
    data, region, limits = fixed
    return Task(system=system, values=values, data=data, region=region, limits=limits, until=until)


def _open(solver: Any, system: System, rows: int, with_x: bool, fixed: Any, leaves: Any) -> Run:
    task = _task(system, fixed, jnp.int32(0))
    run = solver.begin(task, begin(task, system.layout.pack(leaves).blocks[0]))
    log = histories.open_log(run.nit, history_row(run, with_x), rows) if rows else None
    return varying(logged(run._replace(log=log)), system.axes)


def _advance(solver: Any, system: System, run: Run, fixed: Any, steps: Any) -> Run:
    return solver.advance(_task(system, fixed, run.nit + steps), run, not system.program.effects)


def _unpacked(layout: Layout, x: Array, g: Array) -> tuple[Any, Any]:
    return layout.unpack(Vector((x,))), layout.unpack(Vector((g,)), gradient=True)


def _report(layout: Layout, x: Vector, g: Array, region: Any, path: Any) -> Any:
    path = None if path is None else jax.vmap(layout.unpack)(Vector((path,)))
    sides = active(layout, region, jax.lax.stop_gradient(x))
    return *_unpacked(layout, x.blocks[0], g), sides, path
