"""From bounds as users write them to a `Box`."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from qnjax._backend import xp
from qnjax._function.program import is_traced
from qnjax._region.box import Box
from qnjax._region.everywhere import Everywhere
from qnjax._space.layout import Layout, Variable, is_array
from qnjax._space.prefix import is_scalar, per_leaf
from qnjax._space.vector import Vector

# The lower and the upper bound of each variable, broadcastable to its shape.
Sides = tuple[list[Any], list[Any]]
Region = Everywhere | Box


def read_bounds(bounds: Any, layout: Layout) -> Sides | None:
    """Check `bounds` as far as their values are known. None if they bound nothing."""
    if bounds is None:
        return None
    whole = layout.whole
    lower, upper = _by_name(bounds) if isinstance(bounds, Mapping) else _as_sides(bounds, whole)
    if lower is None and upper is None:
        return None
    sides = _per_variable(lower, -np.inf, whole), _per_variable(upper, np.inf, whole)
    for variable, low, high in zip(whole.variables, *sides):
        _check(variable, low, high)
    return _of_free(layout, sides[0]), _of_free(layout, sides[1])


def _of_free(layout: Layout, side: list[Any]) -> list[Any]:
    if not layout.fixed:
        return side
    full = (
        (jnp if is_traced(bound) else np).broadcast_to(bound, variable.shape)
        for bound, variable in zip(side, layout.whole.variables)
    )
    return layout.leaves(layout.whole.tree([*full]))


def _by_name(bounds: Any, where: str = "bounds") -> tuple[Any, Any]:
    """(lower, upper) from a mapping of names to such pairs, or to more mappings."""
    if isinstance(bounds, Mapping):
        pairs = {name: _by_name(part, f"{where}[{name!r}]") for name, part in bounds.items()}
        lower, upper = ({name: pair[side] for name, pair in pairs.items()} for side in (0, 1))
        return lower, upper
    if bounds is None:
        return None, None
    if _is_sequence(bounds) and len(bounds) and all(map(_is_pair, bounds)):
        if len(bounds) != 2:
            return from_pairs(bounds)
        _refuse_if_ambiguous(bounds)
    if not (_is_sequence(bounds) and len(bounds) == 2):
        raise ValueError(f"{where} must be (lower, upper), with None for none. Got {bounds!r}.")
    return bounds[0], bounds[1]


def from_pairs(pairs: Any) -> tuple[Any, Any]:
    """(lower, upper) from SciPy's sequence of (min, max) pairs."""
    lower, upper = zip(*pairs)
    return list(lower), list(upper)


def _as_sides(bounds: Any, layout: Layout) -> tuple[Any, Any]:
    if hasattr(bounds, "lb") and hasattr(bounds, "ub"):  # scipy.optimize.Bounds
        return tuple(np.squeeze(b) if np.size(b) == 1 else b for b in (bounds.lb, bounds.ub))
    is_sequence = _is_sequence(bounds)
    is_pairs = is_sequence and len(bounds) == layout.size and all(map(_is_pair, bounds))
    if is_pairs and _is_vector(layout):
        if len(bounds) != 2:
            is_number = layout.treedef.num_nodes == 1 and layout.variables[0].shape == ()
            return tuple(bounds[0]) if is_number else from_pairs(bounds)
        _refuse_if_ambiguous(bounds)
    if not (is_sequence and len(bounds) == 2):
        raise ValueError(
            "bounds must be (lower, upper), a dict of such pairs by name, scipy.optimize.Bounds, "
            f"or, for a vector x0, one (min, max) pair for each of its {layout.size} entries. "
            f"Got {bounds!r}."
        )
    return bounds[0], bounds[1]


def _is_vector(layout: Layout) -> bool:
    """Whether the start is one that SciPy would take: a 1-D array, or a sequence of numbers."""
    ranks, node = {len(v.shape) for v in layout.variables}, layout.treedef.node_data()
    return ranks <= {0, 1} if node is None else node[0] in (tuple, list) and ranks == {0}


def _refuse_if_ambiguous(bounds: Any) -> None:
    """With two variables, only a tuple of arrays or of lists is plainly (lower, upper)."""
    if isinstance(bounds, tuple) and not any(isinstance(side, tuple) for side in bounds):
        return
    (a, b), (c, d) = bounds
    raise ValueError(
        f"With two variables, bounds={bounds!r} can be read in two ways. If it is a (min, max) "
        f"pair for each variable, write bounds=([{a}, {c}], [{b}, {d}]). If it is (lower, upper), "
        f"write bounds=([{a}, {b}], [{c}, {d}])."
    )


def _is_sequence(item: Any) -> bool:
    return isinstance(item, tuple | list) or (is_array(item) and item.ndim > 0)


def _is_pair(item: Any) -> bool:
    if is_array(item):
        return item.shape == (2,)
    return isinstance(item, tuple | list) and len(item) == 2 and all(map(is_scalar, item))


def _per_variable(side: Any, missing: float, layout: Layout) -> list[Any]:
    leaves = per_leaf(side, missing, layout.treedef, "A bound", "x0")
    return [leaves[v.position] for v in layout.variables]


def _check(variable: Variable, low: Any, high: Any) -> None:
    for side in (low, high):
        shape = np.shape(side) if is_scalar(side) or is_array(side) else None
        trailing = zip((shape or ())[::-1], variable.shape[::-1])
        fits = shape is not None and len(shape) <= len(variable.shape)
        if not (fits and all(a in (1, b) for a, b in trailing)):
            raise ValueError(
                f"The bound {side!r} does not fit a leaf of x0 of shape {variable.shape}. "
                "Give a number, or an array of that shape."
            )
        if np.iscomplexobj(side):
            raise ValueError(f"The bound {side!r} is complex. Bounds must be real.")
    known = not is_traced((low, high)) and all(
        getattr(side, "is_fully_addressable", True) for side in (low, high)
    )
    if known:
        low, high = np.asarray(low, float), np.asarray(high, float)
    if variable.is_complex and not (known and np.all(low == -np.inf) and np.all(high == np.inf)):
        raise ValueError(
            "A complex leaf of x0 cannot be bounded: complex numbers have no order. Give None "
            "as its bounds, or split it into real and imaginary leaves."
        )
    if known and not np.all((low <= high) & (low < np.inf) & (high > -np.inf)):
        raise ValueError(
            f"The bounds are NaN or empty: lower {low}, upper {high}. Each lower bound must be "
            "at most its upper bound; use None or ±inf for no bound."
        )


def _spread(variable: Variable, leaf: Any, bound: Any, sign: int) -> Any:
    """One bound in the shape and dtype of its leaf."""
    zeros = 0 * xp.nan_to_num(xp.real(xp.asarray(leaf, variable.dtype)))
    if variable.is_complex:
        return xp.make_complex(zeros + sign * np.inf, zeros + sign * np.inf)

    return zeros + xp.broadcast_to(xp.asarray(bound, zeros.dtype), zeros.shape)


def region_of(layout: Layout, sides: Sides | None, leaves: list[Any]) -> Region:
    """The bounds as vectors laid out, and sharded, like `leaves`."""
    if sides is None:
        return Everywhere()

    def pack(side: list[Any], sign: int) -> Any:
        entries = zip(layout.variables, leaves, side)
        return layout.pack([_spread(*entry, sign) for entry in entries])

    return Box(pack(sides[0], -1), pack(sides[1], 1))


def box_of(region: Region) -> Box | None:
    return region if isinstance(region, Box) else None


def active(layout: Layout, region: Region, x: Vector) -> list[Any] | None:
    """For each leaf: -1 on a lower bound, 1 on an upper bound, and otherwise 0."""
    if isinstance(region, Everywhere):
        return None
    sides = layout.unpack(jax.tree.map(lambda side: side.astype(layout.dtype), region.side(x)))
    return [xp.real(side).astype(xp.int8) for side in sides]
