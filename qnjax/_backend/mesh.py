"""What an array's type says of how it is spread over devices."""

from typing import Any, TypeVar

import jax
import numpy as np
from jax import Array

T = TypeVar("T")


def on_mesh(tree: Any) -> bool:
    """Whether any array of `tree` is placed on a mesh of devices."""
    return any(not jax.typeof(leaf).sharding.mesh.empty for leaf in _jax_arrays(tree))


def explicit_sharding(array: Any) -> Any:
    """The sharding in the type of `array`, or None if no Explicit mesh axis splits it."""
    if isinstance(array, np.ndarray | np.generic):
        return None
    sharding = jax.typeof(array).sharding
    return sharding if any(axis is not None for axis in sharding.spec) else None


def is_sharded(leaf: Any) -> bool:
    """Whether `leaf` is split over devices, or may be: a tracer does not show its Auto axes."""
    if isinstance(leaf, jax.core.Tracer):
        mesh = jax.typeof(leaf).sharding.mesh
        hidden = np.ndim(leaf) > 0 and any(mesh.shape[axis] > 1 for axis in mesh.auto_axes)
        return hidden or explicit_sharding(leaf) is not None
    if not isinstance(leaf, Array):
        return False
    return any(getattr(leaf.sharding, "spec", ())) or not leaf.sharding.is_fully_replicated


def varying_axes(tree: Any) -> frozenset[Any]:
    """The axes of an enclosing `shard_map` along which any array of `tree` differs."""
    return frozenset().union(*map(_axes, _jax_arrays(tree)))


def varying(tree: T, axes: frozenset[Any]) -> T:
    """`tree`, with every array marked as differing along `axes`."""

    def mark(leaf: Any) -> Any:
        missing = tuple(sorted(axes - _axes(leaf), key=str))
        if not missing:
            return leaf
        if hasattr(jax.lax, "pcast"):
            return jax.lax.pcast(leaf, missing, to="varying")
        return jax.lax.pvary(leaf, missing)  # type: ignore[attr-defined]  # before JAX 0.8.2

    return jax.tree.map(mark, tree) if axes else tree


def _jax_arrays(tree: Any) -> list[Any]:
    return [leaf for leaf in jax.tree.leaves(tree) if not isinstance(leaf, np.ndarray | np.generic)]


def _axes(leaf: Any) -> frozenset[Any]:
    aval: Any = leaf if isinstance(leaf, jax.ShapeDtypeStruct) else jax.typeof(leaf)
    if hasattr(aval, "manual_axis_type"):
        return aval.manual_axis_type.varying if aval.manual_axis_type else frozenset()
    return frozenset(aval.vma or ())  # before JAX 0.10
