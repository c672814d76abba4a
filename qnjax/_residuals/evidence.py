"""Whether x is a root: shown by values, equation by equation, with no Jacobian.

An equation holds if a negligible move of x, either way, changes its residual by more than the
residual itself. Noise does so too, but a wall, a pole or an infinite slope only on one side.
Among many noisy equations some will not by chance, so for those it is enough that the values come
near zero.

If J is ill conditioned, each equation may hold after a move of its own while no one move suits all,
as beyond the fold of Bratu's problem. So the solver's `Estimate` limits what a move may excuse.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

from jax import Array

from qnjax._backend import xp
from qnjax._backend.control import select
from qnjax._iteration import stopping
from qnjax._residuals.run import Run, Task, Values, probe
from qnjax._space.vector import Vector, scatter
from qnjax._verdict.noise import JITTER
from qnjax._verdict.probes import Probes, probe_while
from qnjax._verdict.trials import OUT_OF_REACH

# Pairs of moves, at least. Each may miss an equation by chance, about one time in two at worst. So
# there are also two for each doubling of the number of equations.
PAIRS = 6
# A move is negligible up to so many times the tolerance of a step, for the same reason.
SPARE = 10
# It is rounding up to so many units in the last place.
LAST_PLACES = 8
# x has been fitted to other draws of the noise, so zero may lie outside the range of a noisy
# residual's values, by this share of that range. More would pass for roots minima well above zero.
OUTSIDE = 0.3


class Estimate(NamedTuple):
    """What the solver's steps say of a root. If neither, only rounding and noise are excuses."""

    is_close: Array  # then any negligible move may excuse a residual
    is_far: Array  # then only noise may


class _Moves(NamedTuple):
    """All but the first are for each equation."""

    made: Array
    forth: Array  # the residual at the first of a pair
    low: Array  # the range of its values
    high: Array
    change: Array  # the largest that has shown on both sides
    rough: Array  # and the largest of those that no slope explains


def is_root(
    task: Task, at: Values, estimate: Estimate, probes: Probes, wanted: Array
) -> tuple[Array, Probes]:
    """To the last digits of x as it is."""
    eps, size = task.system.eps, xp.abs(at.r.blocks[0])
    negligible = SPARE * max(stopping.step_tolerance(at.x.dtype), 2 * eps)
    share = xp.where(estimate.is_close, 1, LAST_PLACES * eps / negligible)
    share = xp.where(estimate.is_far, 0, share).astype(size.dtype)

    def holds(moves: _Moves) -> tuple[Array, Array]:
        is_near = xp.maximum(moves.low, -moves.high) <= OUTSIDE * (moves.high - moves.low)
        return size <= share * moves.change, is_near & (size <= OUT_OF_REACH * moves.rough)

    return _all_hold(task, at, negligible * at.x, holds, probes, wanted)


def is_bracketed(
    task: Task, run: Run, estimate: Estimate, probes: Probes, wanted: Array
) -> tuple[Array, Probes]:
    """The last resort, where terms cancel and leave the residuals coarser than the digits of x.

    The moves are longer, and so each residual must also change its sign.
    """
    size = xp.abs(run.here.r.blocks[0])

    def holds(moves: _Moves) -> tuple[Array, Array]:
        is_between = (moves.low <= 0) & (moves.high >= 0)
        is_excused = estimate.is_close & (size <= moves.change)
        return is_between & is_excused, is_between & (size <= moves.rough)

    return _all_hold(task, run.here, task.system.eps**0.5 * run.scales, holds, probes, wanted)


def try_zeros(
    task: Task, run: Run, step: Array, probes: Probes, wanted: Array
) -> tuple[Values, Probes]:
    """A variable that tends to zero never settles in any digit. The point with those at zero."""
    x = run.here.x
    unsettled = (x != 0) & (xp.abs(step) >= xp.abs(x) / 20)

    def attempt(_: Array, probes: Probes) -> tuple[Array, Probes]:
        return xp.bool_(True), probe(task, probes, xp.where(unsettled, 0, x))

    wanted &= xp.any(unsettled)
    tried, probes = probe_while(lambda tried: wanted & ~tried, attempt, xp.bool_(False), probes)
    return select(tried & (probes.last.norm <= 2 * run.here.norm), probes.last, run.here), probes


def _all_hold(
    task: Task,
    at: Values,
    sizes: Array,
    holds: Callable[[_Moves], tuple[Array, Array]],
    probes: Probes,
    wanted: Array,
) -> tuple[Array, Probes]:
    """`holds` says for which equations the slope is an excuse, and for which their roughness is.

    Curvature looks like roughness over a move that is long, as a negligible one is far from the
    origin. But noise shows in the last places of x too, and a coarse residual stays put there.
    """
    size = xp.abs(at.r.blocks[0])
    moves, probes = _moved(task, at, sizes, lambda m: xp.logical_or(*holds(m)), probes, wanted)
    plainly, roughly = holds(moves)
    wanted &= xp.all(plainly | roughly)

    def is_noisy(fine: _Moves) -> Array:
        return plainly | (size <= OUT_OF_REACH * fine.rough)

    fine, probes = _moved(task, at, task.system.eps**JITTER * at.x, is_noisy, probes, wanted)
    return wanted & xp.all(is_noisy(fine) | (fine.change == 0)), probes


def _moved(
    task: Task,
    at: Values,
    sizes: Array,
    holds: Callable[[_Moves], Array],
    probes: Probes,
    wanted: Array,
) -> tuple[_Moves, Probes]:
    """Move x by up to the `sizes`, in opposite pairs, until each equation `holds`."""
    x, (r,) = at.x, at.r.blocks
    pairs = max(PAIRS, round(2 * math.log2(r.size)))

    def going(moves: _Moves) -> Array:
        return wanted & (moves.made < 2 * pairs) & ~xp.all(holds(moves))

    def move(old: _Moves, probes: Probes) -> tuple[Any, Probes]:
        back = old.made % 2 == 1
        step = sizes * scatter(Vector((x,)), old.made // 2).blocks[0]
        step = xp.where(back, -step, step)
        end = task.project(x + step)
        # A bound turns a move back, unless it takes x to zero, where a tail must change its sign.
        is_kept = (end == x + step) | ((end == 0) & (x != 0))
        probes = probe(task, probes, xp.where(is_kept, end, x - step))
        (new,) = probes.last.r.blocks
        change = xp.minimum(xp.abs(new - r), xp.abs(old.forth - r))
        change = xp.where(back & (change < xp.inf), change, 0)
        moves = _Moves(
            made=old.made + 1,
            forth=new,
            low=xp.fmin(old.low, new),
            high=xp.fmax(old.high, new),
            change=xp.maximum(old.change, change),
            rough=xp.fmax(old.rough, xp.minimum(change, xp.abs(new + old.forth - 2 * r))),
        )
        return moves, probes

    none = xp.zeros_like(r)
    start = _Moves(made=xp.int32(0), forth=r, low=r, high=r, change=none, rough=none)
    return probe_while(going, move, start, probes)
