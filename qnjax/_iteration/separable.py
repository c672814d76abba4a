"""The default's repair of its diagonal D, where the Hessian seems to be diagonal itself.

The update of D hardly corrects a variable that has little part in s·y. But where each gradient
follows its own variable, all s y are positive, and s/y is the inverse curvature.
"""

import jax.numpy as jnp
from jax import Array

from qnjax._iteration.ring import Entry, Ring
from qnjax._space.batch import when
from qnjax._space.vector import Vector, each, full_like, select
from qnjax.hessian._scaling import if_positive
from qnjax.secant._window import Window

# With fewer variables, the signs of s and y agree too often by chance.
SEPARABLE_FROM = 20
# Steps are parallel if the square of their cosine is this near to one: within two degrees.
PARALLEL = 1e-3
# With this power, one sign in twenty against leaves the separable estimate a weight under 1%.
# At 16 it misled the model on banded problems; at 128 it missed nearly separable ones.
AGREEMENT_POWER = 48
# As with a trust region, one step may shrink an entry at once but enlarge it only gently: a
# variable that overshoots holds up all the others.
RANGE = (1e-3, 2.0)
# Below this agreement no entry would change by more than a few per cent.
LEAST_AGREEMENT = 0.8
# From this n, a branch around the repair saves more than it costs.
COSTLY_REPAIR = 1000


def repaired(diagonal: Vector, ring: Ring, newest: Entry, moved: Array) -> Vector:
    """D, drawn towards s/y entry by entry, as far as the steps to `newest` look separable."""
    if diagonal.size < SEPARABLE_FROM:
        return diagonal
    window = ring.window(newest)
    agreement = _agreement(window)
    wanted = moved & _turns(window) & (agreement > LEAST_AGREEMENT)
    weight = agreement**AGREEMENT_POWER

    def repair(diagonal: Vector) -> Vector:
        window = ring.window(newest)  # anew, or its rows would be copied out ahead of the branch
        return each(_entry, diagonal, weight, *window.step(0), *window.step(1))

    if diagonal.size < COSTLY_REPAIR:
        return select(wanted, repair(diagonal), diagonal)
    return when(wanted, repair, diagonal)


def _agreement(window: Window) -> Array:
    """One if all s y are positive, and zero if no more than half are, or too few have a say.

    If a few coupled variables do all the work, the idle rest would outvote them. So a majority
    counts only if enough have a real part in s·y, by Kish's effective sample size.
    """
    s, y = window.s, window.y
    signs, size = each(jnp.sign, s * y), abs(s) @ abs(y)
    by_number = jnp.maximum(signs @ full_like(signs, 1), 0) / (signs @ signs)
    # The few against may be those that matter, as when one variable is coupled to all the rest.
    by_size = jnp.maximum(s @ y, 0) / size
    per_fall = 1 / (window.f[-2] - window.f[-1])  # which only keeps the squares in range
    parts = s * y * per_fall
    is_spread = (size * per_fall) ** 2 >= SEPARABLE_FROM * (parts @ parts)
    return jnp.where(by_number == 1, 1, jnp.where(is_spread, jnp.minimum(by_number, by_size), 0))


def _turns(window: Window) -> Array:
    """Whether the last two steps differ in direction, as the Hessian measures angles.

    They do not while one stiff direction rules. The signs of s and y then agree, separable or not.
    """
    (s, y), (s_, y_) = window.step(0), window.step(1)
    square = (s @ y_) / (s_ @ y_) * ((s_ @ y) / (s @ y))
    return (window.steps >= 2) & ~(jnp.abs(square - 1) < PARALLEL)


def _entry(d: Array, weight: Array, s: Array, y: Array, s_: Array, y_: Array) -> Array:
    """Signs may also agree where neighbours are coupled, but s/y then changes with the direction.

    So an entry moves only as far as the pair before, (s₋, y₋), bears it out.
    """
    # The steps that this change of the gradient asks for: by D, and by each of the pairs.
    foreseen, now, before = jnp.abs(y) * d, jnp.abs(s), jnp.abs(y) * (s_ / y_)
    taken = jnp.clip(foreseen, jnp.minimum(now, before), jnp.maximum(now, before))
    taken = jnp.clip(taken, *(end * foreseen for end in RANGE))
    less = jnp.minimum(taken, foreseen)
    factor = (less + weight * (taken - less)) / (less + weight * (foreseen - less))
    return if_positive(jnp.where((s * y > 0) & (before > 0), d * factor, d), d)
