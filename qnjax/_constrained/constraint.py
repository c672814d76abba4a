"""Constraints as users write them, and as one vector of rows with its limits."""

import dataclasses
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from qnjax._backend import xp
from qnjax._function.objective import describe, trace_function
from qnjax._function.program import Program, is_traced
from qnjax._region.parse import Sides
from qnjax._space.layout import Layout, is_array
from qnjax._space.prefix import per_leaf
from qnjax._space.vector import Vector, joined, parted
from qnjax._types import PyTree


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Constraint:
    """lower <= fun(x, *args) <= upper, entry by entry. Equal limits make an equality.

    >>> import qnjax
    >>> circle = qnjax.Constraint(lambda x: x @ x, upper=2.0)
    >>> res = qnjax.minimize(lambda x: x.sum(), [0.5, 0.0], constraints=circle)
    >>> res.x.round(3).tolist(), round(float(res.multipliers[0]), 3)
    ([-1.0, -1.0], -0.5)

    Attributes:
      fun: gets the `args` of the objective, and returns any pytree of real numbers.
      lower, upper: each a number, an array, None or a pytree prefix of that. They may be traced.
    """

    fun: Callable[..., Any] = dataclasses.field(metadata={"static": True})
    lower: Any = -np.inf
    upper: Any = np.inf


class Range(NamedTuple):
    """The limits of the rows."""

    lower: Array
    upper: Array

    def violation(self, c: Array) -> Array:
        return xp.maximum(xp.maximum(c - self.upper, self.lower - c), 0)

    def nearest(self, c: Array, multipliers: Array) -> Array:
        """Where the rows must be in a KKT point: on a limit wherever there is a multiplier."""
        inside = xp.clip(c, self.lower, self.upper)
        return xp.where(multipliers > 0, self.upper, xp.where(multipliers < 0, self.lower, inside))

    def is_empty(self) -> Array:
        return xp.any(
            ~(self.lower <= self.upper) | (self.lower == xp.inf) | (self.upper == -xp.inf)
        )


class Shapes(NamedTuple):
    """Of the list of what the constraints return."""

    treedef: Any
    leaves: tuple[jax.ShapeDtypeStruct, ...]

    def parts(self, rows: Array) -> list[Array]:
        blocks = parted(rows, self.leaves).blocks
        return [block.astype(leaf.dtype) for block, leaf in zip(blocks, self.leaves)]

    def name(self, row: int) -> str:
        numbered = self.treedef.unflatten(range(len(self.leaves)))
        for (path, _), leaf in zip(jax.tree.leaves_with_path(numbered), self.leaves):
            if row < leaf.size:
                entry = ", ".join(map(str, np.unravel_index(row, leaf.shape)))
                return f"constraints{jax.tree_util.keystr(path)}" + (f"[{entry}]" if entry else "")
            row -= leaf.size
        raise IndexError(row)


class Rows(NamedTuple):
    """The hashable half of the traced constraints; `data` is the other half."""

    program: Program
    rules: Hashable  # the solver differentiates the program, so these tell it from others
    shapes: Shapes
    layout: Layout

    def __call__(self, data: list[Any], x: Vector) -> Array:
        (values,) = self.program(data, self.layout.unpack(x))
        return joined(Vector(tuple(leaf.astype(x.dtype) for leaf in jax.tree.leaves(values))))

    @property
    def size(self) -> int:
        return sum(leaf.size for leaf in self.shapes.leaves)

    @property
    def eps(self) -> float:
        return max(float(jnp.finfo(leaf.dtype).eps) for leaf in self.shapes.leaves)


def read_constraints(constraints: Any) -> list[Constraint]:
    if constraints is None:
        return []
    listed = list(constraints) if isinstance(constraints, list | tuple) else [constraints]
    for one in listed:
        if not (isinstance(one, Constraint) and callable(one.fun)):
            raise TypeError(
                "constraints must be a qnjax.Constraint(fun, lower, upper) or a list of them, with "
                f"a function as fun, but got {one!r}. qnjax.scipy_method takes SciPy's forms."
            )
    return listed


def trace_rows(
    constraints: list[Constraint], x: PyTree, layout: Layout, args: PyTree, others: PyTree
) -> tuple[Rows, list[Any], frozenset[Any]]:
    """As `trace_function`."""

    def evaluate(leaves: list[Array], args: tuple[Any, ...]) -> Any:
        values = (one.fun(layout.tree(leaves, x), *args) for one in constraints)
        return ([_checked_value(number, value) for number, value in enumerate(values)],)

    limits = [(one.lower, one.upper) for one in constraints]
    others = others, [leaf for leaf in jax.tree.leaves(limits) if is_traced(leaf)]
    program, data, axes = trace_function(
        evaluate, evaluate, x, layout, args, others, "A constraint"
    )
    leaves, treedef = jax.tree.flatten(program.shapes[0])
    shapes = Shapes(treedef, tuple(jax.ShapeDtypeStruct(leaf.shape, leaf.dtype) for leaf in leaves))
    rows = Rows(program=program, rules=program.rules, shapes=shapes, layout=layout)
    if rows.size == 0:
        raise ValueError("The constraints return no numbers. Leave them out, or pass [].")
    return rows, data, axes


def read_range(constraints: list[Constraint], shapes: Shapes) -> Sides:
    """The limits of each leaf, checked as far as their values are known."""
    lower, upper = [], []
    values = shapes.treedef.unflatten(shapes.leaves)
    for number, (one, value) in enumerate(zip(constraints, values)):
        sides = _per_leaf(one.lower, -np.inf, value), _per_leaf(one.upper, np.inf, value)
        for leaf, low, high in zip(jax.tree.leaves(value), *sides):
            _check_limits(number, leaf.shape, low, high)
        lower += sides[0]
        upper += sides[1]
    return lower, upper


def _checked_value(number: int, value: Any) -> Any:
    def checked(leaf: Any) -> Array:
        is_number = is_array(leaf) or isinstance(leaf, int | float)
        if not is_number or jnp.result_type(leaf) == jnp.bool_ or jnp.iscomplexobj(leaf):
            raise TypeError(
                f"constraints[{number}] must return real numbers, but it returned "
                f"{describe(value)}. For a <= b, write Constraint(lambda x: a - b, upper=0). For a "
                "complex value, return its real and imaginary parts."
            )
        leaf = jnp.asarray(leaf)
        return leaf if jnp.issubdtype(leaf.dtype, jnp.floating) else leaf.astype(float)

    return checked(value) if value is None else jax.tree.map(checked, value)


def _per_leaf(limit: Any, missing: float, value: Any) -> list[Any]:
    is_row_of_numbers = isinstance(value, list | tuple) and all(
        getattr(item, "shape", None) == () for item in value
    )
    if is_row_of_numbers and is_array(limit) and limit.shape == (len(value),):
        limit = list(limit)
    return per_leaf(limit, missing, jax.tree.structure(value), "A limit", "the constraint's value")


def _check_limits(number: int, shape: tuple[int, ...], low: Any, high: Any) -> None:
    for side in (low, high):
        own = np.shape(side)
        fits = len(own) <= len(shape) and all(a in (1, b) for a, b in zip(own[::-1], shape[::-1]))
        if not fits or np.iscomplexobj(side):
            raise ValueError(
                f"constraints[{number}] returns shape {shape}, but has a limit {describe(side)}. "
                "Give a real number, or an array of that shape."
            )
    if not is_traced((low, high)):
        low, high = np.asarray(low, float), np.asarray(high, float)
        if not np.all((low <= high) & (low < np.inf) & (high > -np.inf)):
            raise ValueError(
                f"The limits of constraints[{number}] are NaN or empty: lower {low}, upper {high}. "
                "Each lower limit must be at most its upper limit; use None or ±inf for none."
            )


def read_multipliers(multipliers: Any, shapes: Shapes) -> list[Any] | None:
    """The leaves of an earlier result's `multipliers`. One constraint needs no list."""
    if multipliers is None:
        return None
    values = shapes.treedef.unflatten(shapes.leaves)
    if len(values) == 1 and not (isinstance(multipliers, list | tuple) and len(multipliers) == 1):
        multipliers = [multipliers]
    if isinstance(multipliers, list | tuple) and len(multipliers) == len(values):
        pairs = zip(multipliers, values)
        leaves = [leaf for own, value in pairs for leaf in _per_leaf(own, 0.0, value)]
        if all(np.shape(a) in ((), b.shape) for a, b in zip(leaves, shapes.leaves)):
            return leaves
    raise ValueError(
        "multipliers must be like an earlier res.multipliers: a list with one for each constraint, "
        f"shaped like its value, {describe(values)}. Got {describe(multipliers)}."
    )


def as_rows(shapes: Shapes, dtype: np.dtype, leaves: list[Any]) -> Array:
    pairs = zip(leaves, shapes.leaves)
    return joined(Vector(tuple(xp.broadcast_to(xp.asarray(a, dtype), b.shape) for a, b in pairs)))
