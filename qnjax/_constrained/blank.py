"""A constrained run at its first point, before SQP or any subproblem has begun."""

from jax import Array

from qnjax._backend import xp
from qnjax._constrained.estimate import Estimate, Units
from qnjax._constrained.evidence import Recession
from qnjax._constrained.lagrangian import Known, Subproblem
from qnjax._constrained.lowrank import MOST_ROWS, Stiffened, with_model
from qnjax._constrained.plane import Plane
from qnjax._constrained.run import SQP, Outer, Run
from qnjax._constrained.sqp import without_aux
from qnjax._constrained.subproblems import GROWTH
from qnjax._constrained.tableau import Places
from qnjax._constrained.task import Task
from qnjax._driver.limits import Limits
from qnjax._iteration.state import blank
from qnjax._minimize.run import run_at
from qnjax._region.box import Box
from qnjax._space.vector import zero_rows
from qnjax.hessian._limited import Limited


def run(task: Task, here: Estimate, units: Units, status: Array, nfev: Array) -> Run:
    sample, x = here.sample, here.x
    state, n, m, jacobian = blank(task.plan, x), x.size, len(sample.c), sample.jacobian
    zero, none, no, c = xp.zeros((), x.dtype), xp.int32(0), xp.bool_(False), xp.zeros_like(sample.c)
    sqp = plane = None
    if jacobian is not None:
        plane = Plane(
            origin=x.blocks[0],
            shear=xp.zeros((n, n), x.dtype),
            places=Places.none(m, n),
            slopes=c,
            limits=c,
        )
        sqp = SQP(
            going=no,
            model=state.model,
            samples=(without_aux(sample),) * len(state.window.f),
            steps=none,
            sides=xp.zeros(m + n, x.dtype),
            penalties=c,
            f_scale=zero,
            elastic=none,
            shortest=zero,
            idle=none,
            recession=Recession(began=no, rate=zero),
            failed_at=zero + xp.inf,
        )
    elif isinstance(state.model, Limited) and task.plan.scaling == "diagonal" and m <= MOST_ROWS:
        state = with_model(state, Stiffened(*state.model, rows=zero_rows(x, m), free=x))
    outer = Outer(
        going=no,
        number=none,
        subproblem=Subproblem(
            multipliers=c, scales=c, stiffness=c, offset=zero, restoring=no, plane=plane
        ),
        judges_sqp=no,
        region=Box.without_bounds(x) if task.functions.dense else task.region,
        start=here,
        gnorm=zero,
        goal=zero,
        f_scale=zero,
        factor=zero + GROWTH,
        gaps=c + xp.inf,
        slow=none,
    )
    known = Known(sample=sample, multipliers=c, gradient=here.gradient)
    return Run(
        status=status,
        nit=none,
        nfev=nfev,
        here=here,
        best=here,
        units=units,
        sqp=sqp,
        outer=outer,
        descent=run_at(state, sample.point.fun, known, Limits()),
    )
