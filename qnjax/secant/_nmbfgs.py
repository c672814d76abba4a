"""NMBFGS (Moghrabi 2024): the three-point rule with function values, as printed and repaired.

Both follow the parabola x(t) = x₂ + t u + t² a/2, which meets x₀ at t = -1, x₁ at t = -δ/(1 + δ)
and x₂ at 0. With s₋ the step before s:

    ϑ = δ²/(1 + 2δ),  ρ = (1 + 2δ)/δ,  k = (1 + δ)/δ
    u = ρ (s - ϑ s₋),  w = y - ϑ y₋,  a = 2k (s - δ s₋)
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

from jax import Array

from qnjax._backend import xp
from qnjax._backend.control import select
from qnjax._space.vector import Vector
from qnjax._types import Scalar
from qnjax.secant._multi_step import Metric, MultiStep, Spacing, check_spacing, distances, norm
from qnjax.secant._one_step import MOST_REMOVED, shifted, theta
from qnjax.secant._window import Pair, Products, Window, above_rounding, ordinary, products

# Below this δ the newest step is so short that the older one adds only rounding.
LEAST_DELTA = 0.1
# The function values may raise the curvature along u at most fourfold; 2 to 10 do nearly alike.
MOST_ADDED = 3.0


class _Parabola(NamedTuple):
    """The coefficients above. Its methods take vectors, or their products with one gradient."""

    delta: Array

    @property
    def rho(self) -> Array:
        return (1 + 2 * self.delta) / self.delta

    def tangent(self, new: Any, old: Any) -> Any:
        """u from (s, s₋), or ρ w from (y, y₋)."""
        return new * self.rho - old * self.delta

    def acceleration(self, new: Any, old: Any) -> Any:
        """a from (s, s₋)."""
        return (new - old * self.delta) * (2 * (1 + self.delta) / self.delta)


@dataclass(frozen=True, kw_only=True)
class NMBFGS:
    """The repaired rule: B u = v, with v = ρ w (1 + μ/(ρ u·w)) and μ = φ''(0) - a·g₂ - ρ u·w.

    φ(t) = f(x(t)) is quartic when f is quadratic, so φ''(0) is taken from all three values and
    all three slopes. On a quadratic μ = 0 and v = G u for every δ. Lengths are measured by the
    Hessian, δ = γ √(s·y/s₋·y₋), so the rule is invariant under linear changes of variable.

    Where the parabola is not to be trusted, the rule gives the one-step pair that is exact on
    cubics: `FunctionValue(along="y")`.

    Attributes:
      gamma: γ. Smaller values lean on the newest step; 0 gives the ordinary pair (s, y).
      max_delta: the largest δ to trust.
      spacing, metric: other ways to measure δ, as in `MultiStep`.
    """

    gamma: float = 0.5
    max_delta: float = 1.0
    spacing: Spacing = "accumulative"
    metric: Metric = "B"

    _guarded = True  # falls back by itself, which spares the solver two passes

    def __post_init__(self) -> None:
        check_spacing(self)

    def __call__(self, window: Window) -> Pair:
        if self.gamma == 0:
            return ordinary(window)
        f0, f1, f2 = window.f[-3:]
        # Six inner products give all slopes: those of s and of s₋ at x₀, x₁ and x₂.
        p = products(window)
        sy, sy_ = p.s_y, p.older_s_older_y
        new = [p.s_g - sy - p.s_older_y, p.s_g - sy, p.s_g]
        old = [p.older_s_g - p.older_s_y - sy_, p.older_s_g - p.older_s_y, p.older_s_g]

        curve = _Parabola(self.gamma * self._gap_ratio(window, p))
        ug = [curve.tangent(*pair) for pair in zip(new, old)]
        ag = [curve.acceleration(*pair) for pair in zip(new, old)]
        curvature = curve.tangent(ug[2] - ug[1], ug[1] - ug[0])  # ρ u·w
        t1 = -curve.delta / (1 + curve.delta)
        second = _second_derivative(
            (-1.0, f0 - f2, ug[0] - ag[0]), (t1, f1 - f2, ug[1] + t1 * ag[1]), ug[2]
        )
        mu = above_rounding(second - ag[2] - curvature, f2, 1 / (t1**2 * (1 + t1) ** 3))
        trusted = (curve.delta > LEAST_DELTA) & (curve.delta < self.max_delta)
        trusted &= (window.steps >= 2) & (curvature > 0)

        added = xp.where(trusted, mu / curvature, 3 * theta(window, new[1], new[2]) / sy)
        stretch = 1 + xp.clip(added, -MOST_REMOVED, MOST_ADDED)
        ahead, behind = xp.where(trusted, curve.rho, 1), xp.where(trusted, curve.delta, 0)

        def tangent(p: tuple[Vector, ...], factor: Scalar) -> Vector:
            # With the differences reversed, the compiler takes them anew and stores none.
            return (p[-3] - p[-2]) * (factor * behind) - (p[-2] - p[-1]) * (factor * ahead)

        return tangent(window.x, 1), tangent(window.g, stretch)

    def _gap_ratio(self, window: Window, p: Products) -> Array:
        if (self.spacing, self.metric) == ("accumulative", "B"):  # these sums are at hand
            return xp.sqrt(p.s_y / p.older_s_older_y)
        near, far = distances(window, 2, self.spacing, self.metric)
        return xp.asarray(near / (far - near), p.s_y.dtype)


@dataclass(frozen=True, kw_only=True)
class NMBFGSPaper:
    """The rule as printed, equations (22) to (25). For study: it is far worse than BFGS.

        μ = 2 (f₀ - f₂ + u·g₂) - a·g₂ - u·w,    v = w + μ u/‖u‖²
        B u = v + (c ‖g₁‖² + max(0, -u·v/‖u‖²)) u

    If the pair has no positive curvature, the rule falls back to MSBFGS, and that to (s, y).

    Attributes:
      gamma: γ in δ = γ ‖s‖/‖s₋‖. 0 gives the ordinary pair.
      c: the constant of (24), which the paper also calls γ and gives no value.
    """

    gamma: float = 1.0
    c: float = 1e-6

    def __call__(self, window: Window) -> Pair:
        if self.gamma == 0:
            return ordinary(window)
        (s, y), (s_, y_) = window.step(0), window.step(1)
        f0, _, f2 = window.f[-3:]
        g1, g2 = window.g[-2:]
        curve = _Parabola(self.gamma * norm(s) / norm(s_))
        u, w = curve.tangent(s, s_), curve.tangent(y, y_) / curve.rho
        mu = 2 * (f0 - f2 + u @ g2) - curve.acceleration(s, s_) @ g2 - u @ w
        v = shifted(u, w + u * (mu / (u @ u)), self.c * (g1 @ g1))
        fallback: Any = MultiStep(gamma=self.gamma)(window)
        return select((window.steps >= 2) & (u @ v > 0), (u, v), fallback)


def _second_derivative(first: Any, second: Any, slope: Array) -> Array:
    """φ''(0) of the quintic with φ'(0) = `slope` and two given (t, φ(t) - φ(0), φ'(t)).

    Write φ(t) = φ(0) + t φ'(0) + t² ψ(t). Then φ''(0) = 2 ψ(0), and ψ is a Hermite cubic.
    """

    def term(known: Any, other: Any) -> Array:
        t, change, slope_at_t = known
        psi = (change - t * slope) / t**2
        psi_slope = (slope_at_t - slope) / t**2 - 2 * psi / t
        return (other / (other - t)) ** 2 * (psi * (1 + 2 * t / (t - other)) - t * psi_slope)

    return 2 * (term(first, second[0]) + term(second, first[0]))
