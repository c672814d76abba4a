"""Whether x is a root: shown by values, equation by equation, with no Jacobian.

An equation holds if a negligible move of x, either way, changes its residual by more than the
residual itself. Noise does so too, but a wall, a pole or an infinite slope only on one side.
Among many noisy equations some will not by chance, so for those it is enough that the values come
near zero.
"""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from qnjax._iteration import stopping
from qnjax._residuals.run import Run, Task, Values, probe
from qnjax._space.vector import Vector, scatter, select
from qnjax._verdict.probes import Tally, probing
from qnjax._verdict.trials import OUT_OF_REACH

# Pairs of moves, at least. Each may miss an equation by chance, about one time in two at worst. So
# there are also two for each doubling of the number of equations.
PAIRS = 6
# A move is negligible up to so many times the tolerance of a step, for the same reason.
SPARE = 10
# x has been fitted to other draws of the noise, so zero may lie outside the range of a noisy
# residual's values, by this share of that range. More would pass for roots minima well above zero.
OUTSIDE = 0.3


class _Moves(NamedTuple):
    made: Array
    forth: Array  # the residuals at the first of a pair
    holds: Array  # for each equation, as are the next
    low: Array  # the range of its values
    high: Array
    rough: Array  # the largest change that has shown on both sides, and that no slope explains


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
    pairs = max(PAIRS, round(2 * math.log2(r.size)))

    def going(moves: _Moves) -> Array:
        return wanted & (moves.made < 2 * pairs) & ~jnp.all(moves.holds)

    def move(old: _Moves, tally: Tally) -> tuple[Any, Tally]:
        back = old.made % 2 == 1
        step = sizes * scatter(Vector((x,)), old.made // 2).blocks[0]
        step = jnp.where(back, -step, step)
        tally = probe(
            task, tally, jnp.where(task.project(x + step) == x + step, x + step, x - step)
        )
        (new,) = tally.last.r.blocks
        changes = jnp.minimum(jnp.abs(new - r), jnp.abs(old.forth - r))
        changes = jnp.where(back & (changes < jnp.inf), changes, 0)
        low, high = jnp.fmin(old.low, new), jnp.fmax(old.high, new)
        rough = jnp.fmax(old.rough, jnp.minimum(changes, jnp.abs(new + old.forth - 2 * r)))
        holds = changes >= jnp.abs(r)
        if needs_sign:
            holds &= (jnp.sign(new) != jnp.sign(r)) | (jnp.sign(old.forth) != jnp.sign(r))
        else:
            is_near = jnp.maximum(low, -high) <= OUTSIDE * (high - low)
            holds |= is_near & (jnp.abs(r) <= OUT_OF_REACH * rough)
        made, holds = old.made + 1, old.holds | holds
        return _Moves(made=made, forth=new, holds=holds, low=low, high=high, rough=rough), tally

    start = _Moves(made=jnp.int32(0), forth=r, holds=r == 0, low=r, high=r, rough=0 * r)
    end, tally = probing(going, move, start, tally)
    return wanted & jnp.all(end.holds), tally
