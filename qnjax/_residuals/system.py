"""A user's residuals as a program from one flat vector to another."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from qnjax._residuals import losses
from qnjax._residuals.losses import Loss
from qnjax._space.layout import Layout, is_array
from qnjax._space.objective import Jac, Point, check_jac, describe, split_aux, trace_function
from qnjax._space.program import Program
from qnjax._space.vector import HIGHEST, Vector, joined


class Values(NamedTuple):
    """One evaluation."""

    r: Array  # flat and real, after the loss
    fun: Any  # the residuals as they were returned
    aux: Any


class System(NamedTuple):
    """The hashable half of traced residuals. `data`, the other half, ends with f_scale."""

    program: Program  # gives the residuals, aux, and the user's Jacobian or None
    rules: Any  # the solver differentiates the program
    layout: Layout
    loss: Loss
    axes: frozenset[Any]

    @property
    def size(self) -> int:
        leaves = jax.tree.leaves(self.program.shapes[0])
        return sum(leaf.size * (1 + jnp.iscomplexobj(leaf)) for leaf in leaves)

    @property
    def eps(self) -> float:
        leaves = jax.tree.leaves(self.program.shapes[0])
        return max(self.layout.eps, *(float(jnp.finfo(leaf.dtype).eps) for leaf in leaves))

    @property
    def own_jac(self) -> bool:
        return self.program.shapes[2] is not None

    def __call__(self, data: list[Any], x: Array) -> Values:
        fun, aux, _ = self._run(data, x)
        return Values(self.flat(data, fun), fun, aux)

    def flat(self, data: list[Any], fun: Any) -> Array:
        leaves = [losses.softened(self.loss, leaf, data[-1]) for leaf in jax.tree.leaves(fun)]
        parts = [part for leaf in leaves for part in _real_parts(leaf)]
        return joined(Vector(tuple(part.astype(self.layout.dtype) for part in parts)))

    def linearised(
        self, data: list[Any], x: Array
    ) -> tuple[Callable[..., Array], Callable[..., Array]]:
        """The products with J and with its transpose."""
        if self.own_jac:
            J = self.jacobian(data, x)
            return tuple(functools.partial(jnp.matmul, a, precision=HIGHEST) for a in (J, J.T))  # type: ignore[return-value]
        if self.program.uses("custom_vjp_call"):
            r, pull = jax.vjp(lambda x: self(data, x).r, x)
            push = jax.linear_transpose(lambda w: pull(w)[0], r)
            return lambda v: push(v)[0], lambda w: pull(w)[0]
        _, forward = jax.linearize(lambda x: self(data, x).r, x)
        return forward, lambda w: jax.linear_transpose(forward, x)(w)[0]

    def jacobian(self, data: list[Any], x: Array) -> Array:
        """In forward mode, which passes through a while loop, unless only reverse mode can."""
        if not self.own_jac:
            mode = jax.jacrev if self.program.uses("custom_vjp_call") else jax.jacfwd
            return mode(lambda x: self(data, x).r)(x)
        fun, _, columns = self._run(data, x)

        def softened(column: Any) -> Array:
            return jax.jvp(functools.partial(self.flat, data), (fun,), (column,))[1]

        return jax.vmap(softened, -1, -1)(columns)

    def _run(self, data: list[Any], x: Array) -> Any:
        return self.program(data[:-1], self.layout.unpack(Vector((x,))))


class Stationarity(NamedTuple):
    """What vanishes at the solution, for the implicit function theorem, as an `Objective` has it.

    For a fit that is the gradient of the cost, so that its derivative is the whole Hessian. For a
    root it is the residuals.
    """

    system: System
    symmetric: bool  # a fit

    @property
    def eps(self) -> float:
        return self.system.eps

    @property
    def rules(self) -> Any:
        return self.system.rules

    def __call__(self, data: list[Any], x: Vector) -> Point:
        system, flat = self.system, x.blocks[0]
        r, *outputs = system(data, flat)
        if not self.symmetric:
            g = r
        elif system.own_jac or system.program.uses("while"):
            g = jnp.matmul(r, system.jacobian(data, flat), precision=HIGHEST)
        else:
            g = jax.grad(lambda x: cost_of(system(data, x).r))(flat)
        return Point(x, cost_of(r), Vector((g,)), cost_of(r), (*outputs,))


def cost_of(r: Array) -> Array:
    return jnp.sum(r * r) / 2


def trace_system(
    fun: Callable[..., Any],
    x: Any,
    layout: Layout,
    args: Any,
    has_aux: bool,
    jac: Jac,
    loss: Loss = "linear",
    scale: Any = 1.0,
    others: Any = None,
) -> tuple[System, list[Any]]:
    check_jac(jac)
    losses.check_loss(loss)
    evaluate = functools.partial(_evaluate, x, layout, has_aux, jac, fun)
    program, data, axes = trace_function(fun, evaluate, x, layout, args, (others, scale))
    layout = dataclasses.replace(layout, flat=True)
    return System(program, program.rules, layout, loss, axes), [*data, scale]


def _evaluate(
    rest: Any, layout: Layout, has_aux: bool, jac: Jac, fun: Any, leaves: list[Array], args: Any
) -> tuple[Any, Any, Any]:
    x = layout.tree(leaves, rest)
    output, matrix = fun(x, *args), jac(x, *args) if callable(jac) else None
    if jac is True:
        if not (isinstance(output, tuple | list) and len(output) == 2):
            raise TypeError(
                "With jac=True the function must return (residuals, Jacobian), but it returned "
                f"{describe(output)}."
            )
        output, matrix = output
    residuals, aux = split_aux(output, has_aux)
    residuals = _as_arrays(residuals)
    return residuals, aux, None if matrix is None else _columns(matrix, residuals, layout)


def _as_arrays(output: Any) -> Any:
    """With a list of scalars as one array, as SciPy has it, and integers as floats."""
    leaves = jax.tree.leaves(output)
    numeric = all(is_array(leaf) or isinstance(leaf, int | float | complex) for leaf in leaves)
    if not numeric or sum(map(jnp.size, leaves)) == 0:
        raise ValueError(
            f"The function must return at least one residual, in arrays or a pytree of them, but "
            f"it returned {describe(output)}. If it returns (residuals, aux), pass has_aux=True."
        )
    if type(output) is list and len(leaves) == len(output) and not any(map(jnp.ndim, leaves)):
        output = jnp.array(output)

    def inexact(leaf: Any) -> Array:
        leaf = jnp.asarray(leaf)
        return leaf.astype(leaf.dtype if jnp.issubdtype(leaf.dtype, jnp.inexact) else float)

    return jax.tree.map(inexact, output)


def _columns(matrix: Any, residuals: Any, layout: Layout) -> Any:
    """The user's Jacobian as a tree like the residuals, with a last axis for the variables."""
    leaves, treedef = jax.tree.flatten(residuals)
    m, n = sum(leaf.size for leaf in leaves), layout.size
    if type(matrix) is list and not any(map(jnp.ndim, jax.tree.leaves(matrix))):
        matrix = jnp.array(matrix)
    blocks = [block for block in jax.tree.leaves(matrix) if jnp.size(block)]
    sizes = [math.prod(variable.shape) for variable in layout.variables]
    wanted = [leaf.size * size for leaf in leaves for size in sizes]
    if len(blocks) == 1 and jnp.shape(blocks[0]) == (m, n):
        whole = blocks[0]
    elif (
        [*map(jnp.size, blocks)] == wanted
        and not layout.is_complex
        and not (
            len(blocks) == 1
            and jnp.shape(blocks[0]) == (n, m) != (*leaves[0].shape, *layout.variables[0].shape)
        )
    ):
        parts = iter(blocks)
        whole = jnp.block(
            [[jnp.reshape(next(parts), (leaf.size, size)) for size in sizes] for leaf in leaves]
        )
    else:
        raise TypeError(
            f"jac must return a matrix of shape ({m}, {n}), or for real variables what "
            f"jax.jacobian would, but it returned {describe(matrix)}."
        )
    rows = jnp.split(jnp.asarray(whole), [*itertools.accumulate(leaf.size for leaf in leaves)][:-1])
    shaped = [part.reshape(*leaf.shape, n).astype(leaf.dtype) for part, leaf in zip(rows, leaves)]
    return jax.tree.unflatten(treedef, shaped)


def _real_parts(leaf: Array) -> tuple[Array, ...]:
    return (leaf.real, leaf.imag) if jnp.iscomplexobj(leaf) else (leaf,)
