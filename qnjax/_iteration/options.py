"""From a method and a start to a plan, and the layout that it needs."""

import dataclasses
import functools
from typing import Any

import jax

from qnjax._function.program import CACHE_SIZE
from qnjax._iteration import method as methods
from qnjax._iteration.method import Method, Plan
from qnjax._iteration.state import State, blank, check_saved
from qnjax._space.layout import Layout


def arrange(
    method: Method, layout: Layout, saved: Any = None, costly: bool = False
) -> tuple[Plan, Layout]:
    """The method with its choices made, and the layout that it needs.

    A `saved` state is checked, and keeps its memory and its blocks.
    """
    if isinstance(saved, State):
        costly = ",dense," in "".join(saved.method)
    plan = methods.plan(method, layout.size, costly)
    layout = dataclasses.replace(layout, flat=plan.memory == "dense")
    if isinstance(saved, State):
        layout = layout.blocked_like(saved.monitor.floor)
    if saved is not None:
        check_saved(saved, _expected_state(plan, layout))
    return plan, layout


@functools.lru_cache(CACHE_SIZE)
def _expected_state(plan: Plan, layout: Layout) -> State:
    """The shapes and dtypes that a saved state must have."""
    like = [variable.struct for variable in layout.variables]
    return jax.eval_shape(lambda x: blank(plan, layout.pack(x)), like)
