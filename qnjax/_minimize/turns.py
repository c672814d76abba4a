"""The outer loop in Python, for a call that is not traced.

The interlude then compiles apart from the objective, so one program serves every objective with
the same variables. And the two compile at the same time.
"""

import contextlib
import weakref
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import numpy as np

from qnjax._iteration.method import Plan
from qnjax._iteration.problem import Limits, Problem
from qnjax._iteration.status import Status
from qnjax._minimize.interlude import is_waiting, pause
from qnjax._minimize.run import Run, Task, is_going
from qnjax._space.layout import Layout
from qnjax._space.program import compiled

# Up to this n an interlude runs for microseconds however it is compiled.
QUICKLY_UP_TO = 1000

_begun: weakref.WeakSet[Any] = weakref.WeakSet()


class Setup(NamedTuple):
    """The hashable part of a `Task`."""

    plan: Plan
    layout: Layout
    eps: float
    resumed: bool
    own_jac: bool
    blur: float = 0.0

    def task(self, region: Any, limits: Limits, until: Any = None) -> Task:
        problem = Problem(self.plan, self.layout, self.eps, region, limits, self.blur)
        return Task(problem, until, self.resumed, self.own_jac)


def wishes(task: Task, run: Run) -> tuple[Any, Any]:
    """Whether the run goes on, and whether the interlude is next."""
    return is_going(task, run), is_waiting(run)


def take_turns(
    setup: Setup,
    region: Any,
    limits: Limits,
    descend: Callable[[Run, Any], Any],
    run: Run,
    steps: Any,
) -> Run:
    """At most `steps` more iterations. `descend(run, until)` gives a run and its `wishes`."""
    until = np.int32(min(int(run.state.nit) + int(steps), 2**30))
    interlude = compiled(_interlude, setup, donate=0, quickly=setup.layout.size <= QUICKLY_UP_TO)
    going, waiting = int(run.state.status) == Status.RUNNING, False
    if going:
        with _compiling(interlude, run, region, limits, until):
            run, wish = descend(run, until)
        going, waiting = jax.device_get(wish)
    while going or waiting:
        run, wish = interlude(run, region, limits, until) if waiting else descend(run, until)
        going, waiting = jax.device_get(wish)
    return run


@contextlib.contextmanager
def _compiling(stage: Any, *args: Any) -> Iterator[None]:
    """Meanwhile compile a new `stage` on another thread. JAX keeps it for the call to come."""
    with ThreadPoolExecutor(1) as pool:
        if stage not in _begun and not jax.config.values["jax_disable_jit"]:
            _begun.add(stage)
            # A setting such as `with jax.enable_x64()` holds in one thread, and is in JAX's key.
            if pool.submit(lambda: jax.config.values).result() == jax.config.values:
                pool.submit(stage.lower(*args).compile)
        yield


def _interlude(setup: Setup, run: Run, region: Any, limits: Limits, until: Any) -> tuple[Run, Any]:
    task = setup.task(region, limits, until)
    run = pause(task, run)
    return run, wishes(task, run)
