"""A constrained run before its first evaluation."""

from typing import Any

import jax
import jax.numpy as jnp

from qnjax._constrained.estimate import Estimate, Units
from qnjax._constrained.lagrangian import Known, Subproblem
from qnjax._constrained.laps import GROWTH
from qnjax._constrained.plane import Plane
from qnjax._constrained.run import SQP, Lap, Run, history_row
from qnjax._constrained.task import Functions, Sample
from qnjax._iteration.problem import Limits
from qnjax._iteration.state import blank
from qnjax._minimize.run import Setup, run_at
from qnjax._region.box import Box
from qnjax._space.mesh import varying
from qnjax._space.objective import Point
from qnjax._space.vector import full_like
from qnjax._watching.history import open_log


def run(
    setup: Setup, functions: Functions, length: int, with_x: bool, leaves: list[Any], region: Any
) -> Run:
    """With a history of that `length`."""
    x, dense = setup.layout.pack(leaves), functions.dense
    state, n, m = blank(setup.plan, x), x.size, functions.rows.size
    fun, _, aux = jax.tree.map(jnp.zeros_like, functions.objective.program.shapes)
    zero, none, no = jnp.zeros((), x.dtype), jnp.int32(0), jnp.bool_(False)
    g, c = full_like(x, 0), jnp.zeros(m, x.dtype)
    jacobian = jnp.zeros((m, n), x.dtype) if dense else None
    bare = Sample(point=Point(x=x, f=zero, g=g), c=c, jacobian=jacobian)
    sample = bare._replace(point=bare.point._replace(fun=fun, aux=aux))
    here = Estimate(sample=sample, multipliers=c, gradient=g, magnitudes=c)
    sqp = plane = None
    if jacobian is not None:
        plane = Plane(
            origin=x.blocks[0], shear=jnp.zeros((n, n), x.dtype), slopes=jacobian, limits=c
        )
        sqp = SQP(
            going=no,
            model=state.model,
            samples=(bare,) * len(state.window.f),
            steps=none,
            working=jnp.zeros(2 * (m + n), bool),
            penalties=c,
            pull=zero,
            elastic=none,
            shortest=zero,
            idle=none,
            failed_at=zero + jnp.inf,
        )
    lap = Lap(
        going=no,
        number=none,
        subproblem=Subproblem(
            multipliers=c, scales=c, stiffness=c, offset=zero, restoring=no, plane=plane
        ),
        region=Box.without_bounds(x) if dense else region,
        start=here,
        gnorm=zero,
        goal=zero,
        pull=zero,
        factor=zero + GROWTH,
        gaps=c + jnp.inf,
        slow=none,
    )
    new = Run(
        status=state.status,
        nit=none,
        nfev=none,
        started=no,
        here=here,
        best=here,
        units=Units(floor=g, horizon=zero, f=zero, rows=c),
        sqp=sqp,
        lap=lap,
        descent=run_at(state, fun, Known(sample=sample, multipliers=c, gradient=g), Limits()),
        log=None,
    )
    log = open_log(none, history_row(new, zero, with_x), length) if length else None
    return varying(new._replace(log=log), functions.objective.axes)
