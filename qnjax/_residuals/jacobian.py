"""The Jacobian J of a system: as products, or stored as a stack with a vector for each column."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from qnjax._residuals.system import Data, System
from qnjax._space import modes
from qnjax._space.batch import while_loop
from qnjax._space.mesh import varying, varying_axes
from qnjax._space.vector import SMALL, Vector, combine, each, largest, parted, totals

# Rows that reverse mode takes at once. Each needs room for a whole vector of residuals.
ROWS_AT_ONCE = 256


def times(J: Vector, s: Array) -> Vector:
    if len(s) <= SMALL:
        return each(lambda block: sum(block[j] * s[j] for j in range(len(s))), J)
    return combine(s, J)


def transposed_times(J: Vector, w: Vector) -> Array:
    if len(J.blocks[0]) > SMALL:
        return J @ w
    return jnp.stack(totals([column * w for column in _columns(J)]))


def _columns(J: Vector) -> list[Vector]:
    return [Vector(blocks) for blocks in zip(*map(jnp.unstack, J.blocks))]


def pushforward(system: System, data: Data, x: Array) -> Callable[[Array], Vector]:
    """v → J v."""
    push = None if system.own_jac else modes.pushforward(system.program, system.residuals(data), x)
    return push or functools.partial(times, stored(system, data, x))


def pullback(system: System, data: Data, x: Array) -> Callable[[Vector], Array] | None:
    """w → Jᵀw, if the function has reverse mode."""
    if system.own_jac:
        return functools.partial(transposed_times, stored(system, data, x))
    return modes.pullback(system.program, system.residuals(data), x)


def stored(system: System, data: Data, x: Array) -> Vector:
    if system.own_jac:
        return system(data, x).jacobian  # type: ignore[return-value]
    residuals = system.residuals(data)
    if push := modes.pushforward(system.program, residuals, x):
        return jax.vmap(push)(varying(jnp.eye(len(x), dtype=x.dtype), varying_axes(x)))
    r, pull = jax.vjp(residuals, x)

    def row(number: Array) -> Array:
        return pull(parted(jax.nn.one_hot(number, r.size, dtype=r.dtype), r.blocks))[0]

    rows = jax.lax.map(row, jnp.arange(r.size), batch_size=min(r.size, ROWS_AT_ONCE))
    return jax.vmap(lambda column: parted(column, r.blocks), 1)(rows)


def column_sizes(J: Vector) -> Array:
    """The largest entry of each column; NaN or infinite if any is."""
    if len(J.blocks[0]) > SMALL:
        return jax.vmap(largest)(J)
    return jnp.stack(totals([], _columns(J)))


def repaired(
    J: Vector, broken: Array, residuals: Any, x: Array, r: Vector, steps: Array
) -> tuple[Vector, Array]:
    """J with differences over the `steps` for entries that are not finite, and their number.

    The chain rule may meet 0·∞ where the function is smooth, as for xᵈ at a data point x = 0.
    Each of the `broken` columns takes one evaluation.
    """

    def mend(carry: tuple[Vector, Array]) -> tuple[Vector, Array]:
        J, left = carry
        j = jnp.argmax(left)
        there = x.at[j].add(steps[j])
        quotients = (residuals(there) - r) * (1 / (there[j] - x[j]))

        def column(block: Array, new: Array) -> Array:
            return block.at[j].set(jnp.where(jnp.isfinite(block[j]), block[j], new))

        return each(column, J, quotients), left.at[j].set(False)

    J, _ = while_loop(lambda carry: jnp.any(carry[1]), mend, (J, broken))
    return J, jnp.sum(broken, dtype=jnp.int32)


def difference_steps(system: System, x: Array, scales: Array, region: Any = None) -> Array:
    """Away from zero, a common edge of the domain, unless that leaves the `region`."""
    steps = system.eps**0.5 * jnp.where(x == 0, scales, x)
    if region is None:
        return steps
    forth, back = (region.project(Vector((x + s,))).blocks[0] - x for s in (steps, -steps))
    return jnp.where(jnp.abs(forth) >= jnp.abs(back) / 2, forth, back)


def at_solution(system: System, data: Data, x: Array, region: Any = None) -> Vector:
    """The stored J, repaired."""
    J, steps = stored(system, data, x), difference_steps(system, x, jnp.ones_like(x), region)
    broken, residuals = ~jnp.isfinite(column_sizes(J)), system.residuals(data)
    return repaired(J, broken, residuals, x, residuals(x), steps)[0]
