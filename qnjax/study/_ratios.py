"""Ratios of costs, with intervals that tell a gain from noise."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

# The ends of a 95% interval then vary from seed to seed by about a hundredth of its width.
RESAMPLES = 10_000


class Ratio(NamedTuple):
    value: float
    low: float
    high: float

    def __str__(self) -> str:
        return f"{self.value:.2f} ({self.low:.2f}–{self.high:.2f})"


def ratio(costs: np.ndarray, baseline: np.ndarray, problems: Sequence[str]) -> Ratio:
    """The geometric mean over the runs that both solve, where a failure costs infinity.

    The 95% interval is a percentile bootstrap (Efron and Tibshirani 1993, chapter 13). It draws
    whole problems, since the runs of one problem are far from independent.
    """
    both = np.isfinite(costs) & np.isfinite(baseline)
    if not both.any():
        return Ratio(np.nan, np.nan, np.nan)
    names, problem = np.unique(np.asarray(problems)[both], return_inverse=True)
    sums, counts = np.bincount(problem, np.log(costs[both] / baseline[both])), np.bincount(problem)
    drawn = np.random.default_rng(0).integers(len(names), size=(RESAMPLES, len(names)))
    ends = np.percentile(sums[drawn].sum(axis=1) / counts[drawn].sum(axis=1), [2.5, 97.5])
    return Ratio(*np.exp([sums.sum() / counts.sum(), *ends]).tolist())
