"""The search direction, and what the line search must know of it."""

from jax import Array

from qnjax._backend import xp
from qnjax._backend.control import select
from qnjax._function.objective import Point
from qnjax._iteration import stopping
from qnjax._iteration.learn import is_positive, pairs_of, usable
from qnjax._iteration.problem import Problem
from qnjax._iteration.search import Direction
from qnjax._iteration.state import State
from qnjax._space.vector import Vector, each, totals
from qnjax._types import Scalar
from qnjax.hessian import SR1
from qnjax.linesearch import YuanWeiLu
from qnjax.linesearch._conditions import Line

# The first trial moves a variable by this share of the largest. Shares from 0.1 to 1 cost about
# the same; the larger ones jump more often onto the plateaus of exponential models.
FIRST_STEP = 0.3
# The default takes a step on trust up to this share of the scale of the variables: with a model,
# and without. A longer one must prove itself.
TRUSTED = (0.1, 0.01)
# The first search shortens its step at least until that promises this share of f.
FAINT = 1e-3
# A changed direction must keep this share of the slope: Dai and Liao's need not lead downhill.
DOWNHILL = 1e-3


def choose(problem: Problem, state: State, here: Point, noise: Scalar = 0.0) -> Direction:
    """The quasi-Newton direction from `here`, where the `state` stands. `noise` is that of f."""
    d, multiple = _quasi_newton(problem, state, here)
    if problem.plan.direction is None:
        return along(problem, state, here, d, noise)._replace(multiple=multiple)
    d, is_changed = _changed(problem, state, d)
    direction, is_blank = along(problem, state, here, d, noise), state.model.pairs == 0
    as_before = _last_fall(state) / direction.line.slope
    return direction._replace(
        first=xp.where(is_changed & is_blank, as_before, direction.first),
        multiple=xp.where(is_changed, 0, multiple),
    )


def along(problem: Problem, state: State, here: Point, d: Vector, noise: Scalar = 0.0) -> Direction:
    """For any `d` that leads downhill."""
    (x, f, g), floor = here[:3], state.monitor.floor
    slope, per_size, per_scale, length, size = totals(
        [g * d], [d / stopping.sizes(x, floor), d / stopping.scales(x, floor), d, x]
    )
    trusted = xp.where(state.model.pairs > 0, *TRUSTED).astype(f.dtype) / per_scale
    noise = stopping.allowed_noise(problem, f, noise)
    # A variable at zero has no last place, and before the first step its floor is only a guess.
    shortest = problem.layout.eps / per_size
    shortest = xp.where(state.nit == 0, xp.fmin(shortest, FAINT * xp.abs(f / slope)), shortest)
    line = Line(
        value=f,
        slope=slope,
        noise=noise,
        shortest=shortest,
        longest=stopping.far(f.dtype) / stopping.NEAR_ZERO / per_size,  # just past the horizon
        squared_length=d @ d if isinstance(problem.plan.line_search, YuanWeiLu) else 0 * f,
        trusted=trusted if problem.plan.adaptive else xp.full_like(f, xp.inf),
        ceiling=state.monitor.f_mark + 2 * noise,  # so that rises within the noise do not add up
    )
    return Direction(
        start=here,
        d=d,
        line=line,
        first=xp.where(state.first_trial > 0, state.first_trial, first_trial(size, length)),
        multiple=xp.zeros_like(f),
        per_size=per_size,
        per_scale=per_scale,
    )


def first_trial(size: Array, length: Array) -> Array:
    """The step length to try, from max|x| and max|d|, until the model has learnt the scale of f."""
    trial = FIRST_STEP * xp.where(size > 0, size, 1) / length
    return xp.where(xp.isfinite(trial), trial, 1)


def _quasi_newton(problem: Problem, state: State, here: Point) -> tuple[Vector, Array]:
    x, f, g = here[:3]
    d = problem.region.direction(state.model, x, g)
    multiple = xp.ones_like(f)
    if isinstance(problem.plan.update, SR1):  # an indefinite model may point uphill
        return select(g @ d > 0, (problem.region.restrict(x, -d), -multiple), (d, multiple))
    return d, multiple


def _changed(problem: Problem, state: State, d: Vector) -> tuple[Vector, Array]:
    """What the method's rule makes of `d`, if that leads downhill; and whether it does."""
    assert problem.plan.direction is not None
    window = state.window.window()
    x, g = window.x[-1], window.g[-1]
    # The state keeps neither, so these say that the model was right along the last step.
    window = window._replace(Bs=window.y, alpha=-(window.s @ window.y) / _last_fall(state))
    pair, _ = usable(problem, window, pairs_of(problem.plan.secant, window)[-1])
    new = problem.plan.direction(d, window._replace(pair=pair, H=state.model.apply))
    if not isinstance(new, Vector):
        raise TypeError(f"A direction must return a vector like d, but it returned {type(new)}.")
    new = each(lambda block: xp.asarray(block, x.dtype), new)
    new = problem.region.restrict(x, problem.region.on_face(x, d, new))
    is_downhill = is_positive(DOWNHILL * (g @ d) - g @ new)
    serves = is_downhill & (window.steps > 0) & is_positive(pair[0] @ pair[1])
    return select(serves, new, d), serves


def _last_fall(state: State) -> Array:
    """To first order. A blank model expects as much again (Nocedal and Wright 2006, p. 59)."""
    (x, _, _), (x_, _, g_) = state.window.at(), state.window.at(1)
    return (x - x_) @ g_
