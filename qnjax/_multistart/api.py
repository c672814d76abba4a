"""`multistart`."""

import numbers
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from qnjax._driver.guards import unguarded
from qnjax._driver.mode import choose_mode
from qnjax._driver.outcome import Outcome
from qnjax._extras import require
from qnjax._function.program import constant, is_staging, is_traced
from qnjax._function.start import as_arrays, read_start
from qnjax._multistart import minima
from qnjax._multistart import starts as starting
from qnjax._multistart.result import Multistart
from qnjax._residuals.api import RootResult
from qnjax._space.layout import Layout, is_array
from qnjax._types import PyTree

# With a progress bar, the starts run in so many batches.
BATCHES = 16
# Each start keeps a whole result, of some 40 numbers for each variable: 3 GB in float64.
MOST_NUMBERS = 10**7


@jax.tree_util.register_static
@dataclass(frozen=True)
class _Static:
    """Takes a leaf such as a network's activation function through `vmap`."""

    value: Any


def multistart(
    solve: Callable[[Any], Any],
    x0: PyTree,
    starts: int | PyTree = 64,
    key: Array | int = 0,
    bounds: Any = None,
    spread: PyTree = 1.0,
    *,
    progress: bool = False,
    jit: bool = True,
) -> Multistart:
    """Run `solve(start)` from many starts, and collect the distinct minima.

    >>> import qnjax
    >>> wells = lambda x: (x**2 - 1) ** 2 + 0.3 * x
    >>> m = qnjax.multistart(lambda x: qnjax.minimize(wells, x), 1.0, starts=8, jit=False)
    >>> [round(float(x), 2) for x in m.minima.x]
    [-1.04, 0.96]

    Args:
      solve: from a start to the result of `minimize`, `least_squares` or `root`.
      x0: the first start. What `solve` holds fixed is the same in all.
      starts: how many; or your own, as a list, or as a pytree like x0 with a first axis.
      key: a JAX random key, or a seed.
      bounds: on the starts, as in `qnjax.minimize`. Between two finite ones they are uniform.
      spread: elsewhere they are normal about x0, with this times its size as their standard
        deviation. It may be a prefix of x0, or by name.
      progress: show a live bar.
      jit: False calls `solve` for one start after another, in place of one `vmap`.
    """
    if not callable(solve):
        raise TypeError(f"solve must be a function from a start to a result, but it is {solve!r}.")
    with unguarded():
        x0, layout = _variables(solve, as_arrays(x0), jit)
        if isinstance(starts, int | float | np.integer):
            if not 1 <= starts <= MOST_NUMBERS / layout.size:
                most = MOST_NUMBERS // layout.size
                raise ValueError(f"starts must be from 1 to {most:,} here, but it is {starts}.")
            key = jax.random.key(key) if isinstance(key, int | np.integer) else key
            leaves = starting.drawn(layout, x0, int(starts), key, bounds, spread)
        else:
            leaves = starting.given(layout, starts)

        def run(leaves: list[Array]) -> Any:
            res = solve(layout.whole.tree(leaves, x0))
            return jax.tree.map(lambda leaf: leaf if _is_numeric(leaf) else _Static(leaf), res)

        results = jax.tree.map(
            lambda leaf: leaf.value if isinstance(leaf, _Static) else leaf,
            _run_all(run, leaves, progress, jit or is_staging()),
            is_leaf=lambda node: isinstance(node, _Static),
        )
        leaders, counts = _grouped(results, layout.whole, leaves)
    return Multistart(results, layout.whole.tree(leaves), leaders, counts)


def _variables(solve: Callable[[Any], Any], x0: PyTree, jit: bool) -> tuple[PyTree, Layout]:
    """Only the solver knows which numbers of a start are fixed, or are shapes."""
    layouts = []

    def look() -> None:
        res = solve(jax.tree.map(lambda a: jnp.asarray(a) if _is_floats(a) else a, x0))
        if not isinstance(res, Outcome):
            raise TypeError(
                "solve must return the result of qnjax.minimize, least_squares or root, but it "
                f"returned a {type(res).__name__}."
            )
        layouts.append(res._layout)

    jax.eval_shape(look) if jit else look()
    layout, (leaves, treedef) = layouts[0], jax.tree.flatten(x0)
    if treedef == layout.treedef and all(
        np.shape(leaves[v.position]) == v.shape for v in layout.whole.variables
    ):
        return x0, layout
    return read_start(x0, lambda x, args: x, ())  # `solve` makes another x of its start


def _is_numeric(leaf: Any) -> bool:
    return is_array(leaf) or isinstance(leaf, numbers.Number)


def _is_floats(leaf: Any) -> bool:
    return isinstance(leaf, np.ndarray) and leaf.dtype.kind in "fc"


def _run_all(run: Callable[..., Any], leaves: list[Array], progress: bool, jit: bool) -> Any:
    if jit and not progress:
        return jax.vmap(run)(leaves)
    count = len(leaves[0])
    size = -(-count // BATCHES) if jit else 1
    # The last batch is filled up with copies, so that all have one shape.
    places = np.minimum(np.arange(-(-count // size) * size), count - 1).reshape(-1, size)
    advance = _bar(count) if progress else None

    def run_batch(batch: list[Array]) -> Any:
        if jit:
            results = jax.vmap(run)(batch)
        else:
            results = jax.tree.map(lambda a: jnp.asarray(a)[None], run([a[0] for a in batch]))
        if advance:
            jax.debug.callback(advance, results.status)
        return results

    batches = [leaf[places] for leaf in leaves]
    if is_staging():
        stacked = jax.lax.map(run_batch, batches)
    else:
        parts = [run_batch([*batch]) for batch in zip(*batches)]
        stack = jnp.stack if is_traced(parts) else np.stack
        stacked = jax.device_put(jax.tree.map(lambda *rows: stack(_padded(rows)), *parts))
    return jax.tree.map(lambda a: a.reshape(places.size, *a.shape[2:])[:count], stacked)


def _padded(rows: tuple[Any, ...]) -> list[Any]:
    """The histories of plain calls differ in length. Unused rows are NaN, or 0, as under vmap."""
    if len({a.shape for a in rows}) == 1:
        return [*rows]
    longest, filling = max(a.shape[1] for a in rows), np.nan if rows[0].dtype.kind in "fc" else 0
    widths = ([(0, 0), (0, longest - a.shape[1]), *[(0, 0)] * (a.ndim - 2)] for a in rows)
    return [np.pad(a, width, constant_values=filling) for a, width in zip(rows, widths)]


def _bar(count: int) -> Callable[[Any], None]:
    tqdm = require("tqdm.auto", "progress").tqdm
    lines: list[Any] = []

    def advance(statuses: Any) -> None:
        if not lines:  # a compiled search opens it again for each call
            lines.append(tqdm(total=count, desc="qnjax", unit="start"))
        lines[0].update(min(np.size(statuses), count - lines[0].n))
        if lines[0].n == count:
            lines.pop().close()

    return advance


def _grouped(results: Any, whole: Layout, starts: list[Array]) -> tuple[Array, Array]:
    layout = results._layout.whole
    x = layout.leaves(results.x)
    runs = minima.Runs(
        starts=starts if layout == whole else x,
        x=x,
        f=results._facts.fun,
        violation=getattr(results, "violation", None),
        success=results.success,
        finding=results._facts.finding,
    )
    mode, is_root = choose_mode(True, runs, 0), type(results) is RootResult
    return mode.outward(mode.stage(minima.grouped, layout, is_root)(mode.inward(constant(runs))))
