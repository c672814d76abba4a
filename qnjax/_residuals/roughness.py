"""How far the residuals deviate from their Jacobian, over steps too short for curvature to show.

Rounding makes them deviate, and so does an inner solver: the residuals of an adaptive ODE solve are
only as smooth as its tolerance, and their derivative ignores how its steps were chosen.
"""

from typing import Any, NamedTuple

import numpy as np
from jax import Array

from qnjax._backend import xp
from qnjax._backend.control import select
from qnjax._linear.lengths import length, reciprocal
from qnjax._residuals.run import Run, Task, probe
from qnjax._residuals.trial import Trial, compare
from qnjax._residuals.work import error
from qnjax._verdict.curvature import shares
from qnjax._verdict.noise import SAMPLES, SMALL, noise_among
from qnjax._verdict.probes import Probes, probe_while

# An error is small up to this share of what x makes of the residuals, the loosest tolerance that
# ODE solvers have by default; and up to the second share of their length at the start.
TOLERANCE, OF_START = 1e-3, 0.05
# A Jacobian is exact enough if it misses less than this share of the change.
MISMATCH = 0.05
# A fit is nearly there if a step could explain no more than this share of its residuals.
NEAR = 0.05
# Over a longer probe, relative to x, curvature would be more than √eps in float64.
LONGEST = 5e-5
# But one spans so many last places of 1, as far as the second share of x's scales allows.
LAST_PLACES, FURTHEST = 16, 0.01


class Roughness(NamedTuple):
    """Lengths are shares of ‖r‖."""

    step: Array
    noise: Array  # over the whole Gauss-Newton step
    most: Array  # a larger error is no noise but a jump
    is_blocked: Array  # whether the step meets NaN or a jump
    mismatch: Array  # the share of the change over it that the Jacobian misses


def short(task: Task) -> float:
    """The usual length of a probe, relative to x."""
    return max(task.system.eps**0.5, SMALL)


def measure_roughness(
    task: Task, run: Run, probes: Probes, wanted: Array
) -> tuple[Roughness, Probes]:
    """Along the step that was to be tried: in opposite pairs, each half as long as the last."""
    x, (p, _, newton) = run.here.x, run.work.step[:3]
    p = xp.where(xp.any(p != 0), p, newton)
    size = xp.max(xp.abs(p) / run.scales)
    # What made the radius shrink lies within a few of it.
    longest = xp.clip(16 * size, short(task), max(short(task), LONGEST))
    # A variable at zero may be added to one, and then has the last place of that.
    least = xp.minimum(LAST_PLACES * task.system.eps * size / xp.max(xp.abs(p)), FURTHEST)
    longest = xp.fmax(xp.fmin(xp.max(xp.abs(newton) / run.scales), longest), least)
    step = p * reciprocal(size) * longest

    def sample(old: tuple[Array, Array, Array], probes: Probes) -> tuple[Any, Probes]:
        made, missed, image = old
        factor = ((1 - 2 * (made % 2)) / (1 << made // 2)).astype(x.dtype)
        probes = probe(task, probes, x + step * factor)
        trial = compare(task, run, probes.last)
        missed = xp.where(np.arange(SAMPLES, dtype=np.int32) == made, trial.missed, missed)
        return (made + 1, missed, xp.where(made == 0, trial.image, image)), probes

    start = xp.int32(0), xp.zeros(SAMPLES, x.dtype), xp.zeros_like(longest)
    (_, missed, image), probes = probe_while(
        lambda old: wanted & (old[0] < SAMPLES), sample, start, probes
    )

    response = length(run.work.model.columns * x) * reciprocal(run.work.norm)
    small = xp.minimum(TOLERANCE * response, OF_START * run.first_norm * reciprocal(run.here.norm))
    explained = run.work.step.explained
    # Only a fit that is nearly there is excused by a jump, or by an error in the slope.
    is_near = ((explained <= NEAR) | (TOLERANCE * response >= 1)) & (run.work.weights is None)
    small = xp.where(is_near, small, error(task, run))
    deviations = xp.where(xp.isfinite(missed), missed, 0)
    level, most = noise_among(deviations, deviations, small)
    mismatch = deviations[0] * reciprocal(image + deviations[0])
    is_slope = is_near & (mismatch <= MISMATCH)  # an error that grows with the step
    # Where J vanishes, curvature does show: alike on both sides, and as the square of the step.
    is_curved = (deviations[0] > 3 * deviations[2]) & (
        xp.abs(deviations[1] - deviations[0]) < deviations[0] / 2
    )
    roughness = Roughness(
        step=step,
        noise=xp.where(
            is_curved, 0, xp.maximum(level, xp.where(is_slope, mismatch * explained, 0))
        ),
        most=xp.maximum(most, 2 * image),
        is_blocked=wanted & ~is_curved & is_blocked(missed[0], xp.maximum(most, 2 * image)),
        mismatch=xp.where((deviations[0] > 4 * error(task, run)) & ~is_curved, mismatch, 0),
    )
    return roughness, probes


def is_blocked(missed: Array, most: Array) -> Array:
    return ~(missed <= most)


def check_jacobian(task: Task, run: Run, probes: Probes, wanted: Array) -> tuple[Array, Probes]:
    """The share of the change that a Jacobian of the user's misses, on its better side.

    Each variable moves so far that its column makes about as much of the change as any other.
    """
    x, columns = run.here.x, run.work.model.columns
    sizes = xp.fmin(run.scales, xp.max(columns * run.scales) / columns)
    step = sizes * shares(len(x), x.dtype) * task.system.eps ** (1 / 3)

    def mismatch(trial: Trial) -> Array:
        share = (trial.missed - 16 * error(task, run)) / (trial.image + trial.missed)
        return xp.where(trial.image + trial.missed > 0, xp.maximum(share, 0), xp.nan)

    def sample(old: tuple[Array, Array], probes: Probes) -> tuple[Any, Probes]:
        made, least = old
        # Both ways, and then so much shorter that curvature is surely not the cause.
        probes = probe(
            task,
            probes,
            x + select(made % 2 == 0, step, -step) / (1 + 15 * (made // 2)).astype(x.dtype),
        )
        return (made + 1, xp.fmin(least, mismatch(compare(task, run, probes.last)))), probes

    def going(old: tuple[Array, Array]) -> Array:
        return wanted & (old[0] < 4) & ~(old[1] <= MISMATCH)

    (_, least), probes = probe_while(
        going, sample, (xp.int32(0), xp.full_like(x[0], xp.nan)), probes
    )
    return xp.nan_to_num(least), probes
