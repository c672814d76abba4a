"""The direction of an SQP step: from the model and the Jacobian to a QP, and from its solution."""

from typing import NamedTuple

from jax import Array

from qnjax._backend import xp
from qnjax._backend.control import while_loop
from qnjax._constrained import estimate, qp
from qnjax._constrained.run import SQP, Run
from qnjax._constrained.task import Task
from qnjax._linear.lengths import row_lengths
from qnjax.hessian._dense import Dense, Rebased
from qnjax.hessian._model import Model

# A row gives way at a multiplier this many times that which would balance the gradient of f. Each
# step in which one does makes that ten times as much, so that only a true conflict lasts.
FIRST_WEIGHT = 100.0
# What is added to an indefinite H grows by this factor: in float32, a few tries span all sizes.
RAISE = 16


class Local(NamedTuple):
    """The QP at a point. Its rows are those of c, and then the variables."""

    root: Array  # L, with H = L Lᵀ. The step is L u
    lengths: Array  # of the normals, before they were made one
    weights: Array  # of the rows of c
    program: qp.QP


class Direction(NamedTuple):
    d: Array
    multipliers: Array
    bound: Array  # where the step ends on one; otherwise NaN
    gave_way: Array  # whether the linearised rows do not all hold after it


def matrix_of(model: Model) -> Array:
    assert isinstance(model, Dense | Rebased)
    (D,), H = model.diagonal.blocks, model.matrix
    if isinstance(model, Rebased):
        H = H + xp.matmat(model.projector.T, D[:, None] * model.projector)
    return xp.where(model.pairs == 0, xp.diag(D), H)


def root_of(H: Array) -> Array:
    """Cholesky's factor of H. If rounding has left that indefinite, its diagonal is raised as far
    as it must be (Nocedal and Wright 2006, algorithm 3.3)."""
    diagonal, eps = xp.diag(xp.abs(xp.diagonal(H))), xp.finfo(H.dtype).eps

    def attempt(old: tuple[Array, Array]) -> tuple[Array, Array]:
        return RAISE * xp.maximum(old[0], eps), xp.cholesky(H + old[0] * diagonal)

    def has_failed(old: tuple[Array, Array]) -> Array:
        return ~xp.isfinite(old[1][-1, -1]) & (old[0] < RAISE * len(H))

    return while_loop(has_failed, attempt, (xp.zeros((), H.dtype), xp.full_like(H, xp.nan)))[1]


def linearise(run: Run, sqp: SQP, task: Task) -> Local:
    here, eps = run.here, task.accuracy.eps
    (x,), (g,), c, J = (
        here.x.blocks,
        here.sample.point.g.blocks,
        here.sample.c,
        here.sample.jacobian,
    )
    assert J is not None
    root = root_of(matrix_of(sqp.model))

    normals = xp.concatenate([xp.matmat(J, root), root])
    lengths = row_lengths(normals)
    lengths = xp.where(lengths > 0, lengths, 1)
    scales = estimate.row_scales(task, run.units.floor, here.sample)
    factor = xp.minimum(FIRST_WEIGHT * 10 ** sqp.elastic.astype(x.dtype), 1 / eps)
    weights = factor * sqp.f_scale / xp.where(scales > 0, scales, 1)
    # A multiplier that is known, as in a warm start, is no sign of a conflict.
    weights = xp.maximum(weights, xp.where(sqp.elastic == 0, 2 * xp.abs(here.multipliers), 0))
    (low,), (high,) = (side.blocks for side in task.sides(here.x))

    terms = xp.abs(c) + xp.matvec(xp.abs(J), xp.abs(x))

    def per_length(of_c: Array, of_x: Array) -> Array:
        return xp.concatenate([of_c, of_x]) / lengths

    program = qp.QP(
        g=xp.matvec(root.T, g),
        normals=normals / lengths[:, None],
        lower=per_length(task.range.lower - c, low - x),
        upper=per_length(task.range.upper - c, high - x),
        weights=xp.concatenate([weights, xp.full_like(x, xp.inf)]) * lengths,
        slack=per_length(estimate.aim(task) / 2 * terms, 4 * eps * xp.abs(x)),
    )
    return Local(root=root, lengths=lengths, weights=weights, program=program)


def direction_of(run: Run, task: Task, local: Local, solution: qp.Solution) -> Direction:
    (x,), m = run.here.x.blocks, len(local.weights)
    (low,), (high,) = (side.blocks for side in task.sides(run.here.x))
    sides = solution.sides[m:]
    bound = xp.where(sides > 0, high, xp.where(sides < 0, low, xp.nan))
    d = xp.clip(xp.matvec(local.root, solution.u), low - x, high - x)
    return Direction(
        d=xp.where(sides != 0, bound - x, d),
        multipliers=(solution.multipliers / local.lengths)[:m],
        bound=bound,
        gave_way=xp.any((solution.sides == 0) & (solution.multipliers != 0)),
    )


def correction(local: Local, solution: qp.Solution, curved: Array) -> Array:
    """The second-order correction, for rows that are off their linearisation by `curved`."""
    changes = xp.concatenate([-curved, xp.zeros_like(solution.u)]) / local.lengths
    return xp.matvec(local.root, qp.least_change(solution, changes))
