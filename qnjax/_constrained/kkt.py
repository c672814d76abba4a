"""Derivatives of a constrained solution, from the KKT equations of the active rows:

    ∇f + Jᵀλ = 0,    c - limit = 0

They are the gradient of the Lagrangian in (x, λ), with λ held at zero for any other row. So the
rules for a minimiser within bounds apply, but for the linear system, which is now indefinite.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from qnjax._backend import xp
from qnjax._constrained.constraint import Range
from qnjax._constrained.estimate import Estimate
from qnjax._constrained.task import Functions, Task
from qnjax._derivative import implicit, linear
from qnjax._derivative.linear import Product
from qnjax._function.objective import Point
from qnjax._linear.lengths import length, reciprocal
from qnjax._region.box import Box
from qnjax._region.parse import Region
from qnjax._space.vector import Vector, each, full_like, joined, largest, parted, scatter

# Up to so many entries the Jacobian of the rows is formed and factorised: 160 MB in float64.
MOST_ENTRIES = 20_000_000
# And if its shorter side is no longer than this, for which that takes about a second.
SHORTER_UP_TO = 1000


class Inputs(NamedTuple):
    """What a solution depends on."""

    data: Any
    region: Region
    range: Range


class _Programs(NamedTuple):
    """What the rules of differentiation ask of a program, for two."""

    functions: Functions

    @property
    def rules(self) -> Any:
        return self.functions.objective.program.rules, self.functions.rows.rules

    def uses(self, primitive: str) -> bool:
        return any(part.program.uses(primitive) for part in self.functions[:2])


class _Lagrangian(NamedTuple):
    """A function of x and λ, which is the last block. Its data include the active limits."""

    functions: Functions
    eps: float

    @property
    def program(self) -> Any:
        return _Programs(self.functions)

    def __call__(self, data: Any, x: Vector) -> Point:
        (variables, multipliers), (own, limits) = _split(x), data
        sample, vjp = self.functions.matrix_free(own, variables)
        point = sample.point
        # A row without a multiplier may have no limit, and no derivative.
        gaps = jnp.where(jnp.isfinite(limits), sample.c - limits, 0)
        fun = point.fun + jnp.sum(multipliers * gaps).astype(point.fun.dtype)
        return Point(
            x=x, f=point.f, g=_join(point.g + vjp(multipliers), gaps), fun=fun, aux=point.aux
        )


def differentiable(
    task: Task, inputs: Inputs, end: Estimate, valid: Array, regular: Array
) -> Estimate:
    """`end`, with derivatives on x, the value, the aux and the multipliers."""
    assert isinstance(task.functions, Functions)
    (lower, upper), point = inputs.range, end.sample.point
    active = (end.multipliers != 0) | (task.range.lower == task.range.upper)
    limits = jnp.where(active, jnp.where(end.multipliers < 0, lower, upper), jnp.inf)
    box = inputs.region if isinstance(inputs.region, Box) else Box.without_bounds(end.x)
    reach = jnp.where(active, jnp.inf, 0).astype(limits.dtype)
    box = Box(_join(box.lower, -reach), _join(box.upper, reach))
    both = point._replace(
        x=_join(end.x, end.multipliers), g=_join(end.gradient, 0 * end.multipliers)
    )
    found = implicit.differentiable(
        _Lagrangian(task.functions, task.accuracy.eps),
        implicit.Inputs(data=(inputs.data, limits), box=box),
        implicit.Solved(point=both, valid=valid, regular=regular, model=None),
        _solve,
    )
    x, multipliers = _split(found.x)
    point = point._replace(x=x, fun=found.fun, aux=found.aux)
    return end._replace(sample=end.sample._replace(point=point), multipliers=multipliers)


def _solve(lagrangian: _Lagrangian, at: implicit.Tangent, b: Vector) -> Vector:
    """By the null-space method (Nocedal and Wright 2006, section 16.2), with least squares for
    the rows: redundant ones then leave the derivative of x as it is."""
    x, multipliers = _split(at.solved.point.x)
    none, zero = full_like(x, 0), jnp.zeros_like(multipliers)
    free = _split(at.free(full_like(at.x, 1)))[0]
    # The variables in units of their sizes. One near zero gets a share of the largest.
    sizes = each(
        jnp.maximum, abs(x), jnp.where(largest(x) > 0, largest(x), 1) * lagrangian.eps**0.25
    )

    def solver(product: Product, b: Vector, size: Array) -> tuple[Vector, Array]:
        def curvature(v: Vector) -> Vector:
            return sizes * _split(product(_join(sizes * v, zero)))[0]

        onto, back = _pseudo_inverses(
            lambda v: _split(product(_join(sizes * v, zero)))[1],
            lambda w: sizes * _split(product(_join(none, w)))[0],
            none,
            zero,
            lagrangian.eps,
        )

        def along(v: Vector) -> Vector:
            """The part that changes no active row."""
            v = v * free
            return v - sizes * _split(product(_join(none, back(v))))[0]

        pushed, moved = _split(b)
        pushed, normal = sizes * pushed, onto(moved)
        probe = along(scatter(x, 1))
        stiffness = length(along(curvature(probe))) * reciprocal(length(probe))
        stiffness = jnp.where((stiffness > 0) & (length(probe) > lagrangian.eps**0.5), stiffness, 1)

        def reduced(v: Vector) -> Vector:
            tangent = along(v)
            return along(curvature(tangent)) + (v - tangent) * stiffness

        left = pushed - curvature(normal)
        gradient = sizes * free * _split(at.solved.point.g)[0]
        solution = linear.Solution(
            x=full_like(x, 1), g=gradient, eps=lagrangian.eps, regular=at.solved.regular
        )
        # Of a push across the rows, only rounding is left along them.
        slack = lagrangian.eps ** (1 / 3) * length(left) * reciprocal(length(along(left)))
        tangent, solved = linear.solve_definite(reduced, along(left), lambda v: v, solution, slack)
        step = normal + along(tangent)
        return _join(sizes * step, back((pushed - curvature(step)) * free)), solved

    return linear.checked_solve(implicit.hessian_of(lagrangian, at), b, at.solved.valid, solver)


def _pseudo_inverses(
    forward: Callable[[Vector], Array],
    backward: Callable[[Array], Vector],
    x: Vector,
    c: Array,
    eps: float,
) -> tuple[Callable[[Array], Vector], Callable[[Vector], Array]]:
    """J⁺ and its transpose, from products with J and Jᵀ, after making the rows alike in length."""
    m, n = len(c), x.size
    if m * n <= MOST_ENTRIES and min(m, n) <= SHORTER_UP_TO:
        if m <= n:
            J = jax.vmap(lambda e: joined(backward(e)))(jnp.eye(m, dtype=c.dtype))
        else:
            J = jax.vmap(lambda e: forward(parted(e, x.blocks)), out_axes=1)(
                jnp.eye(n, dtype=c.dtype)
            )
        units = reciprocal(jax.vmap(length)(J))
        inverse = jnp.linalg.pinv(J * units[:, None], rtol=eps**0.6) * units[None]
        return lambda w: parted(xp.matvec(inverse, w), x.blocks), lambda v: xp.matvec(
            inverse.T, joined(v)
        )

    samples = jax.vmap(lambda seed: forward(scatter(x, seed)))(jnp.arange(8, dtype=jnp.int32))
    units = reciprocal(jnp.max(jnp.abs(samples), axis=0))
    cg = functools.partial(jax.scipy.sparse.linalg.cg, tol=eps**0.75, maxiter=10 * min(m, n))

    def onto(w: Array) -> Vector:
        return cg(lambda v: backward(units * units * forward(v)), backward(units * units * w))[0]

    def back(v: Vector) -> Array:
        return units * cg(lambda w: units * forward(backward(units * w)), units * forward(v))[0]

    return onto, back


def _split(both: Vector) -> tuple[Vector, Array]:
    return Vector(both.blocks[:-1]), both.blocks[-1]


def _join(x: Vector, multipliers: Array) -> Vector:
    return Vector((*x.blocks, multipliers))
