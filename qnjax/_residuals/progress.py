"""When the trust region has gained all that it can. That proves nothing: the verdict judges."""

from jax import Array

from qnjax._backend import xp
from qnjax._backend.control import when
from qnjax._iteration import stopping
from qnjax._iteration.trend import NOTHING
from qnjax._residuals.run import Run, Task
from qnjax._residuals.trial import Trial
from qnjax._residuals.work import Progress, cost_noise, error
from qnjax._space.vector import Vector, scatter

# A fit has converged when a step could explain only this share of the residuals' length. The
# parameters are then within this times √m of their standard errors.
EXPLAINED = 1e-8
# Progress is a fall of this share of the cost, or a Gauss-Newton step that is this much shorter.
FALL, SHORTER = 1e-6, 0.7
# Steps and refusals without progress before the run has settled; and if noise hides what is left.
PATIENCE, PATIENCE_IN_NOISE = 30, 2
# So many steps in a row that only shrink residuals which are as good as zero already.
VANISHING = 6


def begin(norm: Array) -> Progress:
    zero, count, no = xp.zeros_like(norm), xp.int32(0), xp.bool_(False)
    return Progress(
        norm=norm,
        mark=(norm, norm + xp.inf),
        idle=count,
        fall=zero,
        drift=zero,
        vanishing=count,
        requested=no,
        underflows=no,
        settled=no,
    )


def restarted(old: Progress, norm: Array) -> Progress:
    """A run that goes on vanishing is not stopped for that again."""
    return begin(norm)._replace(
        vanishing=xp.where(old.vanishing < VANISHING, 0, VANISHING + 1).astype(xp.int32)
    )


def after_trial(task: Task, run: Run, trial: Trial, accepted: Array, spent: Array) -> Progress:
    old, interior = run.work.progress, run.work.step.interior
    is_zero = trial.values.norm <= NOTHING * xp.minimum(run.first_norm, 1)
    vanishes = is_zero & (trial.norm <= SHORTER * run.work.norm)
    size = xp.max(xp.abs(trial.s) / xp.maximum(run.sizes, run.floor))
    small = stopping.small_by_request(task.limits, run.here.cost, trial.values.cost, size)
    return old._replace(
        norm=xp.where(accepted, xp.minimum(old.norm, trial.norm), old.norm),
        idle=old.idle + xp.where(accepted, 1, spent),
        fall=xp.where(accepted, trial.fall, old.fall),
        drift=xp.where(accepted, xp.max(xp.abs(trial.s) / run.scales), old.drift),
        vanishing=xp.where(accepted, xp.where(vanishes, old.vanishing + 1, 0), old.vanishing),
        requested=small & accepted & interior,
    )


def after_subproblem(task: Task, run: Run, least_fall: float) -> Progress:
    """With the run's new step."""
    work, old = run.work, run.work.progress
    image = work.step.explained * work.norm
    fell, shorter = old.norm < old.mark[0] * (1 - least_fall / 2), image < SHORTER * old.mark[1]
    mark = xp.where(fell, old.norm, old.mark[0]), xp.where(fell | shorter, image, old.mark[1])
    idle = xp.where(fell | shorter, 0, old.idle)

    hidden = work.step.explained**2 <= cost_noise(error(task, run))
    stuck = (idle >= xp.where(hidden, PATIENCE_IN_NOISE, PATIENCE)) | old.requested
    underflows = _is_underflowing(task, run)
    stuck |= (work.norm == 0) | underflows
    if task.method.square:  # the digits of a long tail are not worth a struggle
        stuck |= work.is_refining & task.method.linear.is_struggling(run, idle)
    done = task.limits.gtol is None and has_arrived(task, run) | (old.vanishing == VANISHING)
    return old._replace(mark=mark, idle=idle, underflows=underflows, settled=stuck | done)


def has_arrived(task: Task, run: Run) -> Array:
    """Whether the Gauss-Newton step is negligible."""
    step = run.work.step
    # All the noise in a root's residuals shows in its step, but only a part of a fit's.
    hidden = error(task, run) * (0.5 if run.work.weights is None else 2)
    # One variable far from zero makes the rounding of x seem to hide the steps of all the others.
    return (step.explained <= EXPLAINED) | (is_short(task, run) & (step.explained <= hidden))


def is_short(task: Task, run: Run) -> Array:
    """Whether the Gauss-Newton step leaves the first half of each variable's digits."""
    return xp.all(xp.abs(run.work.step.newton) <= task.system.eps**0.5 * run.scales)


def _is_underflowing(task: Task, run: Run) -> Array:
    """Whether an equation is about to become zero for lack of range, as exp(-x) does.

    Its slope goes with it. In the tail of a Gaussian source only the residual is tiny.
    """
    tiny = float(xp.finfo(run.floor.dtype).tiny) ** 0.9
    if run.work.weights is None:
        return run.here.norm < tiny
    (r,) = abs(run.here.r).blocks
    is_tiny = (r > 0) & (r < tiny)

    def is_flat(_: Array) -> Array:
        step = run.scales * scatter(Vector((r,)), 0).blocks[0]
        (change,) = task.method.linear.times(task, run, step).blocks
        return xp.any(is_tiny & (xp.abs(change) < tiny / task.system.eps))

    return when(xp.any(is_tiny), is_flat, xp.bool_(False))
