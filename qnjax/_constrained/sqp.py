"""Line-search SQP with a quasi-Newton model of the Lagrangian (Nocedal and Wright 2006, 18.4).

It gets a small problem to a KKT point in few evaluations. It proves nothing, and may give up:
whatever point it ends at is the start of a subproblem.
"""

import dataclasses
import functools

from jax import Array

from qnjax._backend import xp
from qnjax._backend.control import select
from qnjax._backend.crews import Inner
from qnjax._constrained import estimate, evidence, merit, qp, step
from qnjax._constrained.estimate import Estimate
from qnjax._constrained.run import SQP, Run, after_step, f_scale_of, with_budgets, zero_level
from qnjax._constrained.step import Direction, Local
from qnjax._constrained.task import Sample, Task
from qnjax._driver.loop import Loop
from qnjax._driver.status import Status, first_of
from qnjax._iteration import stopping
from qnjax._iteration.direction import first_trial
from qnjax._iteration.learn import PairCounts, is_positive, learn, pairs_of, when_due
from qnjax._space.vector import Vector, full_like, largest, where
from qnjax._verdict.candidate import SHORT
from qnjax.hessian._model import Model, restart
from qnjax.hessian._scaling import from_sizes
from qnjax.secant import Powell
from qnjax.secant._window import ROUNDING, Pair, Rule, Window

Planned = tuple[Local, qp.Solution]

# It gives up after so many steps in which the rows conflict, or so many and ten for each variable.
MOST_ELASTIC, MOST_STEPS = 25, 200
# Or after so many that neither lower the merit function nor are shorter than those before: if
# the rows hold, and if not. To end just off them would lose the point and its multipliers.
MOST_IDLE = 3, 12
# A first trial moves x by at most this many times its size.
LONGEST = 10.0
# A search that shortens a step this much has crawled, and so would the next hundreds.
CRAWL = 5e-3
# A step's own pair is used if it shows this share of the model's curvature. Powell's 0.2 costs
# 6% more evaluations on CUTEst, since a model that is too stiff then softens only fivefold a step.
CURVED = 1e-6


def begin(run: Run, task: Task) -> Run:
    """SQP goes on from here. Unless only a verdict lies between, with a new and modest model."""
    assert run.sqp is not None
    x, g = run.here.x, run.here.sample.point.g
    diagonal = full_like(x, 1)
    if task.plan.sized:  # the sizes of a typed start tell of scales, but those of a solution do not
        is_warm = xp.any(run.here.multipliers != 0) & (run.nit == 0)
        diagonal = select(is_warm, diagonal, from_sizes(x))
    diagonal *= first_trial(largest(x), largest(diagonal * g))
    box = task.sides(x)
    on_bounds = where(box.held(x, run.here.gradient), box.side(x), 0)
    new = run.sqp._replace(
        going=xp.bool_(True),
        model=restart(run.sqp.model, diagonal, ~run.outer.judges_sqp),
        samples=(without_aux(run.here.sample),) * len(run.sqp.samples),
        steps=xp.int32(0),
        sides=xp.concatenate([xp.sign(run.here.multipliers), on_bounds.blocks[0].astype(x.dtype)]),
        penalties=xp.zeros_like(run.sqp.penalties),
        f_scale=f_scale_of(run),
        elastic=xp.int32(0),
        shortest=xp.full_like(run.here.f, xp.inf),
        idle=xp.int32(0),
    )
    return run._replace(sqp=new)


def _is_going(run: Run, task: Task) -> Array:
    assert run.sqp is not None
    return run.is_running & run.sqp.going


def _open_qp(run: Run, task: Task) -> Planned:
    assert run.sqp is not None
    local = step.linearise(run, run.sqp, task)
    return local, qp.begin(local.program, run.sqp.sides)


def _is_solving(planned: Planned, run: Run, task: Task) -> Array:
    return qp.is_going(planned[1])


def _improve(planned: Planned, run: Run, task: Task) -> Planned:
    return planned[0], qp.improve(planned[0].program, planned[1])


def _take_step(planned: Planned, run: Run, task: Task) -> Run:
    (local, solution), sqp = planned, run.sqp
    assert sqp is not None
    direction = step.direction_of(run, task, local, solution)
    usable = solution.solved & xp.isfinite(direction.d).all()
    multipliers = xp.where(usable, direction.multipliers, 0)
    here = _estimate(run, task, run.here.sample, multipliers)

    # Powell's (1978) rule, below the weights, for which the step is sure to be one of descent.
    penalties = xp.maximum(xp.abs(multipliers), (sqp.penalties + xp.abs(multipliers)) / 2)
    line = merit.merit_of(task, here, direction, xp.minimum(penalties, local.weights))
    d = Vector((direction.d,))
    length = largest(d / stopping.sizes(here.x, run.units.floor))
    wanted = usable & _is_going(run, task) & ~_has_settled(run, task, here, direction, line, length)
    reach = LONGEST * xp.maximum(largest(stopping.scales(here.x, run.units.floor)), 1)
    found = merit.search(
        task,
        functools.partial(task.functions.sample, task.data),
        functools.partial(step.correction, local, solution),
        here,
        direction,
        line,
        first=xp.minimum(reach / largest(d), 1),
        budget=xp.where(wanted, task.limits.maxfev - run.nfev, 0),
    )

    moved, there = found.accepted, _estimate(run, task, found.sample, multipliers)
    run = run._replace(
        here=there,
        best=evidence.better(task, run.units, run.best, there, restored=False),
        nit=run.nit + moved.astype(xp.int32),
        nfev=run.nfev + found.trials,
    )
    is_stopped = xp.any((solution.sides != 0) & (sqp.sides == 0))
    progress = (found.alpha * line.fall > line.noise) | (length < sqp.shortest / 2)
    progress |= found.alpha * _gain(task, here, direction) > ROUNDING
    sqp = sqp._replace(
        samples=(*sqp.samples[1:], without_aux(found.sample)),
        steps=sqp.steps + 1,
        sides=solution.sides,
        recession=evidence.recession(task, run.units, sqp.recession, here, there, is_stopped),
        penalties=line.penalties,
        f_scale=xp.maximum(
            sqp.f_scale, largest(there.sample.point.g * stopping.scales(there.x, run.units.floor))
        ),
        elastic=sqp.elastic + direction.gave_way.astype(xp.int32),
        shortest=xp.where(progress, length, sqp.shortest),
        idle=xp.where(progress, 0, sqp.idle + 1),
    )
    update = functools.partial(_learnt, task, sqp, local, multipliers, found.alpha)
    model, _ = when_due(task.plan, run.nit, update, sqp.model, moved)
    # A long step that no search can use is the model's fault, so that starts afresh.
    is_misled = wanted & (~moved | (found.alpha < CRAWL)) & ~direction.gave_way
    is_misled &= (sqp.model.pairs > 0) & (length > SHORT**0.5)
    model = restart(model, model.diagonal * xp.where(moved, found.alpha, 1), is_misled)
    sqp = sqp._replace(model=model)
    # Where rows have given way, heavier weights may yet move x.
    going = (moved | is_misled | (usable & direction.gave_way)) & (sqp.elastic < MOST_ELASTIC)
    is_feasible = estimate.error(task, there) <= estimate.acceptable(task)
    going &= (sqp.idle < xp.where(is_feasible, *MOST_IDLE)) | direction.gave_way
    going &= sqp.steps < MOST_STEPS + 10 * d.size
    away = stopping.has_run_away(largest(there.x), there.f, run.units.horizon)
    is_unbounded = (away & estimate.is_feasible(task, there)) | (
        sqp.recession.lasts(there) & (away | ~going)
    )
    is_unbounded &= estimate.is_feasible(task, run.best)
    status = first_of((is_unbounded, Status.UNBOUNDED), default=run.status)
    run = run._replace(sqp=sqp._replace(going=going & ~away), status=status)
    run = after_step(run, task, here, moved)
    return select(going, with_budgets(run, task), run)


def _estimate(run: Run, task: Task, sample: Sample, multipliers: Array) -> Estimate:
    return Estimate(
        sample=sample,
        multipliers=multipliers,
        gradient=sample.point.g + sample.vjp(multipliers),
        magnitudes=estimate.magnitudes(task, run.units, sample),
    )


def _gain(task: Task, here: Estimate, direction: Direction) -> Array:
    """The fall in the Lagrangian, over its rounding. Old penalties may make the merit coarser."""
    terms = xp.abs(here.f) + estimate.terms(here, here.multipliers)
    return -(here.gradient @ Vector((direction.d,))) / (task.accuracy.eps * terms)


def _has_settled(
    run: Run, task: Task, here: Estimate, direction: Direction, line: merit.Merit, length: Array
) -> Array:
    """Whether the step, of that relative `length`, is not worth an evaluation."""
    arrived = estimate.error(task, here) <= estimate.aim(task)
    arrived &= xp.all(xp.isnan(direction.bound) | (direction.d == 0))
    # Old penalties on the rows' rounding can make the fall negative.
    nothing = xp.abs(here.f) + xp.abs(line.fall) <= zero_level(run)
    gains = _gain(task, here, direction) > 1
    # If all of x is below the floor, its digits are counted from its own size.
    goal = estimate.aim(task) * xp.minimum(largest(here.x / run.units.floor), 1)
    short = length <= xp.where(gains, goal, max(estimate.aim(task), SHORT))
    return (length == 0) | (arrived & (short | nothing))


def _learnt(
    task: Task,
    sqp: SQP,
    local: Local,
    multipliers: Array,
    alpha: Array,
    model: Model,
    wanted: Array,
) -> tuple[Model, PairCounts]:
    """The model after a step, from the latest values and gradients of today's Lagrangian."""
    window = Window(
        x=tuple(sample.point.x for sample in sqp.samples),
        f=tuple(sample.point.f + xp.sum(multipliers * sample.c) for sample in sqp.samples),
        g=tuple(sample.point.g + sample.vjp(multipliers) for sample in sqp.samples),
        steps=xp.minimum(sqp.steps, len(sqp.samples) - 1),
        alpha=alpha,
    )
    Bs = Vector((xp.cho_solve((local.root, True), window.s.blocks[0]),))
    stiffness = (window.s @ Bs) / (window.s @ window.y)
    plan = task.plan
    problem = task.problem._replace(plan=dataclasses.replace(plan, secant=_damped(plan.secant)))
    stiffness = xp.where(is_positive(stiffness), stiffness, 1)
    return learn(problem, window._replace(Bs=Bs), stiffness, model, wanted)


def _damped(rule: Rule) -> Rule:
    """The Lagrangian may have no curvature along a step, or less than none. Then Powell's pair."""

    def damped(window: Window) -> list[Pair]:
        s, y = window.s, window.y
        curved = s @ y > CURVED * (s @ window.Bs)
        return [select(curved, pair, Powell()(window)) for pair in pairs_of(rule, window)]

    return damped


def without_aux(sample: Sample) -> Sample:
    return sample._replace(point=sample.point._replace(fun=None, aux=None))


LOOP = Loop(
    going=_is_going, inner=Inner(begin=_open_qp, going=_is_solving, body=_improve), step=_take_step
)
