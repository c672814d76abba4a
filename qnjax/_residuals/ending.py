"""When a trust-region run has gained all that it can, and what it has found."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from qnjax._iteration import stopping, trend
from qnjax._iteration.status import Status, first_of
from qnjax._residuals.factor import NULL
from qnjax._residuals.run import Record, Task
from qnjax._residuals.step import Bowl, Step, Weakest, length_of
from qnjax._residuals.system import System, cost_of
from qnjax._verdict.finding import Finding, Reason, first_grounds
from qnjax._verdict.trials import OUT_OF_REACH

# A fit has converged when a step could explain only this share of the residuals' length. The
# parameters are then within this times √m of their standard errors.
EXPLAINED = 1e-8
# A look goes so many times as far as the noise hides.
CLEARLY = 30
# A crawl is so many steps to the radius, each of which lowers the cost by less than this share.
CRAWL_STEPS, CRAWL_FALL = 30, 1e-6
# Steps in a row that the cost cannot see, and that have not shortened the next.
IDLE = 2
# A Jacobian of the user's is wrong if it misses this share of the change over a short trial.
MISMATCH = 0.05


class Course(NamedTuple):
    """What the trials so far have shown."""

    start: Array  # the first cost
    error: Array  # the length of the residuals' noise, as short trials have measured it
    gain: Array  # of the last Gauss-Newton step
    fall: Array  # of the last step taken
    crawl: Array
    idle: Array
    collapsed: Array  # a refused trial was as short as any can be
    requested: Array  # ftol or xtol is met
    mismatch: Array  # the share of a short trial's change that the Jacobian did not foresee
    due: Array  # an updated Jacobian says that the run has settled


class Trial(NamedTuple):
    s: Array
    miss: Array  # ‖r₊ - r - J s‖
    image: Array  # ‖J s‖
    cost: Array
    fall: Array
    moved: Array
    interior: Array
    wild: Array  # a step of the watchdog's, which says nothing of how the descent is going


class End(NamedTuple):
    settled: Array
    final: Array  # so that no look is needed
    is_root: Any
    arrived: Array  # the Gauss-Newton step is negligible
    level: Array  # the gradient is
    vanishing: Array


def open_course(zero: Array) -> Course:
    no, none = jnp.bool_(False), jnp.int32(0)
    return Course(zero, zero, zero, zero, none, none, no, no, zero, no)


def error_of(system: System, record: Record, model: Any, course: Course) -> Array:
    """The length of the noise in the residuals: at least what the rounding of x makes."""
    rounding = length_of(model.columns * record.x) + length_of(record.values.r)
    return jnp.maximum(course.error, system.eps * rounding)


def noise_of(system: System, record: Record, model: Any, course: Course) -> Array:
    """That of the cost."""
    error = error_of(system, record, model, course)
    return error * (length_of(record.values.r) + error / 2)


def least_find(course: Course, noise: Array) -> Array:
    """A look must gain more than noise, and than a last step that was too small to take."""
    return jnp.maximum(noise, jnp.minimum(course.gain, trend.zero_level(course.start)))


def follow(
    task: Task, record: Record, course: Course, trial: Trial, fresh: Array, looking: Array
) -> Course:
    """The course after a trial from `record`."""
    eps, limits, starting = task.system.eps, task.limits, record.nfev == 0
    step, stepped = jnp.max(jnp.abs(trial.s) / record.sizes), trial.moved & ~starting
    # Over a trial this short, curvature is below rounding. A kink or a wrong Jacobian is not, but
    # shrinks with the trial, so the latest counts for more than the largest.
    short = fresh & (step <= eps**0.5) & jnp.isfinite(trial.miss)
    error = jnp.where(
        short, jnp.maximum(trial.miss, course.error / 4), jnp.where(trial.moved, 0, course.error)
    )
    error = jnp.where(looking & ~trial.moved, course.error, error)
    slow = ~trial.interior & ~looking & (trial.fall <= CRAWL_FALL * trial.cost)
    crawl = jnp.where(stepped, jnp.where(slow, course.crawl + 1, 0), course.crawl)
    collapsed = jnp.where(looking, course.collapsed, ~(step > stopping.step_tolerance(step.dtype)))
    gained = trial.moved & (looking | (trial.fall > eps**0.5 * trial.cost))
    end = trial.cost - trial.fall
    requested = stopping.small_by_request(limits, trial.cost, end, step) & trial.interior & stepped
    near = looking & (step <= eps**0.25) & (trial.miss > OUT_OF_REACH * error)
    return course._replace(
        start=jnp.where(starting, -trial.fall, course.start),
        error=error,
        fall=jnp.where(stepped, trial.fall, course.fall),
        crawl=jnp.where(trial.wild, 0, crawl),
        idle=jnp.where(
            stepped, jnp.where(trial.fall <= eps * trial.cost, course.idle + 1, 0), course.idle
        ),
        collapsed=collapsed & ~(starting | trial.wild | gained),
        requested=jnp.where(looking, course.requested, requested),
        mismatch=jnp.where(near & (trial.image > 0), trial.miss / trial.image, 0),
    )


def end_of(
    task: Task,
    record: Record,
    model: Any,
    course: Course,
    bowl: Bowl,
    step: Step,
    response: Array | None,
) -> End:
    """`response` is given for a root: how far each residual moves when x moves by its size."""
    system, gtol, r = task.system, task.limits.gtol, record.values.r
    tolerance, cost = stopping.step_tolerance(r.dtype), cost_of(r)
    error, noise = error_of(system, record, model, course), noise_of(system, record, model, course)
    short = jnp.all(jnp.abs(step.newton) <= tolerance * record.sizes)
    hidden = jnp.sqrt(2 * step.gain) <= jnp.maximum(error / 2, EXPLAINED * length_of(r))
    # A variable that counts as zero may only be small. Then its step still makes a difference.
    nothing = trend.zero_level(course.start)
    short &= (step.gain <= jnp.maximum(nothing, noise)) | jnp.all(
        jnp.abs(step.newton) <= tolerance * jnp.abs(record.x)
    )
    idle = (course.idle >= IDLE) & (step.gain >= course.gain / 2) & (step.gain <= noise)
    vanishing = (cost <= jnp.maximum(nothing**2, jnp.finfo(r.dtype).tiny ** 0.9)) & ~short & ~hidden
    # What a step along the scaled gradient could gain, if J were as steep as it has been.
    level = cost_of(model.g * bowl.free / bowl.scale) <= OUT_OF_REACH * noise
    stuck = course.collapsed | (course.crawl >= CRAWL_STEPS) | course.requested | (cost == 0)
    arrived = short | hidden | idle
    is_root: Any = False
    if response is not None:
        near = jnp.all(jnp.abs(step.newton) <= trend.ARRIVED * record.scales)
        vanishing &= near | (cost <= jnp.finfo(r.dtype).tiny ** 0.9)
        exact = jnp.all(jnp.abs(r) <= tolerance * response) & (short | stuck | hidden)
        noisy = (
            course.collapsed
            & (length_of(r) <= OUT_OF_REACH * error)
            & (error <= system.eps**0.5 * length_of(response))
        )
        is_root = exact | noisy | (vanishing & near & (step.gain > cost / 2))
    if gtol is None:
        settled = arrived | stuck | vanishing | is_root
        return End(
            settled, course.requested | is_root | vanishing, is_root, arrived, level, vanishing
        )
    met = record.gnorm <= gtol
    return End(met | stuck, jnp.bool_(True), is_root, arrived, level, vanishing)


def verdict(
    task: Task,
    record: Record,
    course: Course,
    end: End,
    step: Step,
    weakest: Weakest,
    noise: Array,
    over: Array,
    root: bool,
) -> tuple[Array, Finding]:
    """The status, which is RUNNING unless the looks are `over`, and its grounds."""
    system, gtol, cost = task.system, task.limits.gtol, cost_of(record.values.r)
    crawl = (course.crawl >= CRAWL_STEPS) & ~end.arrived
    enough = jnp.maximum(noise, trend.CRAWLED * cost)
    # Residuals that are zero by cancellation move in steps, which no Jacobian foresees.
    is_zero = cost <= system.eps**1.5 * jnp.minimum(course.start, 1)
    wrong = system.own_jac & (course.mismatch > MISMATCH) & ~is_zero
    stationary = end.arrived | end.level | end.vanishing | (crawl & (course.fall <= enough))
    stationary, weak = (stationary | course.requested) & ~wrong, ~(weakest.margin > 1)
    resolution = NULL * system.eps
    done = end.is_root if root else stationary
    reason, *numbers = first_grounds(
        (wrong, Reason.WRONG_JACOBIAN, course.mismatch, MISMATCH),
        (
            ~done & (stationary | crawl),
            Reason.NO_ROOT if root else Reason.CRAWL,
            *((record.gnorm, noise) if root else (course.fall, enough)),
        ),
        (~done, Reason.OUT_OF_REACH, step.gain, OUT_OF_REACH * noise),
        (crawl, Reason.CRAWL, course.fall, enough),
        (end.vanishing, Reason.VANISHING, step.gain, 4 * cost),
        (weak & (weakest.least <= resolution), Reason.FLAT, weakest.least**2, resolution**2),
        (
            ~end.arrived & (step.gain > OUT_OF_REACH * noise) & ~course.requested & (not root),
            Reason.SINGULAR,
            step.gain,
            OUT_OF_REACH * noise,
        ),
        (weak, Reason.SOFT, weakest.margin**2 * noise, noise),
        default=(Reason.DETERMINED, step.gain, noise),
    )
    status = first_of(
        (done & (end.arrived | course.requested | root), Status.CONVERGED),
        (done, Status.PRECISION_LIMIT),
        (root and (stationary | crawl) & ~wrong & ~course.requested, Status.NO_ROOT),
        default=Status.STALLED,
    )
    if gtol is not None:
        met = record.gnorm <= gtol
        status = first_of(
            (met, Status.CONVERGED), (done | course.requested, Status.GTOL_NOT_MET), default=status
        )
        over |= met
    numbers = jax.tree.map(
        jnp.nan_to_num, (noise, step.gain, *numbers, weakest.direction / record.scales)
    )
    reason = jnp.where(over, reason, Reason.NONE.value)
    return jnp.where(over, status, Status.RUNNING.value), Finding(reason, *numbers)
