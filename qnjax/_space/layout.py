"""The map between a user's pytree and the real vector that the solver moves."""

import dataclasses
import itertools
import math
from collections.abc import Container
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from qnjax._backend import xp
from qnjax._backend.mesh import explicit_sharding, is_sharded
from qnjax._space.vector import Vector, joined, largest, parted
from qnjax._types import PyTree


class Variable(NamedTuple):
    """A leaf that the solver moves."""

    position: int
    shape: tuple[int, ...]
    dtype: np.dtype
    sharding: Any

    @property
    def is_complex(self) -> bool:
        return jnp.issubdtype(self.dtype, jnp.complexfloating)

    @property
    def struct(self) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct(self.shape, self.dtype, sharding=self.sharding)


@dataclass(frozen=True)
class Layout:
    """Which leaves of a pytree are variables, and how they are packed. Holds no arrays.

    Each real leaf is one part, and each complex leaf two. Neighbouring parts are joined into one
    block unless they are sharded, so the solver's program does not grow with the number of
    leaves. A part on its own keeps its shape, and with it its sharding.

    Attributes:
      flat: all parts are one 1-D block, whole on every device, as a dense matrix needs.
      runs: otherwise, how many parts each block has. None is one for each.
    """

    treedef: Any
    variables: tuple[Variable, ...]
    flat: bool = False
    runs: tuple[int, ...] | None = None

    @property
    def size(self) -> int:
        return sum(math.prod(v.shape) * (1 + v.is_complex) for v in self.variables)

    @property
    def dtype(self) -> np.dtype:
        """The solver's dtype: the widest of the variables, and at least float32."""
        widest = max(jnp.finfo(v.dtype).bits for v in self.variables)
        return np.dtype(np.float64 if widest == 64 else np.float32)

    @property
    def eps(self) -> float:
        """The rounding unit of the coarsest variable."""
        return max(float(jnp.finfo(v.dtype).eps) for v in self.variables)

    @property
    def is_complex(self) -> bool:
        return any(v.is_complex for v in self.variables)

    def leaves(self, tree: PyTree) -> list[Any]:
        """The entries of `tree` that stand where the variables do."""
        leaves = self.treedef.flatten_up_to(tree)
        return [leaves[v.position] for v in self.variables]

    def tree(self, leaves: list[Any], rest: PyTree = None) -> Any:
        """The inverse of `leaves`. Other entries come from the tree `rest`, or are None."""
        full = (
            [None] * self.treedef.num_leaves if rest is None else self.treedef.flatten_up_to(rest)
        )
        for variable, leaf in zip(self.variables, leaves):
            full[variable.position] = leaf
        return self.treedef.unflatten(full)

    def pack(self, leaves: list[Any], *, gradient: bool = False) -> Vector:
        """Leaves as a vector. A `gradient` is conjugated: that is JAX's convention."""
        parts = []
        for variable, leaf in zip(self.variables, leaves):
            parts.append(xp.real(leaf))
            if variable.is_complex:
                parts.append(-xp.imag(leaf) if gradient else xp.imag(leaf))
        runs = self._split([xp.asarray(part, self.dtype) for part in parts])
        return Vector(tuple(run[0] if self._is_lone(run) else joined(Vector(run)) for run in runs))

    def unpack(self, vector: Vector, *, gradient: bool = False) -> list[Array]:
        """The inverse of `pack`, in the dtypes of the variables."""
        blocks = (
            part
            for block, run in zip(vector.blocks, self._split(self._parts))
            for part in ([block] if self._is_lone(run) else parted(block, run).blocks)
        )
        leaves = []
        for variable in self.variables:
            leaf = next(blocks)
            if variable.is_complex:
                leaf = xp.make_complex(leaf, -next(blocks) if gradient else next(blocks))
            leaves.append(leaf.astype(variable.dtype))
        return leaves

    def norm(self, vector: Vector) -> Array:
        """The largest entry in size, a complex entry counting by its modulus."""
        if self.is_complex:
            vector = Vector(tuple(self.unpack(vector)))
        return largest(vector).astype(self.dtype)

    def blocked_like(self, vector: Vector) -> "Layout":
        """This layout with the blocks of `vector`, if its parts add up to them."""
        ends = np.cumsum([part.size for part in self._parts]).tolist()
        cuts = np.cumsum([block.size for block in vector.blocks]).tolist()
        if self.flat or cuts[-1] != ends[-1] or not set(cuts) <= set(ends):
            return self
        runs = np.diff([0, *(ends.index(cut) + 1 for cut in cuts)])
        return dataclasses.replace(self, runs=tuple(runs.tolist()))

    def name(self, index: int) -> str:
        """How a user would index x for this entry of the vector."""
        for variable in self.variables:
            size = math.prod(variable.shape)
            if index < size * (1 + variable.is_complex):
                break
            index -= size * (1 + variable.is_complex)
        numbered = self.treedef.unflatten(range(self.treedef.num_leaves))
        path = jax.tree.leaves_with_path(numbered)[variable.position][0]
        entry = ", ".join(map(str, np.unravel_index(index % size, variable.shape)))
        return f"x{jax.tree_util.keystr(path)}" + (f"[{entry}]" if entry else "")

    @property
    def _parts(self) -> list[jax.ShapeDtypeStruct]:
        return [v.struct for v in self.variables for _ in range(1 + v.is_complex)]

    def _split(self, parts: list[Any]) -> list[tuple[Any, ...]]:
        runs = (len(parts),) if self.flat else self.runs or (1,) * len(parts)
        remaining = iter(parts)
        return [tuple(itertools.islice(remaining, run)) for run in runs]

    def _is_lone(self, run: tuple[Any, ...]) -> bool:
        return len(run) == 1 and not self.flat


def layout_of(tree: PyTree, kept: Container[int] = ()) -> Layout:
    """Leaves at the `kept` positions are no variables, whatever their dtype."""
    leaves, treedef = jax.tree.flatten(tree)
    variables = tuple(
        Variable(i, np.shape(leaf), jax.typeof(leaf).dtype, explicit_sharding(leaf))
        for i, leaf in enumerate(leaves)
        if is_variable(leaf) and i not in kept
    )
    if not variables:
        raise ValueError(
            f"The start {tree!r} holds no numbers to optimise. "
            "Pass a number, an array, or a pytree with at least one non-empty array."
        )
    apart = [is_sharded(leaves[v.position]) for v in variables for _ in range(1 + v.is_complex)]
    runs: list[int] = []
    for sharded, run in itertools.groupby(apart):
        length = len([*run])
        runs += [1] * length if sharded else [length]
    return Layout(treedef, variables, runs=tuple(runs))


def is_array(leaf: Any) -> bool:
    return isinstance(leaf, Array | np.ndarray | np.generic)


def has_dtype(leaf: Any, kind: Any) -> bool:
    if is_array(leaf):
        return jnp.issubdtype(leaf.dtype, kind)
    return isinstance(leaf, int | float | complex) and jnp.issubdtype(type(leaf), kind)


def is_variable(leaf: Any) -> bool:
    return has_dtype(leaf, jnp.inexact) and np.size(leaf) > 0
