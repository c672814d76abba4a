"""Plain Newton steps whatever the cost does, and back if they have not lowered it.

The norm of the residuals can be a poor guide to their root: it may lead along a valley to
infinity, with the root across a ridge (Chamberlain et al. 1982). An excursion that finds a lower
point counts as one iteration, and the next starts from there. One that fails is the last.
"""

from jax import Array

from qnjax._backend import xp
from qnjax._backend.control import select
from qnjax._residuals.run import Run
from qnjax._residuals.trial import Trial
from qnjax._residuals.work import Watchdog

# Far from a root Newton's steps wander, and then each may do no more than halve the distance.
STEPS = 40
# The excursion has succeeded when the norm is this share of what it was.
SUCCESS = 0.7


def blank(norm: Array) -> Watchdog:
    return Watchdog(left=xp.int32(-1), norm=norm)


def is_trusting(run: Run) -> Array:
    return run.work.watchdog.left > 0


def is_out(run: Run) -> Array:
    """Whether the run is at a point that it may have to come back from."""
    return is_trusting(run) & (run.work.watchdog.left < STEPS)


def is_unused(run: Run) -> Array:
    return run.work.watchdog.left < 0


def started(run: Run, wanted: Array) -> Run:
    new = Watchdog(left=xp.int32(STEPS), norm=run.work.norm)
    return run.with_work(watchdog=select(wanted & is_unused(run), new, run.work.watchdog))


def after_trial(run: Run, trial: Trial) -> tuple[Watchdog, Array]:
    """Also says whether the excursion has just failed."""
    old = run.work.watchdog
    is_stuck = ~xp.isfinite(trial.norm) | xp.all(trial.s == 0)
    going = old._replace(left=xp.where(is_stuck, 0, old.left - 1))
    again = Watchdog(left=xp.int32(STEPS), norm=trial.norm)
    new = select(is_trusting(run), select(trial.norm < SUCCESS * old.norm, again, going), old)
    return new, is_trusting(run) & (new.left == 0)
