"""Placing a state at an evaluated point: to begin, to resume, or to follow a new objective."""

from jax import Array

from qnjax._backend import xp
from qnjax._backend.control import select
from qnjax._driver.status import Status, first_of
from qnjax._function.objective import Point
from qnjax._iteration import stopping
from qnjax._iteration.problem import Problem
from qnjax._iteration.ring import Ring
from qnjax._iteration.state import VERSION, Monitor, State, is_readable
from qnjax._space.vector import Vector, all_finite, each, largest
from qnjax.hessian._model import restart
from qnjax.hessian._scaling import from_sizes


def begin(problem: Problem, state: State, point: Point) -> State:
    """`state`, moved to `point` with nothing else in its window. The model is kept."""
    x, f, g = point.x, point.f, point.g
    gnorm, blank = problem.gradient_norm(x, g), state.model.pairs == 0
    new = state._replace(
        version=xp.where(is_readable(state), VERSION, state.version),
        window=Ring.around(len(state.window.f), x, f, g),
        monitor=Monitor(
            floor=stopping.floor_of(x),
            horizon=stopping.horizon_of(x),
            f_mark=f,
            g_mark=gnorm,
            idle=xp.int32(0),
            probes=xp.int32(0),
            probing=gnorm == 0,  # there is no way down to try
            stationary=xp.bool_(False),
        ),
        gnorm=gnorm,
        first_trial=(~blank).astype(f.dtype),
        status=_status(problem, state, point, gnorm),
    )
    diagonal = from_sizes(x) if problem.plan.sized else state.model.diagonal
    if problem.plan.scaling != "none":
        # The first update sets the scale of H. Until then, g·Hg must not overflow or underflow.
        wide = float(xp.finfo(f.dtype).max) ** 0.25
        extreme = ((gnorm > wide) | (gnorm < 1 / wide)) & xp.isfinite(gnorm + 1 / gnorm)
        diagonal = select(extreme, diagonal / largest(diagonal) / gnorm, diagonal)
    return new._replace(model=restart(state.model, diagonal, blank))


def resume(problem: Problem, state: State, point: Point) -> tuple[State, Array]:
    """Go on exactly as before if `point` is where `state` stands, and otherwise begin anew.

    Also says which it was. The objective, its data or the bounds may all have changed.
    """
    (x, f, g), (x_, _, _) = state.window.at(0), state.window.at(1)
    # x + (x_new - x) need not round to x_new.
    slack = each(lambda a, b: 2 * problem.layout.eps * xp.maximum(abs(a), abs(b)), x, x_)
    gaps = each(lambda a, b, most: xp.maximum(abs(a - b) - most, 0), point.x, x, slack)
    same = (state.nfev > 0) & (largest(gaps) == 0)
    same &= same_value(problem.eps, point.f, f) & same_gradient(problem.eps, point.g, g)
    kept = state._replace(
        version=xp.where(is_readable(state), VERSION, state.version),
        status=_status(problem, state, point, state.gnorm),
    )
    return select(same, kept, begin(problem, kept, point)), same


def same_value(eps: float, new: Array, old: Array) -> Array:
    """Whether two values may be of one objective at one point: compilations round differently."""
    return xp.abs(new - old) <= stopping.value_noise(eps, new)


def same_gradient(eps: float, new: Vector, old: Vector) -> Array:
    return largest(new - old) <= eps**0.5 * largest(old)


def _status(problem: Problem, state: State, point: Point, gnorm: Array) -> Array:
    return first_of(
        (~is_readable(state), Status.INVALID_STATE),
        (problem.region.is_empty(), Status.INVALID_BOUNDS),
        (~all_finite(point.x), Status.NONFINITE_START),
        (~xp.isfinite(point.f), Status.NONFINITE_VALUE),
        (~all_finite(point.g), Status.NONFINITE_GRADIENT),
        (stopping.meets_gtol(problem, gnorm), Status.CONVERGED),
    )
