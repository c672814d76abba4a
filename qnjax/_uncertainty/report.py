"""The table that an `Uncertainty` prints."""

import itertools
from typing import TYPE_CHECKING

import numpy as np

from qnjax._table import MOST_ROWS, Table, counted, with_error

if TYPE_CHECKING:
    from qnjax._uncertainty.result import Goodness

# Beyond this, holding one of two variables would shrink the other's error by over 30%.
STRONG = 0.7
MOST_CORRELATIONS = 6


def of_one(
    title: str,
    names: list[str],
    x: np.ndarray,
    stderr: np.ndarray,
    correlation: np.ndarray,
    marks: dict[str, np.ndarray],
    goodness: "Goodness | None",
) -> Table:
    """`marks` says which variables have no error, and why."""
    rows = []
    for i, name in enumerate(names[:MOST_ROWS]):
        note = next((note for note, flags in marks.items() if flags[i]), "")
        has_error = not note and np.isfinite(stderr[i])
        value = with_error(float(x[i]), float(stderr[i])) if has_error else f"{x[i]:.6g}"
        rows.append((name, value, note))
    notes = [*_correlations(names, correlation)]
    if len(names) > MOST_ROWS:
        notes += [
            f"In all, {flags.sum():,} {note}." for note, flags in marks.items() if flags.any()
        ]
    if goodness is not None:
        notes.append(_goodness(goodness) if goodness.valid else "The run failed: see res.message.")
    return Table(title, ("name", "value ± error", ""), rows, len(names), notes)


def of_batch(title: str, names: list[str], x: np.ndarray, stderr: np.ndarray) -> Table:
    """For arrays with a row for each member."""
    rows = []
    for name, values, errors in zip(names[:MOST_ROWS], x.T, stderr.T):
        known = np.isfinite(errors)
        medians = (float(np.median(a[known])) for a in (values, errors))
        note = "" if known.all() else f"{np.sum(~known):,} without an error"
        rows.append((name, with_error(*medians) if known.any() else "", note))
    title = f"{title}: the medians of a batch of {len(x):,}"
    return Table(title, ("name", "value ± error", ""), rows, len(names))


def _correlations(names: list[str], correlation: np.ndarray) -> list[str]:
    pairs = np.argwhere(np.triu(np.abs(correlation) >= STRONG, 1))
    strongest = pairs[np.argsort(-np.abs(correlation[tuple(pairs.T)]), kind="stable")]
    shown = [
        f"{names[i]} and {names[j]} {correlation[i, j]:+.3f}"
        for i, j in itertools.islice(strongest, MOST_CORRELATIONS)
    ]
    shown += [f"{len(pairs) - len(shown):,} more"] * (len(pairs) > len(shown))
    return [f"Strong correlations: {'; '.join(shown)}."] if shown else []


def _goodness(goodness: "Goodness") -> str:
    f, k = float(goodness.f), int(goodness.parameters)
    free = counted(k, "free parameter")
    if goodness.points is None:
        return f"−log L = {f:.7g} with {free}; AIC = {2 * (f + k):.7g}."
    points = int(goodness.points)
    reduced = f"; reduced χ² = {2 * f / (points - k):.4g}" if points > k else ""
    freedom = f"{counted(points - k, 'degree')} of freedom"
    return f"χ² = {2 * f:.6g} on {freedom} ({counted(points, 'point')}, {free}){reduced}."
