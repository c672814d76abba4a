"""A square system A z = b, for an A that is given as a product."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from qnjax._linear.lengths import length, reciprocal, unit_of
from qnjax._space.batch import when, while_loop
from qnjax._space.mesh import varying, varying_axes
from qnjax._space.vector import HIGHEST, Vector, scatter

Product = Callable[[Array], Array]

# Up to this n, A is formed and factorised if need be. It then takes 72 MB in float64.
FACTORISED_UP_TO = 3000
# Before that, the iteration gets a product for every so many variables: a share of forming A.
VARIABLES_PER_PRODUCT = 4
# Beyond, so many products. Poisson's equation on a grid of 1,000 × 1,000 takes 3,000.
MOST_PRODUCTS = 20_000
# The vectors of one cycle of GMRES, and how many of them are corrections from earlier cycles.
CYCLE, RECYCLED = 30, 3
# GMRES has stagnated if a cycle leaves more than this share of the residual.
STAGNANT = 0.999


class Solution(NamedTuple):
    z: Array
    left: Array  # the residual b - A z
    products: Array  # taken so far


def solve(
    product: Product,
    b: Array,
    goal: Any,
    preconditioner: Product | None = None,
    most: Any = None,
    factorised_up_to: int = FACTORISED_UP_TO,
) -> Solution:
    """A z that leaves a residual of length `goal`, or else the best that was found.

    `most` limits the products.
    """
    n, unit = len(b), unit_of(length(b))
    b, goal = b / unit, goal / unit
    if most is None:
        most = n // VARIABLES_PER_PRODUCT + CYCLE if n <= FACTORISED_UP_TO else MOST_PRODUCTS
    found = Solution(z=jnp.zeros_like(b), left=b, products=jnp.int32(0))
    if preconditioner is None:
        steps = jnp.where(_is_symmetric(product, b), most, 0)
        found = _better(product, b, found, *_conjugate_residuals(product, b, goal, steps))
    found = _gmres(product, preconditioner or (lambda v: v), b, found, goal, most)
    if n <= factorised_up_to:
        found = when(
            ~(length(found.left) <= goal),
            lambda found: _better(product, b, found, _by_factors(product, b), n),
            found,
        )
    return found._replace(z=found.z * unit, left=found.left * unit)


def _better(product: Product, b: Array, old: Solution, z: Array, products: Any) -> Solution:
    left = b - product(z)
    is_better = length(left) < length(old.left)
    return Solution(
        z=jnp.where(is_better, z, old.z),
        left=jnp.where(is_better, left, old.left),
        products=old.products + products,
    )


def _is_symmetric(product: Product, like: Array) -> Array:
    u, v = (scatter(Vector((like,)), seed).blocks[0] for seed in (1, 2))
    image = product(v)
    gap = jnp.abs(jnp.sum(u * image) - jnp.sum(v * product(u)))
    return gap <= float(jnp.finfo(like.dtype).eps) ** 0.5 * length(image)


def _conjugate_residuals(product: Product, b: Array, goal: Any, most: Array) -> tuple[Array, Array]:
    """What GMRES comes to for a symmetric A, with no basis to keep (Saad 2003, algorithm 6.20)."""
    unit = unit_of(length(product(b)))

    def going(carry: tuple) -> Array:
        steps, _, r, *_ = carry
        return (steps < most) & (jnp.sum(r * r) > goal * goal)

    def step(carry: tuple) -> tuple:
        steps, z, r, p, Ap, old = carry
        Ar = product(r) / unit
        energy = jnp.sum(r * Ar)
        p, Ap = r + p * (energy / old), Ar + Ap * (energy / old)
        alpha = energy / jnp.sum(Ap * Ap)
        return steps + 1, z + p * alpha, r - Ap * alpha, p, Ap, energy

    zeros = jnp.zeros_like(b)
    start = jnp.int32(0), zeros, b, zeros, zeros, jnp.ones((), b.dtype)
    steps, z, *_ = while_loop(going, step, start)
    return z / unit, steps


def _gmres(
    product: Product, preconditioner: Product, b: Array, start: Solution, goal: Any, most: Any
) -> Solution:
    """Restarted, with the last corrections added to each cycle's space (Baker et al. 2005)."""

    def going(carry: tuple[Solution, Array, Array]) -> Array:
        found, _, before = carry
        size = length(found.left)
        return (size > goal) & (size < STAGNANT * before) & (found.products < most)

    def restart(carry: tuple[Solution, Array, Array]) -> tuple[Solution, Array, Array]:
        found, recycled, _ = carry
        y, steps = _cycle(lambda v: product(preconditioner(v)), found.left, recycled, goal)
        recycled = jnp.concatenate([y[None] * reciprocal(length(y)), recycled[:-1]])
        new = _better(product, b, found, found.z + preconditioner(y), steps)
        return new, recycled, length(found.left)

    none = jnp.zeros((RECYCLED, len(b)), b.dtype)
    return while_loop(going, restart, (start, none, jnp.full((), jnp.inf, b.dtype)))[0]


class _Arnoldi(NamedTuple):
    steps: Array
    basis: Array  # orthonormal rows
    rotation: Array  # which makes the Hessenberg matrix triangular
    triangle: Array


def _cycle(product: Product, b: Array, recycled: Array, goal: Any) -> tuple[Array, Array]:
    """The best solution in a Krylov space and the `recycled` rows, and the products taken."""
    size, fresh, numbers = length(b), CYCLE - RECYCLED, np.arange(CYCLE + 1, dtype=np.int32)
    most = fresh + jnp.sum(jnp.any(recycled != 0, axis=1), dtype=jnp.int32)

    def going(old: _Arnoldi) -> Array:
        return (old.steps < most) & (size * jnp.abs(old.rotation[old.steps, 0]) > goal)

    def step(old: _Arnoldi) -> _Arnoldi:
        k = old.steps
        w = product(jnp.where(k < fresh, old.basis[k], recycled[jnp.maximum(k - fresh, 0)]))
        w, h = _orthogonalised(w, old.basis, k + 1)
        height, h = length(w), jnp.matmul(old.rotation, h, precision=HIGHEST)
        pivot = jnp.hypot(h[k], height)
        cos, sin = jnp.where(pivot > 0, h[k] / pivot, 1), height * reciprocal(pivot)
        upper, lower = old.rotation[k], old.rotation[k + 1]
        rotation = old.rotation.at[k].set(cos * upper + sin * lower)
        return _Arnoldi(
            steps=k + 1,
            basis=old.basis.at[k + 1].set(w * reciprocal(height)),
            rotation=rotation.at[k + 1].set(cos * lower - sin * upper),
            triangle=old.triangle.at[:, k].set(jnp.where(numbers == k, pivot, h)),
        )

    eye = jnp.eye(CYCLE + 1, dtype=b.dtype)
    basis = jnp.zeros((CYCLE + 1, len(b)), b.dtype).at[0].set(b * reciprocal(size))
    start = _Arnoldi(steps=jnp.int32(0), basis=basis, rotation=eye, triangle=eye)
    end = while_loop(going, step, start)
    parts = jnp.where(numbers < end.steps, size * end.rotation[:, 0], 0)
    y = jax.scipy.linalg.solve_triangular(end.triangle, parts)
    z = jnp.matmul(jnp.where(numbers < fresh, y, 0), end.basis, precision=HIGHEST)
    return z + jnp.matmul(y[fresh:CYCLE], recycled, precision=HIGHEST), end.steps


def _orthogonalised(w: Array, basis: Array, rows: Array) -> tuple[Array, Array]:
    """Against the first `rows` of the basis, and the parts taken off (modified Gram-Schmidt)."""

    def take_off(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        k, w, parts = carry
        part = jnp.sum(w * basis[k])
        return k + 1, w - part * basis[k], parts.at[k].set(part)

    start = jnp.int32(0), w, jnp.zeros(len(basis), w.dtype)
    return while_loop(lambda carry: carry[0] < rows, take_off, start)[1:]


def _by_factors(product: Product, b: Array) -> Array:
    A = jax.vmap(product, out_axes=1)(varying(jnp.eye(len(b), dtype=b.dtype), varying_axes(b)))
    rows = 1 / unit_of(jnp.max(jnp.abs(A), axis=1))
    return jnp.linalg.solve(A * rows[:, None], b * rows)
