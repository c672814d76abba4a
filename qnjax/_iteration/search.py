"""The line search along a direction, projected onto the bounds if there are any."""

import dataclasses
import functools
from typing import NamedTuple

from jax import Array

from qnjax._backend import xp
from qnjax._backend.control import select, when, while_loop
from qnjax._function.objective import Point
from qnjax._iteration.problem import Evaluate, Problem
from qnjax._region.box import Box
from qnjax._region.parse import Region
from qnjax._space.vector import Vector, totals
from qnjax.linesearch import Wolfe, _bracket
from qnjax.linesearch._conditions import Line, LineSearch

# A search that must keep off the bounds goes this near, as a share of its distance from them.
MARGIN = 0.25


class Direction(NamedTuple):
    start: Point
    d: Vector
    line: Line
    first: Array  # the step length to try first
    multiple: Array  # B d = -multiple g. Zero if d does not come from the model
    per_size: Array  # max|d|, relative to the sizes of the variables
    per_scale: Array  # and to their scales


class Trial(NamedTuple):
    """A point on the line."""

    point: Point
    alpha: Array
    slope: Array
    gnorm: Array
    size: Array  # max|x|


class Step(NamedTuple):
    """A line search under way, or how it ended."""

    search: _bracket.Search
    end: Trial  # the accepted trial, or else the lowest. If alpha is zero, none was lower
    steepest: Array  # the greatest slope of any trial that was refused
    margin: Array  # the share of its distance from the bounds that a trial keeps
    lowest: Point  # of the trials that the whole run has refused
    lowest_alpha: Array  # zero if an earlier search has found it

    @property
    def moved(self) -> Array:
        return self.end.alpha > 0


def line_search(
    problem: Problem, evaluate: Evaluate, direction: Direction, lowest: Point, budget: Array
) -> Step:
    """Search along the `direction`, within `budget` evaluations."""
    return while_loop(
        lambda step: is_searching(step, budget),
        lambda step: try_length(problem, evaluate, direction, step),
        open_search(direction, lowest),
    )


def open_search(direction: Direction, lowest: Point) -> Step:
    zero, slope = xp.zeros_like(lowest.f), direction.line.slope
    return Step(
        search=_bracket.begin(direction.line, direction.first),
        end=Trial(point=direction.start, alpha=zero, slope=slope, gnorm=zero, size=zero),
        steepest=slope,
        margin=zero,
        lowest=lowest,
        lowest_alpha=zero,
    )


def is_searching(step: Step, budget: Array) -> Array:
    return ~step.search.done & (step.search.trials < budget)


def try_length(problem: Problem, evaluate: Evaluate, direction: Direction, step: Step) -> Step:
    """Evaluate the step length that the search proposes."""
    (here, d, line), rule, search = direction[:3], _rule(problem), step.search
    region = problem.region.within(here.x, step.margin)
    point = evaluate(region.project(here.x + d * search.alpha))
    trial = _trial(problem, point, search.alpha, d, region)

    promise = here.g @ (point.x - here.x) if isinstance(problem.region, Box) else None
    accepted, is_short = _bracket.judge(rule, line, search, point.f, trial.slope, promise)
    if problem.limits.gtol is not None:  # near the limit of precision, any trial may be the one
        is_level = (xp.abs(point.f - line.value) <= line.noise) & (point.f <= line.ceiling)
        accepted |= is_level & xp.isfinite(trial.slope) & (trial.gnorm <= problem.limits.gtol)
    search = search._replace(trials=search.trials + 1, accepted=accepted, done=accepted)
    refuse = functools.partial(_refused, problem, direction, is_short)
    return when(~accepted, refuse, step._replace(search=search, end=trial))


def _refused(problem: Problem, direction: Direction, is_short: Array, step: Step) -> Step:
    """With the next length to try, after one that was not acceptable."""
    (here, d, line), rule, trial, margin = direction[:3], _rule(problem), step.end, step.margin
    x, f, _, _, _ = trial.point
    finite = xp.isfinite(f) & xp.isfinite(trial.slope)
    search = _bracket.narrowed(rule, line, step.search, f, trial.slope, is_short)
    if isinstance(problem.region, Box):
        # Where f is not defined on a bound, as with a logarithm, a shorter step would let one
        # variable hold back all the others. Try the same step, stopping short of the bounds.
        again = ~finite & (margin == 0) & (search.trials < rule.max_evaluations)
        again &= totals([], [problem.region.restrict(x, d) - d])[0] > 0
        search, margin = select(again, step.search, search), xp.where(again, MARGIN, margin)
    is_lowest = finite & (f < xp.minimum(step.lowest.f, here.f))
    lowest, alpha = select(is_lowest, (trial.point, trial.alpha), (step.lowest, step.lowest_alpha))
    end = select(alpha > 0, lowest, here)
    return Step(
        search=search,
        end=_trial(problem, end, alpha, d, problem.region),
        steepest=xp.where(finite, xp.maximum(trial.slope, step.steepest), step.steepest),
        margin=margin,
        lowest=lowest,
        lowest_alpha=alpha,
    )


def _rule(problem: Problem) -> LineSearch:
    """A projected path has corners, and near one no slope may be small."""
    rule = problem.plan.line_search
    if isinstance(rule, Wolfe) and isinstance(problem.region, Box):
        return dataclasses.replace(rule, strong=False)
    return rule


def _trial(problem: Problem, point: Point, alpha: Array, d: Vector, region: Region) -> Trial:
    gradient, tangent = problem.region.gradient(point.x, point.g), region.restrict(point.x, d)
    slope, gnorm, size = totals([point.g * tangent], [gradient, point.x])
    if problem.layout.is_complex:
        gnorm = problem.layout.norm(gradient)
    return Trial(point=point, alpha=alpha, slope=slope, gnorm=gnorm, size=size)
