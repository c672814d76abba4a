"""Models that take any update formula: a full matrix, O(n²) a step, or no matrix at all.

With no pairs, each model is its `diagonal`, whatever else it holds. So a restart costs O(n).
"""

from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from qnjax._backend import xp
from qnjax._backend.control import select, stored
from qnjax._space.vector import Vector, combine, full_like, zero_rows
from qnjax.hessian._scaling import factor, rebase
from qnjax.hessian._updates import Change, Secant, SSBroyden, Update


class Dense(NamedTuple):
    """H itself."""

    pairs: Array
    diagonal: Vector
    matrix: Array

    @staticmethod
    def blank(x: Vector) -> "Dense":
        return Dense(xp.int32(0), full_like(x, 1), xp.zeros((x.size, x.size), x.dtype))

    def apply(self, g: Vector) -> Vector:
        return select(self.pairs == 0, self.diagonal * g, _times(self.matrix, g))

    def update(self, formula: Update, scaling: str, pair: Secant, wanted: Array) -> "Dense":
        first = self.pairs == 0
        change, wanted = _scaled_change(formula, scaling, first, pair, self.apply(pair.v), wanted)
        matrix = _changed(_anew(first, self.diagonal, self.matrix), change, wanted)
        return Dense(self.pairs + wanted.astype(xp.int32), self.diagonal, matrix)


class Rebased(NamedTuple):
    """H = Aᵀ D A + C, the BFGS matrix with its initial matrix D kept apart so that D can change.

    A is the product of the factors I - v uᵀ/u·v, and C is what BFGS builds from a zero matrix.
    """

    pairs: Array
    diagonal: Vector
    projector: Array  # A
    matrix: Array  # C

    @staticmethod
    def blank(x: Vector) -> "Rebased":
        pairs, diagonal, matrix = Dense.blank(x)
        return Rebased(pairs, diagonal, matrix, matrix)

    def apply(self, g: Vector) -> Vector:
        inner = self.diagonal * _times(self.projector, g)
        full = _times(self.projector.T, inner) + _times(self.matrix, g)
        return select(self.pairs == 0, self.diagonal * g, full)

    def update(self, formula: Update, scaling: str, pair: Secant, wanted: Array) -> "Rebased":
        del formula  # always BFGS
        first = self.pairs == 0
        A = _anew(first, full_like(pair.u, 1), self.projector)
        C = xp.where(first, 0, self.matrix)
        # BFGS multiplied out: its usual form divides by v·Cv, which is zero at first.
        u, Av, Cv = pair.u / pair.uv, _times(A, pair.v), _times(C, pair.v)
        z = pair.u * ((1 + (pair.v @ Cv) / pair.uv) / 2) - Cv
        u, Av, z = stored((u, Av, z))
        A, C = A - _outer(Av, u), C + _outer(z, u) + _outer(u, z)
        new = Rebased(self.pairs + 1, rebase(scaling, self.diagonal, pair), A, C)
        return select(wanted, new, self)


class Memoryless(NamedTuple):
    """H = c D + Σ weight z zᵀ: one update of a diagonal D, made afresh at each step."""

    pairs: Array
    diagonal: Vector
    factor: Array
    weights: Array
    terms: Vector

    @staticmethod
    def blank(x: Vector) -> "Memoryless":
        one, weights = xp.ones((), x.dtype), xp.zeros(_MOST_TERMS, x.dtype)
        return Memoryless(xp.int32(0), full_like(x, 1), one, weights, zero_rows(x, _MOST_TERMS))

    def apply(self, g: Vector) -> Vector:
        plain = self.diagonal * g
        full = plain * self.factor + combine(self.weights * (self.terms @ g), self.terms)
        return select(self.pairs == 0, plain, full)

    def update(self, formula: Update, scaling: str, pair: Secant, wanted: Array) -> "Memoryless":
        diagonal = self.diagonal
        if scaling != "none":
            rebased = rebase("diagonal" if scaling == "diagonal" else "latest", diagonal, pair)
            diagonal = select((scaling != "initial") | (self.pairs == 0), rebased, diagonal)
        change = formula._change(pair, diagonal * pair.v)
        padding = [(xp.zeros_like(pair.uv), pair.u)] * (_MOST_TERMS - len(change.terms))
        weights, terms = jax.tree.map(lambda *parts: xp.stack(parts), *change.terms, *padding)
        c = xp.asarray(change.factor, weights.dtype)
        new = Memoryless(self.pairs + 1, diagonal, c, weights, terms)
        return select(wanted & xp.isfinite(weights).all(), new, self)


_MOST_TERMS = 3  # of any update formula: SSBroyden has three


def _scaled_change(
    formula: Update, scaling: str, first: Array, pair: Secant, h: Vector, wanted: Array
) -> tuple[Change, Array]:
    """The update of c H, as a change to H, and whether it is both wanted and finite."""
    own_scaling = isinstance(formula, SSBroyden)
    c = factor("initial" if own_scaling else scaling, first, pair, pair.v @ h)
    change = formula._change(pair._replace(b=pair.b / c), h * c)
    change = change._replace(factor=change.factor * c)
    total = change.factor + sum(weight for weight, _ in change.terms)
    return change, wanted & xp.isfinite(total)


def _changed(matrix: Array, change: Change, wanted: Array) -> Array:
    """One pass over the matrix. Splitting each weight evenly keeps the result symmetric."""
    matrix = matrix * xp.where(wanted, change.factor, 1).astype(matrix.dtype)
    for weight, z in change.terms:
        # The compiler repeats cheap arithmetic for every row of the matrix, but not a division.
        half = xp.where(wanted & (weight != 0), z.blocks[0], 0)
        half /= xp.where(half == 0, 1, xp.rsqrt(xp.abs(weight)))
        matrix += xp.outer(xp.where(weight < 0, -half, half), half)
    return matrix


def _times(matrix: Array, g: Vector) -> Vector:
    return Vector((xp.matvec(matrix, g.blocks[0]),))


def _outer(a: Vector, b: Vector) -> Array:
    return xp.outer(a.blocks[0], b.blocks[0])


def _anew(first: Array, diagonal: Vector, matrix: Array) -> Array:
    """The diagonal matrix if `first`, and otherwise `matrix`.

    Every entry depends on `first`, or the compiler would keep a second matrix outside the loop.
    """
    numbers = np.arange(diagonal.size, dtype=np.int32)
    on_diagonal = xp.where(first, numbers, -1)[:, None] == numbers[None]
    return xp.where(on_diagonal, diagonal.blocks[0][None], xp.where(first, 0, matrix))
