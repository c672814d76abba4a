"""A user's residuals as a program from a flat array to a vector."""

import dataclasses
import functools
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from qnjax._function import modes
from qnjax._function.compiling import always_compiled
from qnjax._function.objective import check_jac, describe, trace_function
from qnjax._function.program import Program, trace
from qnjax._residuals import losses, outputs
from qnjax._residuals.outputs import Function, Outputs
from qnjax._space.layout import Layout
from qnjax._space.vector import Vector, joined, parted
from qnjax._types import PyTree


class Data(NamedTuple):
    """The arrays that the programs of a `System` read."""

    residuals: list[Array]
    preconditioner: list[Array]


class System(NamedTuple):
    """The hashable half of traced residuals. `Data` is the other half."""

    program: Program  # gives `Outputs`
    rules: Hashable  # the solver differentiates the program
    layout: Layout
    axes: frozenset[Any]
    preconditioner: Program | None = None

    @property
    def size(self) -> int:
        return self.program.shapes.r.size

    @property
    def eps(self) -> float:
        leaves = jax.tree.leaves(self.program.shapes.fun)
        return max(self.layout.eps, *(float(jnp.finfo(leaf.dtype).eps) for leaf in leaves))

    @property
    def own_jac(self) -> bool:
        return self.program.shapes.jacobian is not None

    def __call__(self, data: Data, x: Array) -> Outputs:
        return self.program(data.residuals, self.layout.unpack(Vector((x,))))

    def residuals(self, data: Data) -> Callable[[Array], Vector]:
        return lambda x: self(data, x).r

    def precondition(self, data: Data) -> Callable[[Array], Array] | None:
        return functools.partial(_preconditioned, self, data) if self.preconditioner else None

    def has_forward_mode(self, data: Data, x: Array) -> bool:
        return modes.has_forward_mode(self.program, self.residuals(data), x)


@always_compiled
def _preconditioned(system: System, data: Data, v: Array) -> Array:
    assert system.preconditioner is not None
    return system.preconditioner(data.preconditioner, v)


def trace_system(
    function: Function, x: PyTree, layout: Layout, args: PyTree, others: PyTree = None
) -> tuple[System, Data]:
    """`others` is the rest of the solve's input."""
    check_jac(function.jac)
    losses.check_loss(function.loss)

    def evaluate(leaves: list[Array], given: Any) -> Outputs:
        args, scale, mask = given
        traced = function._replace(scale=scale, mask=mask)
        return outputs.evaluate(traced, layout, layout.tree(leaves, x), args)

    scale = None if function.loss == "linear" else function.scale
    given = args if type(args) is tuple else (args,), scale, function.mask
    program, data, axes = trace_function(function.fun, evaluate, x, layout, given, others)
    flat = dataclasses.replace(layout, flat=True)
    system = System(program=program, rules=program.rules, layout=flat, axes=axes)
    return system, Data(residuals=data, preconditioner=[])


def with_preconditioner(system: System, data: Data, preconditioner: Any) -> tuple[System, Data]:
    """`preconditioner` takes a pytree like the residuals, and gives one like x."""
    if not callable(preconditioner):
        raise TypeError(f"preconditioner must be a function of v, but it is {preconditioner!r}.")
    layout, (like, treedef) = system.layout, jax.tree.flatten(system.program.shapes.fun)
    wanted = [variable.shape for variable in layout.whole.variables]

    def flat(v: Array, _: Any) -> Array:
        parts = iter(parted(v, [a for a in like for _ in range(1 + jnp.iscomplexobj(a))]).blocks)
        leaves = [
            jax.lax.complex(next(parts), next(parts)) if jnp.iscomplexobj(a) else next(parts)
            for a in like
        ]
        image = preconditioner(
            jax.tree.unflatten(treedef, [b.astype(a.dtype) for a, b in zip(like, leaves)])
        )
        leaves = [leaf for leaf in jax.tree.leaves(image) if jnp.size(leaf)]
        if [*map(jnp.shape, leaves)] != wanted:
            raise ValueError(
                f"preconditioner must return the shapes of x, {', '.join(map(str, wanted))}, but "
                f"it returned {', '.join(map(str, map(jnp.shape, leaves))) or describe(image)}."
            )
        return joined(layout.pack(layout.leaves(layout.whole.tree(leaves))))

    program, own = trace(flat, jax.ShapeDtypeStruct((system.size,), layout.dtype), {})
    return system._replace(preconditioner=program), data._replace(preconditioner=own)
