"""One call of `least_squares` or `root`: the choice of a method, and what its result is made of."""

from typing import Any, NamedTuple

from jax import Array

from qnjax._derivative.implicit import Inputs, Solved, differentiable
from qnjax._derivative.symmetry import flat_of, flat_unless
from qnjax._driver import stretches
from qnjax._driver.call import Call, Placed, place, report
from qnjax._driver.finding import is_determined
from qnjax._driver.status import has_derivative
from qnjax._function.objective import Point
from qnjax._function.program import is_traced
from qnjax._region.box import Box
from qnjax._region.parse import box_of
from qnjax._residuals import broyden, dense, matrix_free, newton, trust, verdict
from qnjax._residuals.broyden import Broyden
from qnjax._residuals.conditions import Equations, Stationarity
from qnjax._residuals.run import Run, Task
from qnjax._residuals.secant import BroydenUpdate, NoUpdate, SecondOrder
from qnjax._residuals.system import Data, System
from qnjax._residuals.trust import TrustRegion
from qnjax._space.vector import Vector
from qnjax._types import PyTree

# A fit stores J up to this many entries (160 MB in float64) and variables; and always with a few
# variables, when it takes no more room than so many copies of the residuals.
MOST_ENTRIES, MOST_VARIABLES, FEW_VARIABLES = 20_000_000, 1000, 16
# Up to this n, a root takes the singular values of J at each trial: a few milliseconds.
SMALL_SYSTEM = 200


class Found(NamedTuple):
    """In the user's shapes, and with derivatives."""

    fields: dict[str, Any]  # of a `RootResult`
    cost: Array
    grad: PyTree
    bound_multipliers: PyTree
    box: Box | None


def fit_method(system: System) -> TrustRegion:
    n = system.layout.size
    is_stored = n <= FEW_VARIABLES or (n <= MOST_VARIABLES and n * system.size <= MOST_ENTRIES)
    linear, secant = (dense, SecondOrder) if is_stored else (matrix_free, NoUpdate)
    return TrustRegion(linear=linear, secant=secant, verdict=verdict.judge_fit, square=False)


def root_method(name: str, system: System) -> TrustRegion | Broyden:
    if system.size != system.layout.size:
        raise ValueError(
            f"root needs as many residuals as variables, but there are {system.size} for "
            f"{system.layout.size}. For any other number, use qnjax.least_squares."
        )
    if name != "hybrid":
        return Broyden(multi_step=name == "broyden-multistep")
    method = TrustRegion(
        linear=dense, secant=BroydenUpdate, verdict=verdict.judge_root, square=True
    )
    if system.size <= SMALL_SYSTEM:
        return method
    return method._replace(linear=newton, secant=NoUpdate, least_fall=newton.FALL)


def solve(call: Call, system: System, data: Data, method: TrustRegion | Broyden) -> Found:
    placed = place(call, system.layout, system.program, data, system.axes, size=system.size)
    mode, task = placed.mode, Task(system=system, method=method, **placed.fields)
    solver = broyden.SOLVER if isinstance(method, Broyden) else trust.SOLVER
    run, history = stretches.solve(solver, task, mode, call, placed.leaves)

    here, gtol = run.here, task.limits.gtol
    point = Point(Vector((here.x,)), here.cost, Vector((run.g,)), here.cost, (here.fun, here.aux))
    if is_traced((data, placed.region)):
        point = _with_derivatives(task, placed, run, point)
    found = report(mode, task, call.x0, point.x, point.g, point.g)
    has_verdict = gtol is None and isinstance(method, TrustRegion)
    finding = run.finding._replace(direction=Vector((run.finding.direction,)))
    arrays = {
        "fun": point.aux[0],
        "aux": point.aux[1],
        **{name: getattr(run, name) for name in ("status", "nit", "nfev", "njev")},
        "_finding": finding if has_verdict else None,
        "_numbers": (point.fun, run.gnorm, gtol),
    }
    fields = mode.outward(arrays)
    fields |= {"x": found.x, "active": found.active, "history": history, "_layout": task.layout}
    return Found(
        fields=fields,
        cost=fields["_numbers"][0],
        grad=found.jac,
        bound_multipliers=found.bound_multipliers,
        box=found.box,
    )


def _with_derivatives(task: Task, placed: Placed, run: Run, point: Point) -> Point:
    solved = Solved(
        point=point,
        valid=has_derivative(run.status),
        regular=is_determined(run.status, run.finding.reason) & (task.limits.gtol is None),
        model=None,
    )
    if task.method.square:
        inputs = Inputs(placed.data, None)
        solved = solved._replace(flat=flat_unless(solved.regular, Vector((run.scales,))))
        return differentiable(Equations(task.system), inputs, solved, Equations.solve)
    if task.limits.gtol is None:
        finding = run.finding._replace(direction=Vector((run.finding.direction,)))
        solved = solved._replace(flat=flat_of(finding, Vector((run.scales,))))
    condition = Stationarity(task.system, is_stored=task.method.linear is dense)
    inputs = Inputs(placed.data, box_of(placed.region))
    return differentiable(condition, inputs, solved, Stationarity.solve)
