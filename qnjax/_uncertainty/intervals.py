"""What `profile` returns: its table and its plot."""

import math
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from qnjax._backend import xp
from qnjax._extras import require
from qnjax._function.program import is_traced
from qnjax._space.layout import Layout
from qnjax._space.vector import Vector
from qnjax._table import MOST_ROWS, Table, printable, rounded
from qnjax._types import PyTree
from qnjax._uncertainty.ends import End, Outcome

# Of a plot: panels in a row and in all, and the size of one in inches.
COLUMNS, MOST_PANELS, PANEL = 4, 24, (3.0, 2.4)
# A panel shows so many times the threshold, and a level profile for so many of its trials.
HEADROOM, LEVEL_TRIALS = 1.6, 4

_NOTES = {
    Outcome.ON_BOUND: "on a bound",
    Outcome.LEVEL: "not bounded by the data",
    Outcome.FAILED: "not found: a solve failed",
}


class Details(NamedTuple):
    """For the k variables that were profiled. An axis of two is for the lower and upper end."""

    x: Array  # (k,)
    ends: Array  # (2, k)
    outcomes: Array  # (2, k)
    curves: Array  # (2, k, trials, 2): see `End`
    quantile: Array


class Flat(NamedTuple):
    """Lists are of leaves."""

    ends: tuple[list[Array], ...]
    on_bound: tuple[list[Array], ...]
    better: Array
    best: list[Array]
    details: Details


@jax.tree_util.register_dataclass
@dataclass(frozen=True, repr=False)
class Profile:
    """Profile-likelihood intervals. Print it for a table.

    Attributes:
      lower, upper: pytrees like x. An end that the data do not bound is infinite. It is NaN for a
        variable that was not asked for, if a solve failed, or if there is a `better` minimum.
      lower_on_bound, upper_on_bound: like x. True where a bound, a constraint or the edge of the
        function's domain comes first, and is then the end.
      better: whether f is lower somewhere than at `res.x`. Then solve again from `best`.
      best: that point, or else `res.x`.
    """

    lower: PyTree
    upper: PyTree
    lower_on_bound: PyTree
    upper_on_bound: PyTree
    better: Array
    best: PyTree
    _details: Details
    level: float = field(metadata={"static": True})
    names: tuple[str, ...] = field(metadata={"static": True})  # of the variables that were profiled

    def plot(self, axes: Any = None) -> Any:
        """Draw each profile, with the threshold and the interval. Returns Matplotlib's axes."""
        if is_traced(self) or np.ndim(self.better):
            raise ValueError("plot needs one profile, outside jit and vmap.")
        if (count := len(self.names)) > MOST_PANELS and axes is None:
            raise ValueError(f"{count} profiles are too many for one figure. Pick some with of=.")
        if axes is None:
            shape = math.ceil(count / COLUMNS), min(count, COLUMNS)
            figure = require("matplotlib.pyplot", "plot").figure(
                figsize=np.multiply(PANEL, shape[::-1]), layout="constrained"
            )
            axes = np.array([figure.add_subplot(*shape, i + 1) for i in range(count)])
        if np.size(axes) < count:
            raise ValueError(f"{count} profiles need as many axes, but there are {np.size(axes)}.")
        for i, (ax, name) in enumerate(zip(np.ravel(axes), self.names)):
            _draw(ax, jax.device_get(self._details), i)
            ax.set_xlabel(printable(name), parse_math=False)
        np.ravel(axes)[0].set_ylabel("Δχ²")
        return axes

    def __repr__(self) -> str:
        return self._table().text()

    def _repr_html_(self) -> str:
        return self._table().html()

    def _table(self) -> Table:
        title = f"Profile intervals at {100 * self.level:.4g}%"
        if is_traced(self) or not isinstance(self.better, Array | np.generic) or self.better.ndim:
            return Table(f"{title}, traced or in a batch: see lower and upper.", (), (), 0)
        if self.better:
            words = "res.x is not the best minimum. A better one lies near best: solve from there."
            return Table(f"No intervals: {words}", (), (), 0)
        x, ends, outcomes, *_ = jax.device_get(self._details)
        rows = [*map(_row, self.names[:MOST_ROWS], x.tolist(), ends.T.tolist(), outcomes.T)]
        return Table(title, ("name", "value", "lower", "upper", ""), rows, len(self.names))


def from_ends(
    found: End,
    layout: Layout,
    chosen: np.ndarray,
    whole: Array,
    bounds: tuple[Array, Array],
    quantile: Array,
) -> Flat:
    """From the lower ends of the `chosen` variables, and then their upper ones."""
    is_better, x = found.outcome == Outcome.BETTER.value, whole[layout.is_free]
    better = xp.any(is_better)
    best = xp.where(better, found.x[xp.argmin(xp.where(is_better, found.rise, xp.inf))], x)
    outcomes, distances, curves = (
        a.reshape(2, -1, *a.shape[1:]) for a in (found.outcome, found.distance, found.curve)
    )
    own, limits = x[chosen][None], xp.stack([side[chosen] for side in bounds])
    is_there = distances >= xp.abs(limits - own)
    ends = xp.where(is_there, limits, own + xp.stack([-distances[0], distances[1]]))
    ends = xp.where(better, xp.nan, ends)
    on_bound = (outcomes == Outcome.ON_BOUND.value) | (is_there & xp.isfinite(limits))

    def leaves(values: Array, others: float, fixed: Any) -> list[Array]:
        flat = xp.set_at(xp.full_like(x, others), chosen, values.astype(x.dtype))
        return layout.whole_leaves(flat, fixed)

    return Flat(
        ends=tuple(leaves(side, np.nan, whole) for side in ends),
        on_bound=tuple([a != 0 for a in leaves(side & ~better, 0, 0)] for side in on_bound),
        better=better,
        best=layout.unpack(Vector((best,))),
        details=Details(x=own[0], ends=ends, outcomes=outcomes, curves=curves, quantile=quantile),
    )


def in_trees(found: Flat, layout: Layout, x: PyTree, chosen: np.ndarray, level: float) -> Profile:
    names = np.array([*layout.labels()], object)[layout.is_free][chosen]
    (lower, upper), (at_lower, at_upper) = (
        map(layout.whole.tree, pair) for pair in (found.ends, found.on_bound)
    )
    return Profile(
        lower=lower,
        upper=upper,
        lower_on_bound=at_lower,
        upper_on_bound=at_upper,
        better=found.better,
        best=layout.tree(found.best, x),
        _details=found.details,
        level=level,
        names=tuple(names),
    )


def _row(name: str, x: float, ends: list[float], outcomes: np.ndarray) -> tuple[str, ...]:
    gaps = [abs(end - x) for end in ends if 0 < abs(end - x) < math.inf]
    texts, exponent = rounded((x, *ends), min(gaps, default=0))
    notes = [
        f"{side} end {_NOTES[outcome]}"
        for side, outcome in zip(("lower", "upper"), map(Outcome, outcomes))
        if outcome in _NOTES
    ]
    numbers = (text + exponent * text[-1].isdigit() for text in texts)
    return name, *numbers, "; ".join(notes)


def _draw(ax: Any, details: Details, i: int) -> None:
    """The signed root of the rise is nearly straight, so that is what is interpolated."""
    from scipy.interpolate import PchipInterpolator

    x, top = float(details.x[i]), float(details.quantile) ** 2
    points = {x: 0.0}
    for sign, curve, outcome in zip((-1, 1), details.curves[:, i], details.outcomes[:, i]):
        shown = curve[: LEVEL_TRIALS if outcome == Outcome.LEVEL else None].tolist()
        points |= {x + sign * d: sign * max(r, 0) ** 0.5 for d, r in shown if r < 4 * HEADROOM}
    places, roots = map(np.array, zip(*sorted(points.items())))
    if len(places) > 1:
        between = np.interp(np.linspace(0, len(places) - 1, 200), range(len(places)), places)
        ax.plot(between, top * PchipInterpolator(places, roots)(between) ** 2, color="C0")
    ax.plot(places, top * roots**2, ".", color="C0")
    ax.axhline(top, color="gray", linestyle="--", linewidth=1)
    ax.axvspan(*np.clip(details.ends[:, i], places[0], places[-1]), color="C0", alpha=0.12)
    ax.set_ylim(0, HEADROOM * top)
    ax.locator_params(axis="x", nbins=4)
