"""The step for a large system of equations: inexact Newton, from products with J.

A step that the radius cuts is shortened (Eisenstat and Walker 1996). Far from a root its direction
may be poor, so it then competes with that of `matrix_free`, which gains what the gradient can.
"""

from typing import Any, NamedTuple

from jax import Array

from qnjax._backend import xp
from qnjax._backend.control import select, when
from qnjax._linear import square
from qnjax._linear.lengths import length, reciprocal
from qnjax._residuals import jacobian, matrix_free
from qnjax._residuals.progress import PATIENCE_IN_NOISE
from qnjax._residuals.run import Run, Task, Values
from qnjax._residuals.work import Step, Subproblem, Weakest, relative, rounding
from qnjax._space.vector import Vector, scatter

# A step may leave as much of the residuals as the last one's model missed, and at most this share.
FORCING = 1e-2
# Equations within this factor of the typical one get no weights, which would spoil a symmetry of J.
# While a root is refined the second holds, so that no equation is hidden by more than two digits.
ALIKE, ALIKE_AT_ROOT = 256, 16
# The steps of conjugate gradients for a far start. They only need to beat a poor direction.
SAFEGUARD_STEPS = 30
# Each step takes hundreds of products, so only this fall in the cost is progress (as in MINPACK).
FALL = 0.02

blank_factors, times = matrix_free.blank_factors, matrix_free.times


class Model(NamedTuple):
    shares: Array  # of its scale, that each variable counts with
    columns: Array
    slope: Array  # zero if the function has no reverse mode
    newton: Array
    explained: Array
    left: Array  # the share of the residuals that Newton's step leaves
    condition: Array  # of J, as far as the steps so far have shown it


def blank(here: Values) -> Model:
    zeros, zero = xp.zeros_like(here.x), xp.zeros_like(here.norm)
    return Model(
        shares=zeros + 1,
        columns=zeros,
        slope=zeros,
        newton=zeros,
        explained=zero,
        left=zero,
        condition=zero,
    )


def differentiate(task: Task, run: Run) -> Run:
    """Nothing is stored. While a root is refined, each variable counts with its own size.

    A solve would otherwise hide one that is far below the others. If none is, J keeps its symmetry.
    """
    work, old = run.work, run.work.model
    shares = xp.maximum(xp.abs(run.here.x), xp.abs(old.newton)) / run.scales
    shares = xp.fmax(shares / xp.max(shares), task.system.eps**2)
    shares = xp.where(work.is_refining & (xp.min(shares) * ALIKE < 1), shares, 1)
    return run.with_work(model=old._replace(shares=xp.where(work.opened < 0, shares, old.shares)))


def first_radius(run: Run) -> Array:
    """The first trial is Newton's whole step, since each solve is dear."""
    return xp.maximum(length(run.work.scale * run.work.model.newton), run.work.norm)


def guarded_scale(run: Run) -> Array:
    """The columns count as alike, so none is short."""
    return xp.where(run.work.scale > 0, run.work.scale, 1)


def responses(task: Task, run: Run) -> Vector:
    """As `dense.responses`, but all the same if the equations are roughly alike."""
    (rows,) = (_rows(task, run) + abs(run.here.r)).blocks
    typical = xp.exp(xp.sum(xp.log(rows), where=rows > 0) / xp.sum(rows > 0, dtype=rows.dtype))
    factor = xp.where(run.work.is_refining, ALIKE_AT_ROOT, ALIKE).astype(rows.dtype)
    are_alike = xp.all((rows < factor * typical) & (factor * rows > typical))
    return Vector((xp.where(are_alike | (rows == 0), typical, rows),))


def prepared(task: Task, run: Run) -> Model:
    work, r = run.work, relative(run, run.here.r)
    sample, units = scatter(r, 0).blocks[0], _units(run)
    stiffness = length(times(task, run, sample * units) * work.weights) / length(sample)
    model = work.model._replace(columns=stiffness / units)
    # What a solve leaves may be a part of the rounding of x, if that can hide only a short step.
    part = xp.minimum(1 / 4, task.system.eps**-0.5 / model.condition)
    least = part * rounding(task, run.with_work(model=model)) * reciprocal(work.norm)
    goal = xp.maximum(xp.fmin(FORCING, 1 / work.linearity), least)
    p, left = _solve(task, run, -r.blocks[0], goal)
    products = matrix_free.maps(task, run, 1)
    return model._replace(
        slope=model.slope if products is None else products.transposed(r),
        newton=p * work.norm,
        explained=length(r.blocks[0] + left),
        left=xp.where(length(left) <= goal, 0, length(left)),
        condition=xp.fmax(model.condition, length(model.columns * p)),
    )


def step(task: Task, run: Run, problem: Subproblem, second: Any = None) -> Step:
    model, x = run.work.model, run.here.x
    share = xp.fmin(problem.radius / length(problem.scale * model.newton), 1)
    newton = Step(
        p=model.newton * share * problem.free,
        interior=share == 1,
        newton=model.newton,
        explained=model.explained,
        free=problem.free,
    )

    def predicted(step: Step) -> Array:
        return length(relative(run, run.here.r + times(task, run, task.project(x + step.p) - x)))

    def the_better(newton: Step) -> Step:
        products = matrix_free.maps(task, run, problem.free / problem.scale)
        if products is None:
            return newton
        other = matrix_free.steihaug(products, run, problem, SAFEGUARD_STEPS)
        other = newton._replace(p=other.p, interior=newton.interior & other.interior)
        return select(predicted(newton) <= predicted(other), newton, other)

    is_cut = (share < 1) | xp.any(task.project(x + newton.p) != x + model.newton)
    return when(is_cut | (model.left > FORCING), the_better, newton)


def left_over(run: Run) -> tuple[Array, Array]:
    """The share of the residuals that Newton's step leaves, and whether it may explain none.

    A solve that aims only at the rounding of x need not.
    """
    return run.work.model.left, run.work.model.left == 0


def is_struggling(run: Run, idle: Array) -> Array:
    return (run.work.model.left > 0) | (idle > PATIENCE_IN_NOISE)


def hidden_steps(task: Task, run: Run, needed: Array, wanted: Array) -> Array:
    """None: the region has the shape of the scales."""
    return xp.zeros_like(run.here.x)[None]


def weakest(task: Task, run: Run, vicinity: Array, noise: Array) -> Weakest:
    units = _units(run)

    def undo(y: Array) -> Array:
        image = (times(task, run, y * units) * run.work.weights).blocks[0]
        goal = task.system.eps**0.5 * length(image)
        return _solve(task, run, -image, goal)[0] / units

    return matrix_free.what_is_left(task, run, undo, units, vicinity, noise)


def _units(run: Run) -> Array:
    return run.scales * run.work.model.shares


def _rows(task: Task, run: Run) -> Vector:
    push = jacobian.pushforward(task.system, task.data, run.here.x)
    return matrix_free.spread(
        lambda v: push(v.blocks[0] * _units(run)), Vector((run.scales,)), run.here.r.blocks[0]
    )


def _solve(task: Task, run: Run, b: Array, goal: Array) -> tuple[Array, Array]:
    """A p with weights J p ≈ b, and what it leaves of b."""
    push = jacobian.pushforward(task.system, task.data, run.here.x)
    weights, inverse = run.work.weights.blocks[0], task.system.precondition(task.data)
    shares = run.work.model.shares
    preconditioner = inverse and (lambda v: inverse(v / weights) / shares)
    found = square.solve(lambda z: push(z * shares).blocks[0] * weights, b, goal, preconditioner)
    return found.z * shares, found.left
