"""The trust-region iteration, for fits (Moré 1978) and for roots (Powell 1970)."""

import functools
from collections.abc import Callable
from types import ModuleType
from typing import NamedTuple

from jax import Array

from qnjax._backend import xp
from qnjax._backend.control import select, when, while_loop
from qnjax._backend.mesh import varying
from qnjax._driver.limits import within_budgets
from qnjax._driver.loop import Loop, Solver
from qnjax._driver.status import Status, first_of
from qnjax._linear.lengths import unit_of
from qnjax._region.box import Box
from qnjax._residuals import dense, progress, radius, secant, watchdog
from qnjax._residuals.run import Run, Task, Values, begin, evaluate, observe
from qnjax._residuals.trial import GOOD, POOR, REFUSED, Trial, ceiling, compare, ratio
from qnjax._residuals.work import Refinement, Step, Subproblem, Work, cost_noise, error, norm_of
from qnjax._space.vector import Vector, each, full_like, largest


class TrustRegion(NamedTuple):
    linear: ModuleType  # how J is held, and the subproblem solved: `dense`, `matrix_free`, `newton`
    secant: type[secant.Rule]
    verdict: Callable[[Task, Run], Run]
    square: bool  # whether the residuals are equations, each with units of its own
    least_fall: float = progress.FALL


def _start(task: Task, leaves: list[Array]) -> Run:
    run, method = begin(task, leaves), task.method
    here, zero, zeros = run.here, xp.zeros_like(run.here.norm), xp.zeros_like(run.here.x)
    no = xp.bool_(False)
    factors = method.linear.blank_factors(zeros)
    work = Work(
        model=method.linear.blank(here),
        is_due=run.is_running,
        is_exact=no,
        weights=full_like(here.r, 1) if method.square else None,
        refinement=xp.int32(Refinement.NONE.value),
        opened=zero - 1,
        norm=here.norm,
        scale=zeros,
        radius=zero,
        linearity=zero,
        noise=zero,
        secant=method.secant.blank(here),
        step=Step(p=zeros, interior=no, newton=zeros, explained=zero, free=zeros, factors=factors),
        is_untried=no,
        progress=progress.begin(here.norm),
        watchdog=watchdog.blank(here.norm),
    )
    run = run._replace(work=work, gnorm=largest(here.r) if method.square else zero)
    return varying(run, task.system.axes)


def _is_going(run: Run, task: Task) -> Array:
    """A run ends only where it has the gradient."""
    return (run.is_running & ~run.work.progress.settled) | run.work.is_due


def _iterate(run: Run, task: Task) -> Run:
    """Try the step, take the Jacobian if that is due, and solve for the next step."""
    run = when(run.work.is_untried & ~run.work.is_due, functools.partial(_try_step, task), run)
    run = when(run.work.is_due, functools.partial(_linearise, task), run)
    run = run.with_work(step=_solve_subproblem(task, run), is_untried=xp.bool_(True))
    return _test_for_end(task, run)


def _judge(run: Run, task: Task) -> Run:
    run = when(run.is_running, functools.partial(task.method.verdict, task), run)
    return _end_at_lowest(task, run.with_work(is_untried=xp.bool_(False)))


def _linearise(task: Task, run: Run) -> Run:
    """Take the Jacobian. If the region is to be opened, choose the weights and the radius."""
    run, opens = task.method.linear.differentiate(task, run), run.work.opened < 0
    if task.method.square:
        run = when(opens, functools.partial(_equilibrated, task), run)
        run = run.with_work(norm=norm_of(run, run.here))
    run = run.with_work(model=task.method.linear.prepared(task, run))
    g = run.work.model.slope * run.work.norm
    left = (
        run.here.r
        if task.method.square
        else task.region.gradient(Vector((run.here.x,)), Vector((g,)))
    )
    run = run._replace(g=g, gnorm=largest(left), njev=run.njev + 1)

    run, columns = run.work.secant.after_jacobian(run)
    run = run.with_work(scale=xp.where(opens, columns, radius.next_scale(run, columns)))
    norm = run.work.norm
    opened = run.with_work(
        opened=norm,
        radius=task.method.linear.first_radius(run),
        noise=0 * norm,
        progress=progress.restarted(run.work.progress, norm),
        watchdog=run.work.watchdog._replace(norm=norm),
    )
    run = select(opens, opened, run).with_work(is_due=xp.bool_(False), is_exact=xp.bool_(True))
    return run.with_work(scale=task.method.linear.guarded_scale(run))


def _equilibrated(task: Task, run: Run) -> Run:
    responses = task.method.linear.responses(task, run)
    return run.with_work(weights=each(lambda size: 1 / unit_of(size), responses))


def _solve_subproblem(task: Task, run: Run) -> Step:
    """The step, with each variable held that is on a bound and would leave by it."""
    work, region, here = run.work, task.region, Vector((run.here.x,))

    def solve(free: Array) -> Step:
        problem = Subproblem(free=free, scale=work.scale, radius=work.radius)
        return task.method.linear.step(task, run, problem, work.secant.term)

    if not isinstance(region, Box):
        return solve(xp.ones_like(work.scale))

    def attempt(carry: tuple[Array, Array, Step]) -> tuple[Array, Array, Step]:
        step = solve(carry[1])
        leaves = region.restrict(here, Vector((step.p,))).blocks[0] != step.p
        leaves &= xp.isfinite(step.p)
        return leaves.any(), xp.where(leaves, 0, carry[1]), step

    free = (~region.held(here, Vector((work.model.slope,))).blocks[0]).astype(here.dtype)
    return while_loop(lambda carry: carry[0], attempt, (xp.bool_(True), free, work.step))[2]


def _test_for_end(task: Task, run: Run) -> Run:
    work, gtol = run.work, task.limits.gtol
    new = progress.after_subproblem(task, run, task.method.least_fall)
    settled = (new.settled & ~watchdog.is_out(run)) | ~xp.isfinite(xp.sum(work.model.columns))
    # Only a true Jacobian can confirm the end.
    run = run.with_work(
        progress=new._replace(settled=settled & work.is_exact), is_due=settled & ~work.is_exact
    )
    met = gtol is not None and run.is_running & (run.gnorm <= gtol) & ~watchdog.is_out(run)
    status = xp.where(
        settled, run.status, within_budgets(task.limits, run.status, run.nit, run.nfev)
    )
    return run._replace(status=first_of((met, Status.CONVERGED), default=status))


def _try_step(task: Task, old: Run) -> Run:
    """Evaluate the step, take it or not, and set the radius."""
    work, trusting = old.work, watchdog.is_trusting(old)
    step = xp.where(trusting, work.step.newton, work.step.p)
    values, run = evaluate(task, old, old.here.x + step)
    trial = compare(task, old, values)
    predicted = work.secant.predicted(old, trial)
    if task.method.linear is dense:
        wanted = _needs_correction(task, run, trial, predicted) & ~trusting
        run, trial = when(wanted, lambda both: _corrected(task, *both), (run, trial))
    quality = ratio(task, old, trial, predicted)
    accepted = xp.where(trusting, xp.isfinite(trial.norm), quality > REFUSED)

    linearity = trial.image / xp.maximum(trial.missed, error(task, old))
    run = run.with_work(linearity=xp.where(accepted, linearity, 0))
    excursion, lost = watchdog.after_trial(old, trial)
    run = run.with_work(
        radius=xp.where(trusting, work.radius, radius.next_radius(run, trial, quality)),
        progress=progress.after_trial(task, old, trial, accepted, run.nfev - old.nfev),
        watchdog=excursion,
    )
    run = move_to(run, trial.values, accepted)
    run = run._replace(nit=old.nit + (accepted & ~watchdog.is_out(run)).astype(xp.int32))
    run = run.work.secant.after_trial(task, old, run, trial, quality)
    if task.method.square:
        run = watchdog.started(run, secant.is_hard(run) & (task.method.linear is dense))
    return select(lost, reopened(move_to(run, run.lowest, lost)), run)


def _needs_correction(task: Task, run: Run, trial: Trial, predicted: Array) -> Array:
    is_poor = ratio(task, run, trial, predicted) < xp.where(run.work.step.interior, POOR, GOOD)
    is_curved = (trial.missed > 2 * error(task, run)) & (trial.missed < 1)
    has_jacobians = secant.is_hard(run) if task.method.square else True
    return is_poor & is_curved & has_jacobians & run.work.is_exact & (run.nfev < task.limits.maxfev)


def _corrected(task: Task, run: Run, trial: Trial) -> tuple[Run, Trial]:
    """In a curved valley a step climbs the wall. A second, with the same J, takes that back.

    This is the second-order correction of Fletcher (1987), section 14.4.
    """
    values, run = evaluate(task, run, trial.values.x + dense.correction(run, trial.miss))
    new = compare(task, run, values)._replace(predicted=trial.predicted, slope=trial.slope)
    return run, select(new.fall > trial.fall, new, trial)


def move_to(run: Run, values: Values, wanted: Array) -> Run:
    """If `wanted`, the run at another point, where the Jacobian is due."""
    work, norm = run.work, norm_of(run, values)
    gnorm = run.gnorm if work.weights is None else largest(values.r)
    moved = run._replace(here=values, gnorm=gnorm).with_work(
        is_due=xp.bool_(True),
        is_exact=xp.bool_(False),
        norm=norm,
        noise=xp.where(2 * norm < work.norm, 0, work.noise),  # that was measured elsewhere
    )
    return select(wanted, moved, run)


def reopened(run: Run) -> Run:
    """The run, about to choose its weights and its radius afresh."""
    work = run.work
    return run.with_work(
        is_due=xp.bool_(True),
        opened=0 * work.norm - 1,
        progress=progress.restarted(work.progress, work.norm),
    )


def _end_at_lowest(task: Task, run: Run) -> Run:
    """No result is worse than a point that the run has seen, but for noise."""
    here, lowest, success = run.here, run.lowest, run.status == Status.CONVERGED.value
    success |= run.status == Status.PRECISION_LIMIT.value
    fall, noise = 1 - (lowest.norm / here.norm) ** 2, 2 * cost_noise(error(task, run))
    if task.method.square:  # a root is one, whatever the norm
        moves, refuted = ~success & (fall > task.system.eps**0.5), xp.bool_(False)
    else:
        moves = (fall > noise) | (here.norm > ceiling(task, run))
        refuted = success & (fall > xp.maximum(noise, progress.FALL))
        if task.limits.gtol is not None:  # which would not be met at the other point
            moves &= refuted | ~success
    moves &= ~run.is_running
    run = select(
        moves & refuted, reopened(run)._replace(status=xp.int32(Status.RUNNING.value)), run
    )
    return move_to(run, lowest, moves)


SOLVER = Solver(
    start=_start,
    loops=(Loop(going=_is_going, step=_iterate),),
    judge=_judge,
    observe=observe,
    may_pause=lambda run: ~run.work.is_due,
)
