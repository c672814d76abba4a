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
        window = self.state.window
        return Point(window.x[-1], window.f[-1], window.g[-1], self.fun, self.aux)


def iterate(problem: Problem, evaluate: Evaluate, run: Run, until: Array) -> Run:
    """Iterate until the run stops or `nit` reaches `until`.

    Under `vmap` each trip makes one trial, and an unfinished search carries over to the next.
    Otherwise every member of a batch would wait for the longest search, at every iteration.
    """

    def going(carry: tuple[State, step.Hunt, Log | None]) -> Array:
        return (carry[0].status == Status.RUNNING.value) & (carry[0].nit < until)

    def trip(carry: tuple[State, step.Hunt, Log | None]) -> Any:
        state, unfinished, log = carry
        aim = step.aim(problem, state)
        hunt = step.open_hunt(aim, None)
        hunt = select(unfinished.search.done, hunt, unfinished._replace(best=None))
        most = jnp.where(_in_batch(state.gnorm), hunt.search.trials + 1, jnp.iinfo(jnp.int32).max)
        hunt = search(problem, evaluate, state, aim, hunt._replace(best=unfinished.best), most)
        state = step.conclude(problem, state, aim, hunt)
        return state, hunt, log and noted(log, state)

    idle = step.open_hunt(step.aim(problem, run.state), run.point)
    idle = jax.tree.map(jnp.zeros_like, idle._replace(best=None))._replace(best=run.point)
    idle = idle._replace(search=idle.search._replace(done=jnp.bool_(True)))
    state, hunt, log = jax.lax.while_loop(going, trip, (run.state, idle, run.log))
    return Run(state, hunt.best.fun, hunt.best.aux, log)


def search(
    problem: Problem,
    evaluate: Evaluate,
    state: State,
    aim: step.Aim,
    hunt: step.Hunt,
    most_trials: Any = None,
) -> step.Hunt:
    """Run the line search to its end, or until it has made `most_trials`."""

    def going(hunt: step.Hunt) -> Array:
        allowed = True if most_trials is None else hunt.search.trials < most_trials
        return ~hunt.search.done & allowed

    def attempt(hunt: step.Hunt) -> step.Hunt:
        trial = evaluate(step.trial_point(problem, state, aim, hunt))
        return step.record(problem, state, aim, hunt, trial)

    return jax.lax.while_loop(going, attempt, hunt)


@jax.custom_batching.custom_vmap
def _in_batch(value: Array) -> Array:
    """Whether `vmap` maps over `value`."""
    return jnp.bool_(False)


_in_batch.def_vmap(lambda size, mapped, value: (jnp.bool_(True), False))
