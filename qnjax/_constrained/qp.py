"""The elastic quadratic program of an SQP step, in coordinates where its Hessian is the identity:

    minimise  ½ u·u + g·u + Σ weight max(0, normal·u - rhs)

Its dual has only the bounds 0 ≤ multiplier ≤ weight. So it always has a solution, and the dual
active-set method of Goldfarb and Idnani (1983) can start from any working set. A row that is not
in that set has the multiplier zero, or has given way and has its weight.

Each factorisation and solve here needs the one before, which is why R is taken from Q. Under `vmap`
a LAPACK call waits for the CPU's other threads, so on two cores two at once wait for ever.
"""

from typing import NamedTuple

import numpy as np
from jax import Array

from qnjax._backend import xp

# A unit normal depends on others if it is this many rounding units from their span.
DEPENDENT = 50
# Trips for each row. The method seldom needs one, but rounding can make it cycle.
TRIPS = 4


class QP(NamedTuple):
    g: Array
    normals: Array  # one in each row, of length one or zero
    rhs: Array  # infinite for a row without a limit
    weights: Array  # infinite for a row that must hold
    slack: Array  # by which a row may be off


class Solution(NamedTuple):
    u: Array
    multipliers: Array
    working: Array  # which rows hold with equality. They are independent
    basis: Array  # the QR factors of their normals
    triangle: Array
    trips: Array
    solved: Array


def begin(qp: QP, working: Array) -> Solution:
    n = len(qp.g)
    return Solution(
        u=xp.zeros_like(qp.g),
        multipliers=xp.zeros_like(qp.rhs),
        working=working & xp.isfinite(qp.rhs),
        basis=xp.zeros((n, n), qp.g.dtype),
        triangle=xp.zeros((n, n), qp.g.dtype),
        trips=xp.int32(0),
        solved=xp.bool_(False),
    )


def is_going(solution: Solution) -> Array:
    return ~solution.solved & (solution.trips < TRIPS * len(solution.working))


def improve(qp: QP, old: Solution) -> Solution:
    """Solve with the working set as equalities. Unless that is optimal, change the set by a row."""
    n, eps = len(qp.g), xp.finfo(qp.g.dtype).eps
    places = _places(old.working, n)
    used = places.any(axis=1)
    rows = xp.argmax(places, axis=1)
    normals = xp.where(used[:, None], qp.normals[rows], 0).T
    Q = xp.linalg.qr(normals)[0]
    R = xp.triu(xp.matmat(Q.T, normals))
    # A working set from another point may have become dependent.
    dependent = xp.any(places & (xp.abs(xp.diagonal(R)) <= DEPENDENT * eps / 2)[:, None], axis=0)
    R += xp.diag(~used).astype(R.dtype)

    gradient = xp.matvec(
        Q.T, qp.g + xp.matvec(qp.normals.T, xp.where(old.working, 0, old.multipliers))
    )
    along = _solve(R, xp.where(used, qp.rhs[rows], 0), transposed=True)
    u = xp.matvec(Q, xp.where(used, along, -gradient))
    excess = xp.matvec(qp.normals, u) - qp.rhs
    rounding = qp.slack + DEPENDENT * eps * xp.max(xp.abs(u))
    wrong = xp.where(old.multipliers > 0, -excess, excess) - rounding
    wrong = xp.where(old.working | ~(wrong > 0), 0, wrong)
    worst = xp.argmax(wrong)
    parts = xp.matvec(Q.T, qp.normals[worst])

    # The multipliers of the working set, and how its normals make up that of the worst row.
    both = _solve(R, xp.where(used[:, None], xp.column_stack([-gradient - along, parts]), 0))
    target, made_up = (_spread(places, column) for column in both.T)
    target = xp.where(old.working, target, old.multipliers)
    within = xp.all((target >= 0) & (target <= qp.weights))
    solved = within & ~xp.any(wrong > 0) & ~dependent.any()

    # That row's multiplier moves until it holds, and those of the working set keep theirs holding.
    entering = (np.arange(len(excess), dtype=worst.dtype) == worst) & within
    outside = xp.sum(xp.where(used, 0, parts) ** 2)
    made_up = xp.where(xp.abs(made_up) > DEPENDENT * eps * xp.max(xp.abs(made_up)), made_up, 0)
    change = xp.sign(excess[worst]) * xp.where(entering, 1, -made_up)
    full = xp.where(outside > (DEPENDENT * eps) ** 2, xp.abs(excess[worst]) / outside, xp.inf)

    start = xp.where(within, target, old.multipliers)
    change = xp.where(within, change, target - start)
    moved, leaving = _ratio_test(start, change, xp.where(within, full, xp.inf), qp.weights)
    working = xp.where(solved, old.working, (old.working | entering) & ~leaving)
    return Solution(
        u=u,
        multipliers=xp.where(solved, target, xp.where(dependent.any(), 0, moved)),
        working=xp.where(dependent.any(), old.working & ~dependent, working),
        basis=Q,
        triangle=R,
        trips=old.trips + 1,
        solved=solved,
    )


def least_change(solution: Solution, changes: Array) -> Array:
    """The shortest u that changes the rows of the working set by their `changes`."""
    places = _places(solution.working, len(solution.u))
    wanted = xp.sum(xp.where(places, changes[None], 0), axis=1)
    return xp.matvec(solution.basis, _solve(solution.triangle, wanted, transposed=True))


def _ratio_test(start: Array, change: Array, most: Array, weights: Array) -> tuple[Array, Array]:
    """Move by at `most` that multiple of the `change`, and mark a multiplier that stops it."""
    end = xp.where(change > 0, weights, 0)
    reach = xp.where(change != 0, (end - start) / change, xp.inf)
    first = xp.argmin(reach)
    stops = (np.arange(len(reach), dtype=first.dtype) == first) & (reach < most)
    moved = xp.clip(start + xp.minimum(reach[first], most) * change, 0, weights)
    return xp.where(stops, end, moved), stops


def _places(working: Array, n: int) -> Array:
    """Entry (j, i) says whether row i is number j of the working set."""
    numbers = xp.cumsum(working, dtype=xp.int32) - 1
    return working[None] & (numbers[None] == np.arange(n, dtype=np.int32)[:, None])


def _spread(places: Array, entries: Array) -> Array:
    """From one entry for each row of the working set to one for each row."""
    return xp.sum(xp.where(places, entries[:, None], 0), axis=0)


def _solve(R: Array, b: Array, transposed: bool = False) -> Array:
    return xp.solve_triangular(R, b, trans=int(transposed))
