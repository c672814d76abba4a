"""The iteration driven from Python, for an objective that JAX cannot trace."""

from collections.abc import Callable
from typing import Any

import numpy as np

from qnjax._bounds.parse import read_bounds
from qnjax._frontends import options, stages
from qnjax._frontends.driver import Host, drive
from qnjax._frontends.result import Result
from qnjax._iteration import step
from qnjax._iteration.loop import Run
from qnjax._iteration.method import Method, Plan
from qnjax._iteration.problem import Limits, Problem
from qnjax._iteration.status import Status
from qnjax._space.layout import Layout
from qnjax._space.objective import Point
from qnjax._space.program import compiled
from qnjax._space.vector import Vector


def minimize_untraced(
    fun: Callable[..., Any],
    jac: Callable[..., Any],
    x0: np.ndarray,
    args: tuple[Any, ...],
    method: Method,
    bounds: Any,
    limits: Limits,
    callback: Any,
) -> Result:
    """`minimize` for a float64 vector. `fun` and `jac` get NumPy arrays and may do anything."""
    plan, layout = options.arrange(method, x0)
    region = compiled(stages.region_of, layout)(read_bounds(bounds, layout), [x0])

    def evaluate(x: Vector) -> tuple[Point, float]:
        value, grad = (np.asarray(fn(np.array(x.blocks[0]), *args)) for fn in (fun, jac))
        if value.size != 1 or grad.size != x0.size or np.iscomplexobj(value):
            raise ValueError(
                f"fun must return a real scalar and jac {x0.size} numbers, but they returned "
                f"{value.dtype} of shape {value.shape}, and shape {grad.shape}."
            )
        f: Any = value.astype(float).reshape(())
        g: Any = grad.astype(float).reshape(x0.shape)
        eps = np.finfo(value.dtype if value.dtype.kind == "f" else float).eps
        return Point(x, f, Vector((g,)), f), max(float(eps), layout.eps)

    point, eps = evaluate(stages.first_point(layout, region, [x0], None))

    def call(fn: Callable[..., Any], *inputs: Any) -> Any:
        return compiled(_with_problem, fn, plan, layout, eps)(region, limits, *inputs)

    limits = options.read_limits(layout, limits)
    run, limits = call(stages.open_run, point, None)

    def advance(run: Run, steps: Any) -> Run:
        until = int(run.state.nit) + int(steps)
        while int(run.state.status) == Status.RUNNING and int(run.state.nit) < until:
            aim, hunt, x = call(_open, run)
            while not hunt.search.done:
                hunt, x = call(_record, run, aim, hunt, evaluate(x)[0])
            run = Run(call(step.conclude, run.state, aim, hunt), hunt.best.fun, None, None)
        return run

    run = drive(advance, run, layout, Host(callback, False))
    out = compiled(stages.report, layout)(run, region)
    return Result(out.x[0], run.fun, out.jac[0], None, None, None, run.state, layout)


def _with_problem(
    fn: Callable[..., Any],
    plan: Plan,
    layout: Layout,
    eps: float,
    region: Any,
    limits: Limits,
    *inputs: Any,
) -> Any:
    return fn(Problem(plan, layout, eps, region, limits, own_jac=True), *inputs)


def _open(problem: Problem, run: Run) -> tuple[step.Aim, step.Hunt, Vector]:
    aim = step.aim(problem, run.state, run.point[:3])
    hunt = step.open_hunt(aim, run.point)
    return aim, hunt, step.trial_point(problem, run.state, aim, hunt)


def _record(
    problem: Problem, run: Run, aim: step.Aim, hunt: step.Hunt, trial: Point
) -> tuple[step.Hunt, Vector]:
    hunt = step.record(problem, run.state, aim, hunt, trial)
    return hunt, step.trial_point(problem, run.state, aim, hunt)
