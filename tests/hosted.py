"""`minimize` with the objective on the host, for tests of what a run does and not of its tracing.

Tests spend their time compiling. This way one solver serves all objectives of the same variables.
"""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np

import qnjax
from qnjax._space.layout import as_start

SIZE = 6  # of a problem with constraints: its variables, and its rows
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


def constrained(fun, x0, rows, lower=-np.inf, upper=np.inf, bounds=(-np.inf, np.inf), **options):
    """With one constraint. Fixed variables and free rows fill the problem up to one size.

    Also gives the points at which the functions were evaluated.
    """
    x0, points = jnp.asarray(x0, float), []
    n = len(x0)

    def values(x):
        return jnp.hstack([fun(x[:n]), rows(x[:n])])

    def both(x):
        return _filled(values(x), SIZE + 1, 0), jax.jacfwd(
            lambda x: _filled(values(x), SIZE + 1, 0)
        )(x)

    start = _filled(x0, SIZE, 0)
    compiled, m = jax.jit(both).lower(start).compile(), jax.eval_shape(values, x0).size - 1
    _now["both"] = lambda x: points.append(np.array(x)[:n]) or compiled(x)
    limits = (
        _filled(np.broadcast_to(a, m), SIZE, b) for a, b in ((lower, -np.inf), (upper, np.inf))
    )
    bounds = (*(_filled(np.broadcast_to(side, n), SIZE, 0) for side in bounds),)
    constraint = qnjax.Constraint(lambda x: _values(x)[1:], *limits)
    res = qnjax.minimize(
        lambda x: _values(x)[0], start, bounds=bounds, constraints=constraint, **options
    )
    res = jax.device_get(res)
    return dataclasses.replace(res, x=res.x[:n], multipliers=[res.multipliers[0][:m]]), points


def _filled(entries, size, value):
    return jnp.concatenate(
        [jnp.asarray(entries, float), jnp.full(size - len(entries), value, float)]
    )


def _with_jacobian(x):
    shapes = (jax.ShapeDtypeStruct(shape, x.dtype) for shape in ((SIZE + 1,), (SIZE + 1, SIZE)))
    return jax.pure_callback(_on_host, (*shapes,), x)


@jax.custom_vjp
def _values(x):
    return _with_jacobian(x)[0]


_values.defvjp(
    _with_jacobian, lambda J, t: (jnp.sum(jnp.where(t[:, None] == 0, 0, t[:, None] * J), 0),)
)
