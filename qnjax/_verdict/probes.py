"""Evaluations near the candidate: within the bounds, within the budget, and none of them lost."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

from jax import Array

from qnjax._backend import xp
from qnjax._backend.control import select, while_loop
from qnjax._function.objective import Point
from qnjax._space.vector import Vector, all_finite, totals, where
from qnjax._verdict.candidate import Candidate

T = TypeVar("T")


class Probes(NamedTuple):
    """Goes through every measurement."""

    left: Array  # evaluations that the budget still allows
    cut_short: Array  # whether one more was wanted
    last: Any  # evaluation: a `Point`, or for residuals their `Values`
    lowest: Any  # of the whole run


class Change(NamedTuple):
    """In f over a step s, along which the gradient changes by y."""

    seen: Array
    foreseen: Array  # by the trapezoid rule on the slopes
    signal: Array  # s·y
    deviation: Array  # how far `seen` is from `foreseen`; zero unless both are finite
    rounding: Array  # what the last digits of x make of the slope at the end

    @property
    def is_finite(self) -> Array:
        return xp.isfinite(self.seen) & xp.isfinite(self.foreseen)

    @property
    def excess(self) -> Array:
        """The deviation beyond half the signal, which no convex or concave f has, kinked or not."""
        return xp.where(self.is_finite, xp.maximum(self.deviation - xp.abs(self.signal) / 2, 0), 0)

    def is_abrupt(self, noise: Array) -> Array:
        """Whether nearly all the change in the slope has come at once, as at a kink."""
        early = self.seen - self.foreseen  # half the signal at a kink, and zero on a parabola
        return (early > 0.4 * self.signal) & (self.signal > 100 * noise)

    def is_blocked(self, most_noise: Array) -> Array:
        """Whether the step has left the domain of f, or crossed a jump."""
        return ~self.is_finite | (self.excess > most_noise + self.rounding)


def probe(at: Candidate, probes: Probes, step: Vector) -> Probes:
    """Evaluate a `step` from the candidate. The point is then `last`."""
    return evaluated(probes, at.evaluate(at.region.project(at.point.x + where(at.frozen, 0, step))))


def evaluated(probes: Probes, trial: Point) -> Probes:
    is_lowest = (trial.f < probes.lowest.f) & xp.isfinite(trial.f) & all_finite(trial.g)
    lowest = select(is_lowest, trial, probes.lowest)
    return probes._replace(left=probes.left - 1, last=trial, lowest=lowest)


def probe_while(
    going: Callable[[T], Array],
    body: Callable[[T, Probes], tuple[T, Probes]],
    start: T,
    probes: Probes,
) -> tuple[T, Probes]:
    """A while loop that also ends with the budget."""
    result, probes = while_loop(
        lambda carry: going(carry[0]) & (carry[1].left > 0),
        lambda carry: body(*carry),
        (start, probes),
    )
    return result, probes._replace(cut_short=probes.cut_short | going(result))


def change_between(at: Candidate, start: Point, end: Point) -> Change:
    s = end.x - start.x
    slope, signal, terms = totals([s * start.g, s * (end.g - start.g), abs(end.x * end.g)])
    seen, foreseen = end.f - start.f, slope + signal / 2
    # Less the rounding of the change itself, which a steep wall makes large.
    deviation = xp.abs(seen - foreseen) - at.gradient_eps**0.5 * xp.abs(signal)
    deviation = xp.where(xp.isfinite(deviation), xp.maximum(deviation, 0), 0)
    return Change(
        seen=seen,
        foreseen=foreseen,
        signal=signal,
        deviation=deviation,
        rounding=4 * at.eps * terms,
    )
