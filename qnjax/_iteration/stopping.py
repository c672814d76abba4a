"""When the descent has gained all that it can. No rule depends on the scale or the offset of f.

It has *settled* when a search fails, a step is negligible, or neither f nor the gradient has made
a new low for a while. That proves nothing, since the model may be wrong: others judge the point.
"""

from typing import Any

from jax import Array
from jax.typing import DTypeLike

from qnjax._backend import xp
from qnjax._driver.limits import Limits
from qnjax._driver.status import Status, first_of
from qnjax._iteration.method import PAIRS
from qnjax._iteration.problem import Problem
from qnjax._iteration.search import Step
from qnjax._iteration.state import State
from qnjax._space.vector import Vector, each, full_like, largest
from qnjax._types import Scalar

# A variable counts as near zero below this share of its starting size, or of one if less.
NEAR_ZERO = 1e-3
# A gradient norm is progress if it is below this share of the last mark.
GRADIENT_PROGRESS = 0.9
# Evaluations without progress before the descent has settled, to which a quarter of all
# iterations so far is added: a slowly converging run has long periods without a new low.
PATIENCE = 4
# With gtol only the gradient counts, so the descent tries for longer.
GTOL_PATIENCE = 30
# With limited memory a step understates the way left, so it must be shorter by this factor to end
# the descent. In float32 that gained half a digit, for 2% more evaluations.
UNDERSTATED = 0.25


def value_noise(eps: float, f: Array) -> Array:
    """Differences in f below this may be rounding, with room for a long sum and cancellation."""
    return eps**0.75 * xp.abs(f)


def allowed_noise(problem: Problem, f: Array, measured: Any) -> Array:
    """The change in f that a line search takes for noise, and judges by the slopes instead.

    It is generous, since those still have to agree. With gtol nobody measures it, and so more.
    """
    share = problem.eps**0.5
    if problem.limits.gtol is None:
        share = min(share, max(1e-8, 30 * problem.eps))
    return xp.maximum(share * xp.abs(f), 4 * measured)


def step_tolerance(dtype: DTypeLike) -> float:
    """Ten digits, near the eps^⅔ of Dennis and Schnabel (1983), or nearly all that float32 has.

    There eps^⅔ is too lax: a step that short along a steep wall hides a valley's whole slope.
    """
    return max(1e-10, 16 * float(xp.finfo(dtype).eps))


def floor_of(x: Vector) -> Vector:
    """The size below which each variable of a run from `x` counts as near zero."""
    size = largest(x)
    typical = xp.where(size > 0, size, 1)
    return within(full_like(x, NEAR_ZERO), each(lambda x: xp.where(x == 0, typical, xp.abs(x)), x))


def within(floor: Vector, scales: Vector) -> Vector:
    """The floor, where it is not too high for variables of these `scales`."""
    return each(xp.maximum, each(xp.minimum, floor, scales * NEAR_ZERO), least_size(floor.dtype))


def least_size(dtype: DTypeLike) -> float:
    """The square of a size must not underflow."""
    return float(xp.finfo(dtype).tiny) ** 0.4


def sizes(x: Vector, floor: Vector) -> Vector:
    """The size of each variable, against which its digits are counted."""
    return each(xp.maximum, abs(x), floor)


def scales(x: Vector, floor: Vector) -> Vector:
    """The scale of each variable in the problem: its size, or that of its start up to one."""
    return sizes(x, floor * (1 / NEAR_ZERO))


def far(dtype: DTypeLike) -> float:
    """A growth of x beyond any real minimiser, yet short of where x² overflows."""
    return min(1e30, float(xp.finfo(dtype).max) ** 0.35)


def horizon_of(x: Vector) -> Array:
    return xp.maximum(largest(x), 1) * far(x.dtype)


def has_run_away(size: Array, f: Array, horizon: Array) -> Array:
    """Whether max|x| is beyond the `horizon`, or f so low that it is about to overflow."""
    return (size > horizon) | (f < -(float(xp.finfo(f.dtype).max) ** 0.9))


def check(
    problem: Problem, state: State, before: Array, step: Step, per_size: Array, noise: Scalar
) -> State:
    """`state`, with the monitor and the status that follow from a `step` from the value `before`.

    `per_size` is the length of its direction, relative to the sizes of the variables.
    """
    old, gtol, accepted = state.monitor, problem.limits.gtol, step.search.accepted
    f, length = step.end.point.f, step.end.alpha * per_size
    lower = f < old.f_mark - xp.maximum(value_noise(problem.eps, before), noise)
    progress = step.moved & (lower | (state.gnorm < GRADIENT_PROGRESS * old.g_mark))
    idle = xp.where(progress, 0, old.idle + step.search.trials)

    # A few units in the last place: no smaller step can be taken.
    least_step = length <= 4 * xp.finfo(f.dtype).eps
    patience = (PATIENCE if gtol is None else GTOL_PATIENCE) + state.nit // 4
    settled = ~progress & (~accepted | least_step | (idle > patience))
    if gtol is None:
        share = 1 if problem.plan.memory == "dense" else UNDERSTATED
        # A model that has been restarted takes short steps until it has learnt the soft directions.
        learning = progress & (state.model.pairs < xp.minimum(state.nit - 1, PAIRS))
        settled |= ((length <= share * step_tolerance(f.dtype)) & ~learning) | (state.gnorm == 0)
    # A search that the budget cut short is evidence of nothing.
    settled &= step.search.done

    monitor = old._replace(
        f_mark=xp.where(progress, xp.minimum(f, old.f_mark), old.f_mark),
        g_mark=xp.where(progress, state.gnorm, old.g_mark),
        idle=xp.where(step.search.done | progress, idle, old.idle),
        probes=xp.where(progress, 0, old.probes),
        probing=settled,
        stationary=old.stationary & ~progress,
    )
    requested = small_by_request(problem.limits, before, f, length) & accepted
    status = first_of(
        (meets_gtol(problem, state.gnorm), Status.CONVERGED),
        (has_run_away(step.end.size, f, old.horizon), Status.UNBOUNDED),
        (gtol is not None and requested, Status.GTOL_NOT_MET),
    )
    return state._replace(monitor=monitor, status=status)


def meets_gtol(problem: Problem, gnorm: Array) -> Array | bool:
    return problem.limits.gtol is not None and gnorm <= problem.limits.gtol


def small_by_request(limits: Limits, f: Array, new: Array, step: Array) -> Array:
    """Whether a step from the value `f` to `new` meets the user's ftol or xtol."""
    small = xp.bool_(False)
    if limits.ftol is not None:
        small |= xp.abs(f - new) < limits.ftol * xp.maximum(xp.maximum(xp.abs(f), xp.abs(new)), 1)
    if limits.xtol is not None:
        small |= step < limits.xtol
    return small
