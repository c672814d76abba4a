"""What becomes of a descent that has settled short of gtol: it tries the gradient, or gives up.

In a narrow valley the gradient is mostly rounding from the walls, and so is its last change y.
So the first try is at right angles to y, that is along the valley, and the model learns from it.

The others scale the gradient by the sizes of the variables, and every second time by sizes of at
least one, for variables that sit at zero. If that makes progress, the model restarts.
"""

import jax.numpy as jnp
from jax import Array

from qnjax._iteration import descent, stopping
from qnjax._iteration.descent import Aim, Hunt
from qnjax._iteration.problem import Problem
from qnjax._iteration.state import State
from qnjax._iteration.status import Status, first_of
from qnjax._space.objective import Point
from qnjax._space.vector import Vector, each, largest, scatter, select
from qnjax.hessian._model import restart

TRIES = 3
# Within this factor of gtol, the rounding of the gradient may be all that is in the way, and
# another point nearby may do. So there are more tries, each in a slightly different direction.
# On NIST's MGH10, 16 of them reach 1e-5 from two starts in three, and 48 from five in six.
CLOSE, CLOSE_TRIES = 100, 48


def aim(problem: Problem, state: State, here: Point) -> tuple[Aim, Hunt]:
    probes, g = state.monitor.probes, here.g / state.gnorm
    y, diagonal = (here.g - state.window.at(1)[2]) / state.gnorm, state.model.diagonal
    share = (g @ (diagonal * y)) / (y @ (diagonal * y))
    valley = diagonal / largest(diagonal) * (g - y * jnp.where(jnp.isfinite(share), share, 0))
    dither = scatter(here.x, probes) * (probes >= TRIES).astype(here.f.dtype) + 1
    d = -select(probes == 0, valley, _metric(state, here.x) * g * dither)
    target = descent.along(problem, state, here, problem.region.restrict(here.x, d))
    # Far above rounding, yet near enough for f to be quadratic.
    return target, descent.open_hunt(target, here, problem.eps**0.25 / target.reach)


def judge(problem: Problem, state: State, target: Aim, hunt: Hunt, tried: Array) -> State:
    """The state once the search from `aim` has been concluded, if it was `tried`."""
    monitor, by_gradient = state.monitor, state.monitor.probes > 0
    fruitful = tried & (hunt.alpha > 0) & (monitor.idle == 0)
    fruitless = tried & ~fruitful
    # The minimum along the line is then within eps^⅜: near the √eps that noise in f allows.
    near = by_gradient & (hunt.steepest > -target.line.slope * problem.eps**-0.125)
    lowered = stopping.lowered(monitor.floor, hunt.best.x)
    monitor = monitor._replace(
        floor=select(fruitless & by_gradient, lowered, monitor.floor),
        probes=jnp.where(fruitful, 0, monitor.probes + fruitless.astype(jnp.int32)),
        probing=monitor.probing & ~(tried & (hunt.alpha > 0)),
        stationary=monitor.stationary | (fruitless & near),
    )
    tries = jnp.where(monitor.g_mark < CLOSE * problem.limits.gtol, CLOSE_TRIES, TRIES)
    spent = fruitless & (monitor.probes >= tries) & (state.status == Status.RUNNING.value)
    status = first_of(
        (spent & monitor.stationary, Status.GTOL_NOT_MET),
        (spent, Status.STALLED),
        default=state.status,
    )
    anew = fruitful & by_gradient
    model = restart(state.model, _metric(state, hunt.best.x), anew)
    trial = jnp.where(anew, jnp.nan_to_num(hunt.alpha / state.gnorm, posinf=0), state.first_trial)
    return state._replace(monitor=monitor, model=model, first_trial=trial, status=status)


def _metric(state: State, x: Vector) -> Vector:
    least = (1 - state.monitor.probes % 2).astype(x.dtype)
    sizes = each(jnp.maximum, stopping.sizes(x, state.monitor.floor), least)
    return sizes * sizes
