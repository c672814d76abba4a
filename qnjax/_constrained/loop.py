"""A constrained solve for the driver: SQP where the problem is small, and then subproblems."""

from collections.abc import Callable

from jax import Array

from qnjax._backend import xp
from qnjax._backend.control import select, when
from qnjax._backend.mesh import varying, varying_axes
from qnjax._constrained import blank, estimate, sqp, subproblems
from qnjax._constrained.balance import balanced
from qnjax._constrained.estimate import Estimate, Units
from qnjax._constrained.run import Run, gradient_norm, with_budgets
from qnjax._constrained.small import floors_at_end
from qnjax._constrained.task import Sample, Task
from qnjax._driver.loop import Snapshot, Solver
from qnjax._driver.status import Status, first_of, is_success
from qnjax._function.objective import Point
from qnjax._iteration import stopping
from qnjax._space.vector import Vector, all_finite, each, full_like, largest, scatter, where

# SQP is tried again from this much nearer than where it failed.
NEARER = 0.25


def _judge(run: Run, task: Task) -> Run:
    """What happens between the iterations of SQP and those of the descent."""

    def do(stage: Callable[[Run, Task], Run], wanted: Array, run: Run) -> Run:
        return when(wanted, lambda run: stage(run, task), run)

    run = do(subproblems.begin, _is_idle(run) & ~_wants_sqp(run, task), run)
    run = do(subproblems.judge, subproblems.awaits_verdict(run, task), run)
    has_ended = run.is_running & run.outer.going & subproblems.has_ended(run, task)
    run = do(subproblems.conclude, has_ended, run)
    is_final = is_success(run.status) | (run.status == Status.STALLED.value)
    run = do(_unless_only_small, has_ended & is_final, run)
    return run if run.sqp is None else do(sqp.begin, _wants_sqp(run, task), run)


def _unless_only_small(run: Run, task: Task) -> Run:
    """A run ends only if its floors are low enough, since the rows' tolerances rest on them.

    Otherwise it begins again from its end, with lower ones.
    """
    sample, floors = run.here.sample, floors_at_end(run, task)
    status = first_of(
        (floors.cut_short, Status.MAX_EVALUATIONS),
        (floors.are_too_high, Status.STALLED),  # which stands only if they can go no lower
        default=run.status,
    )

    def again(run: Run) -> Run:
        multipliers = xp.zeros_like(run.here.multipliers)
        new = _run_at(task, sample, multipliers, sample.point.g, floors.lower, run.nfev)
        return with_budgets(new._replace(nit=run.nit), task)

    is_lower = (largest(run.units.floor - floors.lower) > 0) & ~floors.cut_short
    return when(is_lower, again, run._replace(status=status, nfev=floors.nfev))


def _is_idle(run: Run) -> Array:
    return run.is_running & ~run.outer.going & (run.sqp is None or ~run.sqp.going)


def _wants_sqp(run: Run, task: Task) -> Array:
    if run.sqp is None:
        return xp.bool_(False)
    nearer = estimate.infeasibility(task, run.here) < NEARER * run.sqp.failed_at
    untried = (run.sqp.steps == 0) & (run.outer.number < subproblems.SQP_AMONG)
    return _is_idle(run) & untried & (nearer | (run.outer.number == 0))


def _start(task: Task, leaves: list[Array], multipliers: Array | None) -> Run:
    x0 = task.region.project(task.layout.pack(leaves))
    multipliers = _usable(task, multipliers)
    floor = _first_floor(task, x0, is_warm=xp.any(multipliers != 0))
    sample, pushed, nfev = _first_sample(task, x0, stopping.sizes(x0, floor), multipliers)
    floor, nfev = balanced(task, floor, sample, nfev)
    run = _run_at(task, sample, multipliers, sample.point.g + pushed, floor, nfev)
    return varying(with_budgets(run, task), varying_axes(sample))


def _first_floor(task: Task, x0: Vector, is_warm: Array) -> Vector:
    """An earlier solution has rounding where it means zero, which tells nothing of scales.

    Nor do the entries of a warm start, as a plan that decays. All of it may be small by its units,
    or by being near a goal where rows are coarse. So its scale is midway, in digits, to one.
    But a variable that bounds keep to one sign, as a probability, has its own.
    """
    size = xp.minimum(largest(x0), 1)
    typed = where(each(xp.greater, abs(x0), task.accuracy.eps**0.6 * size), x0, 0)
    is_signed = each(lambda low, high: (low >= 0) | (high <= 0), *task.sides(x0))
    warm = where(is_signed, typed, full_like(x0, 1) * xp.sqrt(size))
    return stopping.floor_of(select(is_warm, warm, typed))


def _run_at(
    task: Task, sample: Sample, multipliers: Array, gradient: Vector, floor: Vector, nfev: Array
) -> Run:
    """The `gradient` is that of the Lagrangian."""
    point = sample.point
    units = Units(
        floor=floor,
        horizon=stopping.horizon_of(point.x),
        f=point.f,
        slope=largest(point.g * floor),
        rows=estimate.row_scales(task, floor, sample),
    )
    here = Estimate(
        sample=sample,
        multipliers=multipliers,
        gradient=gradient,
        magnitudes=estimate.magnitudes(task, units, sample),
    )
    status = first_of(
        (task.region.is_empty() | task.range.is_empty(), Status.INVALID_BOUNDS),
        (~all_finite(point.x), Status.NONFINITE_START),
        (~_has_values(point, sample.c), Status.NONFINITE_VALUE),
        (~all_finite(here.gradient), Status.NONFINITE_GRADIENT),
    )
    return blank.run(task, here, units, status, nfev)


def _usable(task: Task, multipliers: Array | None) -> Array:
    """Those of a warm start, but for any that are not finite or belong to no limit."""
    if multipliers is None:
        return xp.zeros_like(task.range.lower)
    limits = xp.where(multipliers > 0, task.range.upper, task.range.lower)
    return xp.where(xp.isfinite(multipliers + limits), multipliers, 0)


def _first_sample(
    task: Task, x0: Vector, sizes: Vector, multipliers: Array
) -> tuple[Sample, Vector, Array]:
    """The sample, Jᵀ times the `multipliers` or NaN if the rows have no derivative, and nfev.

    A norm has none at zero, where many a run starts. Then x moves a little.
    """
    nudge = task.region.reflect(x0, sizes * scatter(x0, 0) * task.accuracy.eps**0.5)

    def at(x: Vector, nfev: int) -> tuple[Sample, Vector, Array]:
        sample, vjp = task.functions.linearised(task.data, x)
        return sample, vjp(multipliers) + vjp(xp.ones_like(sample.c)) * 0, xp.int32(nfev)

    sample, pushed, _ = first = at(x0, 1)
    again = ~all_finite(pushed) & _has_values(sample.point, sample.c) & (task.limits.maxfev > 1)
    return when(again, lambda _: at(task.region.project(x0 + nudge), 2), first)


def _has_values(point: Point, c: Array) -> Array:
    return xp.isfinite(point.f) & xp.isfinite(c).all()


def _observe(run: Run, task: Task) -> Snapshot:
    x, f, g, fun, aux = run.here.sample.point
    return Snapshot(x=x, f=f, g=g, gnorm=gradient_norm(task, run.here), fun=fun, aux=aux)


# For a large problem, and for a small one.
BY_MULTIPLIERS = Solver(start=_start, loops=(subproblems.LOOP,), judge=_judge, observe=_observe)
WITH_SQP = BY_MULTIPLIERS._replace(loops=(sqp.LOOP, subproblems.LOOP))
