"""The compiled stages of a solve. Each takes its hashable `Setup` first, for `compiled`."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from qnjax._bounds.parse import Sides, make_box
from qnjax._iteration import loop, start, stopping
from qnjax._iteration.history import History, open_log
from qnjax._iteration.loop import Run
from qnjax._iteration.method import Plan
from qnjax._iteration.problem import Everywhere, Limits, Problem
from qnjax._iteration.state import State, blank
from qnjax._space.layout import Layout
from qnjax._space.objective import Objective, Point
from qnjax._space.vector import Vector


class Setup(NamedTuple):
    plan: Plan
    objective: Objective

    def problem(self, region: Any, limits: Limits) -> Problem:
        objective = self.objective
        return Problem(
            self.plan, objective.layout, objective.eps, region, limits, objective.own_jac
        )


class Report(NamedTuple):
    """The leaves of a result, in the user's shapes and dtypes."""

    x: list[Array]
    jac: list[Array]
    active: list[Array] | None
    history: History | None


def region_of(layout: Layout, sides: Sides | None, leaves: list[Any]) -> Any:
    return Everywhere() if sides is None else make_box(sides, layout, leaves)


def first_point(layout: Layout, region: Any, leaves: list[Any], saved: State | None) -> Vector:
    """Where a call makes its first evaluation."""
    x = layout.pack(leaves) if saved is None else saved.window.at()[0]
    return region.project(x)


def open_run(problem: Problem, point: Point, saved: State | None) -> tuple[Run, Limits]:
    """The run after its first evaluation, and the limits with budgets counted from here."""
    if saved is None:
        state = start.begin(problem, blank(problem.plan, point.x), point)
    else:
        state, _ = start.resume(problem, saved, point)
    limits = problem.limits
    limits = limits._replace(maxiter=limits.maxiter + state.nit, maxfev=limits.maxfev + state.nfev)
    state = stopping.with_budgets(
        problem._replace(limits=limits), state._replace(nfev=state.nfev + 1)
    )
    return Run(state, point.fun, point.aux, None), limits


def first_stage(
    setup: Setup,
    rows: int,
    with_x: bool,
    data: list[Any],
    leaves: list[Any],
    region: Any,
    limits: Limits,
    saved: State | None,
) -> tuple[Run, Limits]:
    layout = setup.objective.layout
    point = setup.objective(data, first_point(layout, region, leaves, saved))
    run, limits = open_run(setup.problem(region, limits), point, saved)
    log = open_log(run.state, rows, with_x) if rows else None
    return run._replace(log=log), limits


def main_stage(
    setup: Setup, run: Run, data: list[Any], region: Any, limits: Limits, steps: Any
) -> Run:
    """At most `steps` more iterations."""
    problem, until = setup.problem(region, limits), run.state.nit + steps
    return loop.iterate(problem, lambda x: setup.objective(data, x), run, until)


def report(layout: Layout, run: Run, region: Any, x: Vector | None = None) -> Report:
    """`x`, if given, is the run's own point with derivatives attached."""
    point, log = run.point, run.log
    active = history = None
    if not isinstance(region, Everywhere):
        sides = layout.unpack(jax.tree.map(lambda s: s.astype(layout.dtype), region.side(point.x)))
        active = [jnp.real(side).astype(jnp.int8) for side in sides]
    if log is not None:
        history = log.rows._replace(x=log.rows.x and jax.vmap(layout.unpack)(log.rows.x))
    return Report(
        layout.unpack(x or point.x), layout.unpack(point.g, gradient=True), active, history
    )
