"""The Levenberg-Marquardt step with a stored Jacobian (Moré 1978)."""

from typing import Any, NamedTuple

import numpy as np
from jax import Array

from qnjax._backend import xp
from qnjax._backend.control import select, when, while_loop
from qnjax._backend.on_jax import SMALL
from qnjax._linear.lengths import reciprocal, unit_of
from qnjax._linear.tall import reduce_rows, reduced_rows
from qnjax._region.box import Box
from qnjax._residuals import jacobian, radius
from qnjax._residuals.factor import NULL, Factors, factoriser
from qnjax._residuals.run import Run, Task, Values
from qnjax._residuals.work import Step, Subproblem, Weakest, relative, weighted
from qnjax._space.vector import Vector, zero_rows
from qnjax._verdict.curvature import shares

# A step within this share of the radius is on the boundary, and so many tries find one (Moré).
SLACK, MOST_TRIES = 0.1, 10
# So many variables are tried alone. Of the terms of a model, few have more than this for a shape.
MOST_HIDDEN = 8

first_radius, guarded_scale = radius.first_radius, radius.guarded_scale


class Model(NamedTuple):
    J: Vector  # without the weights
    columns: Array
    slope: Array
    R: Array  # J = Q R diag(columns), with the weights
    parts: Array  # Qᵀr/‖r‖


def blank(here: Values) -> Model:
    n, zeros = len(here.x), xp.zeros_like(here.x)
    R = xp.zeros((reduced_rows(here.r, n), n), zeros.dtype)
    return Model(J=zero_rows(here.r, n), columns=zeros, slope=zeros, R=R, parts=R[:, 0])


def blank_factors(x: Array) -> tuple[Factors, Factors]:
    zeros = xp.zeros(len(x), x.dtype)
    return (Factors(basis=xp.zeros((len(x), len(x)), x.dtype), lengths=zeros, parts=zeros),) * 2


def differentiate(task: Task, run: Run) -> Run:
    """The run with the Jacobian at its point, which is not yet `prepared`."""
    system, here = task.system, run.here
    steps = jacobian.difference_steps(system, here.x, run.scales, task.region)
    J = _from_inside(task, run, steps)
    broken = ~xp.isfinite(jacobian.column_sizes(J))
    broken &= xp.sum(broken, dtype=xp.int32) <= task.limits.maxfev - run.nfev
    J, spent = jacobian.repaired(J, broken, lambda x: task.evaluate(x).r, here.x, here.r, steps)
    return run._replace(nfev=run.nfev + spent).with_work(model=run.work.model._replace(J=J))


def _from_inside(task: Task, run: Run, steps: Array) -> Vector:
    """The stored J; or, if that is not finite, the one that lies `steps` inside the bounds.

    A bound is often where a model degenerates, as at a width of zero.
    """
    x = run.here.x
    if not isinstance(task.region, Box):
        return jacobian.stored(task.system, task.data, x)
    inside = xp.where(task.region.side(Vector((x,))).blocks[0] == 0, x, x + steps)

    def take(old: tuple[Array, Array, Vector]) -> tuple[Array, Array, Vector]:
        J = jacobian.stored(task.system, task.data, old[1])
        return ~xp.isfinite(jacobian.column_sizes(J)).all() & xp.any(old[1] != inside), inside, J

    return while_loop(lambda old: old[0], take, (xp.bool_(True), x, run.work.model.J))[2]


def responses(task: Task, run: Run) -> Vector:
    """How far each residual would move if the variables moved by their sizes.

    A start at zero shows no size. But a variable that has come to zero may have to be tiny.
    """
    by_scale = ((run.here.x == 0) & (run.nit == 0)) | run.work.has_given_up
    least = float(xp.finfo(run.floor.dtype).tiny) ** 0.8  # or the weighted J would overflow
    sizes = xp.where(by_scale, run.scales, xp.abs(run.here.x) + least)
    return jacobian.times(abs(run.work.model.J), sizes) + abs(run.here.r)


def prepared(task: Task, run: Run) -> Model:
    """The model for the run's J, weights and residuals."""
    J = xp.vmap(lambda column: weighted(run, column))(run.work.model.J)
    units = unit_of(jacobian.column_sizes(J))
    R, parts = reduce_rows(xp.vmap(Vector.__mul__)(J, 1 / units), relative(run, run.here.r))
    lengths = xp.sqrt(xp.sum(R * R, axis=0))
    return run.work.model._replace(
        columns=lengths * units,
        slope=xp.matvec(R.T, parts) * units,
        R=R * reciprocal(lengths)[None],
        parts=parts,
    )


def times(task: Task, run: Run, s: Array) -> Vector:
    return jacobian.times(run.work.model.J, s)


class _Damping(NamedTuple):
    """The search for the λ at which the step has the length of the radius."""

    tries: Array
    done: Array
    next: Array
    low: Array
    high: Array
    full: Factors  # for λ = 0
    damped: Factors


def step(task: Task, run: Run, problem: Subproblem, second: Any = None) -> Step:
    """`second` is a term S to add to JᵀJ, and whether to."""
    model, norm, units = run.work.model, run.work.norm, _units(run, problem.free, problem.scale)
    A, radius = model.R * (model.columns * units)[None], problem.radius / norm
    end = _search(A, model.parts, radius, task.system.eps)
    parts = end.damped.parts
    if second is not None:
        S = second[0] * units[None] * units[:, None]
        parts = when(second[1], lambda parts: _with_second(end.damped, S, parts), parts)
    y = _solution(end.damped, parts)
    y *= xp.fmin(1, (1 + SLACK) * radius / xp.linalg.norm(y))
    return Step(
        p=y * norm * units,
        interior=end.tries == 1,
        newton=_solution(end.full, end.full.parts) * norm * units,
        explained=xp.linalg.norm(end.full.parts),
        free=problem.free,
        factors=(end.full, end.damped),
    )


def left_over(run: Run) -> tuple[Array, Array]:
    """As `newton.left_over`. A factorisation leaves nothing that a step could explain."""
    return xp.zeros_like(run.work.norm), xp.bool_(False)


def is_struggling(run: Run, idle: Array) -> Array:
    """Steps are cheap, so the usual patience holds."""
    return xp.bool_(False)


def correction(run: Run, miss: Vector) -> Array:
    """The step that takes back a `miss`, in units of ‖r‖, with the damping of the last step."""
    work, damped = run.work, run.work.step.factors[1]
    units = _units(run, work.step.free, work.scale)
    slope = jacobian.transposed_times(work.model.J, weighted(run, miss)) * units
    parts = xp.matvec(damped.basis, slope) * reciprocal(damped.lengths)
    return _solution(damped, parts) * work.norm * units


def _units(run: Run, free: Array, scale: Array) -> Array:
    """Rounding in the factors must not move a variable that has no column."""
    return xp.where(run.work.model.columns == 0, 0, free / scale)


def weakest(task: Task, run: Run, vicinity: Array, noise: Array) -> Weakest:
    """`noise` is the least change in the residuals that the cost would show."""
    work, free = run.work, run.work.step.free
    (basis, lengths, _), (directions, extent) = work.step.factors[0], _directions(run, vicinity)
    natural = xp.linalg.norm(basis * (free * work.model.columns / work.scale)[None], axis=1)
    margins = xp.where(lengths > 0, lengths / (noise * extent), 0)
    # Holding a variable leaves a null direction that moves nothing, up to rounding.
    real = xp.sum((basis * free[None]) ** 2, axis=1) > NULL * task.system.eps
    margins = xp.where(real, margins, xp.inf)
    softest = xp.where(real, extent * reciprocal(lengths), 0)
    flat = real & (margins <= 1)
    chosen = xp.where(xp.any(flat), flat, real & (softest == xp.max(softest)))
    mixture = xp.where(chosen, shares(len(vicinity), vicinity.dtype) * reciprocal(extent), 0)
    return Weakest(
        direction=xp.matvec(directions.T, mixture) * vicinity,
        least=xp.min(xp.where(real, lengths * reciprocal(natural), 1)),
        margin=xp.min(margins),
    )


def hidden_steps(task: Task, run: Run, needed: Array, wanted: Array) -> Array:
    """In rows, Newton's steps in one variable each that are long, and promise the `needed` fall.

    If the data dwarf the model, the cost shows no step that suits the variables of its shape.
    """
    work, x = run.work, run.here.x
    cosines = work.model.slope * work.step.free * reciprocal(work.model.columns)
    steps = -cosines * work.norm * reciprocal(work.model.columns)
    gains = xp.where((cosines**2 > needed) & (xp.abs(steps) > run.scales), cosines**2, 0)
    best = xp.argsort(-gains)[:MOST_HIDDEN]
    is_chosen = best[:, None] == np.arange(len(x), dtype=best.dtype)[None]
    return xp.where(is_chosen, xp.where(gains > 0, steps, 0)[None], 0)


def even_axes(run: Run, sizes: Array) -> Array:
    """Steps, in rows, that change the residuals by their length, and at right angles.

    None is longer than the `sizes`.
    """
    (directions, extent), images = _directions(run, sizes), run.work.step.factors[0].lengths
    factors = reciprocal(xp.maximum(extent, images / run.work.norm))
    return directions * factors[:, None] * sizes[None]


def _directions(run: Run, sizes: Array) -> tuple[Array, Array]:
    """Those of the undamped factors, and their extents: in `sizes`, to keep squares in range."""
    step = run.work.step
    directions = step.factors[0].basis * (step.free / (run.work.scale * sizes))[None]
    return directions, xp.max(xp.abs(directions), axis=1)


def _search(A: Array, r: Array, radius: Array, eps: float) -> _Damping:
    """Newton's method on 1/‖p‖, which is nearly linear in λ; kept within a bracket."""
    factorise = factoriser(A, r, eps)

    def attempt(old: _Damping) -> _Damping:
        factors = factorise(old.next)
        p = _solution(factors, factors.parts)
        size = xp.linalg.norm(p)
        miss, first = size - radius, old.tries == 0
        d2f = xp.linalg.norm(xp.matvec(factors.basis, p / size) * reciprocal(factors.lengths))
        low, high = xp.where(miss > 0, old.next, old.low), xp.where(miss < 0, old.next, old.high)
        newton = old.next + miss / radius / d2f / d2f
        fallback = xp.maximum(high / 1000, xp.sqrt(low) * xp.sqrt(high))
        fits = ~(xp.where(first, miss, xp.abs(miss)) > SLACK * radius)
        return _Damping(
            tries=old.tries + 1,
            done=fits | (old.tries + 1 >= MOST_TRIES),
            next=xp.where((low < newton) & (newton < high), newton, fallback),
            low=low,
            high=high,
            full=select(first, factors, old.full),
            damped=factors,
        )

    zero, (none, _) = xp.zeros_like(radius), blank_factors(A[0])
    high = xp.minimum(xp.linalg.norm(xp.matvec(A.T, r)) / radius, xp.finfo(A.dtype).max ** 0.9)
    start = _Damping(
        tries=xp.int32(0),
        done=xp.bool_(False),
        next=zero,
        low=zero,
        high=high,
        full=none,
        damped=none,
    )
    return while_loop(lambda search: ~search.done, attempt, start)


def _solution(factors: Factors, parts: Array) -> Array:
    return -xp.matvec(factors.basis.T, parts * reciprocal(factors.lengths))


def _with_second(factors: Factors, second: Array, parts: Array) -> Array:
    """The parts that give the step of JᵀJ + S + λ I, if that is positive definite."""
    root = factors.basis * reciprocal(factors.lengths)[:, None]
    K = xp.matmat(xp.matmat(root, second), root.T) + np.eye(len(root), dtype=root.dtype)
    solved = _if_definite(K, parts)
    return xp.where(xp.isfinite(solved).all(), solved, parts)


def _if_definite(K: Array, b: Array) -> Array:
    """K⁻¹b, or NaN. A small one by Gauss-Jordan, since `vmap` calls LAPACK for each member."""
    if len(K) > SMALL:
        return xp.cho_solve((xp.cholesky(K), True), b)
    both = xp.column_stack([K, b])
    for this in np.eye(len(K), dtype=bool):
        row = both[this.argmax()]
        row = row[1:] / xp.where(row[0] > 0, row[0], xp.nan)
        both = xp.where(this[:, None], row[None], both[:, 1:] - both[:, :1] * row[None])
    return both[:, 0]
