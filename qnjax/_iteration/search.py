"""The line search along a direction, projected onto the bounds if there are any."""

import dataclasses
from typing import NamedTuple

from jax import Array

from qnjax._backend import xp
from qnjax._backend.control import select, while_loop
from qnjax._function.objective import Point
from qnjax._iteration.problem import Evaluate, Problem
from qnjax._region.box import Box
from qnjax._space.vector import Vector, largest, totals
from qnjax.linesearch import Wolfe, _bracket
from qnjax.linesearch._conditions import Line

# A search that must keep off the bounds goes this near, as a share of its distance from them.
MARGIN = 0.25


class Direction(NamedTuple):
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
    steepest: Array  # the greatest slope of any trial
    margin: Array  # the share of its distance from the bounds that a trial keeps
    lowest: Point | None  # of the whole run

    @property
    def moved(self) -> Array:
        return self.end.alpha > 0


def line_search(
    problem: Problem, evaluate: Evaluate, here: Point, direction: Direction, budget: Array
) -> Step:
    """Search from `here` along the `direction`, within `budget` evaluations."""
    return while_loop(
        lambda step: is_searching(step, budget),
        lambda step: try_length(problem, evaluate, here, direction, step),
        open_search(here, direction),
    )


def open_search(here: Point, direction: Direction, lowest: Point | None = None) -> Step:
    zero, slope = xp.zeros_like(here.f), direction.line.slope
    return Step(
        search=_bracket.begin(direction.line, direction.first),
        end=Trial(point=here, alpha=zero, slope=slope, gnorm=zero, size=zero),
        steepest=slope,
        margin=zero,
        lowest=lowest,
    )


def is_searching(step: Step, budget: Array) -> Array:
    return ~step.search.done & (step.search.trials < budget)


def try_length(
    problem: Problem, evaluate: Evaluate, here: Point, direction: Direction, step: Step
) -> Step:
    """Evaluate the step length that the search proposes."""
    (d, line), rule = direction[:2], problem.plan.line_search
    bounded = isinstance(problem.region, Box)
    if isinstance(rule, Wolfe) and bounded:
        # A projected path has corners, and near one no slope may be small.
        rule = dataclasses.replace(rule, strong=False)
    region, alpha = problem.region.within(here.x, step.margin), step.search.alpha
    point = evaluate(region.project(here.x + d * alpha))
    trial = _trial(problem, point, alpha, region.restrict(point.x, d))
    finite = xp.isfinite(point.f) & xp.isfinite(trial.slope)

    promise = here.g @ (point.x - here.x) if bounded else None
    search = _bracket.advance(rule, line, step.search, point.f, trial.slope, promise)
    if problem.limits.gtol is not None:  # near the limit of precision, any trial may be the one
        level = (xp.abs(point.f - line.value) <= line.noise) & (point.f <= line.ceiling)
        met = finite & level & (trial.gnorm <= problem.limits.gtol)
        search = search._replace(accepted=search.accepted | met, done=search.done | met)
    margin = step.margin
    if bounded:
        # Where f is not defined on a bound, as with a logarithm, a shorter step would let one
        # variable hold back all the others. Try the same step, stopping short of the bounds.
        again = ~finite & (margin == 0) & (search.trials < rule.max_evaluations)
        again &= largest(problem.region.restrict(point.x, d) - d) > 0
        search = select(again, step.search._replace(trials=search.trials), search)
        margin = xp.where(again, MARGIN, margin)

    return Step(
        search=search,
        end=select(search.accepted | (finite & (point.f < step.end.point.f)), trial, step.end),
        steepest=xp.where(finite, xp.maximum(trial.slope, step.steepest), step.steepest),
        margin=margin,
        lowest=step.lowest and select(finite & (point.f < step.lowest.f), point, step.lowest),
    )


def _trial(problem: Problem, point: Point, alpha: Array, tangent: Vector) -> Trial:
    gradient = problem.region.gradient(point.x, point.g)
    slope, gnorm, size = totals([point.g * tangent], [gradient, point.x])
    if problem.layout.is_complex:
        gnorm = problem.layout.norm(gradient)
    return Trial(point=point, alpha=alpha, slope=slope, gnorm=gnorm, size=size)
