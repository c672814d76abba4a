"""The loop of `minimize` driven from Python, for an objective that JAX cannot trace."""

from collections.abc import Callable
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np

from qnjax._iteration import options
from qnjax._iteration.method import Method
from qnjax._iteration.problem import Limits
from qnjax._iteration.state import State
from qnjax._minimize import loop, solve
from qnjax._minimize.result import Result
from qnjax._minimize.run import Run, is_going
from qnjax._minimize.turns import Setup, take_turns, wishes
from qnjax._region.parse import read_bounds, region_for
from qnjax._space.fusion import fused
from qnjax._space.layout import layout_of
from qnjax._space.objective import Point
from qnjax._space.program import compiled
from qnjax._space.vector import Vector, select
from qnjax._watching.driver import Glance, Host, drive
from qnjax.hessian._model import replaced


class Function(NamedTuple):
    """A function on the host, from a NumPy vector to its value and gradient."""

    evaluate: Callable[[np.ndarray], tuple[Any, Any]]
    eps: float  # the relative error of the value
    own_jac: bool
    blur: float = 0.0  # the relative error of the gradient, if it is more


class _Solver(NamedTuple):
    setup: Setup
    function: Function
    region: Any
    limits: Limits

    def advance(self, run: Run, steps: Any) -> Run:
        return take_turns(self.setup, self.region, self.limits, self._descend, run, steps)

    def _descend(self, run: Run, until: Any) -> tuple[Run, Any]:
        """Make one trial, if one is wanted."""
        fixed = self.region, self.limits, until
        x, done = jax.device_get(compiled(_propose, self.setup)(run, *fixed))
        f, g = (np.nan, x) if done else self.function.evaluate(x.copy())
        value, grad = cast(Any, (np.asarray(f, x.dtype), np.asarray(g, x.dtype)))
        point = Point(Vector((x,)), value, Vector((grad,)), value)
        return compiled(_digest, self.setup)(run, point, *fixed)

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
    region = region_for(layout, read_bounds(bounds, layout), [x0])
    setup = Setup(plan, layout, max(function.eps, layout.eps), saved is not None, *function[2:])
    run, limits = compiled(_open, setup)(region, options.read_limits(layout, limits), x0, saved)
    if matrix is not None and saved is None:
        model = replaced(
            run.state.model, jnp.asarray(matrix), Vector((jnp.diagonal(matrix),)), jnp.bool_(True)
        )
        run = run._replace(state=run.state._replace(model=model))
    run = drive(_Solver(setup, function, region, limits), run, Host(callback, False), False)
    return solve.result_of(layout, run, region, limits, x0)


def _open(setup: Setup, region: Any, limits: Limits, x0: Any, saved: Any) -> tuple[Run, Limits]:
    problem = setup.task(region, limits).problem
    return solve.first_run(problem, [x0], saved, np.zeros((), x0.dtype), None)


def _propose(setup: Setup, run: Run, *fixed: Any) -> tuple[Any, Any]:
    task = setup.task(*fixed)
    return loop.propose(task, run, run.hunt).blocks[0], run.hunt.search.done | ~is_going(task, run)


def _digest(setup: Setup, run: Run, trial: Point, *fixed: Any) -> tuple[Run, Any]:
    def digest(run: Run, trial: Point) -> tuple[Run, Any]:
        task = setup.task(*fixed)
        idle = run.hunt.search.done | ~is_going(task, run)
        hunt = select(idle, run.hunt, loop.record(task, run, run.hunt, trial))
        run = loop.turn(task, True, run._replace(hunt=hunt))[0]
        return run, wishes(task, run)

    return fused(digest)(run, trial)
