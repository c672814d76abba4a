"""When the descent has gained all that it can. No rule depends on the scale or the offset of f.

It has *settled* when a search fails, a step is negligible, or neither f nor the gradient has made
a new low for a while. That proves nothing, since the model may be wrong: others judge the point.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from qnjax._iteration.problem import Limits, Problem
from qnjax._iteration.state import Monitor, State
from qnjax._iteration.status import Status, first_of
from qnjax._space.vector import Vector, each, largest, select

# A variable counts as near zero below this share of its starting size, or of one if less.
NEAR_ZERO = 1e-3
# A gradient norm is progress if it is below this share of the last mark.
GRADIENT_PROGRESS = 0.9
# Evaluations without progress before the descent has settled, to which a quarter of all
# iterations so far is added: a slowly converging run has long spells without a new low.
PATIENCE = 4
# With gtol only the gradient counts, so the descent tries for longer.
GTOL_PATIENCE = 30
# With limited memory a step understates the way left, so it must be shorter by this factor to end
# the descent. In float32 that gained half a digit, for 2% more evaluations.
UNDERSTATED = 0.25


class Outcome(NamedTuple):
    """How a line search ended."""

    f: Array
    gnorm: Array
    size: Array  # max|x|
    step: Array  # the largest move of a variable, relative to its size
    trials: Array
    moved: Array
    accepted: Array
    noise: Array  # in f, as far as it has been measured


def value_noise(eps: float, f: Array) -> Array:
    """Differences in f below this may be rounding, with room for a long sum and cancellation."""
    return eps**0.75 * jnp.abs(f)


def step_tolerance(dtype: Any) -> float:
    """Ten digits, near the eps^⅔ of Dennis and Schnabel (1983), or nearly all that float32 has.

    There eps^⅔ is too lax: a step that short along a steep wall hides a valley's whole slope.
    """
    return max(1e-10, 16 * float(jnp.finfo(dtype).eps))


def floor_of(x: Vector) -> Vector:
    """The size below which each variable of a run from `x` counts as near zero."""
    size = largest(x)
    typical = jnp.where(size > 0, size, 1)
    floor = each(lambda x: NEAR_ZERO * jnp.minimum(jnp.where(x == 0, typical, jnp.abs(x)), 1), x)
    # The square of a size must not underflow.
    return each(jnp.maximum, floor, float(jnp.finfo(x.dtype).tiny) ** 0.4)


def lowered(floor: Vector, x: Vector) -> Vector:
    """The floor, a step lower where x is under it: such a variable may be small, and not zero."""
    least = each(jnp.maximum, floor * NEAR_ZERO, float(jnp.finfo(x.dtype).tiny) ** 0.4)
    return each(jnp.clip, abs(x), least, floor)


def sizes(x: Vector, floor: Vector) -> Vector:
    """The size of each variable, against which its digits are counted."""
    return each(jnp.maximum, abs(x), floor)


def spans(x: Vector, floor: Vector) -> Vector:
    """The scale of each variable in the problem: its size, or that of its start up to one."""
    return sizes(x, floor * (1 / NEAR_ZERO))


def far(dtype: Any) -> float:
    """A growth of x beyond any real minimiser, yet short of where x² overflows."""
    return min(1e30, float(jnp.finfo(dtype).max) ** 0.35)


def horizon_of(x: Vector) -> Array:
    return jnp.maximum(largest(x), 1) * far(x.dtype)


def judge(problem: Problem, state: State, f: Array, end: Outcome) -> tuple[Monitor, Array]:
    """The monitor and the status after a search from the value `f`."""
    old, gtol = state.monitor, problem.limits.gtol
    noise = jnp.maximum(value_noise(problem.eps, f), end.noise)
    lower = end.f < old.f_mark - noise
    progress = end.moved & (lower | (end.gnorm < GRADIENT_PROGRESS * old.g_mark))
    idle = jnp.where(progress, 0, old.idle + end.trials)

    # A few units in the last place: no smaller step can be taken.
    least_step = end.step <= 4 * jnp.finfo(f.dtype).eps
    patience = (PATIENCE if gtol is None else GTOL_PATIENCE) + state.nit // 4
    settled = ~progress & (~end.accepted | least_step | (idle > patience))
    if gtol is None:
        share = 1 if problem.plan.memory == "dense" else UNDERSTATED
        settled |= (end.step <= share * step_tolerance(f.dtype)) | (end.gnorm == 0)

    marks = select(progress, (jnp.minimum(end.f, old.f_mark), end.gnorm), (old.f_mark, old.g_mark))
    probes = jnp.where(progress & ~old.probing, 0, old.probes)  # a retry keeps its own count
    monitor = Monitor(
        old.floor,
        old.horizon,
        *marks,
        idle,
        probes,
        old.probing | settled,
        old.stationary & ~progress,
    )
    # A value this low leaves no room to go on before overflow.
    bottom = -(float(jnp.finfo(f.dtype).max) ** 0.9)
    requested = small_by_request(problem.limits, f, end.f, end.step) & end.accepted & ~old.probing
    status = first_of(
        (meets_gtol(problem, end.gnorm), Status.CONVERGED),
        ((end.size > old.horizon) | (end.f < bottom), Status.UNBOUNDED),
        (gtol is not None and requested, Status.GTOL_NOT_MET),
    )
    return monitor, status


def meets_gtol(problem: Problem, gnorm: Array) -> Array | bool:
    return problem.limits.gtol is not None and gnorm <= problem.limits.gtol


def small_by_request(limits: Limits, f: Array, new: Array, step: Array) -> Array:
    """Whether a step from the value `f` to `new` meets the user's ftol or xtol."""
    small = jnp.bool_(False)
    if limits.ftol is not None:
        small |= jnp.abs(f - new) < limits.ftol * jnp.maximum(
            jnp.maximum(jnp.abs(f), jnp.abs(new)), 1
        )
    if limits.xtol is not None:
        small |= step < limits.xtol
    return small


def with_budgets(
    problem: Problem, state: State, evaluates: Any = True, iterates: Any = True
) -> State:
    """A running state, stopped if a budget that it next draws on is spent."""
    running, limits = state.status == Status.RUNNING.value, problem.limits
    budgets = (
        (running & evaluates, state.nfev, limits.maxfev, Status.MAX_EVALUATIONS),
        (running & iterates, state.nit, limits.maxiter, Status.MAX_ITERATIONS),
    )
    cases = ((due & (used >= most), code) for due, used, most, code in budgets if most is not None)
    return state._replace(status=first_of(*cases, default=state.status))
