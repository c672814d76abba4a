"""Checking the options that the front ends share."""

import dataclasses
import functools
import numbers
from typing import Any

import jax
import numpy as np

from qnjax._iteration import method as methods
from qnjax._iteration.method import Method, Plan
from qnjax._iteration.problem import Limits
from qnjax._iteration.state import State, blank, check_saved
from qnjax._space.layout import Layout, is_array
from qnjax._space.program import CACHE_SIZE, is_traced

# SciPy's L-BFGS-B allows 15,000 iterations and its BFGS 200 n. Small ill-conditioned fits need
# a few thousand, and under vmap one hopeless member holds up its batch for all of them.
MOST_ITERATIONS = 15_000
LEAST_ITERATIONS = 5_000
ITERATIONS_PER_VARIABLE = 200

_NEVER = 2**30  # a budget that cannot overflow int32 when added to a count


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


def read_limits(layout: Layout, limits: Limits) -> Limits:
    """Checked limits as arrays, so that other values do not compile again."""
    if limits.maxiter is None:
        usual = np.clip(ITERATIONS_PER_VARIABLE * layout.size, LEAST_ITERATIONS, MOST_ITERATIONS)
        limits = limits._replace(maxiter=usual if limits.maxfev is None else limits.maxfev)
    return Limits(
        gtol=_number("gtol", limits.gtol, 0, layout.dtype),
        ftol=_number("ftol", limits.ftol, 0, layout.dtype),
        xtol=_number("xtol", limits.xtol, 0, layout.dtype),
        maxfev=_number("maxfev", _NEVER if limits.maxfev is None else limits.maxfev, 1, np.int32),
        maxiter=_number("maxiter", limits.maxiter, 0, np.int32),
    )


def history_length(history: bool | str, maxiter: Any) -> int:
    if history not in (False, True, "full"):
        raise ValueError(f"history={history!r} is not known. Pass True, or 'full' to keep x too.")
    if history and (is_traced(maxiter) or maxiter >= _NEVER):
        raise ValueError(
            "history needs a buffer of maxiter + 1 rows, but maxiter is traced or unlimited. "
            "Pass a plain integer."
        )
    return int(maxiter) + 1 if history else 0


def _number(name: str, value: Any, least: int, dtype: Any) -> Any:
    if value is None:
        return None
    if not (isinstance(value, numbers.Real) or (is_array(value) and np.ndim(value) == 0)):
        raise TypeError(f"{name} must be a number or None, but it is {value!r}.")
    if isinstance(value, jax.core.Tracer):
        return value.astype(dtype)
    if not float(value) >= least:
        raise ValueError(f"{name} must be at least {least}, but it is {value}.")
    return np.asarray(min(float(value), _NEVER) if dtype is np.int32 else value, dtype)
