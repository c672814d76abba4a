"""The arguments that all solvers share, on their way in; and x on its way out."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from qnjax._backend import xp
from qnjax._backend.mesh import varying
from qnjax._driver.host import Host, Iterate
from qnjax._driver.limits import Limits, read_limits
from qnjax._driver.mode import Mode, choose_mode
from qnjax._driver.task import Task
from qnjax._function.program import Program, constant, resident
from qnjax._function.start import Start
from qnjax._region.box import Box
from qnjax._region.everywhere import Everywhere
from qnjax._region.parse import Region, Sides, active, box_of, read_bounds, region_of
from qnjax._space.layout import Layout
from qnjax._space.vector import Vector, where
from qnjax._types import PyTree


class Call(NamedTuple):
    """Checked."""

    x0: PyTree
    layout: Layout
    sides: Sides | None
    limits: Limits
    host: Host
    history: bool | str
    jit: bool


def read_call(
    start: Start,
    bounds: Any,
    limits: Limits,
    jit: bool,
    callback: Callable[[Iterate], Any] | None = None,
    progress: bool = False,
    history: bool | str = False,
) -> Call:
    if history not in (False, True, "full"):
        raise ValueError(f"history={history!r} is not known. Pass True, or 'full' to keep x too.")
    if not isinstance(jit, int | np.bool_):
        raise TypeError(f"jit must be True or False, but it is {jit!r}.")
    x0, layout = start
    return Call(
        x0=x0,
        layout=layout,
        sides=read_bounds(bounds, layout),
        limits=read_limits(layout, limits),
        host=Host(callback, progress),
        history=history,
        jit=bool(jit),
    )


class Placed(NamedTuple):
    """A call's arrays, where its mode needs them."""

    mode: Mode
    leaves: list[Array]  # of the start
    data: Any  # this and the next carry the derivatives that the result will need
    region: Region
    fields: dict[str, Any]  # of a `Task`, which are constants


def place(
    call: Call,
    layout: Layout,
    program: Program | None,
    data: Any,
    axes: frozenset[Any] = frozenset(),
    others: PyTree = None,
    size: int = 0,
) -> Placed:
    """For a function with this `program` and `data`, whose value has that `size`.

    The solve differs along the `axes` of a `shard_map`. `others` is the rest of its input.
    """
    leaves = layout.leaves(call.x0)
    inputs, size = (leaves, call.sides, call.limits, data, others), max(layout.size, size)
    mode = Mode.NUMPY if program is None else choose_mode(call.jit, inputs, size)
    leaves = mode.inward(varying(constant(leaves), axes))
    region: Region = Everywhere()
    if call.sides is not None:
        region = mode.stage(region_of, layout)(mode.inward(call.sides), leaves)
    fields = task_fields(mode, layout, program, data, region, call.limits)
    return Placed(mode=mode, leaves=leaves, data=data, region=region, fields=fields)


def task_fields(
    mode: Mode, layout: Layout, program: Program | None, data: Any, region: Region, limits: Limits
) -> dict[str, Any]:
    region, limits = mode.inward(constant((region, limits)))
    data = constant(data) if mode is Mode.TRACED else resident(data)
    return {"layout": layout, "program": program, "data": data, "region": region, "limits": limits}


class Report(NamedTuple):
    """The first four are trees like x."""

    x: PyTree
    jac: PyTree
    active: PyTree
    bound_multipliers: PyTree
    box: Box | None

    @property
    def fields(self) -> dict[str, Any]:
        """Of a `Result`."""
        return {("_box" if name == "box" else name): a for name, a in self._asdict().items()}


def report(mode: Mode, task: Task, x0: PyTree, x: Vector, g: Vector, slope: Vector) -> Report:
    """`slope` is the gradient of the Lagrangian."""
    layout = task.layout
    leaves, *others, box = mode.outward(mode.stage(_leaves, layout)(x, g, slope, task.region))
    jac, sides, multipliers = (part and layout.tree(part) for part in others)
    return Report(layout.tree(leaves, x0), jac, sides, multipliers, box)


def _leaves(layout: Layout, x: Vector, g: Vector, slope: Vector, region: Region) -> Report:
    still, multipliers = xp.stop_gradient(x), None
    if isinstance(region, Box):
        multipliers = layout.unpack(where(region.held(still, xp.stop_gradient(slope)), slope, 0))
    return Report(
        x=layout.unpack(x),
        jac=layout.unpack(xp.stop_gradient(g), gradient=True),
        active=active(layout, region, still),
        bound_multipliers=multipliers,
        box=box_of(region),
    )
