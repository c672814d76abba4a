"""From a window to an updated Hessian model: where the secant rule meets the update formula."""

from collections.abc import Callable

import jax
from jax import Array

from qnjax._backend import xp
from qnjax._backend.control import any_member, branch, select, stored
from qnjax._iteration.method import Plan
from qnjax._iteration.problem import Problem
from qnjax._space.vector import Vector, totals
from qnjax.hessian._model import Model
from qnjax.hessian._updates import Secant
from qnjax.secant._window import Pair, Rule, Window, ordinary


def learn(problem: Problem, model: Model, window: Window, stiffness: Array, wanted: Array) -> Model:
    """If `wanted`, update `model` with each pair of the rule that has positive curvature.

    `stiffness` is s·Bs/s·y for the newest step.
    """
    plan, scaling = problem.plan, problem.plan.scaling
    for u, v in pairs_of(plan.secant, window):
        if not (plan.secant is ordinary or getattr(plan.secant, "_guarded", False)):
            u, v = select(is_positive(u @ v), (u, v), ordinary(window))
        u, v = stored((u, problem.region.on_face(window.x[-1], u, v)))
        D = model.diagonal
        terms = [u * v, v * (D * v), *([u * (u / D)] if scaling == "diagonal" else [])]
        uv, vDv, *uEu = totals(terms)
        pair = Secant(u=u, v=v, uv=uv, vDv=vDv, uEu=uEu[0] if uEu else None, b=stiffness)
        model = model.update(plan.update, scaling, pair, wanted & is_positive(uv))
        scaling = "none"  # extra updates refine the model; the first has scaled it
    return model


def when_due(
    plan: Plan, nit: Array, update: Callable[[Model, Array], Model], model: Model, wanted: Array
) -> Model:
    """`update(model, wanted)`, unless the method skips the update after iteration `nit`."""
    if plan.update_every == 1:
        return update(model, wanted)
    due = wanted & (nit % plan.update_every == 0)
    return branch(any_member(due), lambda model: update(model, due), model)


def is_positive(number: Array) -> Array:
    """Positive, and such that both it and its reciprocal are finite."""
    return (number > xp.finfo(number.dtype).tiny) & (number < xp.inf)


def pairs_of(rule: Rule, window: Window) -> list[Pair]:
    """A rule of the user's may compute in `jax.numpy`, whatever the backend."""
    output = rule(window)
    pairs = output if isinstance(output, list) else [output]
    for pair in pairs:
        if not (isinstance(pair, tuple) and [type(part) for part in pair] == [Vector, Vector]):
            raise TypeError(
                "A secant rule must return two vectors (u, v), such as (window.s, window.y), or "
                f"a list of such pairs, but it returned {jax.tree.structure(output)}."
            )
    return jax.tree.map(lambda block: xp.asarray(block, window.x[-1].dtype), pairs)
