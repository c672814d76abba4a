"""The map between a user's pytree and the real vector that the solver moves."""

import dataclasses
import itertools
import math
from collections.abc import Container, Iterator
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


class Fixed(NamedTuple):
    """A leaf of which the user holds some entries, or all. The others are a 1-D `Variable`."""

    whole: Variable
    flags: bytes  # of the mask, which as an array could not be hashed

    @property
    def mask(self) -> np.ndarray:
        return np.frombuffer(self.flags, bool).reshape(self.whole.shape)

    def free_entries(self, leaf: Any) -> Any:
        return (jnp if isinstance(leaf, Array) else np).asarray(leaf)[~self.mask]

    def filled(self, leaf: Any, free: Any) -> Any:
        """`leaf` with new `free` entries."""
        places = np.maximum(np.cumsum(~self.mask) - 1, 0).reshape(self.whole.shape)
        return xp.where(self.mask, xp.asarray(leaf, free.dtype), free[places])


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
    fixed: tuple[Fixed, ...] = ()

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

    @property
    def whole(self) -> "Layout":
        """As if nothing were fixed, and flat."""
        leaves = {v.position: v for v in (*self.variables, *(one.whole for one in self.fixed))}
        return Layout(self.treedef, tuple(leaves[i] for i in sorted(leaves)), flat=True)

    def flags(self, masks: dict[int, np.ndarray]) -> np.ndarray:
        """For each entry of a flat vector, from the `masks` of some leaves by their position."""
        parts = (
            np.tile(
                np.broadcast_to(masks.get(v.position, False), v.shape).ravel(), 1 + v.is_complex
            )
            for v in self.variables
        )
        return np.concatenate([*parts])

    @property
    def is_free(self) -> np.ndarray:
        """For each entry of the `whole` vector."""
        return ~self.whole.flags({one.whole.position: one.mask for one in self.fixed})

    def widened(self, flat: Array, filling: Any) -> Array:
        """Along the last axis, from the free entries to those of the `whole` vector."""
        if not self.fixed:
            return flat
        places = np.maximum(np.cumsum(self.is_free) - 1, 0)
        return xp.where(self.is_free[(None,) * (flat.ndim - 1)], flat[..., places], filling)

    def whole_leaves(self, flat: Array, filling: Any) -> list[Array]:
        return self.whole.unpack(Vector((self.widened(flat, filling),)))

    def leaves(self, tree: PyTree) -> list[Any]:
        """The entries of `tree` that stand where the variables do."""
        leaves = self.treedef.flatten_up_to(tree)
        for one in self.fixed:
            if not one.mask.all():
                leaves[one.whole.position] = one.free_entries(leaves[one.whole.position])
        return [leaves[v.position] for v in self.variables]

    def tree(self, leaves: list[Any], rest: PyTree = None) -> Any:
        """The inverse of `leaves`. Other entries come from the tree `rest`.

        Without one, fixed entries are zero, and leaves that are no variables are None.
        """
        full = (
            [None] * self.treedef.num_leaves if rest is None else self.treedef.flatten_up_to(rest)
        )
        moved = {variable.position: leaf for variable, leaf in zip(self.variables, leaves)}
        for one in self.fixed:
            (position, shape, dtype, _), like = one.whole, leaves[0]
            if rest is None:
                full[position] = xp.zeros(shape, dtype if is_variable(like) else like.dtype)
            if position in moved:
                moved[position] = one.filled(full[position], moved[position])
        return self.treedef.unflatten([moved.get(i, leaf) for i, leaf in enumerate(full)])

    def only_fixed(self, tree: PyTree) -> PyTree:
        """A `rest` with None for each leaf of which nothing is fixed."""
        if not self.fixed:
            return None
        leaves, kept = self.treedef.flatten_up_to(tree), {one.whole.position for one in self.fixed}
        return self.treedef.unflatten([a if i in kept else None for i, a in enumerate(leaves)])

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
        if self.fixed:
            return self.whole.name(np.flatnonzero(self.is_free)[index])
        for variable in self.variables:
            size = math.prod(variable.shape)
            if index < size * (1 + variable.is_complex):
                break
            index -= size * (1 + variable.is_complex)
        entry = np.unravel_index(index % size, variable.shape)
        return f"x{jax.tree_util.keystr(self._paths[variable.position])}{_subscript(entry)}"

    def labels(self) -> Iterator[str]:
        """A short name for each entry of the `whole` vector, such as peak.place[2]."""
        paths = self._paths
        for variable in self.whole.variables:
            stem = "".join(map(_step, paths[variable.position]))
            stem = stem[1:] if stem.startswith(".") else f"x{stem}"
            for part in (".real", ".imag") if variable.is_complex else ("",):
                yield from (stem + _subscript(entry) + part for entry in np.ndindex(variable.shape))

    @property
    def _paths(self) -> list[Any]:
        numbered = self.treedef.unflatten(range(self.treedef.num_leaves))
        return [path for path, _ in jax.tree.leaves_with_path(numbered)]

    @property
    def _parts(self) -> list[jax.ShapeDtypeStruct]:
        return [v.struct for v in self.variables for _ in range(1 + v.is_complex)]

    def _split(self, parts: list[Any]) -> list[tuple[Any, ...]]:
        runs = (len(parts),) if self.flat else self.runs or (1,) * len(parts)
        remaining = iter(parts)
        return [tuple(itertools.islice(remaining, run)) for run in runs]

    def _is_lone(self, run: tuple[Any, ...]) -> bool:
        return len(run) == 1 and not self.flat


def _step(key: Any) -> str:
    name = jax.tree_util.keystr((key,), simple=True)
    return f"[{name}]" if name.isdigit() else f".{name}"


def _subscript(entry: tuple[Any, ...]) -> str:
    return f"[{', '.join(map(str, entry))}]" if entry else ""


def layout_of(
    tree: PyTree, kept: Container[int] = (), masks: dict[int, np.ndarray] | None = None
) -> Layout:
    """Leaves at the `kept` positions are no variables. Those with `masks` have fixed entries."""
    leaves, treedef = jax.tree.flatten(tree)
    variables, fixed = [], []
    for i, leaf in enumerate(leaves):
        if is_variable(leaf) and i not in kept:
            variable = Variable(i, np.shape(leaf), jax.typeof(leaf).dtype, explicit_sharding(leaf))
            if masks and i in masks:
                fixed.append(Fixed(variable, masks[i].tobytes()))
                variable = variable._replace(shape=(int(np.sum(~masks[i])),), sharding=None)
            variables += [variable] if math.prod(variable.shape) else []
    if not variables:
        raise ValueError(
            "fixed holds every number of the start, which leaves none to optimise."
            if fixed
            else f"The start {tree!r} holds no numbers to optimise. "
            "Pass a number, an array, or a pytree with at least one non-empty array."
        )
    apart = [is_sharded(leaves[v.position]) for v in variables for _ in range(1 + v.is_complex)]
    runs: list[int] = []
    for sharded, run in itertools.groupby(apart):
        length = len([*run])
        runs += [1] * length if sharded else [length]
    return Layout(treedef, tuple(variables), runs=tuple(runs), fixed=tuple(fixed))


def is_array(leaf: Any) -> bool:
    return isinstance(leaf, Array | np.ndarray | np.generic)


def has_dtype(leaf: Any, kind: Any) -> bool:
    if is_array(leaf):
        return jnp.issubdtype(leaf.dtype, kind)
    return isinstance(leaf, int | float | complex) and jnp.issubdtype(type(leaf), kind)


def is_variable(leaf: Any) -> bool:
    return has_dtype(leaf, jnp.inexact) and np.size(leaf) > 0
