"""Limited-memory BFGS as matrix-vector products: O(mn) a step.

With the pairs as rows of U and V, and R the upper triangle of U Vᵀ, the compact form of Byrd,
Nocedal and Schnabel (1994) factors as

    H = Aᵀ D A + Uᵀ R⁻ᵀ W R⁻¹ U,    A = I - Vᵀ R⁻¹ U,    W = diag(u·v)

The rows form a ring. R⁻¹ is kept in ring order, and a row whose entries in R⁻¹ are zero has
no effect, so forgetting a pair never touches the large buffers.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jax import Array

from qnjax._backend import xp
from qnjax._backend.control import select
from qnjax._space.vector import Vector, combine, each, full_like, zero_rows
from qnjax.hessian._scaling import REBASING, factor, rebase
from qnjax.hessian._updates import Secant, Update


class Limited(NamedTuple):
    pairs: Array  # updates since the last restart
    diagonal: Vector
    u: Vector
    v: Vector
    inverse: Array  # R⁻¹
    weights: Array

    @staticmethod
    def blank(x: Vector, m: int) -> "Limited":
        inverse, weights = xp.zeros((m, m), x.dtype), xp.zeros(m, x.dtype)
        rows = zero_rows(x, m), zero_rows(x, m)
        return Limited(xp.int32(0), full_like(x, 1), *rows, inverse, weights)

    def apply(self, g: Vector, initial: Callable[[Vector], Vector] | None = None) -> Vector:
        """An `initial` product stands in for that with D."""
        inverse = xp.where(self.pairs > 0, self.inverse, 0)
        a = xp.matvec(inverse, self.u @ g)
        r = (initial or self.diagonal.__mul__)(g - combine(a, self.v))
        b = xp.matvec(inverse.T, self.weights * a - self.v @ r)
        return r + combine(b, self.u)

    def update(self, formula: Update, scaling: str, pair: Secant, wanted: Array) -> "Limited":
        del formula  # always BFGS
        m, first = len(self.weights), self.pairs == 0
        slot = xp.rem(self.pairs, xp.int32(m))
        weights = self.weights
        if scaling in REBASING:
            diagonal = rebase(scaling, self.diagonal, pair)
        else:
            c = factor(scaling, first, pair, pair.vDv)
            weights = weights * c
            if scaling == "self":  # τ only ever enlarges H₀, which no pair corrects once forgotten
                c = xp.where(self.pairs >= m, pair.uv / pair.vDv, c)
            diagonal = self.diagonal * xp.where((c > 0) & (c < xp.inf), c, 1)

        u = each(xp.put_row, self.u, pair.u, slot, wanted)
        v = each(xp.put_row, self.v, pair.v, slot, wanted)
        here = np.arange(m, dtype=np.int32) == slot
        kept = xp.where(first | here[:, None] | here[None, :], 0, self.inverse)
        column = xp.where(here, 1, -xp.matvec(kept, u @ pair.v)) / pair.uv
        inverse = xp.where(here[None, :], column[:, None], kept)
        diagonal, inverse, weights = select(
            wanted,
            (diagonal, inverse, xp.where(here, pair.uv, weights)),
            (self.diagonal, self.inverse, self.weights),
        )
        return Limited(self.pairs + wanted.astype(xp.int32), diagonal, u, v, inverse, weights)
