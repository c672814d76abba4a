"""The loops of a constrained solve: SQP where the problem is small, and then a lap."""

import functools

import jax.numpy as jnp
from jax import Array

from qnjax._constrained import estimate, lagrangian, laps, sqp
from qnjax._constrained.estimate import Estimate, Units
from qnjax._constrained.run import Run, is_going, logged, with_budgets
from qnjax._constrained.task import Sample, Task
from qnjax._iteration import stopping
from qnjax._iteration.status import Status, first_of
from qnjax._space.batch import count, when, while_loop
from qnjax._space.crews import in_turn, repeat
from qnjax._space.objective import Point
from qnjax._space.program import for_many_sites
from qnjax._space.vector import Vector, all_finite, each, scatter, select, where

# SQP is tried again in the first few laps, from a point this much nearer than where it failed.
SQP_LAPS, NEARER = 12, 0.25
# From this n on, a step of SQP on slight functions is mostly factorisations, which a batch does no
# faster. Members that take turns skip those that they do not need: a third of the time at n = 20.
IN_TURN_FROM = 16


def advance(run: Run, task: Task) -> Run:
    """Go on until the run stops or pauses."""
    if run.sqp is not None and run.here.x.size >= IN_TURN_FROM and task.functions.heavier.is_slight:
        return in_turn(_advance, run, task)
    return _advance(run, task)


def _advance(run: Run, task: Task) -> Run:
    functions, inputs = task.functions, (run, task.data)
    apart = not functions.heavier.effects
    sample = for_many_sites(functions.sample, functions.heavier, inputs)
    augmented = for_many_sites(
        functools.partial(lagrangian.evaluate, functions), functions.heavier, inputs
    )
    descend = functools.partial(laps.descend, evaluate=augmented, apart=apart)

    def lap(run: Run) -> Run:
        if run.sqp is not None:
            run = when(_wants_sqp(run, task), lambda run: sqp.begin(run, task), run)
            run = sqp.advance(run, task, sample, apart)
        run = when(_wants_lap(run, task), lambda run: laps.begin(run, task, augmented), run)
        run = repeat(laps.is_descending, descend, run, task, apart=False)
        ended = run.is_running & run.lap.going & laps.has_ended(run, task)
        return when(ended, lambda run: laps.conclude(run, task), run)

    run = when(~run.started, lambda run: _begin(run, task), run)
    return while_loop(lambda run: count(is_going(run, task)) > 0, lap, run)


def _wants_lap(run: Run, task: Task) -> Array:
    return is_going(run, task) & ~run.lap.going & (run.sqp is None or ~run.sqp.going)


def _wants_sqp(run: Run, task: Task) -> Array:
    assert run.sqp is not None
    nearer = estimate.infeasibility(task, run.here) < NEARER * run.sqp.failed_at
    untried = (run.sqp.steps == 0) & (run.lap.number < SQP_LAPS)
    return _wants_lap(run, task) & untried & (nearer | (run.lap.number == 0))


def _begin(run: Run, task: Task) -> Run:
    x0 = task.region.project(run.here.x)
    floor = stopping.floor_of(x0)
    sample, smooth, nfev = _first_sample(run, task, x0, stopping.sizes(x0, floor))
    point = sample.point
    units = Units(
        floor=floor,
        horizon=stopping.horizon_of(x0),
        f=point.f,
        rows=estimate.row_scales(task, floor, sample),
    )
    here = Estimate(
        sample=sample,
        multipliers=jnp.zeros_like(sample.c),
        gradient=point.g,
        magnitudes=estimate.magnitudes(task, units, sample),
    )
    status = first_of(
        (task.region.is_empty() | task.range.is_empty(), Status.INVALID_BOUNDS),
        (~all_finite(x0), Status.NONFINITE_START),
        (~_has_values(point, sample.c), Status.NONFINITE_VALUE),
        (~(all_finite(point.g) & smooth), Status.NONFINITE_GRADIENT),
    )
    run = run._replace(
        status=status, nfev=nfev, started=jnp.bool_(True), here=here, best=here, units=units
    )
    return logged(with_budgets(run, task), task)


def _first_sample(run: Run, task: Task, x0: Vector, sizes: Vector) -> tuple[Sample, Array, Array]:
    """The sample, whether the rows have a derivative there, and the evaluations.

    A norm has none at zero, where many a run starts. Then x moves a little.
    """
    nudge = sizes * scatter(x0, 0) * task.setup.accuracy.eps**0.5
    nudge = where(each(jnp.equal, task.region.restrict(x0, nudge), 0), -nudge, nudge)

    def is_wanted(carry: tuple[Sample, Array, Array]) -> Array:
        sample, smooth, nfev = carry
        again = ~smooth & _has_values(sample.point, sample.c) & (task.limits.maxfev > 1)
        return (nfev == 0) | ((nfev == 1) & again)

    def attempt(carry: tuple[Sample, Array, Array]) -> tuple[Sample, Array, Array]:
        x = select(carry[2] == 0, x0, task.region.project(x0 + nudge))
        sample, pulled = task.functions.linearised(task.data, x)
        return sample, all_finite(pulled(jnp.ones_like(sample.c))), carry[2] + 1

    return while_loop(is_wanted, attempt, (run.here.sample, jnp.bool_(False), jnp.int32(0)))


def _has_values(point: Point, c: Array) -> Array:
    return jnp.isfinite(point.f) & jnp.isfinite(c).all()
