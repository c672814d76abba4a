"""What is measured at a point where the trust region has settled, for fits and roots alike."""

import dataclasses
from typing import Any, NamedTuple

from jax import Array

from qnjax._backend import xp
from qnjax._backend.control import select
from qnjax._iteration.trend import STAGNATED
from qnjax._linear.lengths import reciprocal
from qnjax._region.box import Box
from qnjax._residuals import jacobian, progress, roughness
from qnjax._residuals.roughness import Roughness
from qnjax._residuals.run import Run, Task, Values, probe
from qnjax._residuals.saddle import Saddle, find_saddle
from qnjax._residuals.trial import compare
from qnjax._residuals.work import Weakest, cost_noise, error, rounding
from qnjax._space.vector import Vector, full_like, largest, scatter, where
from qnjax._types import Flag
from qnjax._verdict.candidate import vicinity_of
from qnjax._verdict.frozen import find_frozen
from qnjax._verdict.obstacle import Obstacle, locate_obstacle
from qnjax._verdict.plateau import find_fall
from qnjax._verdict.probes import Probes, probe_while
from qnjax._verdict.trials import OUT_OF_REACH, REAL

# A look goes so many times as far as the noise hides.
CLEARLY = 30
# Each look along a saddle is this share of the last.
SHORTER = 1 / 8


class Measures(NamedTuple):
    """Gains and noise are shares of the cost."""

    is_broken: Array  # whether the Jacobian is not finite
    gain: Array  # of the Gauss-Newton step
    noise: Array
    error: Array  # the noise in the residuals, as a share of their length
    is_spent: Array  # whether the noise explains that gain
    is_level: Array  # or that of a step along the gradient
    is_stagnant: Array  # whether x still drifts, with hardly any fall
    has_stagnated: Array  # and that fall is negligible
    is_misled: Array  # whether the descent took much less for noise
    weakest: Weakest
    roughness: Roughness
    obstacle: Obstacle
    wrong_jac: Array  # see `check_jacobian`
    lower: Values
    found_lower: Array


def examine(task: Task, run: Run, probes: Probes, wanted: Array) -> tuple[Measures, Probes]:
    """Nothing is evaluated unless `wanted`."""
    work, assumed, gain = run.work, error(task, run), run.work.step.explained**2
    is_broken = ~xp.isfinite(xp.sum(work.model.columns))
    wanted &= ~is_broken & ~work.progress.requested & (work.norm > 0)

    wrong_jac = xp.zeros_like(gain)
    if task.system.own_jac:
        wrong_jac, probes = roughness.check_jacobian(task, run, probes, wanted)
        wanted &= wrong_jac <= roughness.MISMATCH

    promising = wanted & ~progress.has_arrived(task, run) & (gain > cost_noise(assumed))
    rough, probes = roughness.measure_roughness(task, run, probes, promising)
    share = xp.maximum(assumed, rough.noise)
    noise = cost_noise(share)
    is_spent = progress.has_arrived(task, run) | (gain <= OUT_OF_REACH * noise)
    is_misled = is_spent & (share > 4 * assumed) & (work.noise == 0)
    obstacle, probes = _locate(task, run, rough, probes, rough.is_blocked & ~is_spent)

    # The least change in the residuals that the cost would show, also where that is zero.
    least = xp.maximum(share * work.norm, rounding(task, run))
    visible = xp.sqrt(least) * xp.sqrt(2 * work.norm + least)
    weakest = task.method.linear.weakest(task, run, vicinity_of(run.here.x), visible)
    needed = REAL * noise + xp.where(is_spent, gain, progress.FALL)
    wanted &= ~obstacle.found & (needed < 1) & (task.limits.gtol is None)
    saddle = Saddle(step=xp.zeros_like(run.here.x), fall=xp.zeros_like(needed))
    if not task.method.square:  # a root is known by its residuals
        task, probes = _pinning_frozen(task, run, probes, wanted)
        saddle, probes = find_saddle(task, run, needed, probes, wanted & ~is_misled)
    found_lower, probes = _look(task, run, weakest, saddle, needed, probes, wanted)
    if task.method.square:
        is_far, probes = _look_far(task, run, weakest, needed, probes, wanted & ~found_lower)
        found_lower |= is_far

    # What a step along the scaled gradient could gain, if J were as steep as it has been.
    along_gradient = xp.sum((work.model.slope * work.step.free * reciprocal(work.scale)) ** 2)
    is_stagnant = ~is_spent & (work.progress.drift > roughness.short(task)) & ~obstacle.found
    measures = Measures(
        is_broken=is_broken,
        gain=gain,
        noise=noise,
        error=share,
        is_spent=is_spent,
        is_level=along_gradient <= OUT_OF_REACH * noise,
        is_stagnant=is_stagnant,
        has_stagnated=is_stagnant & (work.progress.fall <= xp.maximum(noise, STAGNATED)),
        is_misled=is_misled,
        weakest=weakest,
        roughness=rough,
        obstacle=obstacle,
        wrong_jac=wrong_jac,
        lower=probes.last,
        found_lower=found_lower,
    )
    return measures, probes


def _pinning_frozen(task: Task, run: Run, probes: Probes, wanted: Array) -> tuple[Task, Probes]:
    """The task with bounds that hold each frozen variable where it is."""

    def response(x: Vector) -> tuple[Vector, Flag]:
        (flat,), r = x.blocks, scatter(run.here.r, 0)
        g = Vector((jacobian.transposed_at(task.system, task.data, flat, r),))
        return g, task.system.own_jac and largest(task.evaluate(flat).r - run.here.r) != 0

    x, suspects = Vector((run.here.x,)), Vector((wanted & (run.work.model.columns == 0),))
    flat, probes = find_frozen(response, task.region, x, suspects, Vector((run.scales,)), probes)
    sides = (task.region.project(full_like(x, end)) for end in (-xp.inf, xp.inf))
    return dataclasses.replace(
        task, region=Box(*(where(flat.frozen, x, side) for side in sides))
    ), probes


def _look(
    task: Task,
    run: Run,
    weakest: Weakest,
    saddle: Saddle,
    needed: Array,
    probes: Probes,
    wanted: Array,
) -> tuple[Array, Probes]:
    """Along the steps that the trust region has hidden, if any; both ways along the weakest
    direction; and then along the `saddle` at shrinking lengths."""
    weak = weakest.direction * xp.fmin(CLEARLY / weakest.margin, 1)
    hidden = task.method.linear.hidden_steps(task, run, needed, wanted)
    count = xp.sum(xp.any(hidden != 0, axis=1), dtype=xp.int32)

    def share(made: Array) -> Array:
        return SHORTER ** (made // 2 - 1).astype(weak.dtype)

    def attempt(old: tuple[Array, Array], probes: Probes) -> tuple[Any, Probes]:
        made = old[0]
        step = xp.where(made < 2, weak, saddle.step * share(made))
        step = xp.where(made % 2 == 0, step, -step)
        step = xp.where(made < 0, xp.index(hidden, xp.minimum(made, -1) + count), step)
        probes = probe(task, probes, run.here.x + step)
        return (made + 1, compare(task, run, probes.last).fall > needed), probes

    def going(old: tuple[Array, Array]) -> Array:
        return wanted & ~old[1] & ((old[0] < 2) | (saddle.fall * share(old[0]) ** 2 > needed))

    (_, found), probes = probe_while(going, attempt, (-count, xp.bool_(False)), probes)
    return found, probes


def _look_far(
    task: Task, run: Run, weakest: Weakest, needed: Array, probes: Probes, wanted: Array
) -> tuple[Array, Probes]:
    """Along Newton's step. If a constant dwarfs the other terms, no short step shows a fall.

    J may then even seem singular. In its weakest direction the slope must give the length.
    """
    newton, weak = run.work.step.newton, weakest.direction
    by_slope = weak * (-run.work.norm / xp.sum(run.work.model.slope * weak))
    step = xp.where(xp.any(xp.abs(newton) > run.scales), newton, by_slope)
    spans = xp.max(xp.abs(step) / run.scales)

    def trial(share: Array, probes: Probes) -> tuple[Array, Array, Probes]:
        new = probe(task, probes, run.here.x + step * share)
        fall = compare(task, run, new.last).fall
        # Far out, rounding alone can take a residual away. Such a point must not be the result.
        least = needed + REAL * cost_noise(error(task, run._replace(here=new.last)))
        new = new._replace(lowest=select(fall > least, new.lowest, probes.lowest))
        return fall > least, (fall >= -least) & (least < 1), new

    return find_fall(trial, spans, probes, wanted & (spans > 1))


def _locate(
    task: Task, run: Run, rough: Roughness, probes: Probes, wanted: Array
) -> tuple[Obstacle, Probes]:
    def cross(step: Vector, probes: Probes) -> tuple[Array, Array, Probes]:
        probes = probe(task, probes, run.here.x + step.blocks[0])
        missed = compare(task, run, probes.last).missed
        jump = xp.where(xp.isfinite(probes.last.norm), probes.last.cost - run.here.cost, xp.nan)
        return roughness.is_blocked(missed, rough.most), jump, probes

    return locate_obstacle(cross, probes, Vector((rough.step,)), wanted)
