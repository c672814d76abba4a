"""The search for a fall at the edge of a plateau, along a step of unknown length."""

from collections.abc import Callable
from typing import NamedTuple

from jax import Array

from qnjax._backend import xp
from qnjax._verdict.probes import Probes, probe_while

# The edge of a plateau is found to this share of its distance: a sigmoid falls over about as much.
EDGE = 0.2


class _Bracket(NamedTuple):
    found: Array
    level: Array  # the logarithm of a share of the step at which nothing has changed
    higher: Array  # and of one at which the value has risen
    next: Array


def find_fall(
    trial: Callable[[Array, Probes], tuple[Array, Array, Probes]],
    spans: Array,
    probes: Probes,
    wanted: Array,
) -> tuple[Array, Probes]:
    """Whether the last probe is lower. Bisects the logarithm of a share, from 1 down to 1/`spans`.

    A `trial` of a share says whether the value is lower there, and whether it is level.
    """

    def attempt(old: _Bracket, probes: Probes) -> tuple[_Bracket, Probes]:
        is_lower, is_level, probes = trial(xp.exp(old.next), probes)
        level = xp.where(is_level, old.next, old.level)
        higher = xp.where(is_level, xp.minimum(old.higher, 0), old.next)
        new = _Bracket(found=is_lower, level=level, higher=higher, next=(level + higher) / 2)
        return new, probes

    def going(old: _Bracket) -> Array:
        return wanted & ~old.found & (old.higher - old.level >= EDGE)

    wanted &= (spans > 0) & (spans < xp.inf)
    zero = xp.zeros_like(spans)
    start = _Bracket(found=xp.bool_(False), level=-xp.log(spans), higher=zero + xp.inf, next=zero)
    end, probes = probe_while(going, attempt, start, probes)
    return end.found, probes
