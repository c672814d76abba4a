"""What a constrained solve carries through its loops."""

from typing import NamedTuple

from jax import Array

from qnjax._backend import xp
from qnjax._constrained import estimate, evidence
from qnjax._constrained.estimate import Estimate, Units
from qnjax._constrained.lagrangian import Subproblem
from qnjax._constrained.task import Sample, Task
from qnjax._driver.limits import within_budgets
from qnjax._driver.status import Status, first_of
from qnjax._iteration import stopping, trend
from qnjax._minimize import run as unconstrained
from qnjax._region.parse import Region
from qnjax._space.vector import largest
from qnjax.hessian._model import Model


class SQP(NamedTuple):
    going: Array
    model: Model  # of the inverse Hessian of the Lagrangian
    samples: tuple[Sample, ...]  # at the latest iterates, oldest first, with no aux
    steps: Array  # since it last began
    sides: Array  # the working set of the last QP
    penalties: Array  # of the merit function, one for each row
    f_scale: Array  # the largest change in f over the scales of x that a gradient has foretold
    elastic: Array  # the steps in which some row has given way
    shortest: Array  # step since the merit function has stopped telling
    idle: Array  # steps since that one
    recession: evidence.Recession
    failed_at: Array  # the error at which it last gave up


class Outer(NamedTuple):
    """One subproblem, and what those before it have shown."""

    going: Array
    number: Array
    subproblem: Subproblem
    judges_sqp: Array  # whether SQP has just reached a KKT point, so that only a verdict is wanted
    region: Region  # of its variables
    start: Estimate
    gnorm: Array  # the scaled length of its steepest gradient
    goal: Array  # the error at which its solution is that of the problem
    f_scale: Array  # the scale of f
    factor: Array  # the stiffness over that
    gaps: Array  # at the end of the last one
    slow: Array  # how many in a row have not halved them


class Run(NamedTuple):
    status: Array
    nit: Array
    nfev: Array
    here: Estimate
    best: Estimate
    units: Units
    sqp: SQP | None
    outer: Outer
    descent: unconstrained.Run

    def with_status(self, status: Array) -> "Run":
        return self._replace(status=status)

    @property
    def is_running(self) -> Array:
        return self.status == Status.RUNNING.value


def gradient_norm(task: Task, at: Estimate) -> Array:
    return task.problem.gradient_norm(at.x, at.gradient)


def meets_gtol(task: Task, at: Estimate) -> Array | bool:
    if task.limits.gtol is None:
        return False
    arrived = estimate.error(task, at) <= estimate.acceptable(task)
    return arrived & (gradient_norm(task, at) <= task.limits.gtol)


def after_step(run: Run, task: Task, before: Estimate, moved: Array) -> Run:
    """The run with the status that the user's tolerances give it."""
    here = run.here
    step = largest((here.x - before.x) / stopping.sizes(here.x, run.units.floor))
    requested = moved & stopping.small_by_request(task.limits, before.f, here.f, step)
    requested &= estimate.error(task, here) <= estimate.acceptable(task)
    best = evidence.better(task, run.units, run.best, here, restored=False)
    stands = run.is_running & estimate.is_feasible(task, best)
    stands &= ~estimate.is_beaten(task, here, best, 0.0)
    status = first_of(
        (stands & meets_gtol(task, here), Status.CONVERGED),
        (stands & requested, Status.CONVERGED if task.limits.gtol is None else Status.GTOL_NOT_MET),
        default=run.status,
    )
    return run.with_status(status)


def with_budgets(run: Run, task: Task) -> Run:
    return run.with_status(within_budgets(task.limits, run.status, run.nit, run.nfev))


def f_scale_of(run: Run) -> Array:
    """The change in f over the scales of x, by its gradient; or one, if there is none."""
    f_scale = largest(run.here.sample.point.g * stopping.scales(run.here.x, run.units.floor))
    return xp.where(f_scale > 0, f_scale, xp.where(run.outer.f_scale > 0, run.outer.f_scale, 1))


def fall_of(run: Run) -> Array:
    """That of f since the start. At an infeasible one f may be zero too, so slopes count."""
    f_scale = run.outer.f_scale if run.sqp is None else run.sqp.f_scale
    return xp.maximum(xp.abs(run.units.f - run.here.f), f_scale)


def zero_level(run: Run) -> Array:
    """What counts as zero for f."""
    return trend.zero_level(fall_of(run))
