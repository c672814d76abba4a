"""When a step length is good enough."""

import math
from dataclasses import dataclass
from typing import NamedTuple

from jax import Array

from qnjax._backend import xp
from qnjax._types import Scalar

# Enough to stretch or shrink a step by thirty orders of magnitude and then interpolate.
MAX_EVALUATIONS = 30


class Trial(NamedTuple):
    """α, φ(α) and φ'(α)."""

    alpha: Array
    value: Array
    slope: Array


class Line(NamedTuple):
    """What a search knows before its first trial."""

    value: Array  # φ(0)
    slope: Array  # φ'(0), negative
    noise: Array  # differences in φ below this may be rounding
    shortest: Array  # differences in α below this do not change x
    longest: Array  # the largest α allowed
    squared_length: Array  # ‖d‖²
    trusted: Scalar = math.inf  # a longer step must deliver a good part of what φ'(0) promises
    ceiling: Scalar = math.inf  # no higher value is accepted, whatever the noise


@dataclass(frozen=True, kw_only=True)
class Wolfe:
    """The Wolfe conditions (Nocedal and Wright 2006, section 3.1, whose constants these are).

        φ(α) ≤ φ(0) + decrease α φ'(0),    |φ'(α)| ≤ curvature |φ'(0)|

    Attributes:
      strong: False allows any positive slope.
      approximate: once φ(α) - φ(0) sinks into rounding, judge the decrease by the slope,
        φ'(α) ≤ (2 decrease - 1) φ'(0) (Hager and Zhang 2005).
      doubling: the classic search, which doubles the step and interpolates with cubics only.
      max_evaluations: the most that one search may spend.
    """

    decrease: float = 1e-4
    curvature: float = 0.9
    strong: bool = True
    approximate: bool = True
    doubling: bool = False
    max_evaluations: int = MAX_EVALUATIONS

    def __post_init__(self) -> None:
        if not (0 < self.decrease <= self.curvature < 1 and self.max_evaluations >= 1):
            raise ValueError(
                f"{self} needs 0 < decrease <= curvature < 1 and max_evaluations >= 1."
            )

    def _judge(self, line: Line, trial: Trial) -> tuple[Array, Array]:
        """Whether the value is low enough, and whether the slope is flat enough."""
        change = trial.value - line.value
        low = change <= self.decrease * trial.alpha * line.slope
        if self.approximate:
            by_slope = trial.slope <= (2 * self.decrease - 1) * line.slope
            low = xp.where(xp.abs(change) <= line.noise, by_slope, low)
        steepness = xp.abs(trial.slope) if self.strong else -trial.slope
        return low, steepness <= -self.curvature * line.slope


@dataclass(frozen=True, kw_only=True)
class YuanWeiLu:
    """The modified weak Wolfe conditions of Yuan, Wei and Lu (2017), with p = φ'(0).

        φ(α)  ≤ φ(0) + δ α p + α min(-δ₁ p, δ α ‖d‖²/2)
        φ'(α) ≥ σ p + min(-δ₁ p, δ α ‖d‖²)

    δ and σ default to the usual Wolfe constants, and δ₁ to the middle of its range.
    """

    delta1: float = 5e-5
    delta: float = 1e-4
    sigma: float = 0.9
    doubling: bool = False
    max_evaluations: int = MAX_EVALUATIONS

    def __post_init__(self) -> None:
        if not (0 < self.delta1 < self.delta < self.sigma < 1 and self.max_evaluations >= 1):
            raise ValueError(
                f"{self} needs 0 < delta1 < delta < sigma < 1 and max_evaluations >= 1."
            )

    def _judge(self, line: Line, trial: Trial) -> tuple[Array, Array]:
        cap, quadratic = -self.delta1 * line.slope, self.delta * trial.alpha * line.squared_length
        allowed = trial.alpha * (self.delta * line.slope + xp.minimum(cap, quadratic / 2))
        flat = trial.slope >= self.sigma * line.slope + xp.minimum(cap, quadratic)
        return trial.value - line.value <= allowed, flat


LineSearch = Wolfe | YuanWeiLu

LINE_SEARCHES: dict[str, LineSearch] = {
    "wolfe": Wolfe(),
    "paper": Wolfe(strong=False, approximate=False, doubling=True),
    "yuan-wei-lu": YuanWeiLu(),
}
