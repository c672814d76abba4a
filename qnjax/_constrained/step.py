"""The direction of an SQP step: from the model and the Jacobian to a QP, and from its solution."""

from typing import Any, NamedTuple

from jax import Array

from qnjax._backend import xp
from qnjax._constrained import estimate, qp
from qnjax._constrained.run import SQP, Run
from qnjax._constrained.task import Task
from qnjax._linear.lengths import length
from qnjax._space.vector import Vector

# A row gives way at a multiplier this many times that which would balance the gradient of f. Each
# step in which one does makes that ten times as much, so that only a true conflict lasts.
FIRST_WEIGHT = 100.0


class Local(NamedTuple):
    """The QP at a point. Its rows are the upper limits of c and x, and then their lower limits."""

    root: Array  # L, with H = L Lᵀ. The step is L u
    definite: Array  # whether H was; otherwise its diagonal stands in
    lengths: Array  # of the normals, before they were made one
    weights: Array  # of the rows of c
    program: qp.QP


class Direction(NamedTuple):
    d: Array
    multipliers: Array
    bound: Array  # where the step ends on one; otherwise NaN
    gave_way: Array  # whether the linearised rows do not all hold after it


def matrix_of(model: Any, like: Array) -> Array:
    columns = xp.vmap(lambda e: model.apply(Vector((e,))).blocks[0])
    return columns(xp.eye(len(like), dtype=like.dtype))


def linearise(run: Run, sqp: SQP, task: Task) -> Local:
    here, eps = run.here, task.accuracy.eps
    (x,), (g,), c, J = (
        here.x.blocks,
        here.sample.point.g.blocks,
        here.sample.c,
        here.sample.jacobian,
    )
    assert J is not None
    H = matrix_of(sqp.model, x)
    root = xp.cholesky(H)
    definite = xp.isfinite(root).all()
    root = xp.where(definite, root, xp.diag(xp.sqrt(xp.abs(xp.diagonal(H)))))

    normals = xp.concatenate([xp.matmat(J, root), root])
    lengths = xp.vmap(length)(normals)
    lengths = xp.where(lengths > 0, lengths, 1)
    scales = estimate.row_scales(task, run.units.floor, here.sample)
    factor = xp.minimum(FIRST_WEIGHT * 10 ** sqp.elastic.astype(x.dtype), 1 / eps)
    weights = factor * sqp.f_scale / xp.where(scales > 0, scales, 1)
    (low,), (high,) = (side.blocks for side in task.sides(here.x))

    def both_sides(of_c: Array, of_x: Array) -> Array:
        return xp.tile(xp.concatenate([of_c, of_x]), 2)

    normals, lengths = normals / lengths[:, None], xp.tile(lengths, 2)
    rhs = xp.concatenate([task.range.upper - c, high - x, c - task.range.lower, x - low])
    program = qp.QP(
        g=xp.matvec(root.T, g),
        normals=xp.concatenate([normals, -normals]),
        rhs=rhs / lengths,
        weights=both_sides(weights, xp.full_like(x, xp.inf)) * lengths,
        slack=both_sides(estimate.aim(task) / 2 * here.magnitudes, 4 * eps * xp.abs(x)) / lengths,
    )
    return Local(root=root, definite=definite, lengths=lengths, weights=weights, program=program)


def direction_of(run: Run, task: Task, local: Local, solution: qp.Solution) -> Direction:
    (x,), m = run.here.x.blocks, len(local.weights)
    (low,), (high,) = (side.blocks for side in task.sides(run.here.x))
    on_upper, on_lower = xp.split(solution.multipliers / local.lengths, 2)
    at_high, at_low = (side[m:] for side in xp.split(solution.working, 2))
    bound = xp.where(at_high, high, xp.where(at_low, low, xp.nan))
    d = xp.clip(xp.matvec(local.root, solution.u), low - x, high - x)
    return Direction(
        d=xp.where(at_high | at_low, bound - x, d),
        multipliers=(on_upper - on_lower)[:m],
        bound=bound,
        gave_way=xp.any(~solution.working & (solution.multipliers > 0)),
    )


def correction(local: Local, solution: qp.Solution, curved: Array) -> Array:
    """The second-order correction, for rows that are off their linearisation by `curved`."""
    changes = xp.concatenate([curved, xp.zeros_like(solution.u)])
    changes = xp.concatenate([-changes, changes]) / local.lengths
    return xp.matvec(local.root, qp.least_change(solution, changes))


def held_by_bounds(sqp: SQP, m: int) -> Array:
    at_high, at_low = xp.split(sqp.working, 2)
    return (at_high | at_low)[m:]
