"""`minimize` with the objective on the host, for tests of what a run does and not of its tracing.

Tests spend their time compiling. This way one solver serves all objectives of the same variables.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np

import qnjax
from qnjax._space.layout import as_start

_now = {}


def minimize(fun, x0, args=(), jac=None, **options):
    x0, args = jax.tree.map(jnp.asarray, (as_start(x0), args if type(args) is tuple else (args,)))
    _now["both"] = functools.partial(_both(fun, jac).lower(args, x0).compile(), args)
    objective = _with_gradient if jac else _value
    return jax.block_until_ready(qnjax.minimize(objective, x0, jac=bool(jac) or None, **options))


def each(solve, *batches):
    """Like `vmap`, one member at a time."""
    return jax.tree.map(lambda *leaves: np.stack(leaves), *map(solve, *batches))


@functools.cache
def _both(fun, jac):
    def both(args, x):
        if jac:
            return fun(x, *args), jac(x, *args)
        return jax.value_and_grad(fun)(x, *args)

    return jax.jit(both)


def _on_host(x):
    return _now["both"](x)


def _with_gradient(x):
    like = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype), x)
    return jax.pure_callback(
        _on_host, (jax.ShapeDtypeStruct((), jax.tree.leaves(x)[0].dtype), like), x
    )


@jax.custom_vjp
def _value(x):
    return _with_gradient(x)[0]


_value.defvjp(_with_gradient, lambda grad, t: (jax.tree.map(lambda leaf: leaf * t, grad),))
