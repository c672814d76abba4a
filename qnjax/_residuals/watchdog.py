"""Plain Newton steps whatever the cost does, and back if they have not lowered it.

The norm of the residuals can be a poor guide to their root: it may lead along a valley to
infinity, with the root across a ridge (Chamberlain et al. 1982). A run gets one such excursion.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from qnjax._iteration.problem import Limits
from qnjax._residuals.run import Record
from qnjax._residuals.step import Step
from qnjax._residuals.system import cost_of
from qnjax._space.vector import select

# Far from a root Newton's steps wander, and then each may do no more than halve the distance.
STEPS = 40


class Watchdog(NamedTuple):
    left: Array  # trials of the excursion, with the way back; -1 before it
    x: Array  # where it began
    cost: Array

    @property
    def is_out(self) -> Array:
        return self.left > 0


def leashed(x: Array) -> Watchdog:
    return Watchdog(jnp.int32(-1), x, jnp.zeros((), x.dtype))


def followed(dog: Watchdog, record: Record, wanted: Array) -> Watchdog:
    """The watchdog after a trial. It sets out if `wanted`, unless it has done so before."""
    fresh = Watchdog(jnp.int32(STEPS + 1), record.x, cost_of(record.values.r))
    old = dog._replace(left=dog.left - dog.is_out.astype(jnp.int32))
    return select(wanted & (dog.left < 0), fresh, old)


def trial(dog: Watchdog, record: Record, step: Step, limits: Limits) -> Array:
    """The next point of the excursion. It comes back before a budget is spent."""
    last = (dog.left == 1) | (record.nfev + 1 >= limits.maxfev) | (record.nit + 1 >= limits.maxiter)
    home = jnp.where(cost_of(record.values.r) < dog.cost, record.x, dog.x)
    return jnp.where(last, home, record.x + step.newton)
