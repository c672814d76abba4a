"""The loop of `minimize` driven from Python, for an objective that JAX cannot trace."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from qnjax._iteration import options
from qnjax._iteration.method import Method, Plan
from qnjax._iteration.problem import Limits, Problem
from qnjax._iteration.state import State
from qnjax._minimize import loop, solve
from qnjax._minimize.loop import Run, Task
from qnjax._minimize.result import Result
from qnjax._region.parse import read_bounds, region_of
from qnjax._space.fusion import fused
from qnjax._space.layout import Layout, layout_of
from qnjax._space.objective import Point
from qnjax._space.program import compiled
from qnjax._space.vector import Vector
from qnjax._watching.driver import Glance, Host, drive
from qnjax.hessian._model import replaced


class Function(NamedTuple):
    """A function on the host, from a NumPy vector to its value and gradient."""

    evaluate: Callable[[np.ndarray], tuple[Any, Any]]
    eps: float  # the relative error of the value
    own_jac: bool
    blur: float = 0.0  # the relative error of the gradient, if it is more


class _Setup(NamedTuple):
    plan: Plan
    layout: Layout
    eps: float
    resumed: bool
    own_jac: bool
    blur: float


class _Solver(NamedTuple):
    setup: _Setup
    function: Function
    region: Any
    limits: Limits

    def advance(self, run: Run, steps: Any) -> Run:
        until = np.int32(min(int(run.state.nit) + int(steps), 2**30))

        def call(fn: Callable[..., Any], *inputs: Any) -> Any:
            run, *wish = compiled(_then_ask, fn, self.setup)(
                self.region, self.limits, until, *inputs
            )
            return run, *jax.device_get(wish)

        run, going, done, paused, x = call(_same, run)
        while going:
            if not done:
                f, g = (np.asarray(a, x.dtype) for a in self.function.evaluate(x.copy()))
                run, going, done, paused, x = call(
                    _record, run, Point(Vector((x,)), f, Vector((g,)), f)
                )
            else:
                run, going, done, paused, x = call(loop.pause if paused else _turn, run)
        return run

    def glance(self, run: Run, with_iterate: bool) -> Glance:
        return solve.glance(self.setup.layout, run, with_iterate)

    def with_status(self, run: Run, status: Any) -> Run:
        return run._replace(state=run.state._replace(status=status))


def minimize_untraced(
    function: Function,
    x0: np.ndarray,
    method: Method,
    bounds: Any,
    limits: Limits,
    callback: Any,
    matrix: np.ndarray | None = None,
    saved: State | None = None,
) -> Result:
    """`minimize` for a NumPy vector."""
    plan, layout = options.arrange(method, layout_of(x0), saved)
    region = compiled(region_of, layout)(read_bounds(bounds, layout), [x0])
    setup = _Setup(plan, layout, max(function.eps, layout.eps), saved is not None, *function[2:])
    run, limits = compiled(_open, setup)(region, options.read_limits(layout, limits), x0, saved)
    if matrix is not None and saved is None:
        model = replaced(run.state.model, matrix, Vector((np.diagonal(matrix),)), np.True_)
        run = run._replace(state=run.state._replace(model=model))
    run = drive(_Solver(setup, function, region, limits), run, Host(callback, False), False)
    return solve.result_of(layout, run, region, limits, x0)


def _problem(setup: _Setup, region: Any, limits: Limits) -> Problem:
    return Problem(setup.plan, setup.layout, setup.eps, region, limits, setup.blur)


def _open(setup: _Setup, region: Any, limits: Limits, x0: Any, saved: Any) -> tuple[Run, Limits]:
    return solve.first_run(
        _problem(setup, region, limits), [x0], saved, np.zeros((), x0.dtype), None
    )


def _then_ask(
    fn: Callable[..., Run], setup: _Setup, region: Any, limits: Limits, until: Any, *inputs: Any
) -> tuple[Any, ...]:
    """The run after `fn`, and what it wants next."""
    task = Task(_problem(setup, region, limits), until, setup.resumed, setup.own_jac)
    run = fn(task, *inputs)
    wish = loop.is_going(task, run), run.hunt.search.done, run.phase != loop.Phase.DESCENT.value
    return run, *wish, loop.propose(task, run, run.hunt).blocks[0]


def _same(task: Task, run: Run) -> Run:
    return run


def _record(task: Task, run: Run, trial: Point) -> Run:
    return run._replace(hunt=fused(lambda *a: loop.record(task, run, *a))(run.hunt, trial))


def _turn(task: Task, run: Run) -> Run:
    return fused(lambda run: loop.turn(task, run)[0])(run)
