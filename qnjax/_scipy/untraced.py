"""`minimize` for an objective that JAX cannot trace.

The compiled solver runs on a second thread, and hands each point to the caller's. So the objective
runs where its user expects: it can raise, be interrupted, and use JAX itself.
"""

import functools
import itertools
import queue
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from qnjax._constrained import solve as constrained
from qnjax._constrained.constraint import Constraint
from qnjax._iteration.method import Method
from qnjax._iteration.problem import Limits
from qnjax._iteration.state import State
from qnjax._minimize.result import Result
from qnjax._minimize.run import Accuracy, Run
from qnjax._minimize.solve import open_solve
from qnjax._space.vector import Vector
from qnjax._watching.driver import Glance, Host, drive
from qnjax._watching.guards import x64
from qnjax.hessian._model import replaced

Function = Callable[[np.ndarray], tuple[Any, Any]]  # from x to the value and the gradient


class Rows(NamedTuple):
    """Constraints. The function gives a vector and its Jacobian."""

    function: Function
    lower: np.ndarray
    upper: np.ndarray
    accuracy: Accuracy


class _Channel:
    def __init__(self) -> None:
        # A request is a point, and whether the constraints are wanted there, or the objective.
        self.requests: queue.SimpleQueue[tuple[np.ndarray, bool] | None] = queue.SimpleQueue()
        self.answers: queue.SimpleQueue[np.ndarray | None] = queue.SimpleQueue()


# The solver is given the number of its channel as data, so one compilation serves all objectives.
_channels: dict[int, _Channel] = {}
_numbers = itertools.count()


class _Solver(NamedTuple):
    solve: Any
    function: Function
    rows: Rows | None
    channel: _Channel
    pool: ThreadPoolExecutor

    def advance(self, run: Run, steps: Any) -> Run:
        def work() -> Run:
            try:
                with x64(True):
                    return jax.block_until_ready(self.solve.advance(run, steps))
            finally:
                self.channel.requests.put(None)

        future = self.pool.submit(work)
        while (request := self.channel.requests.get()) is not None:
            x, of_rows = request
            function = self.rows.function if self.rows and of_rows else self.function
            self.channel.answers.put(np.append(*function(x)).astype(np.float64))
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
    rows: Rows | None = None,
    saved: State | None = None,
) -> Result:
    """`matrix` is an inverse Hessian to start from."""
    number = next(_numbers)
    args = (jnp.uint32(number),)
    solve: Any
    common: dict[str, Any] = {"jac": True, "bounds": bounds, "accuracy": accuracy}
    run: Any
    if rows is None:
        solve, run = open_solve(_objective, x0, args, method, limits, saved=saved, **common)
    else:
        listed = [Constraint(functools.partial(_rows, len(rows.lower)), rows.lower, rows.upper)]
        solve, run = constrained.open_solve(_objective, x0, args, listed, method, limits, **common)
    if matrix is not None and saved is None:
        diagonal = Vector((jnp.diagonal(matrix),))
        model = replaced(run.state.model, jnp.asarray(matrix), diagonal, jnp.bool_(True))
        run = run._replace(state=run.state._replace(model=model))
    with ThreadPoolExecutor(1) as pool:
        channel = _channels[number] = _Channel()
        try:
            run = drive(
                _Solver(solve, function, rows, channel, pool), run, Host(callback, False), False
            )
        finally:  # a solver that is still running gets NaN from now on, and soon gives up
            del _channels[number]
            channel.answers.put(None)
    return solve.result(run)


def _objective(x: Array, number: Array) -> tuple[Array, Array]:
    both = _from_host(x, number, x.size + 1, of_rows=False)
    return both[0], both[1:]


@functools.partial(jax.custom_vjp, nondiff_argnums=(0,))
def _rows(m: int, x: Array, number: Array) -> Array:
    return _rows_and_jacobian(m, x, number)[0]


def _rows_and_jacobian(m: int, x: Array, number: Array) -> tuple[Array, Array]:
    both = _from_host(x, number, m * (x.size + 1), of_rows=True)
    return both[:m], both[m:].reshape(m, x.size)


_rows.defvjp(_rows_and_jacobian, lambda m, jacobian, weights: (weights @ jacobian, None))


def _from_host(x: Array, number: Array, size: int, of_rows: bool) -> Array:
    # Numbers travel as pairs of words, since JAX's own threads would round them to float32.
    words = jax.ShapeDtypeStruct((2 * size,), np.uint32)
    return jax.pure_callback(_asker(size, of_rows), words, x.view(np.uint32), number).view(
        np.float64
    )


@functools.cache  # the same function each time makes the same program
def _asker(size: int, of_rows: bool) -> Callable[[Any, Any], np.ndarray]:
    def ask(words: Any, number: Any) -> np.ndarray:
        answer = None
        if channel := _channels.get(int(number)):
            channel.requests.put((np.array(words).view(np.float64), of_rows))
            answer = channel.answers.get()
        return (np.full(size, np.nan) if answer is None else answer).view(np.uint32)

    return ask
