"""Limited memory for a subproblem with few rows, whose penalty has the known curvature UᵀU = ρ JᵀJ.

That is what makes a subproblem ill conditioned. So it goes into the initial matrix of the model,
H₀ = (D⁻¹ + UᵀU)⁻¹, and the diagonal D learns only from the rest. The pairs stay those of the
subproblem.
"""

from typing import NamedTuple, cast

from jax import Array

from qnjax._backend import xp
from qnjax._backend.control import select
from qnjax._iteration import separable
from qnjax._iteration.learn import is_positive
from qnjax._iteration.problem import Problem
from qnjax._iteration.state import State
from qnjax._region.box import Box
from qnjax._space.vector import Vector, combine, full_like, gram, totals, where
from qnjax.hessian._limited import Limited
from qnjax.hessian._model import Model
from qnjax.hessian._scaling import rebase
from qnjax.hessian._updates import Secant, Update

# With more rows, H₀ would cost several times what the pairs do.
MOST_ROWS = 16
# H₀ keeps so many rounding units of D along each row, so that it stays positive definite.
SPARED = 1000
# A row that has turned by this angle would make H₀ stiff along a direction that is soft.
STALE = 1e-3


class Stiffened(NamedTuple):
    """The fields of `Limited`, and two more."""

    pairs: Array
    diagonal: Vector
    u: Vector
    v: Vector
    inverse: Array
    weights: Array
    rows: Vector  # U, as a stack
    free: Vector  # one for a variable that no bound holds, otherwise zero

    @property
    def limited(self) -> Limited:
        return Limited(*self[:-2])

    def apply(self, g: Vector) -> Vector:
        return self.limited.apply(g, self._initial)

    def update(self, formula: Update, scaling: str, pair: Secant, wanted: Array) -> "Stiffened":
        return Stiffened(*self.limited.update(formula, scaling, pair, wanted), *self[-2:])

    def _initial(self, v: Vector) -> Vector:
        """H₀ v, by the Sherman–Morrison–Woodbury formula."""
        scaled = xp.vmap(lambda row: row * self.diagonal * self.free)(self.rows)
        inner = gram(scaled, self.rows)
        inner += xp.diag(1 + SPARED * xp.finfo(v.dtype).eps * xp.diagonal(inner))
        return self.diagonal * v - combine(xp.solve(inner, scaled @ v), scaled)


def with_model(state: State, model: Stiffened) -> State:
    """It has all that the descent asks of a model. No saved state holds one."""
    return state._replace(model=cast(Model, model))


def with_rows(problem: Problem, state: State, rows: Vector) -> State:
    assert isinstance(state.model, Stiffened)
    return with_model(state, state.model._replace(rows=rows, free=_free(problem, state)))


def after_step(
    problem: Problem, before: State, state: State, change: Array, rounding: Array
) -> State:
    """With the diagonal that the step would have given, had the penalty no curvature.

    A row of U is dropped once it misses the `change` in √ρ c by more than its `rounding`.
    """
    model, window = state.model, state.window.window()
    assert isinstance(model, Stiffened)
    U, x, D = model.rows, window.x[-1], before.model.diagonal
    s = x - before.window.at()[0]
    holds = xp.abs(U @ s - change) <= STALE * (abs(U) @ abs(s)) + rounding
    U = xp.vmap(lambda row, holds: row * holds.astype(x.dtype))(U, holds)
    g = tuple(g - combine(U @ (point - x), U) for point, g in zip(window.x, window.g))
    window = window._replace(g=g)
    u, v = window.s, problem.region.on_face(x, window.s, window.y)
    uv, vDv, uEu = totals([u * v, v * (D * v), u * (u / D)])
    pair = Secant(u=u, v=v, uv=uv, vDv=vDv, uEu=uEu, b=xp.ones_like(uv))
    serves = (state.nit > before.nit) & is_positive(uv)
    own = separable.repaired(rebase("diagonal", D, pair), window, serves)
    model = model._replace(
        diagonal=select(serves, own, model.diagonal), rows=U, free=_free(problem, state)
    )
    return with_model(state, model)


def _free(problem: Problem, state: State) -> Vector:
    (x, _, g), region = state.window.at(), problem.region
    ones = full_like(x, 1)
    return where(region.held(x, g), 0, ones) if isinstance(region, Box) else ones
