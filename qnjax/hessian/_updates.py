"""Update formulas. Each says H⁺ = c H + Σ weight z zᵀ, and knows nothing of how H is stored."""

from dataclasses import dataclass
from typing import Any, NamedTuple

from jax import Array

from qnjax._backend import xp
from qnjax._space.vector import Vector

# The least self-scaling factor τ: one step may enlarge H ten thousand times (Al-Baali 1998).
LEAST_TAU = 1e-4


class Secant(NamedTuple):
    """A pair with H v = u to be met."""

    u: Vector
    v: Vector
    uv: Array
    vDv: Array  # with D the model's diagonal
    uEu: Any  # with E the inverse of D. Only "diagonal" scaling needs it
    b: Array  # s·Bs/s·y for the newest step: above one, the model was too stiff along it


class Change(NamedTuple):
    factor: Any
    terms: list[tuple[Array, Vector]]


@dataclass(frozen=True, kw_only=True)
class Broyden:
    """H⁺ = H - h hᵀ/v·h + φ (v·h) q qᵀ + u uᵀ/u·v, with h = H v and q = u/u·v - h/v·h.

    φ = 1 is BFGS and φ = 0 is DFP (Broyden 1970). Any φ ≥ 0 keeps H positive definite.
    """

    phi: float

    def __post_init__(self) -> None:
        if not self.phi >= 0:
            raise ValueError(f"{self} could make H indefinite: choose phi >= 0.")

    def _change(self, pair: Secant, h: Vector) -> Change:
        # With the square in u completed there are two terms, not three: a cheaper pass over H.
        vh = pair.v @ h
        stretch = 1 + self.phi * vh / pair.uv
        share = self.phi / stretch
        return Change(1.0, [((share - 1) / vh, h), (stretch / pair.uv, pair.u - h * share)])


BFGS = Broyden(phi=1.0)
DFP = Broyden(phi=0.0)


@dataclass(frozen=True)
class SSBroyden:
    """The Broyden update with φ and the scaling τ chosen at each step.

    Al-Baali and Khalfan (2005), in the form of Urbán, Stefanou and Pons (2025).
    """

    def _change(self, pair: Secant, h: Vector) -> Change:
        u, uv, vh, b, n = pair.u, pair.uv, pair.v @ h, pair.b, pair.u.size
        a = b * vh / uv - 1
        low = xp.minimum(1, 1 / (b * (1 + xp.sqrt(a / (1 + a)))))
        theta = xp.maximum((low - 1) / a, xp.minimum(1 / low, (1 - b) / b))
        sigma = 1 + a * theta
        root, high = sigma ** (1 / min(1 - n, -1)), self_scaling(b)
        tau = xp.where(
            theta <= 0, xp.minimum(high * root, sigma), high * xp.minimum(root, 1 / theta)
        )
        # At a = 0, as always when n = 1, all members of the family agree, and θ is 0/0.
        usable = a > xp.sqrt(xp.finfo(a.dtype).eps)
        phi = xp.where(usable, (1 - theta) / sigma, 1)
        tau = xp.where(usable, xp.maximum(tau, LEAST_TAU), high)
        # φ may be negative, and then the square in u cannot be completed.
        q = u * (vh / uv) - h  # scaled to the size of h, against overflow
        return Change(1 / tau, [(-1 / (vh * tau), h), (phi / (vh * tau), q), (1 / uv, u)])


@dataclass(frozen=True)
class SR1:
    """H⁺ = H + z zᵀ/z·v, with z = u - H v. H may become indefinite.

    Skipped when z·v is lost in rounding (Nocedal and Wright 2006, equation 6.26).
    """

    def _change(self, pair: Secant, h: Vector) -> Change:
        z, v = pair.u - h, pair.v
        zv, small = z @ v, xp.sqrt(xp.finfo(pair.uv.dtype).eps)
        usable = xp.abs(zv) > small * xp.sqrt(z @ z) * xp.sqrt(v @ v)
        return Change(1.0, [(xp.where(usable, 1 / zv, 0), z)])


@dataclass(frozen=True, kw_only=True)
class Caliciotti:
    """H⁺ = κ H + 2 z zᵀ/(ε u·v) + (ε/2) u uᵀ/u·v, after Caliciotti, Fasano and Roma (2018).

    κ = (1 - ε) u·v/v·Hv and z = (1 - ε/2) u - κ H v. ε defaults to the middle of (0, 1).
    """

    epsilon: float = 0.5

    def __post_init__(self) -> None:
        if not 0 < self.epsilon < 1:
            raise ValueError(f"{self} needs 0 < epsilon < 1.")

    def _change(self, pair: Secant, h: Vector) -> Change:
        u, uv, e = pair.u, pair.uv, self.epsilon
        kappa = (1 - e) * uv / (pair.v @ h)
        return Change(kappa, [(2 / (e * uv), u * (1 - e / 2) - h * kappa), (e / 2 / uv, u)])


Update = Broyden | SSBroyden | SR1 | Caliciotti


def self_scaling(b: Array) -> Array:
    """τ = min(1, 1/b), by which H is divided before an update (Al-Baali 1998)."""
    return xp.clip(1 / b, LEAST_TAU, 1)
