"""What a user's function of residuals returns, read and checked while it is traced."""

import itertools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from qnjax._backend.mesh import on_mesh
from qnjax._function.objective import Jac, describe, split_aux
from qnjax._residuals import losses
from qnjax._residuals.losses import Loss
from qnjax._space.layout import Layout, is_array
from qnjax._space.vector import Vector, joined
from qnjax._types import PyTree, Scalar


class Function(NamedTuple):
    """The user's residuals, and the options that say how to read them."""

    fun: Callable[..., Any]
    has_aux: bool = False
    jac: Jac = None
    loss: Loss = "linear"
    scale: Scalar = 1.0
    mask: PyTree = None
    square: bool = False  # a system of equations


class Outputs(NamedTuple):
    r: Vector  # real, after the mask and the loss
    fun: PyTree  # as they were returned, but zero where masked out
    aux: PyTree
    offset: Array  # the cost at r = 0
    counted: Array  # of the entries of r that are not masked out
    jacobian: Vector | None  # of r, from the user's: a stack with one vector for each variable
    stiffness: Any  # with a loss, see `losses.stiffness`; for each leaf of `fun`


def evaluate(function: Function, layout: Layout, x: PyTree, args: PyTree) -> Outputs:
    loss, scale = function.loss, function.scale
    output = function.fun(x, *args)
    matrix = function.jac(x, *args) if callable(function.jac) else None
    if function.jac is True:
        if not (isinstance(output, tuple | list) and len(output) == 2):
            raise TypeError(
                "With jac=True the function must return (residuals, Jacobian), but it returned "
                f"{describe(output)}."
            )
        output, matrix = output
    residuals, aux = split_aux(output, function.has_aux)
    residuals = _as_arrays(residuals)
    leaves, treedef = jax.tree.flatten(residuals)
    masks = _masks(function.mask, residuals)

    def masked(leaves: list[Array]) -> list[Array]:
        return [a if mask is None else jnp.where(mask, a, 0) for a, mask in zip(leaves, masks)]

    def vector(leaves: list[Array]) -> Vector:
        soft = [losses.softened(loss, leaf, scale) for leaf in masked(leaves)]
        r = Vector(tuple(part.astype(layout.dtype) for leaf in soft for part in real_parts(leaf)))
        # Joining would gather residuals that are sharded.
        return r if on_mesh(r) and not function.square else Vector((joined(r),))

    def total(parts: Any) -> Any:
        return sum(jnp.sum(part, dtype=layout.dtype) for part in masked([*parts]))

    jacobian = None
    if matrix is not None:
        columns = _columns(matrix, leaves, layout.whole)
        columns = [part[..., layout.is_free] for part in columns] if layout.fixed else columns
        jacobian = jax.vmap(lambda column: jax.jvp(vector, (leaves,), (column,))[1], -1)(columns)
    offsets = (losses.offset(loss, leaf, scale) for leaf in leaves)
    return Outputs(
        r=vector(leaves),
        fun=jax.tree.unflatten(treedef, masked(leaves)),
        aux=aux,
        offset=total(offsets) if callable(loss) else jnp.zeros((), layout.dtype),
        counted=total(jnp.full_like(leaf.real, len(real_parts(leaf))) for leaf in leaves),
        jacobian=jacobian,
        stiffness=None
        if loss == "linear"
        else [losses.stiffness(loss, leaf, scale) for leaf in masked(leaves)],
    )


def real_parts(leaf: Array) -> tuple[Array, ...]:
    return (leaf.real, leaf.imag) if np.iscomplexobj(leaf) else (leaf,)


def as_mask(mask: PyTree) -> Any:
    """With arrays for its lists of Booleans and its pandas columns."""

    def is_list(node: Any) -> bool:
        return type(node) is list and not any(map(np.ndim, jax.tree.leaves(node)))

    def convert(node: Any) -> Any:
        array = node if isinstance(node, Array) else np.asarray(node)
        if array.dtype != bool:
            raise TypeError(
                f"mask must hold Booleans, but it holds {array.dtype}. For weights, multiply the "
                "residuals by them."
            )
        return array

    return jax.tree.map(convert, mask, is_leaf=is_list)


def _masks(mask: PyTree, residuals: PyTree) -> list[Any]:
    """One for each leaf. None keeps all of it."""
    try:
        spread = jax.tree.map(
            lambda part, tree: jax.tree.map(lambda leaf: _fitted(part, leaf), tree),
            mask,
            residuals,
            is_leaf=lambda node: node is None,
        )
    except ValueError as error:
        raise ValueError(
            f"mask must be shaped like the residuals, {jax.tree.map(np.shape, residuals)}, or "
            f"broadcast to them, but it is {jax.tree.map(np.shape, mask)}."
        ) from error
    treedef: Any = jax.tree.structure(residuals)
    return treedef.flatten_up_to(spread)


def _fitted(mask: PyTree, leaf: Array) -> Any:
    if mask is None:
        return None
    if np.broadcast_shapes(mask.shape, leaf.shape) != leaf.shape:
        raise ValueError(f"The shape {mask.shape} is larger than {leaf.shape}.")
    return jnp.expand_dims(mask, range(leaf.ndim - mask.ndim))


def _as_arrays(output: PyTree) -> Any:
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


def _columns(matrix: Any, leaves: list[Array], layout: Layout) -> list[Array]:
    """The user's Jacobian like the `leaves` of the residuals, with a last axis for x."""
    m, n = sum(leaf.size for leaf in leaves), layout.size
    if type(matrix) is list and not any(map(jnp.ndim, jax.tree.leaves(matrix))):
        matrix = jnp.array(matrix)
    blocks = [block for block in jax.tree.leaves(matrix) if jnp.size(block)]
    sizes = [math.prod(variable.shape) for variable in layout.variables]
    shape = jnp.shape(blocks[0]) if len(blocks) == 1 else None
    is_transposed = shape == (n, m) != (*leaves[0].shape, *layout.variables[0].shape)
    is_tree = [*map(jnp.size, blocks)] == [leaf.size * size for leaf in leaves for size in sizes]
    if shape == (m, n):
        whole = jnp.asarray(blocks[0])
    elif is_tree and not (layout.is_complex or is_transposed):
        parts = iter(blocks)
        whole = jnp.block(
            [[jnp.reshape(next(parts), (leaf.size, size)) for size in sizes] for leaf in leaves]
        )
    else:
        raise TypeError(
            f"jac must return a matrix of shape ({m}, {n}), or for real variables what "
            f"jax.jacobian would, but it returned {describe(matrix)}."
        )
    ends = [*itertools.accumulate(leaf.size for leaf in leaves)][:-1]
    rows = jnp.split(whole, ends) if ends else [whole]
    return [part.reshape(*leaf.shape, n).astype(leaf.dtype) for part, leaf in zip(rows, leaves)]
