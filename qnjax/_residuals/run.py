"""What the solvers on residuals have in common: their task, their record, and how they start."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from qnjax._iteration import stopping
from qnjax._iteration.problem import Limits
from qnjax._iteration.status import Status, first_of
from qnjax._residuals.system import System, Values
from qnjax._space.vector import Vector
from qnjax._verdict.finding import Finding, no_finding


class Task(NamedTuple):
    system: System
    data: list[Any]
    region: Any
    limits: Limits  # for a root, gtol bounds the residuals


class Record(NamedTuple):
    """Where a run stands. A solver carries this beside its own workings."""

    x: Array
    values: Values
    g: Array  # what should vanish: the gradient of a fit, the residuals of a root
    gnorm: Array
    floor: Array  # see `stopping.floor_of`
    trial: Array  # the point to evaluate next
    nit: Array
    nfev: Array
    njev: Array
    status: Array
    finding: Finding

    @property
    def sizes(self) -> Array:
        return jnp.maximum(jnp.abs(self.x), self.floor)

    @property
    def scales(self) -> Array:
        return stopping.scales(Vector((self.x,)), Vector((self.floor,))).blocks[0]


def open_record(task: Task, x: Array) -> Record:
    """Before the first evaluation."""
    x, zero, none = project(task, x), jnp.zeros((), x.dtype), jnp.int32(0)
    shapes = task.system.program.shapes[:2]
    values = Values(jnp.zeros(task.system.size, x.dtype), *jax.tree.map(jnp.zeros_like, shapes))
    floor, finding = stopping.floor_of(Vector((x,))).blocks[0], no_finding(x)
    status = none + Status.RUNNING.value
    return Record(x, values, jnp.zeros_like(x), zero, floor, x, none, none, none, status, finding)


def project(task: Task, x: Array) -> Array:
    return task.region.project(Vector((x,))).blocks[0]


def with_ends(task: Task, record: Record, starting: Array, status: Array) -> Record:
    """The record with `status`, unless the start is bad or a budget is spent."""
    running = status == Status.RUNNING.value
    status = first_of(
        (starting & task.region.is_empty(), Status.INVALID_BOUNDS),
        (starting & ~jnp.isfinite(record.x).all(), Status.NONFINITE_START),
        (starting & ~jnp.isfinite(jnp.sum(record.values.r**2)), Status.NONFINITE_VALUE),
        (starting & ~jnp.isfinite(record.g).all(), Status.NONFINITE_GRADIENT),
        (running & (record.nfev >= task.limits.maxfev), Status.MAX_EVALUATIONS),
        (running & (record.nit >= task.limits.maxiter), Status.MAX_ITERATIONS),
        default=status,
    )
    return record._replace(status=status)
