"""The compiled loop, with the objective at one site."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from qnjax._iteration import step
from qnjax._iteration.history import Log, noted
from qnjax._iteration.problem import Evaluate, Problem
from qnjax._iteration.state import State
from qnjax._iteration.status import Status
from qnjax._space.objective import Point
from qnjax._space.vector import select


class Run(NamedTuple):
    """A state, with what the objective returned at its newest point."""

    state: State
    fun: Array
    aux: Any
    log: Log | None

    @property
    def point(self) -> Point:
        return Point(*self.state.window.at(), self.fun, self.aux)


def iterate(problem: Problem, evaluate: Evaluate, run: Run, until: Array) -> Run:
    """Iterate until the run stops or `nit` reaches `until`.

    Under `vmap` each trip makes one trial, and an unfinished search carries over to the next.
    Otherwise every member of a batch would wait for the longest search, at every iteration.
    """

    def going(carry: tuple[State, step.Hunt, Log | None]) -> Array:
        return (carry[0].status == Status.RUNNING.value) & (carry[0].nit < until)

    def trip(carry: tuple[State, step.Hunt, Log | None]) -> Any:
        state, last, log = carry
        batched = _in_batch(
            state.gnorm
        )  # a constant, so the compiler keeps one side of each choice
        aim = step.aim(problem, state, select(batched, state.window.at(), last.best[:3]))
        hunt = select(last.search.done | ~batched, step.open_hunt(aim, last.best), last)
        hunt = search(problem, evaluate, state, aim, hunt, batched)
        state = step.conclude(problem, state, aim, hunt)
        return state, hunt, log and noted(log, state)

    idle = step.no_hunt(run.point)
    state, hunt, log = jax.lax.while_loop(going, trip, (run.state, idle, run.log))
    return Run(state, hunt.best.fun, hunt.best.aux, log)


def search(
    problem: Problem,
    evaluate: Evaluate,
    state: State,
    aim: step.Aim,
    hunt: step.Hunt,
    once: Any = False,
) -> step.Hunt:
    """Run the line search to its end, or make one trial if `once`."""
    before = hunt.search.trials

    def going(hunt: step.Hunt) -> Array:
        return ~hunt.search.done & ~(once & (hunt.search.trials > before))

    def attempt(hunt: step.Hunt) -> step.Hunt:
        trial = evaluate(step.trial_point(problem, state, aim, hunt))
        return step.record(problem, state, aim, hunt, trial)

    return jax.lax.while_loop(going, attempt, hunt)


@jax.custom_batching.custom_vmap
def _in_batch(value: Array) -> Array:
    """Whether `vmap` maps over `value`."""
    return jnp.bool_(False)


_in_batch.def_vmap(lambda size, mapped, value: (jnp.bool_(True), False))
