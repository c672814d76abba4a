"""The state of the trust-region iteration.

It works on the residuals r times their weights, divided by the length of that. So, as in MINPACK,
falls and gains are shares of the cost, and nothing overflows that the residuals do not.
"""

import enum
from typing import Any, NamedTuple

from jax import Array

from qnjax._backend import xp
from qnjax._linear.lengths import length, reciprocal
from qnjax._residuals.run import Run, Task
from qnjax._space.vector import Vector


class Subproblem(NamedTuple):
    """Minimise ‖r + J p‖ over the free variables, with ‖scale p‖ at most the radius."""

    free: Array  # one, or zero for a variable that a bound holds
    scale: Array
    radius: Array


class Step(NamedTuple):
    p: Array
    interior: Array  # whether the radius had no say
    newton: Array  # the Gauss-Newton step, whatever the radius
    explained: Array  # the share of ‖r‖ that it changes: ‖J newton‖/‖r‖
    free: Array
    factors: Any = None


class Weakest(NamedTuple):
    direction: Array  # that the residuals determine least, as long as the vicinity allows
    least: Array  # the least singular value of J with columns of length one, roughly
    margin: Array  # above one if x is determined


class Progress(NamedTuple):
    norm: Array  # the least of any iterate
    mark: tuple[Array, Array]  # the norm, and ‖J newton‖, at the last progress
    idle: Array  # trials since then
    fall: Array  # of the last step taken
    drift: Array  # and its length, relative to the scales
    vanishing: Array  # steps in a row that shrank residuals which were as good as zero
    requested: Array  # whether ftol or xtol is met
    underflows: Array  # whether an equation is about to
    settled: Array


class Watchdog(NamedTuple):
    left: Array  # steps of the excursion; -1 before it
    norm: Array  # where it began


class Refinement(enum.IntEnum):
    """New weights at a root, for the digits of its small variables."""

    NONE = 0
    GOING = 1
    GIVEN_UP = 2  # as it may be in a long tail


class Work(NamedTuple):
    model: Any  # of J, with the lengths of its `columns`, and the `slope` Jᵀr/‖r‖
    is_due: Array  # whether J is to be taken before the next step
    is_exact: Array  # whether the model is the Jacobian here, and no update
    weights: Vector | None  # of the equations; None for a fit, and until the first Jacobian is due
    refinement: Array
    opened: Array  # the norm when the weights and the radius were chosen; -1 if they are to be
    norm: Array  # of the weighted residuals
    scale: Array  # the recent high of each column's length
    radius: Array
    linearity: Array  # ‖J s‖ over what it missed, at the last step
    noise: Array  # the length of that in the weighted residuals, if it has been measured
    secant: Any  # see `secant`
    step: Step  # the latest
    is_untried: Array  # whether that is the step to try next
    progress: Progress
    watchdog: Watchdog

    @property
    def is_refining(self) -> Array:
        return self.refinement == Refinement.GOING.value

    @property
    def has_given_up(self) -> Array:
        return self.refinement == Refinement.GIVEN_UP.value


def weighted(run: Run, r: Vector) -> Vector:
    return r if run.work.weights is None else r * run.work.weights


def relative(run: Run, r: Vector) -> Vector:
    """Residuals, or a change in them, weighted and in units of the present norm."""
    return weighted(run, r) * reciprocal(run.work.norm)


def norm_of(run: Run, values: Any) -> Array:
    return values.norm if run.work.weights is None else length(weighted(run, values.r))


def rounding(task: Task, run: Run) -> Array:
    """The length of what the last digits of x make of the weighted residuals."""
    eps = task.system.eps
    return length(run.work.model.columns * (eps * run.here.x)) + eps * run.work.norm


def error(task: Task, run: Run) -> Array:
    """The noise in the residuals, as a share of their length. Beyond a few, all are alike."""
    share = xp.maximum(run.work.noise, rounding(task, run)) / run.work.norm
    return xp.where(share < 1e3, share, 1e3)


def cost_noise(error: Array) -> Array:
    """The share of the cost that this `error` in the residuals leaves in doubt."""
    return error * (2 + error)
