"""A trial step: the fall that it achieves, beside the one that the model predicts."""

from typing import NamedTuple

from jax import Array

from qnjax._backend import xp
from qnjax._linear.lengths import reciprocal
from qnjax._residuals.run import Run, Task, Values
from qnjax._residuals.work import cost_noise, error, norm_of, relative
from qnjax._space.vector import Vector, totals
from qnjax._verdict.candidate import vicinity_of

# The shares of the predicted fall below which a step is refused, and is poor; and above which it
# is good (Moré 1978).
REFUSED, POOR, GOOD = 1e-4, 0.25, 0.75


class Trial(NamedTuple):
    """Vectors and lengths are in units of the present ‖r‖, and falls are shares of the cost."""

    values: Values
    s: Array
    norm: Array  # of its weighted residuals
    miss: Vector  # r₊ - r - J s
    missed: Array  # the length of that
    image: Array  # ‖J s‖
    slope: Array  # of the cost along s
    fall: Array
    predicted: Array  # by J alone


def compare(task: Task, run: Run, values: Values) -> Trial:
    s, r = values.x - run.here.x, relative(run, run.here.r)
    image, change = (
        relative(run, task.method.linear.times(task, run, s)),
        relative(run, values.r - run.here.r),
    )
    miss = change - image
    slope, square, missed, rise = totals(
        [r * image * 2, image * image, miss * miss, change * (r * 2 + change)]
    )
    return Trial(
        values=values,
        s=s,
        norm=norm_of(run, values),
        miss=miss,
        missed=xp.sqrt(missed),
        image=xp.sqrt(square),
        slope=slope,
        fall=-rise,
        predicted=-slope - square,
    )


def is_unseen(task: Task, run: Run, trial: Trial) -> Array:
    """Whether the cost cannot show the fall, but the residuals show that the step did as told."""
    share = error(task, run)
    noise, height = cost_noise(share), trial.norm * reciprocal(run.work.progress.norm)
    # Rises within the noise must not add up, nor take a fit above its start.
    level = (height - 1) * (height + 1) <= noise + 4 * task.system.eps
    if run.work.weights is None:
        level &= trial.norm <= ceiling(task, run)
    as_told = trial.missed <= xp.maximum(trial.image / 2, share)
    # Of a change below their rounding they show nothing, so that step must at least be short.
    as_told &= (trial.image > share) | xp.all(xp.abs(trial.s) <= vicinity_of(run.here.x))
    return (trial.predicted <= noise) & level & as_told


def ratio(task: Task, run: Run, trial: Trial, predicted: Array) -> Array:
    """The actual fall over the `predicted` one."""
    seen = xp.where((predicted > 0) & xp.isfinite(trial.fall), trial.fall / predicted, -1)
    return xp.where(is_unseen(task, run, trial), 1, seen)


def ceiling(task: Task, run: Run) -> Array:
    """No noise excuses a norm above this."""
    return run.first_norm * (1 + task.system.eps**0.5 / 2)
