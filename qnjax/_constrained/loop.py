"""A constrained solve for the driver: SQP where the problem is small, and then subproblems."""

from collections.abc import Callable

from jax import Array

from qnjax._backend import xp
from qnjax._backend.control import when
from qnjax._backend.mesh import varying, varying_axes
from qnjax._constrained import blank, estimate, sqp, subproblems
from qnjax._constrained.estimate import Estimate, Units
from qnjax._constrained.run import Run, gradient_norm, with_budgets
from qnjax._constrained.task import Sample, Task
from qnjax._driver.loop import Snapshot, Solver
from qnjax._driver.status import Status, first_of
from qnjax._function.objective import Point
from qnjax._iteration import stopping
from qnjax._space.vector import Vector, all_finite, each, scatter, where

# SQP is tried again among the first few subproblems, from this much nearer than where it failed.
SQP_AMONG, NEARER = 12, 0.25


def _judge(run: Run, task: Task) -> Run:
    """What happens between the iterations of SQP and those of the descent."""

    def do(stage: Callable[[Run, Task], Run], wanted: Array, run: Run) -> Run:
        return when(wanted, lambda run: stage(run, task), run)

    run = do(subproblems.begin, _is_idle(run) & ~_wants_sqp(run, task), run)
    run = do(subproblems.judge, subproblems.awaits_verdict(run, task), run)
    run = do(
        subproblems.conclude,
        run.is_running & run.outer.going & subproblems.has_ended(run, task),
        run,
    )
    return run if run.sqp is None else do(sqp.begin, _wants_sqp(run, task), run)


def _is_idle(run: Run) -> Array:
    return run.is_running & ~run.outer.going & (run.sqp is None or ~run.sqp.going)


def _wants_sqp(run: Run, task: Task) -> Array:
    if run.sqp is None:
        return xp.bool_(False)
    nearer = estimate.infeasibility(task, run.here) < NEARER * run.sqp.failed_at
    untried = (run.sqp.steps == 0) & (run.outer.number < SQP_AMONG)
    return _is_idle(run) & untried & (nearer | (run.outer.number == 0))


def _start(task: Task, leaves: list[Array]) -> Run:
    x0 = task.region.project(task.layout.pack(leaves))
    floor = stopping.floor_of(x0)
    sample, smooth, nfev = _first_sample(task, x0, stopping.sizes(x0, floor))
    point = sample.point
    units = Units(
        floor=floor,
        horizon=stopping.horizon_of(x0),
        f=point.f,
        rows=estimate.row_scales(task, floor, sample),
    )
    here = Estimate(
        sample=sample,
        multipliers=xp.zeros_like(sample.c),
        gradient=point.g,
        magnitudes=estimate.magnitudes(task, units, sample),
    )
    status = first_of(
        (task.region.is_empty() | task.range.is_empty(), Status.INVALID_BOUNDS),
        (~all_finite(x0), Status.NONFINITE_START),
        (~_has_values(point, sample.c), Status.NONFINITE_VALUE),
        (~(all_finite(point.g) & smooth), Status.NONFINITE_GRADIENT),
    )
    run = with_budgets(blank.run(task, here, units, status, nfev), task)
    return varying(run, varying_axes(sample))


def _first_sample(task: Task, x0: Vector, sizes: Vector) -> tuple[Sample, Array, Array]:
    """The sample, whether the rows have a derivative there, and the evaluations.

    A norm has none at zero, where many a run starts. Then x moves a little.
    """
    nudge = sizes * scatter(x0, 0) * task.accuracy.eps**0.5
    nudge = where(each(xp.equal, task.region.restrict(x0, nudge), 0), -nudge, nudge)

    def at(x: Vector, nfev: int) -> tuple[Sample, Array, Array]:
        sample, vjp = task.functions.linearised(task.data, x)
        return sample, all_finite(vjp(xp.ones_like(sample.c))), xp.int32(nfev)

    sample, smooth, _ = first = at(x0, 1)
    again = ~smooth & _has_values(sample.point, sample.c) & (task.limits.maxfev > 1)
    return when(again, lambda _: at(task.region.project(x0 + nudge), 2), first)


def _has_values(point: Point, c: Array) -> Array:
    return xp.isfinite(point.f) & xp.isfinite(c).all()


def _observe(run: Run, task: Task) -> Snapshot:
    x, f, g, fun, aux = run.here.sample.point
    return Snapshot(x=x, f=f, g=g, gnorm=gradient_norm(task, run.here), fun=fun, aux=aux)


# For a large problem, and for a small one.
BY_MULTIPLIERS = Solver(start=_start, loops=(subproblems.LOOP,), judge=_judge, observe=_observe)
WITH_SQP = BY_MULTIPLIERS._replace(loops=(sqp.LOOP, subproblems.LOOP))
