"""The Levenberg-Marquardt step with a stored Jacobian (Moré 1978)."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from qnjax._residuals.factor import NULL, Factors, factoriser, reciprocal, triangle
from qnjax._residuals.step import Bowl, Step, Weakest, length_of
from qnjax._residuals.system import System
from qnjax._space.batch import when, while_loop
from qnjax._space.vector import SMALL, column_sums, matmul, matvec
from qnjax._verdict.curvature import shares

# A step within this share of the radius is on the boundary, and so many tries find one (Moré).
SLACK, MOST_TRIES = 0.1, 10


class Model(NamedTuple):
    J: Array
    g: Array  # Jᵀr
    columns: Array  # their lengths


def blank(system: System, x: Array) -> Model:
    return Model(jnp.zeros((system.size, len(x)), x.dtype) + 0 * x[None], 0 * x, 0 * x)


def at(system: System, data: Any, x: Array, r: Array) -> Model:
    return of(system.jacobian(data, x), r)


def of(J: Array, r: Array) -> Model:
    return Model(J, column_sums(J * r[:, None]), jnp.sqrt(column_sums(J * J)))


def times(system: System, data: Any, x: Array, model: Model, v: Array) -> Array:
    return matvec(model.J, v)


def response(system: System, data: Any, x: Array, model: Model, sizes: Array) -> Array:
    """How far each residual would move if the variables moved by their sizes."""
    return matvec(jnp.abs(model.J), sizes)


def step(system: System, data: Any, x: Array, model: Model, bowl: Bowl) -> Step:
    units = bowl.free / bowl.scale
    R, r = triangle(model.J * units[None], bowl.r)
    factorise = factoriser(R, r, system.eps)
    g, zero = matvec(R.T, r), jnp.zeros_like(bowl.radius)

    def attempt(carry: Any) -> Any:
        tries, _, damping, low, high, first, _ = carry
        factors = factorise(damping)
        p = _solution(factors, factors.parts)
        length = length_of(p)
        miss = length - bowl.radius
        done = ~(jnp.where(tries == 0, miss, jnp.abs(miss)) > SLACK * bowl.radius)
        # Newton's method on 1/‖p‖, which is nearly linear in λ; kept within a bracket.
        bend = length_of(matvec(factors.basis, p / length) * reciprocal(factors.lengths))
        low, high = jnp.where(miss > 0, damping, low), jnp.where(miss < 0, damping, high)
        damping += miss / bowl.radius / bend / bend
        inside = (low < damping) & (damping < high)
        damping = jnp.where(
            inside, damping, jnp.maximum(high / 1000, jnp.sqrt(low) * jnp.sqrt(high))
        )
        first = jax.tree.map(lambda a, b: jnp.where(tries == 0, a, b), factors, first)
        return tries + 1, done | (tries + 1 >= MOST_TRIES), damping, low, high, first, factors

    nothing = Factors(zero + np.zeros((len(x), len(x)), x.dtype), 0 * x, 0 * x)
    start = jnp.int32(0), jnp.bool_(False), zero, zero, length_of(g) / bowl.radius, nothing, nothing
    tries, *_, full, damped = while_loop(lambda carry: ~carry[1], attempt, start)
    parts = damped.parts
    if bowl.second is not None:
        second = bowl.second * units[None] * units[:, None]
        parts = when(bowl.augmented, lambda parts: _with_second(damped, second, parts), parts)
    p = _solution(damped, parts)
    p *= jnp.minimum(1, (1 + SLACK) * bowl.radius * reciprocal(length_of(p)))
    newton = _solution(full, full.parts) * units
    return Step(p * units, tries == 1, newton, jnp.sum(full.parts**2) / 2, full)


def weakest(
    system: System,
    data: Any,
    x: Array,
    model: Model,
    bowl: Bowl,
    last: Step,
    room: Array,
    noise: Array,
) -> Weakest:
    basis, lengths, _ = last.factors
    directions = basis * (bowl.free / bowl.scale)[None]
    extent = jnp.max(jnp.abs(directions) / room[None], axis=1)
    natural = jnp.sqrt(jnp.sum((directions * model.columns[None]) ** 2, axis=1))
    margins = jnp.where(lengths > 0, lengths / (jnp.sqrt(2 * noise) * extent), 0)
    # Holding a variable leaves a null direction that moves nothing, up to rounding.
    real = jnp.sum((basis * bowl.free[None]) ** 2, axis=1) > NULL * system.eps
    margins = jnp.where(real, margins, jnp.inf)
    softest = jnp.where(real, extent * reciprocal(lengths), 0)
    flat = real & (margins <= 1)
    chosen = jnp.where(jnp.any(flat), flat, real & (softest == jnp.max(softest)))
    direction = matvec(directions.T, jnp.where(chosen, shares(len(x), x.dtype) / extent, 0))
    least = jnp.min(jnp.where(real, lengths * reciprocal(natural), 1))
    return Weakest(direction, least, jnp.min(margins))


def _solution(factors: Factors, parts: Array) -> Array:
    return -matvec(factors.basis.T, parts * reciprocal(factors.lengths))


def _with_second(factors: Factors, second: Array, parts: Array) -> Array:
    """The parts that give the step of JᵀJ + S + λ I, if that is positive definite."""
    root = factors.basis * reciprocal(factors.lengths)[:, None]
    K = matmul(matmul(root, second), root.T) + np.eye(len(root), dtype=root.dtype)
    solved = _if_definite(K, parts)
    return jnp.where(jnp.isfinite(solved).all(), solved, parts)


def _if_definite(K: Array, b: Array) -> Array:
    """K⁻¹b, or NaN. A small one by Gauss-Jordan, since `vmap` calls LAPACK for each member."""
    if len(K) > SMALL:
        return jax.scipy.linalg.cho_solve((jnp.linalg.cholesky(K), True), b)
    both = jnp.column_stack([K, b])
    for this in np.eye(len(K), dtype=bool):
        row = both[this.argmax()]
        row = row[1:] / jnp.where(row[0] > 0, row[0], jnp.nan)
        both = jnp.where(this[:, None], row[None], both[:, 1:] - both[:, :1] * row[None])
    return both[:, 0]
