"""Opening a saved state whose tree is not that of a fresh one."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from qnjax._backend.mesh import is_sharded
from qnjax._iteration.state import VERSION, State, check_version
from qnjax._optax.preconditioner import PreconditionerState
from qnjax._optax.transformation import OptimizerState
from qnjax._space.vector import Vector
from qnjax.hessian import _model


def restore_state(saved: Any, like: Any) -> Any:
    """A state that any release has saved, in today's format.

    Args:
      saved: the nested dict that `flax.serialization.msgpack_restore` gives, or Orbax without a
        target; or an unpickled state.
      like: a fresh state of the same problem, from `qnjax.init(...).state` or an optimiser's
        `init`. It may be part of a larger tree, such as an optax chain or a training state.
    """
    if isinstance(like, Vector):
        return _vector(saved, like)
    if isinstance(like, State):
        return _state(_children(saved), like)
    keyed, treedef = jax.tree.flatten_with_path(like, is_leaf=lambda node: node is not like)
    if not keyed:
        return like
    if jax.tree_util.treedef_is_leaf(treedef):
        return _leaf(saved, like)
    children = _upgraded(_children(saved), like)
    names = [jax.tree_util.keystr(path, simple=True) for path, _ in keyed]
    pairs = [(name, child) for name, (_, child) in zip(names, keyed)]
    if missing := [
        name for name, child in pairs if name not in children and jax.tree.leaves(child)
    ]:
        raise ValueError(
            f"The saved tree has {sorted(children)} where `like`, a {type(like).__name__}, needs "
            f"{missing}. Pass as `like` a fresh copy of just what was saved."
        )
    return jax.tree.unflatten(
        treedef, [restore_state(children.get(name), child) for name, child in pairs]
    )


def _children(node: Any) -> dict[str, Any]:
    """A node's children by name, whichever library made it."""
    if isinstance(node, Mapping):
        return {str(key): child for key, child in node.items()}
    keyed, treedef = jax.tree.flatten_with_path(node, is_leaf=lambda child: child is not node)
    if jax.tree_util.treedef_is_leaf(treedef):
        raise ValueError(
            f"Where `like` has a tree, the saved state has a {type(node).__name__}. Pass the "
            "nested dict that flax.serialization.msgpack_restore gives, or Orbax without a target."
        )
    return {jax.tree_util.keystr(path, simple=True): child for path, child in keyed}


def _upgraded(saved: dict[str, Any], like: Any) -> dict[str, Any]:
    """With the fields that format 1 lacks, as they are before the first update."""
    if not isinstance(like, OptimizerState | PreconditionerState):
        return saved
    if "num_linesearch_steps" in saved and isinstance(like, OptimizerState):
        saved["info"] = like.info._replace(num_linesearch_steps=saved["num_linesearch_steps"])
    new = {name: getattr(like, name, None) for name in ("params", "updates", "shift")}
    return saved | {name: fresh for name, fresh in new.items() if saved.get(name) is None}


def _state(saved: dict[str, Any], like: State) -> State:
    if missing := [name for name in State._fields if name not in saved]:
        raise ValueError(
            f"The saved tree is no qnjax state: it has {sorted(saved)}, not {missing}."
        )
    check_version(saved["version"])
    (label,), (fresh,) = _children(saved["method"]), like.method
    if label != fresh:
        like = _with_memory_of(label, fresh, like)
    state = State(*(restore_state(saved[name], part) for name, part in zip(State._fields, like)))
    return state._replace(version=jnp.full_like(state.version, VERSION))


def _with_memory_of(label: str, fresh: str, like: State) -> State:
    """`like` with the saved state's memory, which the default may have chosen otherwise."""
    defaults: dict[str, Any] = {
        "dense,self": ("dense", "self"),
        "10-pairs,diagonal": (10, "diagonal"),
    }
    (name, saved), (fresh_name, expected) = (text.split(",", 1) for text in (label, fresh))
    if name != fresh_name or not {saved, expected} <= defaults.keys() or like.nit.ndim:
        raise ValueError(
            f"The saved state is of method {label!r}, but `like` is of {fresh!r}. Make `like` "
            "with the same method, memory and scaling."
        )
    model = _model.blank(like.monitor.floor, *defaults[saved])
    return like._replace(method={label: like.method[fresh]}, model=model)


def _vector(saved: Any, like: Vector) -> Vector:
    """In the blocks of `like`. Leading axes, of a stack or a batch, stay as they are."""
    children = _children(_children(saved)["blocks"])
    blocks = [children[str(i)] for i in range(len(children))]
    shapes = [np.shape(block) for block in blocks]
    if shapes != [block.shape for block in like.blocks]:
        every = [*shapes, *(block.shape for block in like.blocks)]
        # A joined block has one axis of its own, which tells how many lead.
        lead = max(min(len(max(side, key=len)) for side in (shapes, every[len(shapes) :])) - 1, 0)
        while len({shape[:lead] for shape in every}) > 1:
            lead -= 1
        flat = np.concatenate([np.reshape(b, (*every[0][:lead], -1)) for b in blocks], axis=-1)
        sizes = [int(np.prod(block.shape[lead:])) for block in like.blocks]
        if flat.shape[-1] != sum(sizes):
            raise ValueError(
                f"The saved state has arrays of shapes {shapes} where `like` has "
                f"{every[len(shapes) :]}. Make `like` from a start like the one that was saved."
            )
        parts = np.split(flat, np.cumsum(sizes)[:-1], axis=-1)
        blocks = [part.reshape(block.shape) for part, block in zip(parts, like.blocks)]
    return Vector(tuple(map(_leaf, blocks, like.blocks)))


def _leaf(saved: Any, like: Any) -> Any:
    if not hasattr(like, "dtype"):
        return saved
    if np.shape(saved) != like.shape or getattr(saved, "dtype", like.dtype) != like.dtype:
        raise ValueError(
            f"The saved state has an array {np.asarray(saved).dtype}{list(np.shape(saved))} where "
            f"`like` has {like.dtype}{list(like.shape)}. Make `like` from the same shapes and "
            "dtypes; float64 needs jax_enable_x64."
        )
    return (
        jax.device_put(saved, like.sharding) if is_sharded(like) else jnp.asarray(saved, like.dtype)
    )
