"""The line search of SQP: backtracking on the ℓ1 merit function f + Σ penalty violation.

Along curved constraints that function may refuse a good step (the Maratos effect). The search
then follows the arc x + α d + α² e, where e is the second-order correction (Mayne and Polak 1982).
"""

from collections.abc import Callable
from typing import NamedTuple

from jax import Array

from qnjax._backend import xp
from qnjax._backend.control import select, while_loop
from qnjax._constrained.estimate import Estimate
from qnjax._constrained.step import Direction
from qnjax._constrained.task import Sample, Task
from qnjax._linear.lengths import length
from qnjax._space.vector import Vector, all_finite
from qnjax.secant._window import ROUNDING

# The share of the predicted fall that a step must deliver (Nocedal and Wright 2006, section 3.1).
DECREASE = 1e-4
# A shorter step is between these shares of the last (Dennis and Schnabel 1983, section 6.3).
LEAST, MOST = 0.1, 0.5
# Corrections of the first trial, as in IPOPT (Wächter and Biegler 2006). Each must halve the last.
# Its four leave too much of a violation where f gains little, and the steps then crawl.
MOST_CORRECTIONS = 10
# Enough to shorten a step by twenty orders of magnitude.
MOST_TRIALS = 20


class Merit(NamedTuple):
    penalties: Array
    value: Array
    fall: Array  # that the linearisation predicts for the whole step
    noise: Array


class Search(NamedTuple):
    alpha: Array  # of the next trial, or of the accepted one
    correction: Array
    sample: Sample  # the last
    trials: Array
    accepted: Array
    done: Array


def merit_of(task: Task, here: Estimate, direction: Direction, penalties: Array) -> Merit:
    (x,), (g,), c = here.x.blocks, here.sample.point.g.blocks, here.sample.c
    before, after = task.range.violation(c), task.range.violation(_linear(here, direction.d))
    rows = xp.where((direction.multipliers != 0) | (before > 0), penalties, 0) * here.magnitudes
    # Each row is off by a rounding unit or so. They are not all off by many at once.
    terms = ROUNDING * (xp.abs(here.f) + xp.sum(xp.abs(g * x)) + length(rows)) + xp.sum(rows)
    return Merit(
        penalties=penalties,
        value=here.f + xp.sum(penalties * before),
        fall=xp.sum(penalties * (before - after)) - xp.sum(g * direction.d),
        noise=task.accuracy.eps * terms,
    )


def search(
    task: Task,
    evaluate: Callable[[Vector], Sample],
    correct: Callable[[Array], Array],
    here: Estimate,
    direction: Direction,
    merit: Merit,
    first: Array,
    budget: Array,
) -> Search:
    """From the step length `first`. `correct` gives the correction for the rows' curvature."""
    (x,), d = here.x.blocks, direction.d

    def attempt(old: Search) -> Search:
        alpha = old.alpha
        moved = x + alpha * d + alpha**2 * old.correction
        on_bound = ~xp.isnan(direction.bound) & ((alpha == 1) | (d == 0))
        sample = evaluate(
            task.region.project(Vector((xp.where(on_bound, direction.bound, moved),)))
        )
        rise = (
            sample.point.f + xp.sum(merit.penalties * task.range.violation(sample.c)) - merit.value
        )
        allowed = merit.noise - DECREASE * alpha * merit.fall
        finite = xp.isfinite(rise) & is_finite(sample)
        accepted = finite & (rise <= allowed)

        # The multipliers tell what f will be once the rows are back on their linearisation.
        linear = _linear(here, alpha * d)
        curved = sample.c - linear
        corrected = sample.point.f + xp.sum(direction.multipliers * curved) - merit.value
        corrected += xp.sum(merit.penalties * task.range.violation(linear))
        change = correct(curved)
        corrects = (
            finite & (alpha == first) & (old.trials < MOST_CORRECTIONS) & (corrected <= allowed)
        )
        size, before = (xp.max(xp.abs(v)) for v in (change, alpha**2 * old.correction))
        most = xp.where(old.trials == 0, alpha * xp.max(xp.abs(d)), before / 2)
        corrects &= (size > 0) & (size < most) & ~accepted

        share = alpha * merit.fall / (2 * (rise + alpha * merit.fall))  # the least of a parabola
        blind = xp.where(old.trials < 2, MOST, LEAST).astype(share.dtype)
        # A pole on a bound says no more of the way there than a NaN does.
        is_pole = xp.any(on_bound & (d != 0)) & (share < LEAST)
        share = xp.where(finite & ~is_pole, xp.clip(share, LEAST, MOST), blind)
        shorter = xp.where(accepted | corrects, alpha, share * alpha)
        hopeless = (shorter * merit.fall <= merit.noise) & ~corrects & finite
        return Search(
            alpha=shorter,
            correction=old.correction + xp.where(corrects, change / alpha**2, 0),
            sample=sample,
            trials=old.trials + 1,
            accepted=accepted,
            done=accepted | hopeless | (old.trials + 1 >= MOST_TRIALS),
        )

    no = xp.bool_(False)
    start = Search(
        alpha=first,
        correction=xp.zeros_like(x),
        sample=here.sample,
        trials=xp.int32(0),
        accepted=no,
        done=no,
    )
    end = while_loop(lambda search: ~search.done & (search.trials < budget), attempt, start)
    return end._replace(sample=select(end.accepted, end.sample, here.sample))


def is_finite(sample: Sample) -> Array:
    assert sample.jacobian is not None
    rows = xp.isfinite(sample.c).all() & xp.isfinite(sample.jacobian).all()
    return rows & xp.isfinite(sample.point.f) & all_finite(sample.point.g)


def _linear(here: Estimate, step: Array) -> Array:
    assert here.sample.jacobian is not None
    return here.sample.c + xp.matvec(here.sample.jacobian, step)
