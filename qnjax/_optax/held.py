"""The entries that the user's loop keeps still, which the search must leave out.

A mask in front of qnjax shows in the incoming update. A mask or a projection behind it shows only
in a step that was refused. That entry is offered a small step downhill in each update, and is free
again once it takes one: the two-metric projection of Bertsekas (1982), with bounds unknown.
"""

import jax.numpy as jnp

from qnjax._backend import xp
from qnjax._iteration import stopping
from qnjax._iteration.state import State
from qnjax._space.vector import Vector, each, where


def masked(g: Vector, h: Vector, last_g: Vector, last_h: Vector) -> tuple[Vector, Vector]:
    """The entries of g that a mask has zeroed in h; and with them, those that may be such."""
    again = each(lambda h, last: (h == 0) & (last == 0), h, last_h)
    hidden = each(jnp.logical_and, again, _is_zeroed(h, last_g))
    frozen = each(jnp.logical_or, _is_zeroed(h, g), hidden)
    return frozen, each(jnp.logical_or, frozen, again)


def refused(state: State, x: Vector, last_x: Vector, eps: float) -> Vector:
    """The entries that the last update has sent from `last_x` to the state's point, in vain."""
    was_sent = each(jnp.greater, abs(state.window.at()[0] - last_x), _small(state, x, eps) * 0.5)
    return each(lambda sent, way: sent & (way == 0) & (state.nfev > 0), was_sent, x - last_x)


def offered(state: State, x: Vector, h: Vector, eps: float) -> Vector:
    """`x` after the small step against h."""
    return x - each(jnp.sign, h) * _small(state, x, eps)


def placed(state: State, entries: Vector, x: Vector) -> State:
    """`state` with these `entries` of its point at `x`. So it remembers an offer, or forgets it."""
    window = state.window
    rows = each(xp.put_row, window.x, where(entries, x, window.at()[0]), window.newest, True)
    return state._replace(window=window._replace(x=rows))


def _small(state: State, x: Vector, eps: float) -> Vector:
    """Far above rounding, so that a link which only scales a step does not seem to refuse it."""
    return stopping.sizes(x, state.monitor.floor) * eps**0.5


def _is_zeroed(h: Vector, g: Vector) -> Vector:
    return each(lambda h, g: (h == 0) & (g != 0), h, g)
