"""The Jacobian J of a system: as products, or stored as a stack with a vector for each column."""

import functools
from collections.abc import Callable

import jax
from jax import Array

from qnjax._backend import is_numpy, xp
from qnjax._backend.control import while_loop
from qnjax._backend.mesh import varying, varying_axes
from qnjax._backend.on_jax import SMALL
from qnjax._function import modes
from qnjax._function.compiling import always_compiled
from qnjax._region.everywhere import Everywhere
from qnjax._region.parse import Region
from qnjax._residuals.run import values_at
from qnjax._residuals.system import Data, System
from qnjax._space.vector import Vector, combine, each, largest, parted, totals
from qnjax._types import PyTree

# Rows that reverse mode takes at once. Each needs room for a whole vector of residuals.
ROWS_AT_ONCE = 256


def times(J: Vector, s: Array) -> Vector:
    if len(s) <= SMALL:
        return each(lambda block: sum(block[j] * s[j] for j in range(len(s))), J)
    return combine(s, J)


def transposed_times(J: Vector, w: Vector) -> Array:
    if len(J.blocks[0]) > SMALL:
        return J @ w
    return xp.stack(totals([column * w for column in _columns(J)]))


def _columns(J: Vector) -> list[Vector]:
    return [Vector(blocks) for blocks in zip(*J.blocks)]


def pushforward(system: System, data: Data, x: Array) -> Callable[[Array], Vector]:
    """v → J v."""
    if is_numpy() and not system.own_jac:
        return functools.partial(_jvp, system, data, x)
    jvp = None if system.own_jac else modes.pushforward(system.program, system.residuals(data), x)
    return jvp or functools.partial(times, stored(system, data, x))


def pullback(system: System, data: Data, x: Array) -> Callable[[Vector], Array] | None:
    """w → Jᵀw, if the function has reverse mode."""
    residuals = system.residuals(data)
    if system.own_jac:
        return functools.partial(transposed_times, stored(system, data, x))
    if is_numpy() and modes.has_reverse_mode(system.program, residuals, x):
        return functools.partial(_vjp, system, data, x)
    return modes.pullback(system.program, residuals, x)


def transposed_at(system: System, data: Data, x: Array, w: Vector) -> Array:
    """Jᵀw, in whichever mode the function has."""
    vjp = pullback(system, data, x)
    return vjp(w) if vjp else transposed_times(stored(system, data, x), w)


@always_compiled
def _jvp(system: System, data: Data, x: Array, v: Array) -> Vector:
    return pushforward(system, data, x)(v)


@always_compiled
def _vjp(system: System, data: Data, x: Array, w: Vector) -> Array:
    return jax.vjp(system.residuals(data), x)[1](w)[0]


@always_compiled
def stored(system: System, data: Data, x: Array) -> Vector:
    if system.own_jac:
        return system(data, x).jacobian  # type: ignore[return-value]
    residuals = system.residuals(data)
    if jvp := modes.pushforward(system.program, residuals, x):
        return jax.vmap(jvp)(varying(xp.eye(len(x), dtype=x.dtype), varying_axes(x)))
    r, vjp = jax.vjp(residuals, x)

    def row(number: Array) -> Array:
        return vjp(parted(jax.nn.one_hot(number, r.size, dtype=r.dtype), r.blocks))[0]

    rows = jax.lax.map(row, xp.arange(r.size), batch_size=min(r.size, ROWS_AT_ONCE))
    return jax.vmap(lambda column: parted(column, r.blocks), 1)(rows)


def column_sizes(J: Vector) -> Array:
    """The largest entry of each column; NaN or infinite if any is."""
    if len(J.blocks[0]) > SMALL:
        return xp.vmap(largest)(J)
    return xp.stack(totals([], _columns(J)))


def repaired(
    J: Vector, broken: Array, residuals: PyTree, x: Array, r: Vector, steps: Array
) -> tuple[Vector, Array]:
    """J with differences over the `steps` for entries that are not finite, and their number.

    The chain rule may meet 0·∞ where the function is smooth, as for xᵈ at a data point x = 0.
    Each of the `broken` columns takes one evaluation.
    """

    def mend(carry: tuple[Vector, Array]) -> tuple[Vector, Array]:
        J, left = carry
        j = xp.argmax(left)
        there = xp.set_at(x, j, x[j] + steps[j])
        quotients = (residuals(there) - r) * (1 / (there[j] - x[j]))

        def column(block: Array, new: Array) -> Array:
            return xp.set_at(block, j, xp.where(xp.isfinite(block[j]), block[j], new))

        return each(column, J, quotients), xp.set_at(left, j, False)

    J, _ = while_loop(lambda carry: xp.any(carry[1]), mend, (J, broken))
    return J, xp.sum(broken, dtype=xp.int32)


def difference_steps(system: System, x: Array, scales: Array, region: Region) -> Array:
    """Away from zero, a common edge of the domain, unless that leaves the `region`."""
    steps = system.eps**0.5 * xp.where(x == 0, scales, x)
    if isinstance(region, Everywhere):
        return steps
    forth, back = (region.project(Vector((x + s,))).blocks[0] - x for s in (steps, -steps))
    return xp.where(xp.abs(forth) >= xp.abs(back) / 2, forth, back)


def at_solution(system: System, data: Data, x: Array) -> Vector:
    """The stored J, repaired."""
    J, steps = stored(system, data, x), difference_steps(system, x, xp.ones_like(x), Everywhere())
    broken, residuals = ~xp.isfinite(column_sizes(J)), lambda x: values_at(system, data, x).r
    return repaired(J, broken, residuals, x, residuals(x), steps)[0]
