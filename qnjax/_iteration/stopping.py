"""When to stop, and what to say. No rule here depends on the scale or the offset of f.

A small step proves nothing, since the model may be wrong. So when the iteration settles or a
search fails, the solver *probes*: it searches along another direction, starting a fixed small
distance away. If the slope there is uphill and far steeper than here, a minimum along that line
lies very near. If a probe makes real progress instead, the run goes on. The directions are:

0. the quasi-Newton direction with H₀ inflated, which leaves what the pairs have not explored:
   the floor of a narrow valley, where the gradient itself is mostly rounding from the walls;
1. the gradient, scaled by the sizes of the variables; a step along it restarts the model;
2. the same with sizes of at least one, for variables that sit at zero.

Only the last two can vouch for a minimiser. If none does, the solver has stalled.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from qnjax._iteration.problem import Everywhere, Problem
from qnjax._iteration.state import Monitor, State
from qnjax._iteration.status import Status, first_of
from qnjax._space.vector import Vector, each, largest, select

# A variable counts as near zero below this share of its starting size, or of one if less.
NEAR_ZERO = 1e-3
# A gradient norm is progress if it is below this share of the last mark.
GRADIENT_PROGRESS = 0.9
# Iterations without progress before a probe, to which a quarter of all so far is added:
# a slowly converging run has long spells without a new low.
PATIENCE = 20
PROBES = 3  # one for each direction above


class Outcome(NamedTuple):
    """How a line search ended."""

    f: Array
    gnorm: Array
    size: Array  # max|x|
    step: Array  # the largest move of a variable, relative to its size
    moved: Array
    accepted: Array
    # The steepest uphill slope within the first trial step, over |φ'(0)|; or -inf if the values
    # have contradicted the user's gradient.
    rise: Array


def value_noise(problem: Problem, f: Array) -> Array:
    """Differences in f below this may be rounding, with room for a long sum and cancellation."""
    return problem.eps**0.75 * jnp.abs(f)


def probe_distance(problem: Problem) -> float:
    """Relative to the variables: far above rounding, yet near enough for f to be quadratic.

    In float32 that is so far that the curvature would hide the error of a wrong gradient, so
    a gradient from the user is probed at a few times √eps.
    """
    usual = problem.eps**0.25
    return min(usual, max(1e-3, 2 * problem.eps**0.5)) if problem.own_jac else usual


def step_tolerance(problem: Problem) -> float:
    """Ten digits, near the eps^⅔ of Dennis and Schnabel (1983), or nearly all that float32 has.

    There eps^⅔ is too lax: a step that short along a steep wall hides a valley's whole slope.
    """
    return max(1e-10, 16 * float(jnp.finfo(problem.layout.dtype).eps))


def is_certified(problem: Problem, monitor: Monitor, rise: Array) -> Array:
    """Whether a probe has put the minimum along its line within the step tolerance."""
    if problem.limits.gtol is not None:
        return jnp.bool_(False)
    return monitor.probing & (rise > probe_distance(problem) / step_tolerance(problem))


def is_steepest(monitor: Monitor) -> Array:
    """Whether the next search is a probe along the gradient."""
    return monitor.probing & (monitor.probes > 0)


def sizes(monitor: Monitor, x: Vector) -> Vector:
    """The size of each variable. The last probe takes it to be at least one."""
    least = (monitor.probing & (monitor.probes == PROBES - 1)).astype(x.dtype)
    return each(
        lambda x, floor: jnp.maximum(jnp.abs(x), jnp.maximum(floor, least)), x, monitor.floor
    )


def far(dtype: Any) -> float:
    """A growth of x beyond any real minimiser, yet short of where x² overflows."""
    return min(1e30, float(jnp.finfo(dtype).max) ** 0.35)


def watch(x: Vector, f: Array, gnorm: Array) -> Monitor:
    """The monitor for a run that starts at `x`."""
    size = largest(x)
    typical = jnp.where(size > 0, size, 1)
    floor = each(lambda x: NEAR_ZERO * jnp.minimum(jnp.where(x == 0, typical, jnp.abs(x)), 1), x)
    # The square of a size must not underflow.
    floor = each(jnp.maximum, floor, float(jnp.finfo(x.dtype).tiny) ** 0.4)
    zero, no = jnp.int32(0), jnp.bool_(False)
    return Monitor(floor, jnp.maximum(size, 1) * far(x.dtype), f, gnorm, zero, zero, no, no)


def judge(problem: Problem, state: State, end: Outcome) -> tuple[Monitor, Array]:
    """The monitor and the status after a search."""
    old, limits, f = state.monitor, problem.limits, state.window.at()[1]
    noise = value_noise(problem, f)
    lower = end.f < old.f_mark - noise
    certified, steepest = is_certified(problem, old, end.rise), is_steepest(old)
    progress = end.moved & ~certified & (lower | (end.gnorm < GRADIENT_PROGRESS * old.g_mark))
    idle = jnp.where(progress, 0, old.idle + 1)

    # A few units in the last place: no smaller step can be taken.
    least_step = end.step <= 4 * jnp.finfo(f.dtype).eps
    settled = ~progress & (~end.accepted | least_step | (idle > PATIENCE + state.nit // 4))
    if limits.gtol is None:
        settled |= least_step | ((end.step <= step_tolerance(problem)) & (f - end.f <= noise))

    fruitless = old.probing & ~progress
    probes = jnp.where(progress, 0, old.probes + fruitless.astype(jnp.int32))
    # The minimum along the probe is then within eps^⅜: near the √eps that noise in f allows.
    stationary = ~progress & (old.stationary | (steepest & (end.rise > problem.eps**-0.125)))
    marks = select(progress, (jnp.minimum(end.f, old.f_mark), end.gnorm), (old.f_mark, old.g_mark))
    probing = jnp.where(old.probing, ~progress & ~(steepest & end.moved), settled)
    idle = jnp.where(old.probing, 0, idle)
    monitor = Monitor(old.floor, old.horizon, *marks, idle, probes, probing, stationary)

    small = _small_by_request(problem, f, end) & ~old.probing
    spent = probes >= PROBES
    ends: list[tuple[Array | bool, Status]]
    if limits.gtol is None:
        ends = [
            (small | (certified & steepest), Status.CONVERGED),
            (spent & stationary, Status.PRECISION_LIMIT),
            (steepest & fruitless & (end.rise == -jnp.inf), Status.STALLED),
        ]
    else:
        ends = [(small | (spent & stationary), Status.GTOL_NOT_MET)]
    # A value this low leaves no room to go on before overflow.
    bottom = -(float(jnp.finfo(f.dtype).max) ** 0.9)
    unbounded = (end.size > old.horizon) | (end.f < bottom)
    status = first_of(
        (is_converged(problem, end.gnorm) & (not doubts_zero(problem)), Status.CONVERGED),
        (unbounded, Status.UNBOUNDED),
        *ends,
        (spent, Status.STALLED),
    )
    return monitor, status


def is_converged(problem: Problem, gnorm: Array) -> Array:
    return gnorm <= (0 if problem.limits.gtol is None else problem.limits.gtol)


def doubts_zero(problem: Problem) -> bool:
    """Whether a gradient that has become exactly zero must be probed, since it may be wrong."""
    return (
        problem.own_jac and problem.limits.gtol is None and isinstance(problem.region, Everywhere)
    )


def with_budgets(problem: Problem, state: State) -> State:
    """A running state, stopped if a budget is spent."""
    running, limits = state.status == Status.RUNNING.value, problem.limits
    budgets = (
        (state.nfev, limits.maxfev, Status.MAX_EVALUATIONS),
        (state.nit, limits.maxiter, Status.MAX_ITERATIONS),
    )
    cases = ((running & (used >= most), code) for used, most, code in budgets if most is not None)
    return state._replace(status=first_of(*cases, default=state.status))


def _small_by_request(problem: Problem, f: Array, end: Outcome) -> Array:
    """Whether a successful search met the user's ftol or xtol."""
    ftol, xtol, small = problem.limits.ftol, problem.limits.xtol, jnp.bool_(False)
    if ftol is not None:
        small |= jnp.abs(f - end.f) < ftol * jnp.maximum(jnp.maximum(jnp.abs(f), jnp.abs(end.f)), 1)
    if xtol is not None:
        small |= end.step < xtol
    return small & end.accepted
