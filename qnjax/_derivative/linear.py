"""Solving G z = b for a Hessian G given as a product. Failure is NaN, never a wrong z.

A symmetry makes G singular. The system still has solutions if b has no part along the flat
directions, and they differ only along those; so any one gives the derivative of whatever is the
same at all nearby minimisers. If b does have such a part, there is no derivative.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from qnjax._backend import xp
from qnjax._backend.control import select, while_loop
from qnjax._backend.mesh import varying, varying_axes
from qnjax._backend.on_jax import matmul
from qnjax._linear.lengths import reciprocal
from qnjax._space.vector import Vector, each, full_like, joined, largest, parted, scatter
from qnjax._types import Flag

Product = Callable[[Vector], Vector]

# Up to this n, form the Hessian. That takes n products, about what conjugate gradients
# needs on a hard problem, and it shows for certain whether the Hessian is singular.
DIRECT_UP_TO = 100
# Along a curve of minimisers with radius r, a leftover gradient g looks like a curvature g/r.
# The radius is taken to be at least the size of x over this number.
TIGHTEST = 30
# Entries of b down to this share of its length are solved for, at up to thrice the steps.
HIDDEN = 1e-9
# Their rounding may spoil a solve. Then what it has left is solved for, so many times in all.
ROUNDS = 3


class Solution(NamedTuple):
    """What tells how far a computed Hessian is from that at the exact minimiser."""

    x: Vector
    g: Vector  # what is left of the gradient
    eps: float
    regular: Flag  # whether x is known to have no flat direction


class _Progress(NamedTuple):
    z: Vector
    residual: Vector
    direction: Vector
    energy: Array  # residual · preconditioned residual
    steps: Array
    best: tuple[Vector, Array]  # the z with the least residual so far, and that residual squared


def solve(
    hessian: Product, b: Vector, preconditioner: Product, solution: Solution, valid: Array
) -> Vector:
    """A z with G z = b, differentiable and transposable.

    NaN unless `valid`, G is positive semidefinite, and there is such a z.
    """

    def solver(product: Product, unit: Vector, size: Array) -> tuple[Vector, Array]:
        # A b may be the leftover gradient itself, as for f(res.x). Its flat part is only rounding.
        stiffness = largest(product(solution.x * scatter(solution.x, 0)))
        rounding = TIGHTEST * jnp.maximum(largest(solution.g), solution.eps * stiffness)
        share = jnp.clip(
            rounding / jnp.where(stiffness > 0, stiffness, 1), solution.eps ** (1 / 3), 0.01
        )
        slack = jnp.where(solution.regular, solution.eps ** (1 / 3), share + rounding / size)
        return solve_definite(product, unit, preconditioner, solution, slack)

    return checked_solve(hessian, varying(b, varying_axes(solution.x)), valid, solver)


def solve_definite(
    product: Product, b: Vector, preconditioner: Product, solution: Solution, slack: Array
) -> tuple[Vector, Array]:
    """The solution, and whether it is one. `slack` is the share of b that may be left over."""
    if b.size <= DIRECT_UP_TO:
        return direct(product, b, solution, slack)

    def is_solved(left: Vector) -> Array:
        return left @ left <= slack**2 * (b @ b)

    def correction(made: Array, left: Vector) -> Vector:
        return conjugate_gradients(product, left, preconditioner, solution)[0]

    z, left = refined(product, b, correction, lambda z, left: solution.regular & ~is_solved(left))
    return z, is_solved(left)


def refined(
    product: Product,
    b: Vector,
    correction: Callable[[Array, Vector], Vector],
    is_poor: Callable[[Vector, Vector], Array],
    rounds: int = ROUNDS,
) -> tuple[Vector, Vector]:
    """Iterative refinement: z, and what it leaves of b. Each round solves for what is left."""

    def going(old: tuple[Array, Vector, Vector]) -> Array:
        return (old[0] == 0) | ((old[0] < rounds) & is_poor(old[1], old[2]))

    def refine(old: tuple[Array, Vector, Vector]) -> tuple[Array, Vector, Vector]:
        z = old[1] + correction(old[0], old[2])
        return old[0] + 1, z, b - product(z)

    return while_loop(going, refine, (jnp.int32(0), b * 0, b))[1:]


def checked_solve(
    matrix: Product, b: Vector, valid: Array, solver: Any, transposed: Any = None
) -> Vector:
    """`solver(product, unit, size)` solves for b = size unit, and says whether it has.

    A matrix that is not symmetric has a second solver, for when it is `transposed`.
    """

    def checked(solver: Any, product: Product, b: Vector) -> Vector:
        size = largest(b)
        scale = jnp.where(size > 0, size, 1)
        z, solved = solver(product, b / scale, scale)
        # A zero cotangent stays zero, so that a failed member of a batch can be masked out.
        return select(size == 0, b, z * jnp.where(valid & solved, size, jnp.nan))

    # JAX transposes a solve only if every block of b depends on the tangents. Now each does.
    b = b + 0 * sum(jnp.sum(block) for block in b.blocks)
    forward, backward = (functools.partial(checked, one) for one in (solver, transposed or solver))
    return jax.lax.custom_linear_solve(matrix, b, forward, backward, symmetric=transposed is None)


class Spectrum(NamedTuple):
    """G = V⁻ᵀ diag(values) V⁻¹, with its diagonal scaled to one, which removes the units of x."""

    values: Array
    vectors: Array  # V
    resolution: Array  # of each value
    sizes: Array  # of the variables


def matrix_of(product: Product, like: Vector) -> Array:
    columns = jax.vmap(lambda e: joined(product(parted(e, like.blocks))))
    return columns(varying(jnp.eye(like.size, dtype=like.dtype), varying_axes(like)))


def spectrum(G: Array, solution: Solution) -> Spectrum:
    x, diagonal = xp.abs(joined(solution.x)), xp.abs(xp.diagonal(G))
    stiff = xp.max(diagonal * x * x)
    # A variable at zero takes its size from its curvature, but no more than that of the others.
    natural = xp.where(diagonal > 0, xp.sqrt(stiff / diagonal), xp.inf)
    sizes = xp.maximum(x, xp.minimum(natural, xp.max(x)))
    sizes = xp.where(sizes > 0, sizes, 1)
    leftover = xp.maximum(TIGHTEST * xp.max(xp.abs(joined(solution.g)) * x), solution.eps * stiff)
    error = xp.where(solution.regular, 0, leftover / sizes / sizes)  # of each entry of the diagonal
    # An entry that is only error must not be scaled up to where it mixes with the rest.
    diagonal += error * solution.eps**-0.25
    scale = xp.rsqrt(xp.where(diagonal > 0, diagonal, 1))
    values, Q = xp.eigh((G + G.T) / 2 * xp.outer(scale, scale))
    vectors = Q * scale[:, None]
    spurious = xp.sum(vectors * vectors * error[:, None], axis=0)
    # Rounding alone moves an eigenvalue by a few eps times the largest.
    resolution = 4 * solution.eps * xp.max(xp.abs(values)) + spurious
    return Spectrum(values, vectors, resolution, sizes)


def direct(product: Product, b: Vector, solution: Solution, slack: Array) -> tuple[Vector, Array]:
    flat = joined(b)
    values, vectors, resolution, sizes = spectrum(matrix_of(product, b), solution)
    parts, curved = matmul(flat, vectors), values > resolution
    z = matmul(vectors, jnp.where(curved, parts / jnp.where(curved, values, 1), 0))
    allowed = (
        slack * jnp.linalg.norm(flat * sizes) * jnp.linalg.norm(vectors / sizes[:, None], axis=0)
    )
    solved = curved | ((values >= -resolution) & (jnp.abs(parts) <= allowed))
    return parted(z, b.blocks), jnp.all(solved)


def conjugate_gradients(
    product: Product, b: Vector, preconditioner: Product, solution: Solution
) -> tuple[Vector, Array]:
    """The best z, and the steps taken (Nocedal and Wright 2006, algorithm 5.3)."""
    bb, x = b @ b, solution.x
    # Aim for two thirds of the digits. The true residual lags, and one third is accepted.
    goal = solution.eps ** (4 / 3) * bb
    per_entry = each(reciprocal, abs(b))
    # In exact arithmetic n steps suffice. Rounding costs a small multiple; SciPy allows ten.
    most_steps = min(10 * b.size, 20_000)
    typical = jnp.sqrt(x @ x / x.size)
    sizes = each(jnp.maximum, abs(x), jnp.where(typical > 0, typical, 1))
    spurious = jnp.where(solution.regular, 0, TIGHTEST * largest(solution.g * x))

    def going(p: _Progress) -> Array:
        # The norm hides entries in small units. Where f is flat, they may be only rounding.
        hides = solution.regular & (largest(p.residual * per_entry) > solution.eps**0.5)
        left = p.residual @ p.residual
        return (left > jnp.where(hides, goal * HIDDEN**2, goal)) & (p.steps < most_steps)

    def step(p: _Progress) -> _Progress:
        eased = preconditioner(p.residual)
        energy = p.residual @ eased
        direction = eased + p.direction * (energy / p.energy)
        image = product(direction)
        curvature, length = direction @ image, direction / sizes
        curved = curvature > spurious * (length @ length)
        alpha = jnp.where(curved, energy / curvature, jnp.nan)  # NaN ends the loop
        z, residual = p.z + direction * alpha, p.residual - image * alpha
        left = residual @ residual
        best = select(left < p.best[1], (z, left), p.best)
        return _Progress(z, residual, direction, energy, p.steps + 1, best)

    zero = full_like(b, 0)
    end = while_loop(
        going, step, _Progress(zero, b, zero, jnp.ones_like(bb), jnp.int32(0), (zero, bb))
    )
    return end.best[0], end.steps
