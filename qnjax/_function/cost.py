"""The cost of a traced function, counted and never timed, so that it is the same on each run."""

import math
from collections.abc import Iterator
from typing import Any

from jax.extend import core

# A matrix product runs so much nearer the processor's peak than a pass over memory does.
PRODUCT_DISCOUNT = 8
# The trips of a while loop are not known. Solvers of equations take at least a few.
TRIPS = 10

_FACTORISATIONS = ("cholesky", "eig", "eigh", "lu", "qr", "svd", "triangular_solve")
_FREE = ("broadcast_in_dim", "convert_element_type", "reshape", "squeeze", "stop_gradient")


def operations(jaxpr: core.Jaxpr) -> float:
    """In units of one operation on one entry of an array."""
    return sum(map(_of_equation, jaxpr.eqns))


def equations(jaxpr: core.Jaxpr) -> Iterator[Any]:
    for eqn in jaxpr.eqns:
        yield eqn
        for inner in _jaxprs([*eqn.params.values()]):
            yield from equations(inner)


def _of_equation(eqn: Any) -> float:
    name, params = eqn.primitive.name, eqn.params
    shapes = [getattr(atom.aval, "shape", ()) for atom in (*eqn.invars, *eqn.outvars)]
    if inner := [operations(jaxpr) for value in params.values() for jaxpr in _jaxprs(value)]:
        repeats = {"scan": params.get("length"), "while": TRIPS}.get(name) or 1
        return max(inner) if name == "cond" else repeats * sum(inner)
    entries = max(map(math.prod, shapes), default=0)
    if name == "dot_general":
        terms = math.prod(shapes[0][axis] for axis in params["dimension_numbers"][0][0])
    elif name == "conv_general_dilated":
        terms = math.prod(shapes[1]) // max(shapes[1][params["dimension_numbers"].rhs_spec[0]], 1)
    elif name in _FACTORISATIONS:
        return entries * min(shapes[0][-2:]) / PRODUCT_DISCOUNT
    elif name == "fft":
        return entries * math.log2(max(math.prod(params["fft_lengths"]), 2))
    else:
        return 0 if name in _FREE else entries
    return max(entries, 2 * math.prod(shapes[-1]) * terms / PRODUCT_DISCOUNT)


def _jaxprs(value: Any) -> list[core.Jaxpr]:
    if isinstance(value, tuple | list):
        return [jaxpr for item in value for jaxpr in _jaxprs(item)]
    if isinstance(value, core.ClosedJaxpr):
        return [value.jaxpr]
    return [value] if isinstance(value, core.Jaxpr) else []
