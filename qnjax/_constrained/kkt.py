"""Derivatives of a constrained solution, from the KKT equations of the active rows:

    ∇f + Jᵀλ = 0,    c - limit = 0

They are the gradient of the Lagrangian in (x, λ), with λ held for any other row. So the rules for
a minimiser within bounds apply, but for the linear system, which is now indefinite.

What is active follows from the values, and not from the multipliers, which at a degenerate point
are one choice of many. Rows and bounds that depend on the others are then left out.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from qnjax._constrained import nullspace
from qnjax._constrained.constraint import Range
from qnjax._constrained.estimate import EQUALITY, WEAK, Estimate, Units, active_limits
from qnjax._constrained.tableau import Tableau, eliminate
from qnjax._constrained.task import MOST_VARIABLES, Functions, Task
from qnjax._derivative import implicit, linear, symmetry
from qnjax._derivative.linear import Product
from qnjax._function import modes
from qnjax._function.objective import Point
from qnjax._iteration import stopping
from qnjax._linear.lengths import length, reciprocal
from qnjax._region.box import Box
from qnjax._region.parse import Region
from qnjax._space.vector import Vector, each, full_like, joined, largest, parted, scatter, where

# Up to so many entries the Jacobian of the rows is formed and eliminated: 160 MB in float64.
MOST_ENTRIES = 20_000_000
# And if that is no more work than this many passes over its entries, which takes some seconds.
MOST_WORK = 3_000_000_000
# A variable is on a bound within so many rounding units of its scale.
ON_BOUND = 8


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


class _Active(NamedTuple):
    """The `model` of a solved problem."""

    scales: Vector  # of the variables
    precedence: Array  # of the rows: see `active_limits`
    jacobian: Array | None = None  # this and the next, if it is small enough
    tableau: Tableau | None = None


def differentiable(
    task: Task, inputs: Inputs, end: Estimate, units: Units, valid: Array, regular: Array
) -> Estimate:
    """`end`, with derivatives on x, the value, the aux, the multipliers and the gradient."""
    assert isinstance(task.functions, Functions)
    (lower, upper), point = inputs.range, end.sample.point
    nearest, precedence = active_limits(task, end)
    is_lower = jnp.where(precedence == EQUALITY, end.multipliers < 0, nearest == task.range.lower)
    counts = (precedence > 0) | (end.multipliers != 0)
    limits = jnp.where(counts, jnp.where(is_lower, lower, upper), jnp.inf)
    box = inputs.region if isinstance(inputs.region, Box) else Box.without_bounds(end.x)
    box = Box(_join(box.lower, end.multipliers), _join(box.upper, jnp.full_like(limits, jnp.inf)))
    both = point._replace(
        x=_join(end.x, end.multipliers), g=_join(end.gradient, 0 * end.multipliers)
    )
    active = _Active(scales=stopping.scales(end.x, units.floor), precedence=precedence)
    flat = symmetry.flat_unless(regular, active.scales)
    flat = flat._replace(
        guess=_join(flat.guess, 0 * end.multipliers),  # so that redundant rows are no symmetry
        scales=_join(flat.scales, jnp.abs(end.multipliers)),
    )
    solved = implicit.Solved(point=both, valid=valid, regular=regular, model=active)
    found = implicit.differentiable(
        _Lagrangian(task.functions, task.accuracy.eps),
        implicit.Inputs(data=(inputs.data, limits), box=box),
        solved._replace(flat=flat) if task.limits.gtol is None else solved,
        _solve,
        _choose_active,
    )
    x, multipliers = _split(found.x)
    point = point._replace(x=x, fun=found.fun, aux=found.aux)
    return end._replace(
        sample=end.sample._replace(point=point),
        multipliers=multipliers,
        gradient=_split(found.g)[0],
    )


def _choose_active(
    lagrangian: _Lagrangian, inputs: implicit.Inputs, solved: implicit.Solved
) -> implicit.Solved:
    """As many independent rows and bounds as there are. Equalities all stay, to be checked."""
    assert inputs.box is not None
    x, g, low, high = (_split(v)[0] for v in (solved.point.x, solved.point.g, *inputs.box))
    active, eps = solved.model, lagrangian.eps

    def side(x: Array, g: Array, low: Array, high: Array, scale: Array) -> Array:
        at_low, at_high = (gap <= ON_BOUND * eps * scale for gap in (x - low, high - x))
        return jnp.where(at_low & (~at_high | (g > 0)), -1, at_high.astype(jnp.int32))

    sides, counts = each(side, x, g, low, high, active.scales), active.precedence > 0
    m, n = len(counts), x.size
    if m * n <= MOST_ENTRIES and m * n * min(m, n) <= MOST_WORK:
        scales, is_free, is_fixed = (
            joined(active.scales),
            joined(sides) == 0,
            joined(high - low) == 0,
        )

        def merits(i: Array, sizes: Array) -> Array:
            """A row that binds may release a bound: the one whose multiplier it cancels first."""
            usual = jnp.where(is_free, sizes * scales, 0)
            ratios = sizes / jnp.maximum(jnp.abs(joined(g)), jnp.finfo(x.dtype).tiny ** 0.5)
            released = jnp.where(~is_fixed & (active.precedence[i] > WEAK), ratios, 0)
            return jnp.where(jnp.any(usual > 0), usual, released)

        J = jnp.where(counts[:, None], _jacobian(lagrangian.functions, inputs.data[0][1], x), 0)
        tableau = eliminate(J, scales, active.precedence, merits, eps)
        sides = where(parted(tableau.places.basic, x.blocks), 0, sides)
        counts = tableau.places.placed | (active.precedence == EQUALITY)
        active = active._replace(jacobian=J, tableau=tableau)
    return solved._replace(model=active, sides=_join(sides, -(~counts).astype(jnp.int32)))


def _jacobian(functions: Functions, data: list[Array], x: Vector) -> Array:
    def rows(flat: Array) -> Array:
        return functions.rows(data, parted(flat, x.blocks))

    is_tall = functions.rows.size > x.size
    is_tall = is_tall and modes.has_forward_mode(functions.rows.program, rows, joined(x))
    return (jax.jacfwd if functions.forward or is_tall else jax.jacrev)(rows)(joined(x))


def _solve(lagrangian: _Lagrangian, at: implicit.Tangent, b: Vector) -> Vector:
    """By the null-space method (Nocedal and Wright 2006, section 16.2), in units of the scales.

    NaN unless the rows hold too, as they do not where redundant ones are moved apart.
    """
    (x, multipliers), active, eps = _split(at.solved.point.x), at.solved.model, lagrangian.eps
    none, zero, scales = full_like(x, 0), jnp.zeros_like(multipliers), active.scales
    free = _split(at.free(full_like(at.x, 1)))[0]

    def solver(product: Product, b: Vector, size: Array) -> tuple[Vector, Array]:
        def curvature(v: Vector) -> Vector:
            return scales * _split(product(_join(scales * v, zero)))[0]

        def forward(v: Vector) -> Array:
            return _split(product(_join(scales * v, zero)))[1]

        def backward(w: Array) -> Vector:
            return scales * _split(product(_join(none, w)))[0]

        if active.tableau is None:
            spaces = nullspace.by_projection(forward, backward, free, len(zero), eps)
        else:
            spaces = nullspace.by_elimination(active.tableau, active.jacobian, scales, free)
        pushed, moved = _split(b)
        pushed, normal, probe = scales * pushed, spaces.onto(moved), spaces.inside(scatter(x, 1))
        stiffness = length(spaces.reduce(curvature(spaces.along(probe)))) * reciprocal(
            length(probe)
        )
        stiffness = jnp.where((stiffness > 0) & (length(probe) > eps**0.5), stiffness, 1)

        def reduced(v: Vector) -> Vector:
            return spaces.reduce(curvature(spaces.along(v))) + (v - spaces.inside(v)) * stiffness

        left = pushed - curvature(normal)
        gradient = spaces.reduce(scales * _split(at.solved.point.g)[0])
        solution = linear.Solution(
            x=full_like(x, 1), g=gradient, eps=eps, regular=at.solved.regular
        )
        # Of a push across the rows, only rounding is left along them.
        slack = eps ** (1 / 3) * length(left) * reciprocal(length(spaces.reduce(left)))
        if active.tableau is not None and x.size <= MOST_VARIABLES:
            tangent, solved = linear.direct(reduced, spaces.reduce(left), solution, slack)
        else:
            found = linear.solve_definite(
                reduced, spaces.reduce(left), lambda v: v, solution, slack
            )
            tangent, solved = found
        step = normal + spaces.along(tangent)
        missed = jnp.abs(forward(step) - moved)
        solved &= jnp.all(missed <= eps ** (1 / 3) * spaces.lengths * largest(step))
        return _join(scales * step, spaces.back((pushed - curvature(step)) * free)), solved

    return linear.checked_solve(implicit.hessian_of(lagrangian, at), b, at.solved.valid, solver)


def _split(both: Vector) -> tuple[Vector, Array]:
    return Vector(both.blocks[:-1]), both.blocks[-1]


def _join(x: Vector, multipliers: Array) -> Vector:
    return Vector((*x.blocks, multipliers))
