"""Whether x is a root: shown by values, equation by equation, with no Jacobian.

An equation holds if a negligible move of x, either way, changes its residual by more than the
residual itself. Noise does so too, but a wall, a pole or an infinite slope only on one side.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from qnjax._iteration import stopping
from qnjax._residuals.run import Run, Task, Values, probe
from qnjax._space.vector import Vector, scatter, select
from qnjax._verdict.probes import Tally, probing

# Pairs of moves. One may hardly change an equation by chance, and of a million some will.
PAIRS = 6
# A move is negligible up to so many times the tolerance of a step, for the same reason.
SPARE = 10


class _Moves(NamedTuple):
    made: Array
    forth: Array  # the residuals at the first of a pair
    holds: Array  # for each equation


def is_root(task: Task, at: Values, tally: Tally, wanted: Array) -> tuple[Array, Tally]:
    """To the last digits of x as it is."""
    tolerance = max(stopping.step_tolerance(at.x.dtype), 2 * task.system.eps)
    return _all_hold(task, at, SPARE * tolerance * at.x, False, tally, wanted)


def is_bracketed(task: Task, run: Run, tally: Tally, wanted: Array) -> tuple[Array, Tally]:
    """The last resort, where terms cancel and leave the residuals coarser than the digits of x.

    The moves are longer, and so each residual must also change its sign.
    """
    return _all_hold(task, run.here, task.system.eps**0.5 * run.scales, True, tally, wanted)


def try_zeros(
    task: Task, run: Run, step: Array, tally: Tally, wanted: Array
) -> tuple[Values, Tally]:
    """A variable that tends to zero never settles in any digit. The point with those at zero."""
    x = run.here.x
    unsettled = (x != 0) & (jnp.abs(step) >= jnp.abs(x) / 20)

    def attempt(_: Array, tally: Tally) -> tuple[Array, Tally]:
        return jnp.bool_(True), probe(task, tally, jnp.where(unsettled, 0, x))

    wanted &= jnp.any(unsettled)
    tried, tally = probing(lambda tried: wanted & ~tried, attempt, jnp.bool_(False), tally)
    return select(tried & (tally.last.norm <= 2 * run.here.norm), tally.last, run.here), tally


def _all_hold(
    task: Task, at: Values, sizes: Array, needs_sign: bool, tally: Tally, wanted: Array
) -> tuple[Array, Tally]:
    x, (r,) = at.x, at.r.blocks

    def going(moves: _Moves) -> Array:
        return wanted & (moves.made < 2 * PAIRS) & ~jnp.all(moves.holds)

    def move(old: _Moves, tally: Tally) -> tuple[Any, Tally]:
        back = old.made % 2 == 1
        step = sizes * scatter(Vector((x,)), old.made // 2).blocks[0]
        step = jnp.where(back, -step, step)
        tally = probe(
            task, tally, jnp.where(task.project(x + step) == x + step, x + step, x - step)
        )
        (new,) = tally.last.r.blocks
        changes = jnp.minimum(jnp.abs(new - r), jnp.abs(old.forth - r))
        holds = back & (changes >= jnp.abs(r)) & (changes < jnp.inf)
        if needs_sign:
            holds &= (jnp.sign(new) != jnp.sign(r)) | (jnp.sign(old.forth) != jnp.sign(r))
        return _Moves(made=old.made + 1, forth=new, holds=old.holds | holds), tally

    end, tally = probing(going, move, _Moves(made=jnp.int32(0), forth=r, holds=r == 0), tally)
    return wanted & jnp.all(end.holds), tally
