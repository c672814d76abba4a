"""A point with multipliers, and how near it is to a KKT point. No measure here has units.

The Lagrangian is f + multipliers·c. So a multiplier is positive on an upper limit, and what the
result reports is its negative.
"""

import functools
from typing import NamedTuple

from jax import Array

from qnjax._backend import xp
from qnjax._constrained.task import Sample, Task
from qnjax._iteration import stopping
from qnjax._linear.lengths import row_lengths
from qnjax._space.vector import Vector, largest, scatter
from qnjax._types import Scalar

# Differences in so many directions stand in for a Jacobian. With fewer, some row among thousands
# would by chance seem a hundred times less sensitive than it is.
DIRECTIONS = 6
# This share of a scale is long enough to show curvature, and seldom changes the sign of x.
LONG_STEP = 0.5
# x has vanished below this share of its start. Steps from there would be rounding in float32.
VANISHED = 1e-7
# The precedence of an active row: without a multiplier, with one, and an equality.
WEAK, STRONG, EQUALITY = 1, 2, 3


class Estimate(NamedTuple):
    sample: Sample
    multipliers: Array
    gradient: Vector  # of the Lagrangian
    magnitudes: Array  # of the terms of each row, against which its digits are counted

    @property
    def x(self) -> Vector:
        return self.sample.point.x

    @property
    def f(self) -> Array:
        return self.sample.point.f

    @property
    def linear_terms(self) -> Array:
        """The size of those of f."""
        return abs(self.sample.point.g) @ abs(self.x)


class Units(NamedTuple):
    """What the start says of the problem."""

    floor: Vector  # as in `Monitor`, and so is the next
    horizon: Array
    f: Array
    slope: Array  # the largest of its gradient, times the floor
    rows: Array  # the `row_scales` there


def aim(task: Task) -> float:
    """The solver goes on until the rows hold to this share of their magnitudes."""
    return max(stopping.step_tolerance(task.layout.dtype), 16 * task.accuracy.eps)


def acceptable(task: Task) -> float:
    """Where it cannot get there, this share will do: about half the digits, or five."""
    return max(1e-8, 8 * aim(task))


def infeasibility(task: Task, at: Estimate) -> Array:
    return _share(task.range.violation(at.sample.c), at.magnitudes)


def gaps(task: Task, at: Estimate) -> Array:
    """How far each row is from being feasible, and complementary to its multiplier."""
    return xp.abs(at.sample.c - task.range.nearest(at.sample.c, at.multipliers))


def error(task: Task, at: Estimate) -> Array:
    return _share(gaps(task, at), at.magnitudes)


def is_feasible(task: Task, at: Estimate) -> Array:
    return infeasibility(task, at) <= acceptable(task)


def active_limits(task: Task, at: Estimate) -> tuple[Array, Array]:
    """Each row's nearest limit, and its precedence among the active rows; zero if it is slack.

    Rounding gives some slack rows a multiplier, so one that is a little off needs a large one.
    """
    (lower, upper), c = task.range, at.sample.c
    limits = xp.where(c - lower < upper - c, lower, upper)
    gaps, work = xp.abs(c - limits), xp.abs(at.multipliers) * at.magnitudes
    is_strong = work > task.accuracy.eps**0.5 * at.linear_terms
    is_active = (gaps <= aim(task) * at.magnitudes) | (task.range.violation(c) > 0)
    is_active |= is_strong & (gaps <= acceptable(task) * at.magnitudes)
    precedence = xp.where(is_active, xp.where(is_strong, STRONG, WEAK), 0)
    precedence = xp.where(lower == upper, EQUALITY, precedence).astype(xp.int32)
    return limits, precedence


def is_beaten(task: Task, at: Estimate, rival: Estimate, margin: Scalar) -> Array:
    """Whether the `rival` is feasible, and lower by a `margin` beyond what tolerances explain."""
    sizes = xp.minimum(at.magnitudes, rival.magnitudes)  # running away earns no tolerance
    bought = xp.sum(xp.abs(at.multipliers) * sizes) * acceptable(task)
    slack = 4 * (bought + stopping.allowed_noise(task.problem, rival.f, 0.0)) + margin
    return is_feasible(task, rival) & (rival.f < priced(task, at) - slack)


def priced(task: Task, at: Estimate) -> Array:
    """f, and what it may have gained by the rows' violation and by their rounding."""
    hidden = task.range.violation(at.sample.c) + task.accuracy.eps * at.magnitudes
    return at.f + xp.sum(xp.abs(at.multipliers) * hidden)


def terms(at: Estimate, weights: Array) -> Array:
    """The size of what cancels in f plus the rows with those `weights`, beside f itself."""
    return at.linear_terms + xp.sum(xp.abs(weights) * at.magnitudes)


def magnitudes(task: Task, units: Units, sample: Sample) -> Array:
    """For x as it is. A variable near zero counts with its floor, but no infinite slope does."""
    x, over = sample.point.x, functools.partial(change_over, task, sample)
    # Its rounding is that of a step, and so shrinks only if both x and the gradient vanish.
    eps = task.accuracy.eps
    left = largest(x / units.floor) * stopping.NEAR_ZERO
    left = xp.clip(xp.fmax(left, largest(sample.point.g * units.floor) / units.slope), VANISHED, 1)
    at_floor = over(units.floor) * (left * max(4 * eps / acceptable(task) / stopping.NEAR_ZERO, 1))
    at_floor = xp.where(units.rows > 0, xp.minimum(at_floor, units.rows), at_floor)
    own = xp.maximum(xp.abs(sample.c), task.range.violation(sample.c))
    return own + over(abs(x)) + at_floor


def change_over(task: Task, sample: Sample, sizes: Vector) -> Array:
    """About the change in each row, if the variables moved by these `sizes`."""
    if sample.jacobian is None:
        return _responses(task, sample, sizes, task.accuracy.eps ** (1 / 3))
    return xp.matvec(xp.abs(sample.jacobian), sizes.blocks[0])


def row_scales(task: Task, floor: Vector, sample: Sample) -> Array:
    """The change in each row over the scales of the variables.

    A slope may vanish, as that of x·x does at zero. Then the violation stands in, or without a
    Jacobian, the change over a step that is long enough to show the curvature.
    """
    scales, J = stopping.scales(sample.point.x, floor), sample.jacobian
    violation = task.range.violation(sample.c)
    if J is None:
        responses = _responses(task, sample, scales, LONG_STEP)
        return xp.where(responses > 0, responses, violation)
    return xp.maximum(row_lengths(J * scales.blocks[0][None]), violation)


def _responses(task: Task, sample: Sample, sizes: Vector, share: float) -> Array:
    """About the length of each row of J diag(sizes), from steps of that `share` of the sizes."""
    x = sample.point.x

    def response(number: Array) -> Array:
        step = sizes * scatter(x, number) * share
        step = task.region.reflect(x, step)
        change = task.functions.values(task.data, task.region.project(x + step)) - sample.c
        return xp.where(xp.isfinite(change), xp.abs(change) / share, 0)

    return xp.max(xp.map_in_turn(response, xp.arange(DIRECTIONS, dtype=xp.int32)), axis=0)


def _share(parts: Array, wholes: Array) -> Array:
    """The largest; infinite if any is NaN."""
    shares = xp.where(parts == 0, 0, parts / wholes)
    return xp.max(xp.where(xp.isnan(shares), xp.inf, shares))
