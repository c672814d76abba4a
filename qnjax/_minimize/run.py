"""What one call of `minimize` carries through its loops, and what stays fixed in them."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol

import jax
from jax import Array

from qnjax._backend import xp
from qnjax._backend.control import select
from qnjax._driver import task as driver
from qnjax._driver.finding import Finding, no_finding
from qnjax._driver.limits import Limits
from qnjax._driver.status import Status, is_success
from qnjax._function.objective import Point
from qnjax._iteration import stopping, trend
from qnjax._iteration.learn import PairCounts
from qnjax._iteration.method import Plan
from qnjax._iteration.problem import Problem
from qnjax._iteration.state import State
from qnjax._iteration.trend import Trend
from qnjax._minimize.seen import Seen
from qnjax._space.vector import Vector, each
from qnjax._types import Flag, PyTree, Scalar

# Up to this n the verdict measures the whole Hessian, for about the evaluations of a sample.
WHOLE_UP_TO = 32
# It may up to this n, where the eigenvalues still take less time than n steps of a dense model.
WHOLE_IF_HARD = 256


class Accuracy(NamedTuple):
    """How far the objective can be trusted."""

    eps: float  # the relative error of its value
    gradient_eps: float
    own_jac: bool  # whether the gradient is the user's, and so may be wrong


class Function(Protocol):
    """An objective without its data."""

    def evaluate(self, data: Any, x: Vector) -> Point: ...


@jax.tree_util.register_dataclass
@dataclass(frozen=True, kw_only=True)
class Task(driver.Task):
    plan: Plan = field(metadata={"static": True})
    accuracy: Accuracy = field(metadata={"static": True})
    objective: Function = field(metadata={"static": True})
    # Only for a surrogate, whose penalty may rise where the problem that it stands in for is flat:
    # the share by which its curvature may be off.
    blur: Array | None = None
    # Likewise: not zero for a variable that an active row depends on, and so moves.
    in_rows: Vector | None = None

    @property
    def is_surrogate(self) -> bool:
        return self.blur is not None

    @property
    def problem(self) -> Problem:
        return Problem(self.plan, self.layout, self.accuracy.eps, self.region, self.limits)

    def evaluate(self, x: Vector) -> Point:
        return self.objective.evaluate(self.data, x)


class Restart(NamedTuple):
    """Of a second descent. `restart.py` has its rules."""

    move: Array  # a `moves.Move`: the one that is due or under way
    going: Array
    returns: Array  # from how many sides of the weakest direction one has come back
    has_missed: Array  # whether one has ended elsewhere, and higher
    fruitful: Array  # how many in this call have found a lower point
    sloped: Array  # and how many of those began along the weakest direction
    frozen: Vector  # which variables no move may change
    # The run as it was at the verdict.
    origin: Point
    status: Array
    nit: Array
    trend: Trend
    lower: Array  # the value below which f is clearly lower than there
    length: Array  # of the move, relative to the scales
    back: Array  # the share of it that is left when the descent is back
    last: Array  # the `nfev` at which the descent is given up
    curvature: Array  # along the move


class Run(NamedTuple):
    state: State
    point: Point  # the state's newest, with all that the objective returned there
    seen: Seen
    pairs: PairCounts
    trend: Trend | None  # None with gtol, as are the next two
    finding: Finding | None
    restart: Restart | None

    @property
    def status(self) -> Array:
        return self.state.status

    @property
    def nit(self) -> Array:
        if self.restart is None:
            return self.state.nit
        return xp.where(self.restart.going, self.restart.nit, self.state.nit)

    @property
    def nfev(self) -> Array:
        return self.state.nfev

    @property
    def iterate(self) -> Point:
        """The `point`, but for a second descent, which takes no iterations."""
        restart = self.restart
        return self.point if restart is None else select(restart.going, restart.origin, self.point)

    @property
    def is_restarting(self) -> Array:
        return xp.bool_(False) if self.restart is None else self.restart.going

    @property
    def noise(self) -> Scalar:
        """In f, as far as it has been measured."""
        return 0.0 if self.trend is None else self.trend.noise

    def with_status(self, status: Array) -> "Run":
        return self._replace(state=self.state._replace(status=status))


def run_at(state: State, fun: Array, aux: PyTree, limits: Limits, fall: Scalar = 0.0) -> Run:
    """A run that has seen nothing but the newest point of the `state`."""
    point = Point(*state.window.at(), fun=fun, aux=aux)
    run = Run(
        state=state,
        point=point,
        seen=Seen.at_start(point, state.gnorm),
        pairs=PairCounts.none(),
        trend=None,
        finding=None,
        restart=None,
    )
    if limits.gtol is not None:
        return run
    watched, none, zero = trend.begin(state, fall), xp.int32(0), xp.zeros_like(point.f)
    restart = Restart(
        move=none,
        going=xp.bool_(False),
        returns=none,
        has_missed=xp.bool_(False),
        fruitful=none,
        sloped=none,
        frozen=each(xp.less, point.x, point.x),
        origin=point,
        status=state.status,
        nit=state.nit,
        trend=watched,
        lower=zero,
        length=zero,
        back=zero + 1,
        last=none,
        curvature=zero,
    )
    return run._replace(trend=watched, finding=no_finding(point.x), restart=restart)


def is_whole(task: Task, run: Run) -> Flag:
    """Whether the verdict measures the whole Hessian.

    A run of 2n iterations has cost more, and is ill conditioned enough to mislead a sample.
    """
    n = task.layout.size
    if not WHOLE_UP_TO < n <= WHOLE_IF_HARD or task.plan.memory != "dense":
        return n <= WHOLE_UP_TO
    return run.nit >= 2 * n


def clearly_lower(problem: Problem, run: Run) -> Array:
    """The value that is below the run's present one by more than noise."""
    f = run.point.f
    slack = 4 * stopping.allowed_noise(problem, f, run.noise)
    if run.trend is not None and run.finding is not None:
        weighed = xp.where(is_success(run.state.status), 2 * run.finding.gain, 0)  # by the verdict
        slack += run.trend.negligible + weighed
    return f - slack


def has_seen_lower(problem: Problem, run: Run) -> Array:
    is_too_high = run.point.f > run.seen.ceiling(problem.eps)
    return (run.seen.lowest.f < clearly_lower(problem, run)) | is_too_high


def reported(problem: Problem, run: Run) -> Point:
    """The point of the result. The state stays where it is, so that a run can go on exactly."""
    status, lowest = run.state.status, run.seen.lowest
    is_lower = (status != Status.RUNNING.value) & has_seen_lower(problem, run)
    is_lower |= (status == Status.STALLED.value) & (lowest.f < run.point.f)
    return select(is_lower, lowest, run.iterate)
