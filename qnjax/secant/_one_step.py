"""Rules that keep the step s and replace y in B s = y (Moghrabi 2024, Table 1)."""

from dataclasses import dataclass
from typing import Literal

from jax import Array

from qnjax._backend import xp
from qnjax._space.vector import Vector
from qnjax.secant._window import Pair, Window, above_rounding

# A correction may remove at most this share of the curvature s·y, so that s·z stays positive.
MOST_REMOVED = 0.9


@dataclass(frozen=True, kw_only=True)
class FunctionValue:
    """z = y + c θ p/(s·p), with θ = 2 (f₁ - f₂) + (g₁ + g₂)·s, which is zero on a quadratic.

    Attributes:
      weight: c. With 3, s·z is the curvature at the new point if f is cubic along the step
        (Zhang, Deng and Chen 1999). With 1, the model matches f₁ (Wei, Li and Qi 2006).
      positive: use max(0, θ).
      along: p, either "s" or "y". "y" makes the rule invariant under linear changes of variable.
    """

    weight: float = 3.0
    positive: bool = False
    along: Literal["s", "y"] = "s"

    def __post_init__(self) -> None:
        if self.along not in ("s", "y"):
            raise ValueError(f"along must be 's' or 'y', but it is {self.along!r}.")

    def __call__(self, window: Window) -> Pair:
        s, y = window.s, window.y
        extra = self.weight * theta(window, s @ window.g[-2], s @ window.g[-1])
        if self.positive:
            extra = xp.maximum(extra, 0)
        return s, _add_curvature(s, y, extra, s if self.along == "s" else y)


@dataclass(frozen=True, kw_only=True)
class Dehghani:
    """z = y + δ η s/‖s‖², with η = 12 (f₁ - f₂) + s·(5 g₂ + 7 g₁) - α s·g₁.

    After Dehghani, Hosseini and Bidabadi (2019). On a quadratic η = s·Bs - s·y, so δ = 1 would
    learn no curvature at all; the default keeps nine tenths of what the step shows.
    """

    delta: float = 0.1

    def __call__(self, window: Window) -> Pair:
        s, y = window.s, window.y
        # The same η, arranged so that θ, where rounding strikes, stands apart.
        eta = 6 * theta(window, s @ window.g[-2], s @ window.g[-1]) + s @ window.Bs - s @ y
        return s, _add_curvature(s, y, self.delta * eta, s)


@dataclass(frozen=True, kw_only=True)
class Powell:
    """z = ϑ y + (1 - ϑ) B s, with the largest ϑ ≤ 1 that keeps s·z ≥ least s·Bs (Powell 1978)."""

    least: float = 0.2

    def __call__(self, window: Window) -> Pair:
        s, y, Bs = window.s, window.y, window.Bs
        sy, sBs = s @ y, s @ Bs
        share = xp.where(sy >= self.least * sBs, 1, (1 - self.least) * sBs / (sBs - sy))
        return s, y * share + Bs * (1 - share)


@dataclass(frozen=True, kw_only=True)
class LiFukushima:
    """z = y + (c ‖g₁‖ + max(0, -s·y/‖s‖²)) s (Li and Fukushima 2001).

    With `constant`, z = y + c s, which is how Table 1 prints it, for a c of at most 1e-6.
    """

    c: float = 1e-6
    constant: bool = False

    def __call__(self, window: Window) -> Pair:
        s, y, g = window.s, window.y, window.g[-2]
        return s, y + s * self.c if self.constant else shifted(s, y, self.c * xp.sqrt(g @ g))


def spectral(window: Window) -> Pair:
    """z = γ y, with γ = s·y/y·y (Nakayama, Narushima and Yabe 2019)."""
    s, y = window.s, window.y
    return s, y * ((s @ y) / (y @ y))


def theta(window: Window, slope1: Array, slope2: Array) -> Array:
    """θ from the slopes s·g₁ and s·g₂; zero where it is only rounding."""
    f1, f2 = window.f[-2:]
    return above_rounding(2 * (f1 - f2) + slope1 + slope2, f2, 2)


def shifted(u: Vector, v: Vector, least: Array) -> Vector:
    """v plus the multiple of u that makes u·v at least `least` ‖u‖²."""
    return v + u * (least + xp.maximum(0, -(u @ v) / (u @ u)))


def _add_curvature(s: Vector, y: Vector, extra: Array, p: Vector) -> Vector:
    return y + p * (xp.maximum(extra, -MOST_REMOVED * (s @ y)) / (s @ p))
