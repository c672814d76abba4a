"""What one call of `minimize` carries through its loops, and what stays fixed in them."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from qnjax._iteration import stopping, trend
from qnjax._iteration.method import Plan
from qnjax._iteration.problem import Limits, Problem
from qnjax._iteration.state import State
from qnjax._iteration.status import Status, is_success
from qnjax._iteration.trend import Trend
from qnjax._minimize.seen import Seen
from qnjax._space.layout import Layout
from qnjax._space.objective import Point
from qnjax._space.vector import Vector, select
from qnjax._verdict.finding import Finding, no_finding
from qnjax._watching.history import History, Log, noted


class Accuracy(NamedTuple):
    """How far the objective can be trusted."""

    eps: float  # the relative error of its value
    gradient_eps: float
    own_jac: bool  # whether the gradient is the user's, and so may be wrong


class Setup(NamedTuple):
    """The choices that a solver is compiled for."""

    plan: Plan
    layout: Layout
    accuracy: Accuracy
    resumed: bool

    def problem(self, region: Any, limits: Limits) -> Problem:
        return Problem(
            plan=self.plan, layout=self.layout, eps=self.accuracy.eps, region=region, limits=limits
        )


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Task:
    setup: Setup = field(metadata={"static": True})
    objective: Callable[[Any, Vector], Point] = field(metadata={"static": True})
    data: Any
    region: Any
    limits: Limits
    until: Array  # pause when `nit` is this

    @property
    def problem(self) -> Problem:
        return self.setup.problem(self.region, self.limits)

    def evaluate(self, x: Vector) -> Point:
        return self.objective(self.data, x)


class Run(NamedTuple):
    state: State
    fun: Array  # what the objective returned at the state's newest point
    aux: Any
    started: Array  # whether the start has been evaluated
    seen: Seen
    trend: Trend | None  # None with gtol, as is the next
    finding: Finding | None
    log: Log | None

    @property
    def point(self) -> Point:
        x, f, g = self.state.window.at()
        return Point(x=x, f=f, g=g, fun=self.fun, aux=self.aux)

    @property
    def noise(self) -> Any:
        """In f, as far as it has been measured."""
        return 0.0 if self.trend is None else self.trend.noise

    def with_status(self, status: Any) -> "Run":
        return self._replace(state=self.state._replace(status=status))


def run_at(state: State, fun: Any, aux: Any, limits: Limits) -> Run:
    """A run that has yet to evaluate its start."""
    (x, f, g), judged = state.window.at(), limits.gtol is None
    return Run(
        state=state,
        fun=fun,
        aux=aux,
        started=jnp.bool_(False),
        seen=Seen.at_start(Point(x=x, f=f, g=g, fun=fun, aux=aux), state.gnorm),
        trend=trend.begin(state) if judged else None,
        finding=no_finding(x) if judged else None,
        log=None,
    )


def has_seen_lower(problem: Problem, run: Run) -> Array:
    """Whether the run has met a value that is below its present one by more than noise."""
    f = run.state.window.at()[1]
    slack = 4 * stopping.allowed_noise(problem, f, run.noise)
    if run.trend is not None and run.finding is not None:
        weighed = jnp.where(is_success(run.state.status), 2 * run.finding.gain, 0)  # by the verdict
        slack += run.trend.negligible + weighed
    return (f > run.seen.lowest.f + slack) | (f > run.seen.ceiling(problem.eps))


def reported(problem: Problem, run: Run) -> Point:
    """The point of the result. The state stays where it is, so that a run can go on exactly."""
    status, lowest = run.state.status, run.seen.lowest
    is_lower = (status != Status.RUNNING.value) & has_seen_lower(problem, run)
    is_lower |= (status == Status.STALLED.value) & (lowest.f < run.point.f)
    return select(is_lower, lowest, run.point)


def history_row(run: Run, with_x: bool) -> History:
    x, f, _ = run.state.window.at()
    return History(fun=f, grad_norm=run.state.gnorm, nfev=run.state.nfev, x=x if with_x else None)


def logged(run: Run) -> Run:
    if run.log is None:
        return run
    row = history_row(run, run.log.rows.x is not None)
    return run._replace(log=noted(run.log, run.state.nit, row))
