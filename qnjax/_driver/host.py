"""What Python does while a run pauses: the callback, the bar, and timing the next stretch."""

import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from qnjax._driver.limits import NEVER
from qnjax._driver.progress import Bar
from qnjax._types import Flag, PyTree

# The aim for one stretch: prompt for a person, and long beside the cost of a pause.
STRETCH_SECONDS = 0.2


class Iterate(NamedTuple):
    """What a callback is shown, as NumPy arrays."""

    x: PyTree
    fun: PyTree
    jac: PyTree
    aux: PyTree
    nit: Array
    nfev: Array


class Progress(NamedTuple):
    going: Array
    nit: Array
    f: Array
    gnorm: Array
    iterate: Iterate | None  # only if a callback wants it


class Host:
    """Sees the run after each stretch, and says whether to stop and how far to go next."""

    def __init__(self, callback: Callable[[Iterate], Any] | None, progress: bool) -> None:
        if not (callback is None or callable(callback)):
            raise TypeError(f"callback must be a function or None, but it is {callback!r}.")
        self.callback = callback
        self.bar = Bar() if progress else None
        self._steps, self._clock = 1, 0.0

    @property
    def is_watching(self) -> bool:
        return self.callback is not None or self.bar is not None

    def start(self) -> int:
        """The steps of the first stretch."""
        self._clock = time.perf_counter()
        return self._next_steps()

    def visit(self, progress: Progress, moved: Flag) -> tuple[np.ndarray, np.ndarray]:
        """Under vmap, all arrays have leading axes for the batch."""
        seen, has_moved = jax.tree.map(np.asarray, (progress, moved))
        stop = np.zeros(has_moved.shape, bool)
        if self.callback is not None:
            for member in filter(has_moved.__getitem__, np.ndindex(has_moved.shape)):
                stop[member] = self._call(jax.tree.map(lambda a, i=member: a[i], seen.iterate))
        if self.bar is not None:
            self.bar.show(seen.nit, seen.f, seen.gnorm, seen.going)
        now = time.perf_counter()
        steps = self._steps * STRETCH_SECONDS / (now - self._clock) if seen.going.any() else 1
        self._steps, self._clock = int(min(max(steps, 1), 1e6)), now
        return stop, np.full(has_moved.shape, self._next_steps(), np.int32)

    def finish(self) -> None:
        if self.bar is not None:
            self.bar.close()

    def _next_steps(self) -> int:
        if self.callback is not None:
            return 1
        return NEVER if jax.process_count() > 1 else self._steps  # their clocks would disagree

    def _call(self, iterate: Iterate) -> bool:
        assert self.callback is not None
        try:
            answer = self.callback(iterate)
        except StopIteration:
            return True
        return np.shape(answer) == () and np.asarray(answer).dtype == bool and bool(answer)
