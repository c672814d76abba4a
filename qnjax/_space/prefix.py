"""Options that are given for the parts of a pytree: by a prefix of it, or by name."""

import numbers
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from qnjax._function.program import is_traced
from qnjax._space.layout import is_array


def per_leaf(option: Any, missing: Any, treedef: Any, what: str, whose: str) -> list[Any]:
    """Spread an `option` over the leaves of a tree. `what` it is and `whose` are for an error.

    A mapping names keys, fields or positions. What it leaves out is `missing`, and so is None.
    """
    if isinstance(option, Mapping):
        names, given = _names(treedef), {str(name): part for name, part in option.items()}
        if wrong := [name for name in given if name not in names]:
            known = f"Its names are {', '.join(map(repr, names))}." if names else "Give an array."
            raise ValueError(f"{what} names {wrong[0]!r}, which {whose} does not have. {known}")
        children = [given.get(name) for name in names]
        if not names:
            return [missing] * treedef.num_leaves
    elif jax.tree_util.treedef_is_leaf(treedef) or is_scalar(option) or is_array(option):
        return [_as_array(option, missing)] * treedef.num_leaves
    else:
        node: Any
        children, node = jax.tree.flatten(option, is_leaf=lambda item: item is not option)
        both_sequences = {type(option), treedef.node_data()[0]} <= {tuple, list}
        same_node = both_sequences or node.node_data() == treedef.node_data()
        if not same_node or len(children) != len(treedef.children()):
            raise ValueError(
                f"{what} must be a number, an array, None, a dict of names, or a pytree that is a "
                f"prefix of {whose}. Here {whose} has {treedef}, but it is {option!r}."
            )
    return [
        leaf
        for child, tree, name in zip(children, treedef.children(), _names(treedef))
        for leaf in per_leaf(child, missing, tree, what, f"{whose}[{name!r}]")
    ]


def marked(option: Any, treedef: Any, what: str, whose: str) -> list[np.ndarray]:
    """For each leaf, the Booleans of an `option` such as `fixed`. A name on its own means True."""
    if is_traced(option):
        raise TypeError(
            f"{what} decides which numbers are variables, so it cannot be traced. Write it with "
            "Python's or NumPy's Booleans. For a choice that is traced, give equal bounds."
        )
    flags = [*map(np.asarray, per_leaf(_named(option), False, treedef, what, whose))]
    if any(flag.dtype != bool for flag in flags):
        raise TypeError(
            f"{what} must hold names, or True and False, but it is {option!r}. The values "
            f"themselves come from {whose}."
        )
    return flags


def spread(option: Any, shape: tuple[int, ...], what: str) -> np.ndarray:
    """An `option` that is not traced, in the shape of its leaf."""
    try:
        return np.broadcast_to(option, shape)
    except ValueError as error:
        raise ValueError(
            f"{what} has an array of shape {np.shape(option)} for a leaf of shape {shape}."
        ) from error


def is_scalar(item: Any) -> bool:
    return item is None or isinstance(item, numbers.Number) or (is_array(item) and item.ndim == 0)


def _named(option: Any) -> Any:
    if isinstance(option, Mapping):
        return {name: _named(part) for name, part in option.items()}
    names = [option] if isinstance(option, str) else option
    if isinstance(names, list | tuple | set) and all(isinstance(name, str) for name in names):
        return dict.fromkeys(names, True)
    return option


def _names(treedef: Any) -> list[str]:
    """Of the children of its root."""
    if jax.tree_util.treedef_is_leaf(treedef):
        return []
    root = treedef.unflatten(range(treedef.num_leaves))
    children = jax.tree.leaves_with_path(root, is_leaf=lambda node: node is not root)
    return [jax.tree_util.keystr(path, simple=True) for path, _ in children]


def _as_array(option: Any, missing: Any) -> Any:
    if isinstance(option, tuple | list):
        items = [_as_array(item, missing) for item in option]
        return jnp.array(items) if is_traced(items) else np.array(items)
    return missing if option is None else option
