"""The elastic quadratic program of an SQP step, in coordinates where its Hessian is the identity:

    minimise  ½ u·u + g·u + Σ weight distance(normal·u, [lower, upper])

Its dual has only the bounds |multiplier| ≤ weight. So it always has a solution, and the dual
active-set method of Goldfarb and Idnani (1983) can start from any working set. A row that is not
in that set has the multiplier zero, or has given way and has its weight.
"""

from typing import NamedTuple

import numpy as np
from jax import Array

from qnjax._backend import xp
from qnjax._backend.control import when
from qnjax._constrained import working as sets
from qnjax._constrained.working import DEPENDENT, WorkingSet

# Trips for each row, at most. The method seldom needs one.
TRIPS = 4
# Among many rows that meet in a point, rounding can make it cycle. So what a row may be off by
# doubles after each so many trips, and two for each variable.
PATIENCE = 10


class QP(NamedTuple):
    g: Array
    normals: Array  # one in each row, of length one or zero
    lower: Array
    upper: Array
    weights: Array  # infinite for a row that must hold
    slack: Array  # by which a row may be off


class Solution(NamedTuple):
    u: Array
    multipliers: Array
    sides: Array  # 1 for a row that is held on its upper limit, -1 on its lower, and otherwise 0
    working: WorkingSet  # those rows
    is_due: Array  # whether it is to be factorised before the next trip
    is_updated: Array  # whether it has changed since that was done
    trips: Array
    solved: Array


def begin(qp: QP, sides: Array) -> Solution:
    """From a guess at the `sides`, and with every equality."""
    has_limit = xp.isfinite(xp.where(sides > 0, qp.upper, qp.lower))
    return Solution(
        u=xp.zeros_like(qp.g),
        multipliers=xp.zeros_like(qp.lower),
        sides=xp.where(qp.lower == qp.upper, 1, xp.where(has_limit, sides, 0)),
        working=sets.empty(qp.g),
        is_due=xp.bool_(True),
        is_updated=xp.bool_(False),
        trips=xp.int32(0),
        solved=xp.bool_(False),
    )


def is_going(solution: Solution) -> Array:
    return ~solution.solved & (solution.trips < TRIPS * (len(solution.sides) + PATIENCE))


def improve(qp: QP, old: Solution) -> Solution:
    """Solve with the working set as equalities. Unless that is optimal, change the set by a row."""
    old = when(old.is_due, lambda old: _factorised(qp, old), old)
    (rows, used, Q, inverse), is_held = old.working, old.sides != 0
    pushed = xp.matvec(qp.normals.T, xp.where(is_held, 0, old.multipliers))
    gradient, limits = xp.matvec(Q.T, qp.g + pushed), xp.where(old.sides > 0, qp.upper, qp.lower)
    along = xp.matvec(inverse.T, xp.where(used, limits[rows], 0))
    u = xp.matvec(Q, xp.where(used, along, -gradient))
    target = sets.spread(old.working, xp.matvec(inverse, -gradient - along), like=limits)
    target = xp.where(is_held, target, old.multipliers)
    low, high = _ranges(qp, old.sides)
    within = xp.all((target >= low) & (target <= high))

    worst, side, excess = _most_wrong(qp, old, u)
    optimal = within & (excess == 0)
    # That row's multiplier moves until it holds, and those of the working set keep theirs holding.
    entering = (np.arange(len(limits), dtype=worst.dtype) == worst) & within & ~optimal
    parts, tiny = xp.matvec(Q.T, qp.normals[worst]), DEPENDENT * xp.finfo(u.dtype).eps
    made_up = sets.spread(old.working, xp.matvec(inverse, parts), like=limits)
    made_up = xp.where(xp.abs(made_up) > tiny * xp.max(xp.abs(made_up)), made_up, 0)
    outside = xp.sum(xp.where(used, 0, parts) ** 2)
    full = xp.where(within & (outside > tiny**2), xp.abs(excess) / outside, xp.inf)
    start, sides = xp.where(within, target, old.multipliers), xp.where(entering, side, old.sides)
    change = xp.where(within, xp.sign(excess) * xp.where(entering, 1, -made_up), target - start)
    moved, leaving = _ratio_test(start, change, full, *_ranges(qp, sides))

    working = when(
        xp.any(leaving & is_held), lambda one: sets.without(one, xp.argmax(leaving)), old.working
    )
    working = when(
        xp.any(entering & ~leaving), lambda one: sets.with_row(one, worst, qp.normals), working
    )
    return Solution(
        u=u,
        multipliers=xp.where(optimal, target, moved),
        sides=xp.where(leaving, 0, sides),
        working=working,
        is_due=optimal & old.is_updated,  # updates gather rounding, so the answer is checked
        is_updated=~optimal,
        trips=old.trips + 1,
        solved=optimal & ~old.is_updated,
    )


def least_change(solution: Solution, changes: Array) -> Array:
    """The shortest u that changes the rows of the working set by their `changes`."""
    rows, used, Q, inverse = solution.working
    return xp.matvec(Q, xp.matvec(inverse.T, xp.where(used, changes[rows], 0)))


def _factorised(qp: QP, old: Solution) -> Solution:
    working = sets.factorised(qp.normals, old.sides != 0, first=qp.lower == qp.upper)
    is_kept = sets.spread(working, xp.ones_like(qp.g), like=qp.lower) > 0
    return old._replace(
        multipliers=xp.where(is_kept | (old.sides == 0), old.multipliers, 0),
        sides=xp.where(is_kept, old.sides, 0),
        working=working,
    )


def _ranges(qp: QP, sides: Array) -> tuple[Array, Array]:
    """Of the multipliers."""
    is_free = qp.lower == qp.upper
    return (
        xp.where((sides > 0) & ~is_free, 0, -qp.weights),
        xp.where((sides < 0) & ~is_free, 0, qp.weights),
    )


def _most_wrong(qp: QP, old: Solution, u: Array) -> tuple[Array, Array, Array]:
    """A row that is violated, or has given way for nothing; its side; and its excess, or zero."""
    values, given = xp.matvec(qp.normals, u), xp.sign(old.multipliers)
    sides = xp.where(given != 0, given, xp.where(values > qp.upper, 1, -1).astype(u.dtype))
    excess = values - xp.where(sides > 0, qp.upper, qp.lower)
    rounding = qp.slack + DEPENDENT * xp.finfo(u.dtype).eps * xp.max(xp.abs(u))
    rounding *= xp.exp2(xp.maximum(old.trips // (PATIENCE + 2 * len(u)) - 1, 0).astype(u.dtype))
    wrong = xp.where(given != 0, -excess, excess) * sides - rounding
    wrong = xp.where((old.sides != 0) | ~(wrong > 0), 0, wrong)
    worst = xp.argmax(wrong).astype(xp.int32)
    return worst, sides[worst], xp.where(wrong[worst] > 0, excess[worst], 0)


def _ratio_test(
    start: Array, change: Array, most: Array, low: Array, high: Array
) -> tuple[Array, Array]:
    """Move by at `most` that multiple of the `change`, and mark a multiplier that stops it."""
    end = xp.where(change > 0, high, low)
    reach = xp.where(change != 0, (end - start) / change, xp.inf)
    first = xp.argmin(reach)
    stops = (np.arange(len(reach), dtype=first.dtype) == first) & (reach < most)
    moved = xp.clip(start + xp.minimum(reach[first], most) * change, low, high)
    return xp.where(stops, end, moved), stops
