"""What one call of `least_squares` or `root` carries through its loops, and what stays fixed."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
from jax import Array

from qnjax._backend import xp
from qnjax._backend.control import select
from qnjax._driver import task as driver
from qnjax._driver.finding import Finding, no_finding
from qnjax._driver.loop import Snapshot
from qnjax._driver.status import Status, first_of
from qnjax._function.compiling import always_compiled, for_many_sites
from qnjax._iteration import stopping
from qnjax._linear.lengths import length
from qnjax._residuals.system import Data, System
from qnjax._space.vector import Vector
from qnjax._types import PyTree
from qnjax._verdict.probes import Probes


class Values(NamedTuple):
    """One evaluation."""

    x: Array
    r: Vector
    norm: Array  # ‖r‖
    cost: Array
    fun: PyTree
    aux: PyTree


@for_many_sites
@always_compiled
def values_at(system: System, data: Data, x: Array) -> Values:
    out = system(data, x)
    norm = length(out.r)
    cost = norm * (norm / 2) + out.offset
    return Values(x=x, r=out.r, norm=norm, cost=cost, fun=out.fun, aux=out.aux)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, kw_only=True)
class Task(driver.Task):
    """For a root, `limits.gtol` bounds the residuals."""

    system: System = field(metadata={"static": True})
    method: Any = field(metadata={"static": True})  # a `TrustRegion`, or `Broyden`

    def project(self, x: Array) -> Array:
        return self.region.project(Vector((x,))).blocks[0]

    def evaluate(self, x: Array) -> Values:
        return values_at(self.system, self.data, self.project(x))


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
        return xp.where(self.here.x == 0, self.floor, xp.abs(self.here.x))

    def with_status(self, status: Array) -> "Run":
        return self._replace(status=status)

    def with_work(self, **fields: Any) -> "Run":
        return self._replace(work=self.work._replace(**fields))


def begin(task: Task, leaves: list[Array]) -> Run:
    """The run after its first evaluation, but with no `work` yet."""
    here = task.evaluate(task.layout.pack(leaves).blocks[0])
    return Run(
        here=here,
        lowest=here,
        first_norm=here.norm,
        floor=stopping.floor_of(Vector((here.x,))).blocks[0],
        g=xp.zeros_like(here.x),
        gnorm=xp.zeros_like(here.norm),
        nit=xp.int32(0),
        nfev=xp.int32(1),
        njev=xp.int32(0),
        status=first_of(
            (task.region.is_empty(), Status.INVALID_BOUNDS),
            (~xp.isfinite(here.x).all(), Status.NONFINITE_START),
            (~xp.isfinite(here.norm), Status.NONFINITE_VALUE),
        ),
        finding=no_finding(here.x),
        work=None,
    )


def evaluate(task: Task, run: Run, x: Array) -> tuple[Values, Run]:
    new = task.evaluate(x)
    return new, run._replace(lowest=_lower(new, run.lowest), nfev=run.nfev + 1)


def open_probes(task: Task, run: Run) -> Probes:
    """For the probes of a verdict."""
    left = task.limits.maxfev - run.nfev
    return Probes(left=left, cut_short=xp.bool_(False), last=run.here, lowest=run.lowest)


def probe(task: Task, probes: Probes, x: Array) -> Probes:
    new = task.evaluate(x)
    return probes._replace(left=probes.left - 1, last=new, lowest=_lower(new, probes.lowest))


def close_probes(task: Task, run: Run, probes: Probes) -> Run:
    return run._replace(nfev=task.limits.maxfev - probes.left, lowest=probes.lowest)


def observe(run: Run, task: Task) -> Snapshot:
    here, g = run.here, None if task.method.square else Vector((run.g,))
    return Snapshot(
        x=Vector((here.x,)), f=here.cost, g=g, gnorm=run.gnorm, fun=here.fun, aux=here.aux
    )


def _lower(new: Values, old: Values) -> Values:
    return select(new.norm < old.norm, new, old)
