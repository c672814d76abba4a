"""What one call of `least_squares` or `root` carries through its loops, and what stays fixed."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from qnjax._iteration import stopping
from qnjax._iteration.problem import Limits
from qnjax._iteration.status import Status, first_of
from qnjax._linear.lengths import length
from qnjax._residuals.system import Data, System
from qnjax._space.vector import Vector, select
from qnjax._verdict.finding import Finding, no_finding
from qnjax._verdict.probes import Tally
from qnjax._watching.history import History, Log, noted


class Values(NamedTuple):
    """One evaluation."""

    x: Array
    r: Vector
    norm: Array  # ‖r‖
    cost: Array
    fun: Any
    aux: Any


def values_at(system: System, data: Data, x: Array) -> Values:
    out = system(data, x)
    norm = length(out.r)
    cost = norm * (norm / 2) + out.offset
    return Values(x=x, r=out.r, norm=norm, cost=cost, fun=out.fun, aux=out.aux)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Task:
    system: System = field(metadata={"static": True})
    values: Callable[[Data, Array], Values] = field(metadata={"static": True})
    data: Data
    region: Any
    limits: Limits  # for a root, gtol bounds the residuals
    until: Array  # pause when `nit` is this

    def project(self, x: Array) -> Array:
        return self.region.project(Vector((x,))).blocks[0]

    def evaluate(self, x: Array) -> Values:
        return self.values(self.data, self.project(x))


class Run(NamedTuple):
    here: Values
    lowest: Values  # of all evaluations
    first_norm: Array
    floor: Array  # see `stopping.floor_of`
    g: Array  # the gradient of the cost
    gnorm: Array  # the size of what should vanish: that for a fit, the residuals for a root
    nit: Array
    nfev: Array
    njev: Array
    status: Array
    finding: Finding
    log: Log | None
    work: Any  # the solver's own

    @property
    def is_running(self) -> Array:
        return self.status == Status.RUNNING.value

    @property
    def scales(self) -> Array:
        return stopping.scales(Vector((self.here.x,)), Vector((self.floor,))).blocks[0]

    @property
    def sizes(self) -> Array:
        """Of the variables as they are. Only one that is zero has no size of its own."""
        return jnp.where(self.here.x == 0, self.floor, jnp.abs(self.here.x))

    def with_work(self, **fields: Any) -> "Run":
        return self._replace(work=self.work._replace(**fields))


def begin(task: Task, x: Array) -> Run:
    """The run after its first evaluation, but with no `work` yet."""
    here = task.evaluate(x)
    return Run(
        here=here,
        lowest=here,
        first_norm=here.norm,
        floor=stopping.floor_of(Vector((here.x,))).blocks[0],
        g=jnp.zeros_like(here.x),
        gnorm=jnp.zeros_like(here.norm),
        nit=jnp.int32(0),
        nfev=jnp.int32(1),
        njev=jnp.int32(0),
        status=first_of(
            (task.region.is_empty(), Status.INVALID_BOUNDS),
            (~jnp.isfinite(here.x).all(), Status.NONFINITE_START),
            (~jnp.isfinite(here.norm), Status.NONFINITE_VALUE),
        ),
        finding=no_finding(here.x),
        log=None,
        work=None,
    )


def evaluate(task: Task, run: Run, x: Array) -> tuple[Values, Run]:
    new = task.evaluate(x)
    return new, run._replace(lowest=_lower(new, run.lowest), nfev=run.nfev + 1)


def open_tally(task: Task, run: Run) -> Tally:
    """For the probes of a verdict."""
    left = task.limits.maxfev - run.nfev
    return Tally(left=left, cut_short=jnp.bool_(False), last=run.here, lowest=run.lowest)


def probe(task: Task, tally: Tally, x: Array) -> Tally:
    new = task.evaluate(x)
    return tally._replace(left=tally.left - 1, last=new, lowest=_lower(new, tally.lowest))


def close_tally(task: Task, run: Run, tally: Tally) -> Run:
    return run._replace(nfev=task.limits.maxfev - tally.left, lowest=tally.lowest)


def within_budgets(task: Task, run: Run) -> Array:
    """The status, which for a running solve is that of a budget that it has spent."""
    return first_of(
        (run.is_running & (run.nfev >= task.limits.maxfev), Status.MAX_EVALUATIONS),
        (run.is_running & (run.nit >= task.limits.maxiter), Status.MAX_ITERATIONS),
        default=run.status,
    )


def history_row(run: Run, with_x: bool) -> History:
    x = run.here.x if with_x else None
    return History(fun=run.here.cost, grad_norm=run.gnorm, nfev=run.nfev, x=x)


def logged(run: Run) -> Run:
    if run.log is None:
        return run
    return run._replace(log=noted(run.log, run.nit, history_row(run, run.log.rows.x is not None)))


def _lower(new: Values, old: Values) -> Values:
    return select(new.norm < old.norm, new, old)
