"""What one call of `minimize` carries from one evaluation to the next."""

import enum
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from qnjax._iteration import descent
from qnjax._iteration.descent import Aim, Hunt
from qnjax._iteration.problem import Problem
from qnjax._iteration.state import State
from qnjax._iteration.status import Status
from qnjax._iteration.trend import Doubt, Trend
from qnjax._space.batch import count
from qnjax._space.objective import Point
from qnjax._space.vector import Vector
from qnjax._verdict.exam import Exam
from qnjax._verdict.finding import Finding
from qnjax._watching.history import History, Log, noted


class Phase(enum.IntEnum):
    DESCENT = 0
    PAUSE = 1  # the descent has stopped, and the interlude is next
    START = 2  # the errand is the first evaluation
    EXAM = 3  # the errand is the verdict's


class Run(NamedTuple):
    """All that one call carries from one evaluation to the next."""

    state: State
    fun: Array  # what the objective returned at the state's newest point
    aux: Any
    phase: Array
    aim: Aim
    hunt: Hunt
    trend: Trend | None  # None with gtol, as are the next two
    exam: Exam | None
    finding: Finding | None  # but for its direction, which is left in place of the aim's
    log: Log | None

    @property
    def point(self) -> Point:
        return Point(*self.state.window.at(), self.fun, self.aux)


class Task(NamedTuple):
    """What stays fixed in one stretch of the loop."""

    problem: Problem
    until: Array  # pause when `nit` is this
    resumed: bool
    own_jac: bool


def is_going(task: Task, run: Run) -> Array:
    state = run.state
    running = state.status == Status.RUNNING.value
    return running & ((state.nit < task.until) | (run.phase == Phase.START.value))


def is_descending(task: Task, run: Run) -> Array:
    return is_going(task, run) & (run.phase == Phase.DESCENT.value)


def phase_of(state: State, watched: Trend | None) -> Array:
    paused = state.monitor.probing | (watched is not None and watched.doubt != Doubt.NONE.value)
    return jnp.where(paused, jnp.int32(Phase.PAUSE.value), jnp.int32(Phase.DESCENT.value))


def errand(here: Point, x: Vector) -> tuple[Aim, Hunt]:
    aim, hunt = descent.at_rest(here, x)
    return aim, hunt._replace(search=hunt.search._replace(done=jnp.bool_(False)))


def on_errand(run: Run) -> Array:
    return run.phase >= Phase.START.value


def has_errands(task: Task, run: Run) -> Array:
    """Whether any member of the batch is on one."""
    return count(is_going(task, run) & on_errand(run)) > 0


def row(run: Run, with_x: bool) -> History:
    x, f, _ = run.state.window.at()
    return History(f, run.state.gnorm, run.state.nfev, x if with_x else None)


def logged(run: Run) -> Run:
    if run.log is None:
        return run
    return run._replace(log=noted(run.log, run.state.nit, row(run, run.log.rows.x is not None)))
