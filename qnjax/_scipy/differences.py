"""Gradients by finite differences, within bounds."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np


class Scheme(NamedTuple):
    """Forward differences err by about √eps; those of second order by eps^⅔, at twice the cost."""

    order: int
    eps: float  # the rounding unit of the values
    absolute: Any = None  # the user's steps, if given
    relative: Any = None

    @property
    def error(self) -> float:
        """That of the gradient, relative to the problem's scale."""
        given = self.relative if self.absolute is None else self.absolute
        step = self.eps ** (1 / (self.order + 1)) if given is None else np.max(np.abs(given))
        return float(min(max(step**self.order, self.eps / step), 1e-3))

    def steps(self, x: np.ndarray, sizes: np.ndarray) -> np.ndarray:
        usual = self.eps ** (1 / (self.order + 1)) * sizes
        if self.absolute is None and self.relative is None:
            return usual
        given = np.abs(self.relative * x if self.absolute is None else self.absolute + 0 * x)
        return np.where(x + given == x, usual, given)


def floor_of(x0: np.ndarray) -> np.ndarray:
    """A start such as 1e-6 tells of the scale of its variable. SciPy's steps would be too long."""
    return np.where(x0 == 0, 1, np.clip(np.abs(x0), 1e-6, 1))


def gradient(
    fun: Callable[[np.ndarray], Any],
    x: np.ndarray,
    f: Any,
    steps: np.ndarray,
    order: int,
    box: Any,
) -> np.ndarray:
    """The slope at x of the line or parabola through nearby values, along each axis.

    For a vector `f` that is the transpose of the Jacobian.
    """
    g = np.zeros((len(x), *np.shape(f)))
    for i, (step, low, high) in enumerate(zip(steps, *box)):
        above, below = high - x[i], x[i] - low
        if order == 2 and min(above, below) >= step:
            offsets = [step, -step]
        else:
            room = above if above >= min(order * step, below) else -below
            step = np.sign(room) * min(step, abs(room) / order)
            offsets = [step * (k + 1) for k in range(order)]
        g[i] = _slope(fun, x, f, i, np.clip(x[i] + np.array(offsets), low, high))
        if not np.isfinite(g[i]).all():  # at the edge of the domain, one side may still do
            sides = (np.clip([x[i] + side], low, high) for side in (-offsets[0], offsets[0]))
            slopes = (_slope(fun, x, f, i, place) for place in sides if place[0] != x[i])
            g[i] = next((slope for slope in slopes if np.isfinite(slope).all()), np.nan)
    return g


def _slope(fun: Callable[[np.ndarray], Any], x: np.ndarray, f: Any, i: int, places: Any) -> Any:
    chords = []
    for place in dict.fromkeys(place for place in places if place != x[i]):
        there = x.copy()
        there[i] = place
        chords.append((float(place - x[i]), (fun(there) - f) / float(place - x[i])))
    if len(chords) < 2:
        return chords[0][1] if chords else 0.0  # a variable that its bounds fix
    (a, slope_a), (b, slope_b) = chords
    return (b * slope_a - a * slope_b) / (b - a)
