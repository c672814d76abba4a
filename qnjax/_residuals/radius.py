"""The trust region ‖scale p‖ ≤ radius: its shape and its size."""

from jax import Array

from qnjax._backend import xp
from qnjax._linear.lengths import length
from qnjax._residuals.run import Run
from qnjax._residuals.trial import GOOD, POOR, Trial

# The first radius is the size of x, or this share of the residuals if that is more.
FIRST_SHARE = 0.1
# After a good step the radius is so many times its length: 3 took a fifth fewer Jacobians than 2.
GROWTH = 3
# Or it grows until the model should miss this share of the change, if that is further.
MISSED = 0.01
# The scale of a variable follows a shrinking column at this rate (after Dennis, Gay and Welsch).
FORGETTING = 0.7
# No step moves a variable by more than so many times its scale, unless the last was that linear.
LONGEST = 10
# That bounds the length of the step, which grows with n if all move. So beyond this n it does too.
MANY = 100


def first_radius(run: Run) -> Array:
    """The size of x, so that a first step cannot leap far. A start near zero has none to go by."""
    return xp.maximum(length(run.work.scale * run.here.x), FIRST_SHARE * run.work.norm)


def next_scale(run: Run, columns: Array) -> Array:
    return xp.maximum(run.work.scale * FORGETTING, columns)


def guarded_scale(run: Run) -> Array:
    """A short column must not let its variable leap many times its size, onto a plateau.

    While an amplitude is far too small, x accounts for little of the residuals, and the columns of
    its shape are all short: then each variable moves by its scale at most. At zero the amplitude
    leaves them no column, so it can take its whole step at once.
    """
    work, x, columns = run.work, run.here.x, run.work.model.columns
    is_faint = length(columns * x) < FIRST_SHARE * work.norm
    usual = xp.where(is_faint, 1, LONGEST).astype(x.dtype)
    longest = xp.fmax(usual, MISSED * work.linearity) * max(len(x) / MANY, 1) ** 0.5
    scales = xp.where(x == 0, xp.maximum(run.scales, 1), run.scales)  # zero has none
    scale = xp.maximum(work.scale, work.radius / longest / scales)
    is_amplitude = (x == 0) & (run.nit == 0) & (columns == 0).any()
    scale = xp.where(is_amplitude, FIRST_SHARE * columns, scale)
    return xp.where(scale > 0, scale, 1)


def next_radius(run: Run, trial: Trial, ratio: Array) -> Array:
    work, size = run.work, length(run.work.scale * trial.s)
    # The minimum of the parabola through the cost and its slope here, and the cost there.
    share = trial.slope / (trial.slope + trial.fall) / 2
    share = xp.where(work.is_exact, xp.where(share > 0.1, xp.minimum(share, 0.5), 0.1), 0.5)
    shrunk = xp.fmin(work.radius, 2 * size) * share
    grown = xp.maximum(work.radius, xp.fmax(GROWTH, MISSED * work.linearity) * size)
    is_good = work.step.interior | (ratio > GOOD)
    return xp.where(ratio < POOR, shrunk, xp.where(is_good, grown, work.radius))
