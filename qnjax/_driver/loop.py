"""The outer loop of every solver: iterate until that settles, and then judge.

Iterating is hot: it is where the time goes. Starting and judging are cold: they happen once or a
few times, and are most of the code.
"""

import enum
import functools
from collections.abc import Callable
from typing import Any, Generic, NamedTuple, Protocol, Self, TypeVar

from jax import Array

from qnjax._backend import to_numpy, xp
from qnjax._backend.control import any_member, while_loop
from qnjax._backend.crews import Inner, in_turn, once, repeat, repeat_nested
from qnjax._driver import history
from qnjax._driver.history import History, Log, Recording
from qnjax._driver.mode import Mode
from qnjax._driver.status import Status, first_of
from qnjax._driver.task import Task
from qnjax._function.compiling import compiled
from qnjax._space.vector import Vector
from qnjax._types import Flag, PyTree


class Phase(enum.IntEnum):
    ITERATING = 0
    SETTLED = 1  # the iterations have ended, for whatever reason, and the judge is next
    DONE = 2


class Run(Protocol):
    """What the driver knows of a solver's changing state."""

    @property
    def status(self) -> Array: ...

    @property
    def nit(self) -> Array: ...

    @property
    def nfev(self) -> Array: ...

    def with_status(self, status: Array) -> Self: ...


R = TypeVar("R", bound=Run)
T = TypeVar("T", bound=Task)


class Snapshot(NamedTuple):
    """The current iterate, for histories, callbacks and the bar."""

    x: Vector
    f: Array
    g: Vector | None  # None for a root
    gnorm: Array  # the size of what should vanish
    fun: PyTree  # as the user's function returned them
    aux: PyTree


class Loop(NamedTuple, Generic[R, T]):
    """While it is `going`: run the `inner` loop, if any, and hand its end to `step`."""

    going: Callable[[R, T], Array]
    step: Callable[..., R]  # ([end,] run, task)
    inner: Inner | None = None


class Solver(NamedTuple, Generic[R, T]):
    start: Callable[..., R]  # (task, ...), which evaluates the first point
    loops: tuple[Loop[R, T], ...]
    judge: Callable[[R, T], R]  # gives a status or a way on; or a stopped run its best point
    observe: Callable[[R, T], Snapshot]
    may_pause: Callable[[R], Flag] = lambda run: True


class Carry(NamedTuple, Generic[R]):
    phase: Array
    run: R
    log: Log | None


class _Fixed(NamedTuple, Generic[T]):
    task: T
    until: Array  # pause when `nit` is this


def begin(solver: Solver[R, T], recording: Recording | None, task: T, *start: Any) -> Carry[R]:
    run = solver.start(task, *start)
    carry = Carry(phase=_next_phase(solver, run, task, Phase.SETTLED), run=run, log=None)
    return with_new_log(solver, recording, carry, task) if recording else carry


def resume(solver: Solver[R, T], run: R, task: T) -> Carry[R]:
    """From a run that has paused, or is done."""
    return Carry(phase=_phase_once_judged(solver, run, task), run=run, log=None)


def advance(solver: Solver[R, T], mode: Mode, carry: Carry[R], task: T, steps: Array) -> Carry[R]:
    """Go on until the run is done, or has taken so many more `steps`."""
    iterate = _iterate_compiled if mode is Mode.MIXED else _iterate
    is_settled = functools.partial(_is_to_be_judged, solver)

    def cycle(carry: Carry[R], fixed: _Fixed[T]) -> Carry[R]:
        for loop in solver.loops:
            carry = iterate(solver, loop, carry, fixed)
        phase = _next_phase(solver, carry.run, fixed.task, Phase.SETTLED)
        carry = carry._replace(phase=xp.where(carry.phase == Phase.DONE.value, carry.phase, phase))
        return once(is_settled, functools.partial(_judge, solver), carry, fixed, task.apart)

    def cycles(carry: Carry[R], fixed: _Fixed[T]) -> Carry[R]:
        def is_going(carry: Carry[R]) -> Array:
            return any_member((carry.phase != Phase.DONE.value) & ~_is_paused(solver, carry, fixed))

        return while_loop(is_going, lambda carry: cycle(carry, fixed), carry)

    fixed = _Fixed(task=task, until=carry.run.nit + steps)
    return in_turn(cycles, carry, fixed) if task.takes_turns else cycles(carry, fixed)


def stopped(carry: Carry[R], wanted: Array) -> Carry[R]:
    """If `wanted`, a run that goes on is stopped for the callback. The judge has the last word."""
    status = carry.run.status
    status = first_of((wanted & (status == Status.RUNNING.value), Status.CALLBACK), default=status)
    return carry._replace(run=carry.run.with_status(status))


def with_new_log(solver: Solver[R, T], recording: Recording, carry: Carry[R], task: T) -> Carry[R]:
    row = _row(solver, carry.run, task, recording.with_x)
    return carry._replace(log=history.open_log(carry.run.nit, row, recording.rows))


def _iterate(solver: Solver[R, T], loop: Loop[R, T], carry: Carry[R], fixed: _Fixed[T]) -> Carry[R]:
    def step(*inputs: Any) -> Carry[R]:
        *end, carry, fixed = inputs
        return _logged(solver, carry, loop.step(*end, carry.run, fixed.task), fixed.task)

    going, apart = functools.partial(_is_iterating, solver, loop), fixed.task.apart
    if loop.inner is None:
        return repeat(going, step, carry, fixed, apart)
    inner = loop.inner.seeing(lambda carry, fixed: (carry.run, fixed.task))
    return repeat_nested(going, inner, step, carry, fixed, apart)


def _iterate_compiled(
    solver: Solver[R, T], loop: Loop[R, T], carry: Carry[R], fixed: _Fixed[T]
) -> Carry[R]:
    """From NumPy to XLA and back. A loop that is never reached is never compiled."""
    if not _is_iterating(solver, loop, carry, fixed):
        return carry
    program = compiled(_iterate, solver, loop, key=fixed.task.static, quickly=fixed.task.is_brief)
    return to_numpy(program(carry, fixed))


def _judge(solver: Solver[R, T], carry: Carry[R], fixed: _Fixed[T]) -> Carry[R]:
    run = solver.judge(carry.run, fixed.task)
    carry = carry._replace(phase=_phase_once_judged(solver, run, fixed.task))
    return _logged(solver, carry, run, fixed.task)


def _next_phase(solver: Solver[R, T], run: R, task: T, otherwise: Array | Phase) -> Array:
    going = ((loop.going(run, task), Phase.ITERATING) for loop in solver.loops)
    return first_of(*going, default=otherwise)


def _phase_once_judged(solver: Solver[R, T], run: R, task: T) -> Array:
    otherwise = first_of((run.status == Status.RUNNING.value, Phase.SETTLED), default=Phase.DONE)
    return _next_phase(solver, run, task, otherwise)


def _is_iterating(
    solver: Solver[R, T], loop: Loop[R, T], carry: Carry[R], fixed: _Fixed[T]
) -> Array:
    return loop.going(carry.run, fixed.task) & ~_is_paused(solver, carry, fixed)


def _is_to_be_judged(solver: Solver[R, T], carry: Carry[R], fixed: _Fixed[T]) -> Array:
    return (carry.phase == Phase.SETTLED.value) & ~_is_paused(solver, carry, fixed)


def _is_paused(solver: Solver[R, T], carry: Carry[R], fixed: _Fixed[T]) -> Array:
    run = carry.run
    return (run.status == Status.RUNNING.value) & (run.nit >= fixed.until) & solver.may_pause(run)


def _logged(solver: Solver[R, T], carry: Carry[R], run: R, task: T) -> Carry[R]:
    """`carry` with a new `run`."""
    if (log := carry.log) is not None:
        log = history.noted(log, run.nit, _row(solver, run, task, log.rows.x is not None))
    return carry._replace(run=run, log=log)


def _row(solver: Solver[R, T], run: R, task: T, with_x: bool) -> History:
    now = solver.observe(run, task)
    return History(fun=now.f, grad_norm=now.gnorm, nfev=run.nfev, x=now.x if with_x else None)
