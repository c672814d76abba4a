"""What vanishes at the solution of a fit or a system, for the implicit function theorem."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from qnjax._derivative import general
from qnjax._derivative.implicit import Tangent, solve_hessian
from qnjax._function.objective import Point
from qnjax._function.program import Program
from qnjax._linear.lengths import unit_of
from qnjax._residuals import axes, jacobian, matrix_free
from qnjax._residuals.system import Data, System
from qnjax._space.vector import Vector, each, joined, where

# Up to this n the gradient is Jᵀr with J by forward mode, which no NaN that is masked out reaches.
FORWARD_UP_TO = 32


class Stationarity(NamedTuple):
    """The gradient of the cost, so that its derivative is the whole Hessian."""

    system: System
    is_stored: bool  # whether J fits into memory

    @property
    def eps(self) -> float:
        return self.system.eps

    @property
    def program(self) -> Program:
        return self.system.program

    def __call__(self, data: Data, x: Vector) -> Point:
        system, (flat,) = self.system, x.blocks
        out = system(data, flat)
        is_small = len(flat) <= FORWARD_UP_TO and system.has_forward_mode(data, flat)
        vjp = None if is_small else jacobian.pullback(system, data, flat)
        g = vjp(out.r) if vjp else self._by_columns(data, flat, out.r)
        cost = out.r @ out.r / 2 + out.offset
        return Point(x=x, f=cost, g=Vector((g,)), fun=cost, aux=(out.fun, out.aux))

    def solve(self, at: Tangent, b: Vector) -> Vector:
        """JᵀJ has the square of J's condition number. In J's principal axes it is the identity."""
        if not self.is_stored:
            return solve_hessian(self, at, b)
        data, x = jax.lax.stop_gradient((at.data, at.x))
        held = joined(at.free(each(jnp.ones_like, x))) == 0
        found = axes.of_jacobian(
            jacobian.at_solution(self.system, data, x.blocks[0]), held, self.eps
        )
        is_regular = at.solved.regular & ~jnp.any(found.flat)
        basis = jnp.where(is_regular, found.vectors, jnp.eye(x.size, dtype=x.dtype))
        return solve_hessian(self, at, b, basis)

    def _by_columns(self, data: Data, x: Array, r: Vector) -> Array:
        """A residual whose derivative is 0·∞ counts as linear in x, by differences."""
        system, still = self.system, jax.lax.stop_gradient(x)
        J, repaired = (
            jacobian.stored(system, data, x),
            jacobian.at_solution(system, jax.lax.stop_gradient(data), still),
        )
        is_whole = each(lambda block: jnp.all(jnp.isfinite(block), axis=0), J)
        linear = system(data, still).r + jacobian.times(repaired, x - still)
        J = jax.vmap(lambda own, other: where(is_whole, own, other))(J, repaired)
        return jacobian.transposed_times(J, where(is_whole, r, linear))


class Equations(NamedTuple):
    """The residuals."""

    system: System

    @property
    def eps(self) -> float:
        return self.system.eps

    @property
    def program(self) -> Program:
        return self.system.program

    def __call__(self, data: Data, x: Vector) -> Point:
        out: Any = self.system(data, x.blocks[0])
        cost = out.r @ out.r / 2
        return Point(x=x, f=cost, g=out.r, fun=cost, aux=(out.fun, out.aux))

    def solve(self, at: Tangent, b: Vector) -> Vector:
        jvp = jacobian.pushforward(self.system, at.data, at.x.blocks[0])
        data, (x,) = jax.lax.stop_gradient((at.data, at.x.blocks))

        def product(v: Vector) -> Vector:
            return jvp(v.blocks[0])

        if len(x) <= general.DIRECT_UP_TO:
            return general.direct(product, b, self.eps, at.solved)
        assert at.solved.flat is not None
        scales, push = at.solved.flat.scales, jacobian.pushforward(self.system, data, x)
        (rows,) = matrix_free.spread(lambda v: push((v * scales).blocks[0]), scales, x).blocks
        units = general.Units(rows=1 / unit_of(rows), columns=unit_of(scales.blocks[0]))
        inverse = self.system.precondition(data)
        return general.iterative(product, b, self.eps, at.solved, units, inverse)
