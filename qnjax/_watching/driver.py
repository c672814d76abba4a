"""Running the compiled loop in stretches, with a word to the host between them.

The host's part is the callback, the progress bar, and giving Ctrl-C its chance. An un-jitted
call drives the stretches from Python; a traced call does so from an outer `lax.while_loop`, and
only if there is a callback or a bar.
"""

import time
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from qnjax._iteration.status import Status
from qnjax._space.batch import count, while_loop
from qnjax._watching.progress import Bar

Run = TypeVar("Run")

# The aim for one stretch: prompt for a person, and long beside the cost of a pause.
STRETCH_SECONDS = 0.2
_ALL = np.int32(2**30)
_RUNNING = Status.RUNNING.value


class Iterate(NamedTuple):
    """What a callback is shown, as NumPy arrays."""

    x: Any
    fun: Any
    jac: Any
    aux: Any
    nit: Any
    nfev: Any


class Glance(NamedTuple):
    status: Any
    nit: Any
    f: Any
    gnorm: Any
    iterate: Iterate | None  # only if a callback wants it


class Host:
    """Sees the run after each stretch, and says whether to stop and how far to go next."""

    def __init__(self, callback: Callable[[Iterate], Any] | None, progress: bool) -> None:
        if not (callback is None or callable(callback)):
            raise TypeError(f"callback must be a function or None, but it is {callback!r}.")
        self.callback = callback
        self.bar = Bar() if progress else None
        self._steps, self._clock = 1, 0.0

    def visit(self, glance: Glance, moved: Any) -> tuple[np.ndarray, np.ndarray]:
        """Under vmap, all arrays have leading axes for the batch."""
        glance, moved = jax.tree.map(np.asarray, (glance, moved))
        stop = np.zeros(moved.shape, bool)
        if self.callback is not None:
            for member in filter(moved.__getitem__, np.ndindex(moved.shape)):
                stop[member] = self._call(jax.tree.map(lambda a, i=member: a[i], glance.iterate))
        running = (glance.status == _RUNNING) & ~stop
        if self.bar is not None:
            self.bar.show(glance.nit, glance.f, glance.gnorm, running)
        now = time.perf_counter()
        if self.callback is None and running.any():
            self._steps = int(np.clip(self._steps * STRETCH_SECONDS / (now - self._clock), 1, 1e6))
        else:
            self._steps = 1
        self._clock = now
        return stop, np.full(moved.shape, self._steps, np.int32)

    def _call(self, iterate: Iterate) -> bool:
        assert self.callback is not None
        try:
            answer = self.callback(iterate)
        except StopIteration:
            return True
        return np.shape(answer) == () and np.asarray(answer).dtype == bool and bool(answer)

    def start(self) -> None:
        self._clock = time.perf_counter()


class Solver(Protocol[Run]):
    """What the driver needs of a solver. A run has the fields `status` and `nit`."""

    def advance(self, run: Run, steps: Any) -> Run:
        """At most `steps` more iterations."""

    def glance(self, run: Run, with_iterate: bool) -> Glance: ...

    def with_status(self, run: Run, status: Any) -> Run: ...


def drive(solver: Solver[Run], run: Run, host: Host, traced: bool) -> Run:
    """Advance `run` until it stops."""
    watched = host.callback is not None or host.bar is not None
    if traced:
        return _drive_traced(solver, run, host) if watched else solver.advance(run, _ALL)
    if jax.process_count() > 1 and host.callback is None:
        return solver.advance(run, _ALL)  # the clocks of different processes would disagree
    steps, nit = np.ones((), np.int32), int(solver.glance(run, False).nit)
    host.start()
    try:
        while True:
            run = solver.advance(run, steps)
            glance = solver.glance(run, host.callback is not None)
            before, nit = nit, int(glance.nit)
            stop, steps = host.visit(glance, nit > before)
            if int(glance.status) != _RUNNING:
                return run
            if stop:
                return solver.with_status(run, _stopped(glance.status, stop))
    finally:
        if host.bar is not None:
            host.bar.close()


def _drive_traced(solver: Solver[Run], run: Run, host: Host) -> Run:
    answer = jax.ShapeDtypeStruct((), bool), jax.ShapeDtypeStruct((), np.int32)

    def stretch(carry: tuple[Run, Any]) -> tuple[Run, Any]:
        before, steps = carry
        run = solver.advance(before, steps)
        glance = solver.glance(run, host.callback is not None)
        moved = glance.nit > solver.glance(before, False).nit
        # An io_callback would do, but neither vmap nor checkpoint takes one.
        stop, steps = jax.pure_callback(
            host.visit, answer, glance, moved, vmap_method="broadcast_all"
        )
        # This effect keeps the loop from being dropped, repeated or moved past another.
        jax.debug.callback(_nothing, count(stop), ordered=jax.device_count() == 1)
        return solver.with_status(run, _stopped(glance.status, stop)), steps

    def going(carry: tuple[Run, Any]) -> Any:
        return count(solver.glance(carry[0], False).status == _RUNNING) > 0

    # jax.checkpoint runs a bare loop again, but keeps the result of a closed call with effects.
    @jax.custom_jvp
    def whole(run: Run) -> Run:
        return while_loop(going, stretch, (run, jnp.int32(1)))[0]

    whole.defjvp(lambda primals, tangents: (whole(*primals), tangents[0]))  # all of them are zero
    return whole(run)


def _nothing(answer: Any) -> None:
    del answer


def _stopped(status: Any, stop: Any) -> Any:
    return jnp.where(stop & (status == _RUNNING), Status.CALLBACK.value, status)
