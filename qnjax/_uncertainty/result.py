"""What `uncertainty` returns."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from qnjax._backend import numpy_backend
from qnjax._backend.on_jax import matmul
from qnjax._function import modes
from qnjax._function.program import is_traced, trace
from qnjax._linear.lengths import length
from qnjax._space.layout import Layout, is_array, layout_of
from qnjax._space.vector import Vector, joined
from qnjax._table import Table
from qnjax._types import PyTree
from qnjax._uncertainty import report


class Fields(NamedTuple):
    stderr: PyTree
    covariance: Array
    correlation: Array
    determined: Any
    on_bound: PyTree


class Goodness(NamedTuple):
    valid: Array  # whether x is a solution
    f: Array  # there: half the sum of squares, or −log L
    points: Array | None  # None for a likelihood
    parameters: Array  # that are free, and determined


class Spread(NamedTuple):
    """What `propagate` and the report need. Each matrix has a direction in each column."""

    x: Array
    roots: Array  # the covariance is the sum of their squares
    loose: Array  # along which x is not determined; or zero
    others: PyTree = None  # for each leaf of x: itself if it is an array that is not all free
    goodness: Goodness | None = None  # None if an earlier release has pickled it


class _Form(NamedTuple):
    """What is static about x: its layout, and those of its leaves that are no arrays."""

    layout: Layout
    leaves: tuple[Any, ...]
    title: str = "Standard errors"

    def tree(self, x: Array, others: list[Any]) -> Any:
        leaves = [own if other is None else other for own, other in zip(self.leaves, others)]
        rest = jax.tree.unflatten(self.layout.treedef, leaves)
        return self.layout.tree(self.layout.unpack(Vector((x,))), rest)


class Uncertainty(Fields):
    """Matrices are in the order of the leaves of x, each flattened, real parts before imaginary.

    Attributes:
      stderr: a pytree like x. It is zero for a fixed variable, infinite for one that is not
        determined, and NaN for one on a bound, or if the run failed. A complex entry holds the
        errors of both its parts.
      covariance: where an error is not finite, its row and column are NaN but for the variance.
      correlation: NaN in the rows and columns of all such variables.
      determined: a pytree like x, True where the error is finite.
      on_bound: a pytree like x. The other errors are those with these variables held fixed.
    """

    # These are no fields, so that it stays a tuple of five.
    _spread: Spread | None = None
    _form: _Form | None = None

    @staticmethod
    def _of(fields: Fields, spread: Spread, layout: Layout, x: PyTree, title: str) -> "Uncertainty":
        moved = {v.position for v in layout.variables} - {f.whole.position for f in layout.fixed}
        rest = [None if i in moved else a for i, a in enumerate(layout.treedef.flatten_up_to(x))]
        form = _Form(layout, tuple(None if is_array(leaf) else leaf for leaf in rest), title)
        others = [leaf if is_array(leaf) else None for leaf in rest]
        return _unflatten(form, (*fields, spread._replace(others=others)))

    @property
    def names(self) -> list[str]:
        """Of the rows of `covariance` and `correlation`, in order."""
        return [*(self._form.layout if self._form else layout_of(self.stderr)).labels()]

    def __repr__(self) -> str:
        table = self._table()
        return super().__repr__() if table is None else table.text()

    def _repr_html_(self) -> str | None:
        table = self._table()
        return table and table.html()

    def _table(self) -> Table | None:
        spread, form = self._spread, self._form
        if spread is None or form is None or not all(map(_is_known, jax.tree.leaves(self))):
            return None
        whole = form.layout.whole
        values = jax.tree.map(np.asarray, (spread.x, spread.others, self.stderr, self.on_bound))

        def flat(x: Array, others: list[Any], *trees: PyTree) -> list[Array]:
            return [whole.pack(whole.leaves(a)).blocks[0] for a in (form.tree(x, others), *trees)]

        if (batch := spread.x.ndim - 1) > 0:
            for _ in range(batch):
                flat = jax.vmap(flat)
            x, stderr, _ = (np.reshape(a, (-1, whole.size)) for a in flat(*values))
            return report.of_batch(form.title, self.names, x, stderr)
        with numpy_backend():
            x, stderr, on_bound = map(np.asarray, flat(*values))
        marks = {
            "fixed": ~form.layout.is_free,
            "on a bound": on_bound != 0,
            "undetermined": np.isinf(stderr),
        }
        correlation = np.asarray(self.correlation)
        return report.of_one(form.title, self.names, x, stderr, correlation, marks, spread.goodness)

    def propagate(self, fn: Callable[[Any], Any]) -> tuple[Any, Any]:
        """`fn(x)` and its standard error, to first order: the band around a curve, for example.

        `fn` may return any pytree of arrays. The error is infinite for an entry that depends on a
        direction that is not determined. Variables on a bound count as fixed.
        """
        spread, form = self._spread, self._form
        if spread is None or form is None:
            raise ValueError(
                "This Uncertainty does not hold x: it was built by hand, or saved by a release "
                "without propagate. Call qnjax.uncertainty again."
            )
        if spread.x.ndim > 1:
            raise ValueError("This Uncertainty is a batch. Call propagate inside a vmap over it.")
        value = jax.tree.map(_inexact, fn(form.tree(spread.x, spread.others)))
        leaves, treedef = jax.tree.flatten(value)

        def flat(x: Array) -> Array:
            outputs = jax.tree.leaves(jax.tree.map(_inexact, fn(form.tree(x, spread.others))))
            parts = [
                part
                for a in outputs
                for part in ((a.real, a.imag) if jnp.iscomplexobj(a) else (a,))
            ]
            return joined(Vector(tuple(part.astype(x.dtype) for part in parts)))

        program, _ = trace(lambda x, _: flat(x), spread.x, {})
        mode = jax.jacfwd if modes.has_forward_mode(program, flat, spread.x) else jax.jacrev
        errors = iter(_split(_errors(mode(flat)(spread.x), spread, form.layout.eps), leaves))
        stderr = [
            jax.lax.complex(next(errors), next(errors)) if jnp.iscomplexobj(leaf) else next(errors)
            for leaf in leaves
        ]
        return value, jax.tree.unflatten(treedef, stderr)


def _is_known(leaf: Any) -> bool:
    """JAX also builds pytrees of tracers, shapes and placeholders."""
    return is_array(leaf) and not is_traced(leaf)


def _errors(J: Array, spread: Spread, eps: float) -> Array:
    errors = jax.vmap(length)(matmul(J, spread.roots))
    change = jnp.abs(matmul(J, spread.loose))
    # Terms that cancel along a loose direction do so only to the accuracy of that direction.
    terms = matmul(jnp.abs(J), jnp.abs(spread.loose))
    is_loose = jnp.any(change > eps**0.4 * terms, axis=1) & ~jnp.isnan(errors)
    return jnp.where(is_loose, jnp.inf, errors)


def _split(flat: Array, leaves: list[Array]) -> list[Array]:
    parts, first = [], 0
    for leaf in (a for a in leaves for _ in range(1 + jnp.iscomplexobj(a))):
        parts.append(flat[first : first + leaf.size].reshape(leaf.shape))
        first += leaf.size
    return parts


def _inexact(leaf: Any) -> Array:
    leaf = jnp.asarray(leaf)
    return leaf if jnp.issubdtype(leaf.dtype, jnp.inexact) else leaf.astype(float)


def _flatten(u: Uncertainty) -> tuple[list[Any], Any]:
    names = map(jax.tree_util.GetAttrKey, (*u._fields, "_spread"))
    return [*zip(names, (*u, u._spread))], u._form


def _unflatten(form: _Form | None, children: Any) -> Uncertainty:
    *fields, spread = children
    u = Uncertainty(*fields)
    u._spread, u._form = spread, form
    return u


jax.tree_util.register_pytree_with_keys(Uncertainty, _flatten, _unflatten)
