"""The trust-region iteration, for fits (Moré 1978) and for roots (Powell 1970)."""

import functools
from collections.abc import Callable
from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from qnjax._iteration.status import Status, first_of
from qnjax._linear.lengths import unit_of
from qnjax._region.box import Box
from qnjax._residuals import dense, progress, radius, secant, watchdog
from qnjax._residuals.run import Run, Task, Values, evaluate, logged, within_budgets
from qnjax._residuals.trial import GOOD, POOR, REFUSED, Trial, ceiling, compare, ratio
from qnjax._residuals.work import Step, Subproblem, Work, cost_noise, error, norm_of
from qnjax._space.batch import count, when, while_loop
from qnjax._space.crews import repeat
from qnjax._space.vector import Vector, each, full_like, largest, select


class TrustRegion(NamedTuple):
    """A solver."""

    linear: ModuleType  # how J is held, and the subproblem solved: `dense`, `matrix_free`, `newton`
    secant: Any  # a rule of `secant`
    judge: Callable[["TrustRegion", Task, Run], Run]
    square: bool  # whether the residuals are equations, each with units of its own
    least_fall: float = progress.FALL

    def begin(self, task: Task, run: Run) -> Run:
        here, zero = run.here, jnp.zeros_like(run.here.norm)
        work = Work(
            model=self.linear.blank(here),
            is_due=run.is_running,
            is_exact=jnp.bool_(False),
            weights=full_like(here.r, 1) if self.square else None,
            opened=zero - 1,
            norm=here.norm,
            scale=jnp.zeros_like(here.x),
            radius=zero,
            linearity=zero,
            noise=zero,
            secant=self.secant.blank(here),
            step=None,  # type: ignore[arg-type]
            progress=progress.begin(here.norm),
            watchdog=watchdog.blank(here.norm),
        )
        run = run._replace(work=work, gnorm=largest(here.r) if self.square else zero)
        step = jax.eval_shape(functools.partial(_solve_subproblem, self), task, run)
        return run.with_work(step=jax.tree.map(jnp.zeros_like, step))

    def advance(self, task: Task, run: Run, apart: bool) -> Run:
        """Go on until the run stops or pauses. The members of a batch may be run `apart`."""

        def lap(run: Run) -> Run:
            run = repeat(_is_descending, functools.partial(_iterate, self), run, task, apart)
            run = when(_awaits_verdict(run), functools.partial(self.judge, self, task), run)
            return logged(_end_at_lowest(self, task, run))

        return while_loop(lambda run: count(_is_descending(run, task)) > 0, lap, run)


def _iterate(solver: TrustRegion, run: Run, task: Task) -> Run:
    run = when(run.work.is_due, functools.partial(_linearise, solver, task), run)
    run = run.with_work(step=_solve_subproblem(solver, task, run))
    run = logged(_test_for_end(solver, task, run))
    wanted = _is_descending(run, task) & ~run.work.is_due
    return when(wanted, functools.partial(_try_step, solver, task), run)


def _linearise(solver: TrustRegion, task: Task, run: Run) -> Run:
    """Take the Jacobian. If the region is to be opened, choose the weights and the radius."""
    run, opens = solver.linear.differentiate(task, run), run.work.opened < 0
    if solver.square:
        run = when(opens, functools.partial(_equilibrated, solver, task), run)
        run = run.with_work(norm=norm_of(run, run.here))
    run = run.with_work(model=solver.linear.prepared(task, run))
    g = run.work.model.slope * run.work.norm
    left = (
        run.here.r if solver.square else task.region.gradient(Vector((run.here.x,)), Vector((g,)))
    )
    run = run._replace(g=g, gnorm=largest(left), njev=run.njev + 1)

    run, columns = run.work.secant.after_jacobian(run)
    run = run.with_work(scale=jnp.where(opens, columns, radius.next_scale(run, columns)))
    norm = run.work.norm
    opened = run.with_work(
        opened=norm,
        radius=solver.linear.first_radius(run),
        noise=0 * norm,
        progress=progress.restarted(run.work.progress, norm),
        watchdog=run.work.watchdog._replace(norm=norm),
    )
    run = select(opens, opened, run).with_work(is_due=jnp.bool_(False), is_exact=jnp.bool_(True))
    return run.with_work(scale=solver.linear.guarded_scale(run))


def _equilibrated(solver: TrustRegion, task: Task, run: Run) -> Run:
    responses = solver.linear.responses(task, run)
    return run.with_work(weights=each(lambda size: 1 / unit_of(size), responses))


def _solve_subproblem(solver: TrustRegion, task: Task, run: Run) -> Step:
    """The step, with each variable held that is on a bound and would leave by it."""
    work, region, here = run.work, task.region, Vector((run.here.x,))

    def solve(free: Array) -> Step:
        problem = Subproblem(free=free, scale=work.scale, radius=work.radius)
        return solver.linear.step(task, run, problem, work.secant.term)

    if not isinstance(region, Box):
        return solve(jnp.ones_like(work.scale))

    def attempt(carry: tuple[Array, Array, Step]) -> tuple[Array, Array, Step]:
        step = solve(carry[1])
        leaves = region.restrict(here, Vector((step.p,))).blocks[0] != step.p
        leaves &= jnp.isfinite(step.p)
        return leaves.any(), jnp.where(leaves, 0, carry[1]), step

    free = (~region.held(here, Vector((work.model.slope,))).blocks[0]).astype(here.dtype)
    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(solve, free))
    return while_loop(lambda carry: carry[0], attempt, (jnp.bool_(True), free, blank))[2]


def _test_for_end(solver: TrustRegion, task: Task, run: Run) -> Run:
    work, gtol = run.work, task.limits.gtol
    new = progress.after_subproblem(task, run, solver.least_fall)
    settled = (new.settled & ~watchdog.is_out(run)) | ~jnp.isfinite(jnp.sum(work.model.columns))
    # Only a true Jacobian can confirm the end.
    run = run.with_work(
        progress=new._replace(settled=settled & work.is_exact), is_due=settled & ~work.is_exact
    )
    met = gtol is not None and run.is_running & (run.gnorm <= gtol) & ~watchdog.is_out(run)
    status = jnp.where(settled, run.status, within_budgets(task, run))
    return run._replace(status=first_of((met, Status.CONVERGED), default=status))


def _try_step(solver: TrustRegion, task: Task, old: Run) -> Run:
    """Evaluate the step, take it or not, and set the radius."""
    work, trusting = old.work, watchdog.is_trusting(old)
    step = jnp.where(trusting, work.step.newton, work.step.p)
    values, run = evaluate(task, old, old.here.x + step)
    trial = compare(task, old, solver.linear, values)
    predicted = work.secant.predicted(old, trial)
    if solver.linear is dense:
        wanted = _needs_correction(solver, task, run, trial, predicted) & ~trusting
        run, trial = when(wanted, lambda both: _corrected(task, *both), (run, trial))
    quality = ratio(task, old, trial, predicted)
    accepted = jnp.where(trusting, jnp.isfinite(trial.norm), quality > REFUSED)

    linearity = trial.image / jnp.maximum(trial.missed, error(task, old))
    run = run.with_work(linearity=jnp.where(accepted, linearity, 0))
    excursion, lost = watchdog.after_trial(old, trial)
    run = run.with_work(
        radius=jnp.where(trusting, work.radius, radius.next_radius(run, trial, quality)),
        progress=progress.after_trial(task, old, trial, accepted, run.nfev - old.nfev),
        watchdog=excursion,
    )
    run = move_to(run, trial.values, accepted)
    run = run._replace(nit=old.nit + (accepted & ~watchdog.is_out(run)).astype(jnp.int32))
    run = run.work.secant.after_trial(task, old, run, trial, quality)
    if solver.square:
        run = watchdog.started(run, secant.is_hard(run) & (solver.linear is dense))
    return select(lost, reopened(move_to(run, run.lowest, lost)), run)


def _needs_correction(
    solver: TrustRegion, task: Task, run: Run, trial: Trial, predicted: Array
) -> Array:
    is_poor = ratio(task, run, trial, predicted) < jnp.where(run.work.step.interior, POOR, GOOD)
    is_bent = (trial.missed > 2 * error(task, run)) & (trial.missed < 1)
    has_jacobians = secant.is_hard(run) if solver.square else True
    return is_poor & is_bent & has_jacobians & run.work.is_exact & (run.nfev < task.limits.maxfev)


def _corrected(task: Task, run: Run, trial: Trial) -> tuple[Run, Trial]:
    """In a curved valley a step climbs the wall. A second, with the same J, takes that back.

    This is the second-order correction of Fletcher (1987), section 14.4.
    """
    values, run = evaluate(task, run, trial.values.x + dense.correction(run, trial.miss))
    new = compare(task, run, dense, values)._replace(predicted=trial.predicted, slope=trial.slope)
    return run, select(new.fall > trial.fall, new, trial)


def move_to(run: Run, values: Values, wanted: Array) -> Run:
    """If `wanted`, the run at another point, where the Jacobian is due."""
    work, norm = run.work, norm_of(run, values)
    gnorm = run.gnorm if work.weights is None else largest(values.r)
    moved = run._replace(here=values, gnorm=gnorm).with_work(
        is_due=jnp.bool_(True),
        is_exact=jnp.bool_(False),
        norm=norm,
        noise=jnp.where(2 * norm < work.norm, 0, work.noise),  # that was measured elsewhere
    )
    return select(wanted, moved, run)


def reopened(run: Run) -> Run:
    """The run, about to choose its weights and its radius afresh."""
    work = run.work
    return run.with_work(
        is_due=jnp.bool_(True),
        opened=0 * work.norm - 1,
        progress=progress.restarted(work.progress, work.norm),
    )


def _end_at_lowest(solver: TrustRegion, task: Task, run: Run) -> Run:
    """No result is worse than a point that the run has seen, but for noise."""
    here, lowest, success = run.here, run.lowest, run.status == Status.CONVERGED.value
    success |= run.status == Status.PRECISION_LIMIT.value
    fall, noise = 1 - (lowest.norm / here.norm) ** 2, 2 * cost_noise(error(task, run))
    if solver.square:  # a root is one, whatever the norm
        moves, refuted = ~success & (fall > task.system.eps**0.5), jnp.bool_(False)
    else:
        moves = (fall > noise) | (here.norm > ceiling(task, run))
        refuted = success & (fall > jnp.maximum(noise, progress.FALL))
        if task.limits.gtol is not None:  # which would not be met at the other point
            moves &= refuted | ~success
    moves &= ~run.is_running
    run = select(
        moves & refuted, reopened(run)._replace(status=jnp.int32(Status.RUNNING.value)), run
    )
    return move_to(run, lowest, moves)


def _is_descending(run: Run, task: Task) -> Array:
    """A run pauses and stops only where it has the gradient."""
    going = run.is_running & ~run.work.progress.settled & (run.nit < task.until)
    return going | run.work.is_due


def _awaits_verdict(run: Run) -> Array:
    return run.is_running & run.work.progress.settled
