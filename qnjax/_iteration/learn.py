"""From a window to an updated Hessian model: where the secant rule meets the update formula."""

from collections.abc import Callable
from typing import NamedTuple

import jax
from jax import Array

from qnjax._backend import xp
from qnjax._backend.control import any_member, branch, select, stored
from qnjax._iteration import separable
from qnjax._iteration.method import Plan
from qnjax._iteration.problem import Problem
from qnjax._space.vector import Vector, totals
from qnjax.hessian._model import Model
from qnjax.hessian._updates import Secant
from qnjax.secant._window import Pair, Rule, Window, ordinary


class PairCounts(NamedTuple):
    """Of the pairs that a secant rule has given."""

    replaced: Array  # by (s, y), for want of positive curvature
    skipped: Array  # since that had none either

    @staticmethod
    def none() -> "PairCounts":
        return PairCounts(replaced=xp.int32(0), skipped=xp.int32(0))

    def plus(self, replaced: Array, skipped: Array) -> "PairCounts":
        return PairCounts(
            replaced=self.replaced + replaced.astype(xp.int32),
            skipped=self.skipped + skipped.astype(xp.int32),
        )


def learn(
    problem: Problem, window: Window, stiffness: Array, model: Model, wanted: Array
) -> tuple[Model, PairCounts]:
    """If `wanted`, update `model` with each pair of the rule that has positive curvature.

    `stiffness` is s·Bs/s·y for the newest step.
    """
    plan, scaling, counts = problem.plan, problem.plan.scaling, PairCounts.none()
    for pair_of_rule in pairs_of(plan.secant, window):
        (u, v), serves = usable(problem, window, pair_of_rule)
        D = model.diagonal
        terms = [u * v, v * (D * v), *([u * (u / D)] if scaling == "diagonal" else [])]
        uv, vDv, *uEu = totals(terms)
        pair = Secant(u=u, v=v, uv=uv, vDv=vDv, uEu=uEu[0] if uEu else None, b=stiffness)
        is_used = wanted & is_positive(uv)
        model = model.update(plan.update, scaling, pair, is_used)
        counts = counts.plus(replaced=is_used & ~serves, skipped=wanted & ~is_used)
        scaling = "none"  # extra updates refine the model; the first has scaled it
    if plan.adaptive and plan.scaling == "diagonal":
        model = model._replace(diagonal=separable.repaired(model.diagonal, window, wanted))
    return model, counts


def usable(problem: Problem, window: Window, pair: Pair) -> tuple[Pair, Array]:
    """A rule's `pair` if it serves, and otherwise (s, y), in the variables that are in play."""
    rule, serves = problem.plan.secant, xp.bool_(True)
    if not (rule is ordinary or getattr(rule, "_guarded", False)):
        serves = is_positive(pair[0] @ pair[1])
        pair = select(serves, pair, ordinary(window))
    return stored((pair[0], problem.region.on_face(window.x[-1], *pair))), serves


def when_due(
    plan: Plan,
    nit: Array,
    update: Callable[[Model, Array], tuple[Model, PairCounts]],
    model: Model,
    wanted: Array,
) -> tuple[Model, PairCounts]:
    """`update(model, wanted)`, unless the method skips the update after iteration `nit`."""
    if plan.update_every == 1:
        return update(model, wanted)
    due = wanted & (nit % plan.update_every == 0)
    return branch(any_member(due), lambda old: update(old[0], due), (model, PairCounts.none()))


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
