"""The loop that joins the descent to its judge, with the objective at one site.

    while the run goes on:
        while the descent goes on:
            search along the line, conclude, and aim again
        interlude

Whatever is not a step of the descent happens in the interlude: taking in the start, the verdict,
or with gtol a retry. When that needs an evaluation, it leaves an *errand*, a search that ends at
its first trial, and finds the point there the next time round.
"""

import functools
from typing import Any

import jax.numpy as jnp
from jax import Array

from qnjax._iteration import descent, stopping, trend
from qnjax._iteration.descent import Hunt
from qnjax._iteration.problem import Evaluate, Problem
from qnjax._iteration.state import State
from qnjax._iteration.status import Status
from qnjax._iteration.trend import Trend
from qnjax._minimize.interlude import site_of
from qnjax._minimize.run import (
    Phase,
    Run,
    Task,
    errand,
    has_errands,
    is_descending,
    is_going,
    logged,
    on_errand,
    phase_of,
)
from qnjax._space import batch
from qnjax._space.fusion import fused
from qnjax._space.objective import Point
from qnjax._space.vector import Vector, select
from qnjax._verdict import exam as verdict
from qnjax._verdict.finding import no_finding

# A batch goes on to the interlude without waiting for its slowest members, one in so many.
STRAGGLERS = 8
# From this n, a branch that spares an errand its idle turn saves more than it costs each step.
COSTLY_TURN = 100


def open_run(problem: Problem, state: State, x: Vector, fun: Array, aux: Any) -> Run:
    """A run whose first errand is to evaluate `x`. `fun` and `aux` give only their shapes."""
    state = state._replace(status=jnp.int32(Status.RUNNING.value))
    run = reopen(problem, state, fun, aux, None)
    aim, hunt = errand(run.point, x)
    return run._replace(phase=jnp.int32(Phase.START.value), aim=aim, hunt=hunt)


def reopen(problem: Problem, state: State, fun: Array, aux: Any, watched: Trend | None) -> Run:
    """A run between two iterations."""
    here = Point(*state.window.at(), fun, aux)
    run = Run(state, fun, aux, jnp.int32(0), *descent.at_rest(here, here.x), None, None, None, None)
    if problem.limits.gtol is None:
        run = run._replace(
            trend=watched or trend.begin(state, here.f),
            exam=verdict.blank(site_of(problem, run)),
            finding=no_finding(here.f),
        )
    return run._replace(phase=phase_of(state, run.trend))


def descend(task: Task, evaluate: Evaluate, run: Run) -> Run:
    """Run an errand, or descend until the interlude is due.

    Under `vmap` each trip makes one trial, and an unfinished search carries over to the next.
    Otherwise every member would wait for the longest search, at every iteration. The interlude
    comes when only stragglers still descend, or at once if a member is on an errand.
    """
    entered, errands = batch.count(is_going(task, run)), has_errands(task, run)

    def going(carry: tuple[Run, Array]) -> Array:
        return carry[1]

    def trip(carry: tuple[Run, Array]) -> tuple[Run, Array]:
        run = carry[0]
        batched = batch.in_batch(run.state.gnorm)
        hunt = descent.search(
            evaluate,
            functools.partial(propose, task, run),
            functools.partial(record, task, run),
            run.hunt,
            once=batched,
            wanted=is_going(task, run),
        )
        run, step = run._replace(hunt=hunt), fused(functools.partial(turn, task, batched))
        if task.problem.layout.size < COSTLY_TURN:
            run, descending = step(run)
        else:
            wanted = batch.count(is_descending(task, run)) > 0
            run, descending = batch.when(wanted, lambda c: step(c[0]), (run, jnp.bool_(False)))
        return run, ~errands & (STRAGGLERS * batch.count(descending) > entered)

    lean = run._replace(exam=None, finding=None)
    lean = batch.while_loop(going, trip, (lean, jnp.bool_(True)))[0]
    return lean._replace(exam=run.exam, finding=run.finding)


def propose(task: Task, run: Run, hunt: Hunt) -> Vector:
    """The point to evaluate. That of an errand stands in place of the direction."""
    x = descent.trial_point(task.problem, run.state, run.aim, hunt)
    return select(on_errand(run), run.aim.d, x)


def record(task: Task, run: Run, hunt: Hunt, trial: Point) -> Hunt:
    return descent.record(task.problem, run.state, run.aim, hunt, trial, on_errand(run))


def turn(task: Task, batched: Any, run: Run) -> tuple[Run, Array]:
    """Conclude a finished search and aim the next. Also says whether the descent goes on."""
    problem, hunt = task.problem, run.hunt
    noise = 0.0 if run.trend is None else run.trend.noise
    over = is_descending(task, run) & hunt.search.done
    state, end = descent.conclude(problem, run.state, run.aim, hunt, over, noise)
    fun, aux = select(end.moved, hunt.best[3:], (run.fun, run.aux))
    watched = run.trend and trend.follow(problem, run.trend, state, run.aim, hunt, end)
    phase = jnp.where(over, phase_of(state, watched), run.phase)
    paused = phase == Phase.PAUSE.value

    # The interlude needs the hunt as it ended. Only a batch has members in mid-search.
    aim, fresh = descent.aim(problem, state, hunt.best, noise)
    d = select(batched, select(over, aim.d, run.aim.d), aim.d)
    aim, hunt = select(over & ~paused, (aim._replace(d=d), fresh), (run.aim._replace(d=d), hunt))
    state = select(over & ~paused, stopping.with_budgets(problem, state), state)
    run = logged(Run(state, fun, aux, phase, aim, hunt, watched, *run[-3:]))
    return run, is_descending(task, run)
