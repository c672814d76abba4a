"""Running the compiled loop in stretches, with a word to the host between them.

The host's part is the callback, the progress bar, and giving Ctrl-C its chance. An un-jitted
call drives the stretches from Python; a traced call does so from an outer `lax.while_loop`, and
only if there is a callback or a bar.
"""

import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from qnjax._frontends.progress import Bar
from qnjax._iteration.loop import Run
from qnjax._iteration.ring import Ring
from qnjax._iteration.status import Status
from qnjax._space.layout import Layout
from qnjax._space.program import compiled, is_traced

Advance = Callable[[Run, Any], Run]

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


class _Glance(NamedTuple):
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

    def visit(self, glance: _Glance, moved: Any) -> tuple[np.ndarray, np.ndarray]:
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


def drive(advance: Advance, run: Run, layout: Layout, host: Host) -> Run:
    """Advance `run` until it stops."""
    watched = host.callback is not None or host.bar is not None
    if is_traced(run):
        return _drive_traced(advance, run, layout, host) if watched else advance(run, _ALL)
    if jax.process_count() > 1 and host.callback is None:
        return advance(run, _ALL)  # the clocks of different processes would disagree
    steps, nit = np.ones((), np.int32), int(run.state.nit)
    host.start()
    try:
        while True:
            run = advance(run, steps)
            glance = _glance(layout, run, host)
            before, nit = nit, int(glance.nit)
            stop, steps = host.visit(glance, nit > before)
            if stop:
                return _stopped(run, stop)
            if int(glance.status) != _RUNNING:
                return run
    finally:
        if host.bar is not None:
            host.bar.close()


def _drive_traced(advance: Advance, run: Run, layout: Layout, host: Host) -> Run:
    answer = jax.ShapeDtypeStruct((), bool), jax.ShapeDtypeStruct((), np.int32)

    def stretch(carry: tuple[Run, Any]) -> tuple[Run, Any]:
        before, steps = carry
        run = advance(before, steps)
        moved = run.state.nit > before.state.nit
        # An io_callback is not allowed in a batched loop. This one cannot be dropped or moved,
        # since the loop depends on its answer.
        stop, steps = jax.pure_callback(
            host.visit, answer, _glance(layout, run, host), moved, vmap_method="broadcast_all"
        )
        return _stopped(run, stop), steps

    def going(carry: tuple[Run, Any]) -> Any:
        return carry[0].state.status == _RUNNING

    return jax.lax.while_loop(going, stretch, (run, jnp.int32(1)))[0]


def _glance(layout: Layout, run: Run, host: Host) -> _Glance:
    state, iterate = run.state, None
    if host.callback is not None:
        x, jac = compiled(_unpacked, layout)(state.window)
        iterate = Iterate(x, run.fun, jac, run.aux, state.nit, state.nfev)
    return _Glance(state.status, state.nit, run.fun, state.gnorm, iterate)


def _unpacked(layout: Layout, window: Ring) -> tuple[Any, Any]:
    x, _, g = window.at()
    return layout.tree(layout.unpack(x)), layout.tree(layout.unpack(g, gradient=True))


def _stopped(run: Run, stop: Any) -> Run:
    status = run.state.status
    status = jnp.where(stop & (status == _RUNNING), Status.CALLBACK.value, status)
    return run._replace(state=run.state._replace(status=status))
