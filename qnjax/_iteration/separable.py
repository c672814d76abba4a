"""The default's repair of its diagonal D, where the Hessian seems to be diagonal itself.

The update of D hardly corrects a variable that has little part in s·y. But where each gradient
follows its own variable, all s y are positive, and s/y is the inverse curvature.
"""

from jax import Array

from qnjax._backend import xp
from qnjax._backend.control import when
from qnjax._space.vector import Vector, each, totals
from qnjax.hessian._scaling import if_positive
from qnjax.secant._window import Window, products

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


def repaired(diagonal: Vector, window: Window, wanted: Array) -> Vector:
    """D, drawn towards s/y entry by entry, as far as the last two steps look separable."""
    if diagonal.size < SEPARABLE_FROM:
        return diagonal
    agreement = _agreement(window)
    wanted &= _turns(window) & (agreement > LEAST_AGREEMENT)
    weight = agreement**AGREEMENT_POWER

    def repair(diagonal: Vector) -> Vector:
        return each(_entry, diagonal, weight, *window.step(0), *window.step(1))

    return when(wanted, repair, diagonal)


def _agreement(window: Window) -> Array:
    """One if all s y are positive, and zero if no more than half are, or too few have a say.

    If a few coupled variables do all the work, the idle rest would outvote them. So a majority
    counts only if enough have a real part in s·y, by Kish's effective sample size.
    """
    per_fall = 1 / (window.f[-2] - window.f[-1])  # which only keeps the squares in range
    parts = window.s * window.y
    signs, shares = each(xp.sign, parts), parts * per_fall
    majority, votes, net, size, squares = totals(
        [signs, abs(signs), parts, abs(parts), shares * shares]
    )
    by_number = xp.maximum(majority, 0) / votes
    # The few against may be those that matter, as when one variable is coupled to all the rest.
    by_size = xp.maximum(net, 0) / size
    is_spread = (size * per_fall) ** 2 >= SEPARABLE_FROM * squares
    return xp.where(by_number == 1, 1, xp.where(is_spread, xp.minimum(by_number, by_size), 0))


def _turns(window: Window) -> Array:
    """Whether the last two steps differ in direction, as the Hessian measures angles.

    They do not while one stiff direction rules. The signs of s and y then agree, separable or not.
    """
    p = products(window)
    square = p.s_older_y / p.older_s_older_y * (p.older_s_y / p.s_y)
    return (window.steps >= 2) & ~(xp.abs(square - 1) < PARALLEL)


def _entry(d: Array, weight: Array, s: Array, y: Array, s_: Array, y_: Array) -> Array:
    """Signs may also agree where neighbours are coupled, but s/y then changes with the direction.

    So an entry moves only as far as the pair before, (s₋, y₋), bears it out.
    """
    # The steps that this change of the gradient asks for: by D, and by each of the pairs.
    foreseen, now, before = xp.abs(y) * d, xp.abs(s), xp.abs(y) * (s_ / y_)
    taken = xp.clip(foreseen, xp.minimum(now, before), xp.maximum(now, before))
    taken = xp.clip(taken, *(end * foreseen for end in RANGE))
    less = xp.minimum(taken, foreseen)
    factor = (less + weight * (taken - less)) / (less + weight * (foreseen - less))
    return if_positive(xp.where((s * y > 0) & (before > 0), d * factor, d), d)
