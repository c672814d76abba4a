"""From a window to an updated Hessian model: where the secant rule meets the update formula."""

import jax
import jax.numpy as jnp
from jax import Array

from qnjax._iteration.problem import Problem
from qnjax._space.vector import Vector, select
from qnjax.hessian._model import Model
from qnjax.hessian._updates import Secant
from qnjax.secant._window import Pair, Window, ordinary


def learn(problem: Problem, model: Model, window: Window, wanted: Array) -> Model:
    """If `wanted`, update `model` with each pair of the rule that has positive curvature."""
    plan, s, y = problem.plan, window.s, window.y
    sy = s @ y
    b = stiffness(window)
    scaling = plan.scaling
    for u, v in _pairs(plan.secant(window)):
        uv = u @ v
        if not (plan.secant is ordinary or getattr(plan.secant, "_guarded", False)):
            u, v, uv = select(_is_positive(uv), (u, v, uv), (s, y, sy))
        pair = Secant(u, problem.region.on_face(window.x[-1], u, v), uv, b)
        model = model.update(plan.update, scaling, pair, wanted & _is_positive(uv))
        scaling = "none"  # extra updates refine the model; the first has scaled it
    return model


def stiffness(window: Window) -> Array:
    """s·Bs/s·y, the model's curvature along the newest step over the true one; or else one."""
    b = (window.s @ window.Bs) / (window.s @ window.y)
    return jnp.where(_is_positive(b), b, 1)


def _is_positive(number: Array) -> Array:
    """Positive, and such that both it and its reciprocal are finite."""
    return (number > jnp.finfo(number.dtype).tiny) & (number < jnp.inf)


def _pairs(output: Pair | list[Pair]) -> list[Pair]:
    pairs = output if isinstance(output, list) else [output]
    for pair in pairs:
        if not (isinstance(pair, tuple) and [type(part) for part in pair] == [Vector, Vector]):
            raise TypeError(
                "A secant rule must return two vectors (u, v), such as (window.s, window.y), or "
                f"a list of such pairs, but it returned {jax.tree.structure(output)}."
            )
    return pairs
