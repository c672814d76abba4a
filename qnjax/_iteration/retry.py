"""What becomes of a descent that has settled short of gtol: it tries the gradient, or gives up.

In a narrow valley the gradient is mostly rounding from the walls, and so is its last change y.
So the first try is at right angles to y, that is along the valley.

The others scale the gradient by the sizes of the variables, and every second time by sizes of at
least one, for variables that sit at zero. If a try makes progress, the model forgets its pairs.
"""

from qnjax._backend import xp
from qnjax._backend.control import select
from qnjax._driver.status import Status, first_of
from qnjax._function.objective import Point
from qnjax._iteration import stopping
from qnjax._iteration.direction import along
from qnjax._iteration.problem import Problem
from qnjax._iteration.search import Direction, Step
from qnjax._iteration.state import Monitor, State
from qnjax._space.vector import Vector, each, scatter, totals
from qnjax.linesearch._conditions import Line

TRIES = 3
# Within this factor of gtol, the rounding of the gradient may be all that is in the way, and
# another point nearby may do. So there are more tries, each in a slightly different direction.
# On NIST's MGH10, 16 of them reach 1e-5 from two starts in three, and 48 from five in six.
CLOSE, CLOSE_TRIES = 100, 48


def direction(problem: Problem, state: State, here: Point) -> Direction:
    """From `here`, where the `state` stands."""
    new = along(problem, state, here, _vector(problem, state, here))
    first = problem.eps**0.25 / new.per_size  # far above rounding, but near enough for a parabola
    return new._replace(first=first, line=new.line._replace(trusted=xp.full_like(first, xp.inf)))


def conclude(problem: Problem, old: Monitor, state: State, line: Line, step: Step) -> State:
    """`state`, which has taken the `step` of a try. It stays settled unless x has moved."""
    fruitful, by_gradient = step.moved & (state.monitor.idle == 0), old.probes > 0
    # The minimum along the line is then within eps^⅜: near the √eps that noise in f allows.
    is_near = by_gradient & (step.steepest > -line.slope * problem.eps**-0.125)
    # After a fruitless try, a fall within the noise earns no more of them.
    f, mark = step.end.point.f, state.monitor.f_mark
    clearly_lower = xp.minimum(mark, f - stopping.allowed_noise(problem, f, 0.0))
    monitor = state.monitor._replace(
        f_mark=xp.where(fruitful, mark, clearly_lower),
        probes=xp.where(fruitful, 0, old.probes + 1),
        probing=~step.moved,
        stationary=~fruitful & (old.stationary | is_near),
    )
    tries = xp.where(old.g_mark < CLOSE * problem.limits.gtol, CLOSE_TRIES, TRIES)
    is_spent = (monitor.probes >= tries) & (state.status == Status.RUNNING.value)
    status = first_of(
        (is_spent & monitor.stationary, Status.GTOL_NOT_MET),
        (is_spent, Status.STALLED),
        default=state.status,
    )
    return state._replace(
        monitor=monitor,
        model=state.model._replace(pairs=xp.where(fruitful, 0, state.model.pairs)),
        first_trial=xp.where(fruitful, 0, state.first_trial),
        status=status,
    )


def _vector(problem: Problem, state: State, here: Point) -> Vector:
    (x, _, g), tries, diagonal = here[:3], state.monitor.probes, state.model.diagonal
    g, y = g / state.gnorm, (g - state.window.at(1)[2]) / state.gnorm
    gDy, yDy, most = totals([g * (diagonal * y), y * (diagonal * y)], [diagonal])
    valley = diagonal / most * (g - y * xp.where(xp.isfinite(gDy / yDy), gDy / yDy, 0))
    least = (1 - tries % 2).astype(x.dtype)
    sizes = each(xp.maximum, stopping.sizes(x, state.monitor.floor), least)
    dither = scatter(x, tries) * (tries >= TRIES).astype(x.dtype) + 1
    return problem.region.restrict(x, -select(tries == 0, valley, sizes * sizes * g * dither))
