"""`minimize` for an objective that JAX cannot trace.

The compiled solver runs on a second thread, and hands each point to the caller's. So the objective
runs where its user expects: it can raise, be interrupted, and use JAX itself.
"""

import itertools
import queue
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from qnjax._iteration.method import Method
from qnjax._iteration.problem import Limits
from qnjax._iteration.state import State
from qnjax._minimize.result import Result
from qnjax._minimize.run import Accuracy, Run
from qnjax._minimize.solve import Solve, open_solve
from qnjax._space.vector import Vector
from qnjax._watching.driver import Glance, Host, drive
from qnjax._watching.guards import x64
from qnjax.hessian._model import replaced

Function = Callable[[np.ndarray], tuple[Any, Any]]  # from x to the value and the gradient


class _Channel:
    def __init__(self) -> None:
        self.points: queue.SimpleQueue[np.ndarray | None] = queue.SimpleQueue()
        self.answers: queue.SimpleQueue[np.ndarray | None] = queue.SimpleQueue()


# The solver is given the number of its channel as data, so one compilation serves all objectives.
_channels: dict[int, _Channel] = {}
_numbers = itertools.count()


class _Solver(NamedTuple):
    solve: Solve
    function: Function
    channel: _Channel
    pool: ThreadPoolExecutor

    def advance(self, run: Run, steps: Any) -> Run:
        def work() -> Run:
            try:
                with x64(True):
                    return jax.block_until_ready(self.solve.advance(run, steps))
            finally:
                self.channel.points.put(None)

        future = self.pool.submit(work)
        while (x := self.channel.points.get()) is not None:
            self.channel.answers.put(np.append(*self.function(x)).astype(np.float64))
        return future.result()

    def glance(self, run: Run, with_iterate: bool) -> Glance:
        return self.solve.glance(run, with_iterate)

    def with_status(self, run: Run, status: Any) -> Run:
        return run.with_status(status)


def minimize_untraced(
    function: Function,
    accuracy: Accuracy,
    x0: np.ndarray,
    method: Method,
    bounds: Any,
    limits: Limits,
    callback: Any,
    matrix: np.ndarray | None = None,
    saved: State | None = None,
) -> Result:
    """`matrix` is an inverse Hessian to start from."""
    number = next(_numbers)
    solve, run = open_solve(
        _objective,
        x0,
        (jnp.uint32(number),),
        method,
        limits,
        jac=True,
        bounds=bounds,
        saved=saved,
        accuracy=accuracy,
    )
    if matrix is not None and saved is None:
        diagonal = Vector((jnp.diagonal(matrix),))
        model = replaced(run.state.model, jnp.asarray(matrix), diagonal, jnp.bool_(True))
        run = run._replace(state=run.state._replace(model=model))
    with ThreadPoolExecutor(1) as pool:
        channel = _channels[number] = _Channel()
        try:
            run = drive(_Solver(solve, function, channel, pool), run, Host(callback, False), False)
        finally:  # a solver that is still running gets NaN from now on, and soon gives up
            del _channels[number]
            channel.answers.put(None)
    return solve.result(run)


def _objective(x: Array, number: Array) -> tuple[Array, Array]:
    # Numbers travel as pairs of words, since JAX's own threads would round them to float32.
    words = jax.ShapeDtypeStruct((2 * (x.size + 1),), np.uint32)
    both = jax.pure_callback(_ask, words, x.view(np.uint32), number).view(np.float64)
    return both[0], both[1:]


def _ask(words: Any, number: Any) -> np.ndarray:
    x, answer = np.array(words).view(np.float64), None
    if channel := _channels.get(int(number)):
        channel.points.put(x)
        answer = channel.answers.get()
    return (np.full(x.size + 1, np.nan) if answer is None else answer).view(np.uint32)
