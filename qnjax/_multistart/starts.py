"""Where the runs start."""

import functools
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from qnjax._function.start import as_arrays
from qnjax._region.box import Box
from qnjax._region.parse import box_of, read_bounds, region_of
from qnjax._space.layout import Layout
from qnjax._space.prefix import per_leaf
from qnjax._space.vector import Vector, joined
from qnjax._types import PyTree

# SciPy has the Sobol sequence in so many dimensions. Further variables use them again.
SOBOL_DIMENSIONS = 21201


def drawn(
    layout: Layout, x0: PyTree, count: int, key: Array, bounds: Any, spread: PyTree
) -> list[Array]:
    """The leaves of the `whole` layout, each with a first axis. The first start is `x0`."""
    from scipy.stats import qmc  # which takes a while to import

    with warnings.catch_warnings(action="ignore"):  # that the count is no power of two
        points = qmc.Sobol(min(layout.size, SOBOL_DIMENSIONS), scramble=False, bits=32)
        digits = (points.random(count - 1) * 2**32).astype(np.uint32)
    spreads = per_leaf(spread, 1.0, layout.treedef, "spread", "x0")
    return _drawn(
        layout,
        layout.whole.leaves(x0),
        digits[:, np.arange(layout.size) % SOBOL_DIMENSIONS],
        key,
        read_bounds(bounds, layout),
        [spreads[variable.position] for variable in layout.whole.variables],
    )


def given(layout: Layout, starts: PyTree) -> list[Array]:
    """As `drawn`, from a pytree like x0 with a first axis, a list of starts, or a data frame."""
    whole = layout.whole
    if hasattr(starts, "columns"):
        starts = starts.to_numpy() if whole.treedef.num_nodes == 1 else starts.to_dict("list")
    starts = as_arrays(starts)
    members = [*map(as_arrays, starts)] if isinstance(starts, list | tuple) else []
    try:
        if members and all(jax.tree.structure(one) == whole.treedef for one in members):
            leaves = [*map(jnp.array, zip(*map(whole.leaves, members)))]
        else:
            leaves = [*map(jnp.asarray, whole.leaves(starts))]
    except (TypeError, ValueError):
        leaves = []
    count = len(leaves[0]) if leaves and leaves[0].ndim else 0
    if not count or [a.shape for a in leaves] != [(count, *v.shape) for v in whole.variables]:
        raise ValueError(
            "starts must be a count, a list of starts, or a pytree like x0 with a first axis on "
            f"each leaf. x0 has {whole.treedef}, with shapes {[v.shape for v in whole.variables]}."
        )
    return [leaf.astype(variable.dtype) for leaf, variable in zip(leaves, whole.variables)]


@functools.partial(jax.jit, static_argnums=0)
def _drawn(
    layout: Layout, leaves: list[Array], digits: Array, key: Array, sides: Any, spreads: list[Any]
) -> list[Array]:
    whole = layout.whole
    leaves = [jnp.asarray(leaf, v.dtype) for leaf, v in zip(leaves, whole.variables)]
    both = [
        jnp.full_like(leaf, 1 + 1j if v.is_complex else 1) * jnp.asarray(spread, leaf.real.dtype)
        for leaf, spread, v in zip(leaves, spreads, whole.variables)
    ]
    full, spread = (joined(whole.pack(own)) for own in (leaves, both))
    x0, spread = full[layout.is_free], spread[layout.is_free]
    box = box_of(region_of(layout, sides, layout.leaves(whole.tree(leaves))))
    low, high = map(joined, box or Box.without_bounds(Vector((x0,))))
    x0, shares = jnp.clip(x0, low, high), _latin(digits, key, x0.dtype)

    # A small number in x0 may be a scale, or may stand for zero. Half of the starts try each.
    is_late = np.arange(len(digits))[:, None] >= len(digits) // 2
    scales = jnp.where(is_late | (x0 == 0)[None], jnp.maximum(abs(x0), 1)[None], abs(x0)[None])
    x0, low, high, spread = (a[None] for a in (x0, low, high, spread))
    normal = x0 + spread * scales * jax.scipy.special.ndtri(shares)
    mirrored = jnp.where(normal < low, 2 * low - normal, jnp.minimum(normal, 2 * high - normal))
    others = jnp.where(jnp.isfinite(high - low), low + shares * (high - low), mirrored)
    return jax.vmap(lambda x: layout.whole_leaves(x, full))(jnp.concatenate([x0, others]))


def _latin(digits: Array, key: Array, dtype: Any) -> Array:
    """A Latin hypercube in (0, 1), in the order of Sobol points with a random digital shift.

    So each variable has one point in each of as many equal strata, and pairs are spread too.
    """
    shift, jitter = jax.random.split(key)
    shifted = digits ^ jax.random.bits(shift, (1, digits.shape[1]), jnp.uint32)
    ranks = jnp.argsort(jnp.argsort(shifted, axis=0), axis=0).astype(dtype)
    # The margin keeps the inverse of the normal distribution finite.
    return (ranks + jax.random.uniform(jitter, ranks.shape, dtype, 0.05, 0.95)) / len(ranks)
