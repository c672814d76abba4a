"""A square system A z = b, for an A that is given as a product."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jax import Array

from qnjax._backend import xp
from qnjax._backend.control import when, while_loop
from qnjax._backend.mesh import varying, varying_axes
from qnjax._linear.lengths import length, reciprocal, unit_of
from qnjax._space.vector import Vector, scatter
from qnjax._types import Scalar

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
# A step without a basis is quick if it leaves at most this share: two digits in twenty steps.
QUICK = 0.8


class Solution(NamedTuple):
    z: Array
    left: Array  # the residual b - A z
    products: Array  # taken so far


def solve(
    product: Product,
    b: Array,
    goal: Scalar,
    preconditioner: Product | None = None,
) -> Solution:
    """A z that leaves a residual of length `goal`, or else the best that was found."""
    n, unit = len(b), unit_of(length(b))
    b, goal = b / unit, goal / unit
    most = n // VARIABLES_PER_PRODUCT + CYCLE if n <= FACTORISED_UP_TO else MOST_PRODUCTS
    found = Solution(z=xp.zeros_like(b), left=b, products=xp.int32(0))
    if preconditioner is None:
        found = _better(product, b, found, *_orthomin(product, b, goal, most))
    found = _gmres(product, preconditioner or (lambda v: v), b, found, goal, most)
    if n <= FACTORISED_UP_TO:
        found = when(
            ~(length(found.left) <= goal),
            lambda found: _better(product, b, found, _by_factors(product, b), n),
            found,
        )
    return found._replace(z=found.z * unit, left=found.left * unit)


def _better(product: Product, b: Array, old: Solution, z: Array, products: Array | int) -> Solution:
    left = b - product(z)
    is_better = length(left) < length(old.left)
    return Solution(
        z=xp.where(is_better, z, old.z),
        left=xp.where(is_better, left, old.left),
        products=old.products + products,
    )


def _is_symmetric(product: Product, like: Array) -> tuple[Array, Array]:
    """Also gives a power of two near the size of A."""
    u, v = (scatter(Vector((like,)), seed).blocks[0] for seed in (1, 2))
    image = product(v)
    (uAv, vAu), size = xp.reduce_together([u * image, v * product(u)]), length(image)
    is_symmetric = xp.abs(uAv - vAu) <= float(xp.finfo(like.dtype).eps) ** 0.5 * size
    return is_symmetric, unit_of(size / len(v) ** 0.5)


class _Orthomin(NamedTuple):
    steps: Array
    z: Array
    r: Array
    p: Array
    Ap: Array
    Ap_Ap: Array
    r_r: Array
    is_quick: Array


def _orthomin(product: Product, b: Array, goal: Scalar, most: int) -> tuple[Array, Array]:
    """Least residuals with no basis to keep: Orthomin(1) (Saad 2003, section 6.9).

    For a symmetric A that is all that GMRES could do. For another, it goes on while it is quick.
    """
    is_symmetric, unit = _is_symmetric(product, b)

    def going(old: _Orthomin) -> Array:
        return (old.steps < most) & (old.r_r > goal * goal) & (is_symmetric | old.is_quick)

    def step(old: _Orthomin) -> _Orthomin:
        Ar = product(old.r) / unit
        beta = -xp.sum(Ar * old.Ap) / old.Ap_Ap
        p, Ap = old.r + old.p * beta, Ar + old.Ap * beta
        Ap_Ap = xp.sum(Ap * Ap)
        alpha = xp.sum(old.r * Ap) / Ap_Ap
        r = old.r - Ap * alpha
        r_r = xp.sum(r * r)
        return _Orthomin(
            steps=old.steps + 1,
            z=old.z + p * alpha,
            r=r,
            p=p,
            Ap=Ap,
            Ap_Ap=Ap_Ap,
            r_r=r_r,
            is_quick=r_r < QUICK**2 * old.r_r,
        )

    zeros = xp.zeros_like(b)
    start = _Orthomin(
        steps=xp.int32(0),
        z=zeros,
        r=b,
        p=zeros,
        Ap=zeros,
        Ap_Ap=xp.ones((), b.dtype),
        r_r=xp.sum(b * b),
        is_quick=xp.bool_(True),
    )
    end = while_loop(going, step, start)
    return end.z / unit, end.steps


def _gmres(
    product: Product, preconditioner: Product, b: Array, start: Solution, goal: Scalar, most: int
) -> Solution:
    """Restarted, with the last corrections added to each cycle's space (Baker et al. 2005)."""

    def going(carry: tuple[Solution, Array, Array]) -> Array:
        found, _, before = carry
        size = length(found.left)
        return (size > goal) & (size < STAGNANT * before) & (found.products < most)

    def restart(carry: tuple[Solution, Array, Array]) -> tuple[Solution, Array, Array]:
        found, recycled, _ = carry
        y, steps = _cycle(lambda v: product(preconditioner(v)), found.left, recycled, goal)
        recycled = xp.concatenate([y[None] * reciprocal(length(y)), recycled[:-1]])
        new = _better(product, b, found, found.z + preconditioner(y), steps)
        return new, recycled, length(found.left)

    none = xp.zeros((RECYCLED, len(b)), b.dtype)
    return while_loop(going, restart, (start, none, xp.full((), xp.inf, b.dtype)))[0]


class _Arnoldi(NamedTuple):
    steps: Array
    basis: Array  # orthonormal rows
    rotation: Array  # which makes the Hessenberg matrix triangular
    triangle: Array


def _cycle(product: Product, b: Array, recycled: Array, goal: Scalar) -> tuple[Array, Array]:
    """The best solution in a Krylov space and the `recycled` rows, and the products taken."""
    size, fresh, numbers = length(b), CYCLE - RECYCLED, np.arange(CYCLE + 1, dtype=np.int32)
    most = fresh + xp.sum(xp.any(recycled != 0, axis=1), dtype=xp.int32)

    def going(old: _Arnoldi) -> Array:
        return (old.steps < most) & (size * xp.abs(old.rotation[old.steps, 0]) > goal)

    def step(old: _Arnoldi) -> _Arnoldi:
        k = old.steps
        w = product(xp.where(k < fresh, old.basis[k], recycled[xp.maximum(k - fresh, 0)]))
        w, h = _orthogonalised(w, old.basis, k + 1)
        height, h = length(w), xp.matmul(old.rotation, h)
        pivot = xp.hypot(h[k], height)
        cos, sin = xp.where(pivot > 0, h[k] / pivot, 1), height * reciprocal(pivot)
        upper, lower = old.rotation[k], old.rotation[k + 1]
        rotation = xp.set_at(old.rotation, k, cos * upper + sin * lower)
        return _Arnoldi(
            steps=k + 1,
            basis=xp.set_at(old.basis, k + 1, w * reciprocal(height)),
            rotation=xp.set_at(rotation, k + 1, cos * lower - sin * upper),
            triangle=xp.set_at(old.triangle, np.s_[:, k], xp.where(numbers == k, pivot, h)),
        )

    eye = xp.eye(CYCLE + 1, dtype=b.dtype)
    basis = xp.set_at(xp.zeros((CYCLE + 1, len(b)), b.dtype), 0, b * reciprocal(size))
    start = _Arnoldi(steps=xp.int32(0), basis=basis, rotation=eye, triangle=eye)
    end = while_loop(going, step, start)
    parts = xp.where(numbers < end.steps, size * end.rotation[:, 0], 0)
    y = xp.solve_triangular(end.triangle, parts)
    z = xp.matmul(xp.where(numbers < fresh, y, 0), end.basis)
    return z + xp.matmul(y[fresh:CYCLE], recycled), end.steps


def _orthogonalised(w: Array, basis: Array, rows: Array) -> tuple[Array, Array]:
    """Against the first `rows` of the basis, and the parts taken off (modified Gram-Schmidt)."""

    def take_off(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        k, w, parts = carry
        part = xp.sum(w * basis[k])
        return k + 1, w - part * basis[k], xp.set_at(parts, k, part)

    start = xp.int32(0), w, xp.zeros(len(basis), w.dtype)
    return while_loop(lambda carry: carry[0] < rows, take_off, start)[1:]


def _by_factors(product: Product, b: Array) -> Array:
    A = xp.vmap(product)(varying(xp.eye(len(b), dtype=b.dtype), varying_axes(b))).T
    rows = 1 / unit_of(xp.max(xp.abs(A), axis=1))
    return xp.solve(A * rows[:, None], b * rows)
