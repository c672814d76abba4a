"""Products with a Jacobian, in whichever modes of differentiation a function allows.

A `lax.while_loop` has only forward mode, and a `custom_vjp` only reverse mode.
"""

from collections.abc import Callable
from typing import Any

import jax

from qnjax._backend import jax_backend
from qnjax._function.cost import equations
from qnjax._function.program import Program
from qnjax._types import PyTree

Map = Callable[[Any], Any]


def has_forward_mode(program: Program, fn: Map, x: PyTree) -> bool:
    """For a function `fn` that runs the `program`."""
    if not program.uses("custom_vjp_call"):
        return True
    return _is_computable(lambda x: jax.jvp(fn, (x,), (x,)), x)


def has_reverse_mode(program: Program, fn: Map, x: PyTree) -> bool:
    return not program.uses("while") or _is_computable(lambda x: jax.vjp(fn, x)[1](fn(x)), x)


def pushforward(program: Program, fn: Map, x: PyTree) -> Map | None:
    """v → J v at `x`; or None, if there is only a reverse rule and that cannot be transposed."""
    if has_forward_mode(program, fn, x):
        if program.uses("while"):
            return lambda v: jax.jvp(fn, (x,), (v,))[1]
        return jax.linearize(fn, x)[1]
    value, vjp = jax.vjp(fn, x)
    return transpose(lambda w: vjp(w)[0], value, x)


def pullback(program: Program, fn: Map, x: PyTree) -> Map | None:
    """w → Jᵀw at `x`; or None, if there is only forward mode."""
    if not has_reverse_mode(program, fn, x):
        return None
    vjp = jax.vjp(fn, x)[1]
    return lambda w: vjp(w)[0]


def transpose(linear: Map, source: Any, target: Any) -> Map | None:
    """Of a map from vectors like `source` to vectors like `target`; or None, if JAX cannot."""

    def transposed(w: Any) -> Any:
        return jax.linear_transpose(linear, source)(w)[0]

    return transposed if _is_computable(transposed, target) else None


def _is_computable(fn: Map, x: PyTree) -> bool:
    try:
        with jax_backend():
            traced = jax.make_jaxpr(fn)(x)
    except Exception:  # JAX has many ways to refuse, among them a failed assertion
        return False
    # Forward mode through a reverse rule leaves this placeholder, which only a transposition fills.
    return all(eqn.primitive.name != "custom_lin" for eqn in equations(traced.jaxpr))
