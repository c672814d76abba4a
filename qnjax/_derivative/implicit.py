"""Give a finished solve its derivatives with respect to the data θ and the bounds.

At a minimiser the gradient g(x, θ) is zero in the free variables, and the held ones equal their
bounds. Differentiating both gives G ẋ = -∂g/∂θ θ̇ in the free variables. The value needs no ẋ
for those, since g is zero there. Each rule calls the solution again, so derivatives of any
order follow.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero

from qnjax._backend.control import when
from qnjax._backend.on_jax import matmul
from qnjax._derivative import linear, symmetry
from qnjax._function import modes
from qnjax._function.compiling import compiled
from qnjax._function.objective import Point
from qnjax._function.program import Program
from qnjax._region.box import Box
from qnjax._space.vector import Vector, each


class Condition(Protocol):
    """A hashable function whose `g` is zero at the solution: a gradient, or a root's residuals."""

    def __call__(self, data: Any, x: Vector) -> Point: ...

    def __hash__(self) -> int: ...

    @property
    def eps(self) -> float: ...

    @property
    def program(self) -> Program: ...


class Solved(NamedTuple):
    """What the solve found. All of it is constant under differentiation."""

    point: Point
    valid: Array  # whether the point is a minimiser
    regular: Array  # whether it is known to have no flat direction
    model: Any  # an inverse Hessian with `apply`, or None
    flat: symmetry.Flat | None = None  # None with gtol
    sides: Vector | None = None  # -1 or 1 where a bound holds a variable, if g does not tell


class Inputs(NamedTuple):
    data: Any
    box: Box | None  # None without bounds


class Tangent(NamedTuple):
    """Where the derivative of the condition is taken."""

    data: Any
    x: Vector
    free: Callable[..., Vector]  # see `_free`
    solved: Solved


# Gives the z for which the derivative of the condition along z is b.
Solve = Callable[[Any, Tangent, Vector], Vector]
# Works out what only a `Solve` needs.
Prepare = Callable[[Any, Inputs, Solved], Solved]


class Linear(NamedTuple):
    solve: Solve
    prepare: Prepare | None


def hessian_of(objective: Condition, at: Tangent) -> linear.Product:
    """The product with the Hessian in the free variables, and with the identity in the rest."""

    def gradient(x: Vector) -> Vector:
        return objective(at.data, x).g

    def hessian(v: Vector) -> Vector:
        if modes.has_forward_mode(objective.program, gradient, at.x):
            return at.free(jax.jvp(gradient, (at.x,), (at.free(v),))[1], v)
        return at.free(jax.vjp(gradient, at.x)[1](at.free(v))[0], v)  # it is its own transpose

    return hessian


def solve_hessian(objective: Condition, at: Tangent, b: Vector, basis: Any = None) -> Vector:
    """The `Solve` for a gradient. In the columns of a `basis` the Hessian is better conditioned."""
    point, valid, regular, model, *_ = at.solved
    hessian, free = hessian_of(objective, at), at.free
    solution = linear.Solution(x=point.x, g=free(point.g), eps=objective.eps, regular=regular)

    def preconditioner(v: Vector) -> Vector:
        return v if model is None else free(model.apply(free(v)), v)

    def times(matrix: Array, v: Vector) -> Vector:
        return Vector((matmul(matrix, v.blocks[0]),))

    if basis is None:
        return linear.solve(hessian, b, preconditioner, solution, valid)

    def whitened(v: Vector) -> Vector:
        return times(basis.T, hessian(times(basis, v)))

    return times(basis, linear.solve(whitened, times(basis.T, b), preconditioner, solution, valid))


def differentiable(
    objective: Condition,
    inputs: Inputs,
    solved: Solved,
    solve: Solve = solve_hessian,
    prepare: Prepare | None = None,
) -> Point:
    """`solved.point`, with derivatives on `x`, `fun` and `aux`; and with bounds on `g`."""
    names, system = ("x", "fun", "aux", "g")[: 3 + (inputs.box is not None)], Linear(solve, prepare)
    parts = {name: _known(name, objective, system, inputs, solved) for name in names}
    return solved.point._replace(**parts)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1, 2))
def _known(name: str, objective: Condition, system: Linear, inputs: Inputs, solved: Solved) -> Any:
    return getattr(solved.point, name)


@functools.partial(_known.defjvp, symbolic_zeros=True)
def _known_jvp(name: str, objective: Condition, system: Linear, primals: Any, tangents: Any) -> Any:
    inputs, solved = primals
    out = _known(name, objective, system, inputs, solved)
    if not jax.tree.leaves(out):
        return out, out
    # Inputs that do not vary are left out: 0 times an infinite partial derivative is NaN.
    leaves = jax.tree.leaves(tangents[0])
    moving = {i: t for i, t in enumerate(leaves) if not isinstance(t, SymbolicZero)}
    x = _known("x", objective, system, inputs, solved)
    rules, broken = objective.program.rules, {}
    # The value of a program with tied solutions keeps its derivative from one side.
    if solved.flat is not None and (name != "fun" or system.prepare is None):
        breaking = compiled(_breaking, objective, system, (*moving,), key=rules)
        broken = breaking(jax.lax.stop_gradient(inputs), solved)
    dot = compiled(_tangent, name, objective, system, key=rules)(inputs, solved, x, moving, broken)
    return out, jax.tree.map(_typed, out, dot)


def _tangent(
    name: str,
    objective: Condition,
    system: Linear,
    inputs: Inputs,
    solved: Solved,
    x: Vector,
    moving: symmetry.Entries,
    broken: symmetry.Entries,
) -> Any:
    leaves, treedef = jax.tree.flatten(inputs)
    if system.prepare is not None and name != "fun":
        solved = system.prepare(objective, jax.lax.stop_gradient(inputs), solved)
    free = _free(inputs.box, solved)

    def placed(x: Vector, moved: dict[int, Array]) -> tuple[Any, Vector]:
        data, box = jax.tree.unflatten(
            treedef, [moved.get(i, leaf) for i, leaf in enumerate(leaves)]
        )
        return data, _pinned(box, solved, x)

    def evaluate(x: Vector, moved: dict[int, Array]) -> Point:
        return objective(*placed(x, moved))

    def forward(part: Callable[[Point], Any], x_dot: Vector | None = None) -> Any:
        moved = {i: leaves[i] for i in moving}
        if x_dot is None:
            return jax.jvp(lambda moved: part(evaluate(x, moved)), (moved,), (moving,))[1]
        return jax.jvp(lambda *both: part(evaluate(*both)), (x, moved), (x_dot, moving))[1]

    if broken:
        moving = symmetry.guarded(moving, broken, in_forward_mode=name == "fun")

    if name == "fun":
        dot = forward(lambda point: point.fun)
        dot += symmetry.reaching(moving, broken, dot.dtype)
        return dot * jnp.where(solved.valid, 1, jnp.nan).astype(dot.dtype)

    at = Tangent(data=inputs.data, x=x, free=free, solved=solved)
    x_dot = system.solve(objective, at, free(forward(lambda point: -point.g)))
    if name == "x":
        moved = {i: leaves[i] for i in moving}
        return jax.jvp(lambda *both: placed(*both)[1], (x, moved), (x_dot, moving))[1]
    return forward(lambda point: jax.tree.map(_if_float, getattr(point, name)), x_dot)


def _breaking(
    objective: Condition, system: Linear, moving: tuple[int, ...], inputs: Inputs, solved: Solved
) -> symmetry.Entries:
    """None, if the objective has no reverse mode to find them."""
    flat, x, (leaves, treedef) = solved.flat, solved.point.x, jax.tree.flatten(inputs)
    assert flat is not None
    data = {i: leaves[i] for i in moving}

    def condition(x: Vector, moved: symmetry.Entries) -> Vector:
        data, _ = jax.tree.unflatten(treedef, [moved.get(i, leaf) for i, leaf in enumerate(leaves)])
        return objective(data, x).g

    def examine(_: symmetry.Entries) -> symmetry.Entries:
        prepared = system.prepare(objective, inputs, solved) if system.prepare else solved
        free = _free(inputs.box, prepared)
        at = Tangent(data=inputs.data, x=x, free=free, solved=prepared)
        return symmetry.breaking(
            lambda near, moved: free(condition(free(near, x), moved)),
            functools.partial(system.solve, objective, at),
            x,
            objective.eps,
            flat,
            data,
        )

    if not modes.has_reverse_mode(objective.program, lambda both: condition(*both), (x, data)):
        return {}
    return when(flat.may_exist, examine, {i: jnp.zeros_like(data[i], bool) for i in moving})


def _free(box: Box | None, solved: Solved) -> Callable[..., Vector]:
    """A function that takes the free entries from one vector, and the held from another or 0."""
    if box is None:
        return lambda v, otherwise=None: v
    held = each(jnp.not_equal, _sides(box, solved), 0)
    return lambda v, otherwise=0: each(jnp.where, held, otherwise, v)


def _pinned(box: Box | None, solved: Solved, x: Vector) -> Vector:
    """`x`, with each held variable replaced by the bound that holds it."""
    if box is None:
        return x
    bound = each(lambda side, low, high: jnp.where(side < 0, low, high), _sides(box, solved), *box)
    return _free(box, solved)(x, bound)


def _sides(box: Box, solved: Solved) -> Vector:
    x, g = solved.point.x, solved.point.g
    downhill = each(lambda g: jnp.where(g > 0, -1, 1), g)
    return solved.sides or each(jnp.where, box.held(x, g), downhill, 0)


def _if_float(leaf: Array) -> Array:
    return leaf if jnp.issubdtype(leaf.dtype, jnp.inexact) else jnp.zeros(())


def _typed(primal: Any, tangent: Array) -> Any:
    if jnp.issubdtype(primal.dtype, jnp.inexact):
        return tangent
    return SymbolicZero(jax.typeof(primal).to_tangent_aval())
