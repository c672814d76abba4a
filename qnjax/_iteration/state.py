"""The solver's state. Users save it: its field names and shapes are a file format."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from qnjax._backend import xp
from qnjax._driver.status import Status
from qnjax._function.program import is_traced
from qnjax._iteration.method import Plan
from qnjax._iteration.ring import Ring
from qnjax._space.vector import Vector, full_like
from qnjax._types import PyTree
from qnjax.hessian import _model
from qnjax.hessian._model import Model
from qnjax.secant._window import points_of

VERSION = 2
# Format 1 has the same fields, and a block for each leaf, which is one of today's layouts.
READABLE = (1, VERSION)


class Monitor(NamedTuple):
    """What the stopping rules remember."""

    floor: Vector  # the size below which a variable counts as near zero
    horizon: Array  # beyond this size, x has run away
    f_mark: Array  # the value and gradient norm at the last real progress
    g_mark: Array
    idle: Array  # evaluations since then
    probes: Array  # the retries since then, with gtol
    probing: Array  # whether the descent has settled
    stationary: Array  # whether it has since been found near a minimum along the gradient


class State(NamedTuple):
    """No field is named `count`, `value` or `grad`: optax looks those names up at any depth."""

    version: Array
    method: dict[str, Array]  # one key, the method's label, which so survives tracing
    window: Ring
    model: Model
    monitor: Monitor
    gnorm: Array
    first_trial: Array  # the step length that the next search tries first; 0 if not known
    nit: Array
    nfev: Array
    status: Array


def blank(plan: Plan, x: Vector) -> State:
    """The state before any evaluation."""
    zero, count, no = xp.zeros((), x.dtype), xp.int32(0), xp.bool_(False)
    return State(
        version=xp.int32(VERSION),
        method={plan.label: count},
        window=Ring.around(points_of(plan.secant), x, zero, full_like(x, 0)),
        model=_model.blank(x, plan.memory, plan.scaling),
        monitor=Monitor(
            floor=full_like(x, 1),
            horizon=zero,
            f_mark=zero,
            g_mark=zero,
            idle=count,
            probes=count,
            probing=no,
            stationary=no,
        ),
        gnorm=zero,
        first_trial=zero + 1,
        nit=count,
        nfev=count,
        status=xp.int32(Status.RUNNING.value),
    )


def is_readable(state: State) -> Array:
    return (state.version >= READABLE[0]) & (state.version <= VERSION)


def check_version(version: Any) -> None:
    if not is_traced(version) and not np.isin(version, READABLE).all():
        raise ValueError(
            f"The state has format version {version}, but this release of qnjax reads "
            f"versions up to {VERSION}. Upgrade qnjax, or start afresh from the saved x."
        )


def check_saved(saved: Any, expected: Any) -> None:
    """Refuse, with the reason, a state that does not fit where `expected` would."""
    if type(saved) is not type(expected):
        raise TypeError(
            f"The state must be a qnjax {type(expected).__name__}, but it is a "
            f"{type(saved).__name__}. Pass res.state; to restore one from disk, give the loader "
            "a fresh state of the same problem as its target."
        )
    check_version(saved.version)
    if saved.method.keys() != expected.method.keys():
        raise ValueError(
            f"The state is of method {[*saved.method]}, but this call uses {[*expected.method]}. "
            "Pass the same method, memory and scaling, or start afresh from the saved x."
        )
    if _signature(saved) != _signature(expected):
        raise ValueError(
            f"The state is for variables of shape and dtype {_signature(saved.monitor.floor)}, but "
            f"this call has {_signature(expected.monitor.floor)}, or its arrays differ otherwise. "
            "Pass a start like the one that the state came from."
        )


def _signature(tree: PyTree) -> list[tuple[tuple[int, ...], str]]:
    return [(leaf.shape, str(leaf.dtype)) for leaf in jax.tree.leaves(tree)]
