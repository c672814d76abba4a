"""The Python numbers in a traced function, made into inputs: a new value then compiles nothing.

The function has already run with the numbers themselves, so they may decide shapes and branches.
Those that have entered its arithmetic are the literals of its jaxpr.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array, lax
from jax.extend import core

Body = Callable[..., list[Array]]


def lifted(jaxpr: core.Jaxpr) -> tuple[core.Jaxpr, list[Any]]:
    """`jaxpr` with a further input in front for each of its numbers, and those numbers."""
    numbers: dict[core.Var, core.Literal] = {}

    def lift(atom: Any, is_exponent: bool) -> Any:
        aval = atom.aval
        if not isinstance(atom, core.Literal) or aval.shape or aval.dtype.kind not in "ifc":
            return atom
        if is_exponent and 2 * np.asarray(atom.val) % 1 == 0:  # XLA needs no `pow` for x ** 2.0
            return atom
        numbers[variable := core.Var(aval)] = atom
        return variable

    eqns: list[core.JaxprEqn] = []
    exponents: set[core.Var] = set()
    for eqn in reversed([*map(_with_inner_numbers_as_operands, jaxpr.eqns)]):
        gives_exponent = not exponents.isdisjoint(eqn.outvars)
        marks = [
            gives_exponent or (eqn.primitive.name, place) == ("pow", 1)
            for place in range(len(eqn.invars))
        ]
        exponents |= {a for a, mark in zip(eqn.invars, marks) if mark and isinstance(a, core.Var)}
        eqns.append(eqn.replace(invars=[*map(lift, eqn.invars, marks)]))
    outputs = [lift(atom, False) for atom in jaxpr.outvars]
    inputs, names = [*numbers, *jaxpr.invars], jaxpr.debug_info.with_unknown_names()
    return core.Jaxpr((), inputs, outputs, eqns[::-1], jaxpr.effects, names), [*numbers.values()]


def opened(closed: core.ClosedJaxpr) -> core.Jaxpr:
    """With its constants as its first inputs."""
    old = closed.jaxpr
    inputs, names = [*old.constvars, *old.invars], old.debug_info.with_unknown_names()
    return core.Jaxpr((), inputs, old.outvars, old.eqns, old.effects, names)


def as_function(jaxpr: core.Jaxpr) -> Body:
    return core.jaxpr_as_fun(core.ClosedJaxpr(jaxpr, ()))


def _with_inner_numbers_as_operands(eqn: core.JaxprEqn) -> core.JaxprEqn:
    """A loop, a branch or a `jit` is written again, with bodies that close over their numbers."""
    inner = _bodies(eqn)
    parts = [lifted(opened(closed)) for closed in inner]
    numbers = [own for _, own in parts]
    if not any(numbers):
        return eqn

    def again(given: list[list[Array]], *operands: Array) -> list[Array]:
        bodies = [
            functools.partial(as_function(jaxpr), *own, *closed.consts)
            for (jaxpr, _), own, closed in zip(parts, given, inner)
        ]
        return _control_flow(eqn, bodies, operands)

    like = [[number.aval for number in own] for own in numbers], *(a.aval for a in eqn.invars)
    (call,) = jax.make_jaxpr(jax.jit(again))(*like).eqns
    operands = [*(number for own in numbers for number in own), *eqn.invars]
    return call.replace(invars=operands, outvars=eqn.outvars, ctx=eqn.ctx)


def _bodies(eqn: core.JaxprEqn) -> Sequence[core.ClosedJaxpr]:
    params = eqn.params
    match eqn.primitive.name:
        case "scan":
            return [params["jaxpr"]]
        case "while":
            return params["cond_jaxpr"], params["body_jaxpr"]
        case "cond" if params.get("branches_platforms") is None:
            return params["branches"]
        case "jit":  # an installed library's numbers do not change
            is_own = "-packages" not in (params["jaxpr"].jaxpr.debug_info.func_filename or "")
            shardings = (*params["in_shardings"], *params["out_shardings"])
            is_placed = any(isinstance(one, jax.sharding.Sharding) for one in shardings)
            return [params["jaxpr"]] if is_own and not is_placed else []
    return []


def _control_flow(eqn: Any, bodies: Sequence[Body], operands: Sequence[Array]) -> Any:
    params = eqn.params
    match eqn.primitive.name:
        case "scan":
            # What is scanned over, or stacked, has one more axis outside the body than inside.
            inside = params["jaxpr"]
            fixed = sum(a.aval.ndim == b.ndim for a, b in zip(eqn.invars, inside.in_avals))
            carried = sum(a.aval.ndim == b.ndim for a, b in zip(eqn.outvars, inside.out_avals))
            constants, first = operands[: fixed - carried], [*operands[fixed - carried : fixed]]

            def step(carry: list[Array], rows: list[Array]) -> tuple[list[Array], list[Array]]:
                outputs = bodies[0](*constants, *carry, *rows)
                return outputs[:carried], outputs[carried:]

            options = {name: params[name] for name in ("length", "reverse", "unroll")}
            return jax.tree.leaves(lax.scan(step, first, [*operands[fixed:]], **options))
        case "while":
            a, b = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]
            return lax.while_loop(
                lambda carry: bodies[0](*operands[:a], *carry)[0],
                lambda carry: bodies[1](*operands[a:b], *carry),
                [*operands[b:]],
            )
        case "cond":
            return lax.switch(operands[0], bodies, *operands[1:])
    return bodies[0](*operands)
