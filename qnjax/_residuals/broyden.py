"""Broyden's (1965) method with limited memory, which needs no Jacobian at all.

The inverse Jacobian is modelled as H = σ I + Σ uᵢ vᵢᵀ, and restarted when the rows are full.
With no derivative a direction may not descend, so every trial updates H, a refused one halves the
next, and the norm need only stay below its recent values (Li and Fukushima 2000).
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from qnjax._iteration import stopping
from qnjax._iteration.status import Status, first_of
from qnjax._linear.lengths import length, reciprocal
from qnjax._residuals import evidence
from qnjax._residuals.run import (
    Run,
    Task,
    Values,
    close_tally,
    evaluate,
    logged,
    open_tally,
    within_budgets,
)
from qnjax._space.batch import count, when, while_loop
from qnjax._space.crews import repeat
from qnjax._space.vector import HIGHEST, Vector, largest, put_row, scatter, select
from qnjax.secant import MultiStep, Window
from qnjax.secant._multi_step import tangents

ROWS = 30
# A trial is taken if its norm is below the recent high, which sinks by this share at each step.
SINKS = 0.2
# The first step moves x by this share of its size, to learn the sign and the scale of σ.
FIRST_STEP = 1e-3
# The run has stalled after so many evaluations with no new low, or a quarter of all so far.
PATIENCE = 200
# One update may not stretch H by more than this, which would leave it nearly singular.
LEAST_COSINE = 1e-8
# A point that was no root is tested again once the norm has fallen to this share.
RETEST = 0.01
# A step is quick if it takes the least norm to this share. The root is then within ten such steps.
QUICK = 0.9


class Inverse(NamedTuple):
    sigma: Array
    u: Array
    v: Array
    rows: Array  # in use; -1 before σ is known


class Work(NamedTuple):
    inverse: Inverse
    step: Array  # the next
    before: tuple[Array, Vector]  # the iterate before this one, and its residuals
    ceiling: Array  # the recent high of the norm
    idle: Array  # evaluations since the last new low
    is_quick: Array  # whether the last step has cut the least norm to the share `QUICK`
    reach: Array  # the longest step to try
    tested: Array  # the norm at the last test for a root
    settled: Array


class Broyden(NamedTuple):
    """A solver."""

    multi_step: bool

    def begin(self, task: Task, run: Run) -> Run:
        here, zero = run.here, jnp.zeros_like(run.here.norm)
        rows = jnp.zeros((ROWS, len(here.x)), zero.dtype)
        work = Work(
            inverse=Inverse(sigma=zero, u=rows, v=rows, rows=jnp.int32(-1)),
            step=here.x,
            before=(here.x, here.r),
            ceiling=2 * here.norm,
            idle=jnp.int32(0),
            is_quick=jnp.bool_(False),
            reach=zero + jnp.inf,
            tested=zero + jnp.inf,
            settled=jnp.bool_(False),
        )
        return _choose_step(task, run._replace(work=work, gnorm=largest(here.r)))

    def advance(self, task: Task, run: Run, apart: bool) -> Run:
        """Go on until the run stops or pauses. The members of a batch may be run `apart`."""

        def lap(run: Run) -> Run:
            run = repeat(_is_descending, functools.partial(_iterate, self), run, task, apart)
            return when(run.is_running & run.work.settled, functools.partial(_judge, task), run)

        def is_going(run: Run) -> Array:
            return run.is_running & (run.work.settled | (run.nit < task.until))

        run = while_loop(lambda run: count(is_going(run)) > 0, lap, run)
        has_failed = ~run.is_running & (run.status != Status.CONVERGED.value)
        return select(has_failed, run._replace(here=run.lowest, gnorm=largest(run.lowest.r)), run)


def _is_descending(run: Run, task: Task) -> Array:
    return run.is_running & ~run.work.settled & (run.nit < task.until)


def _iterate(solver: Broyden, old: Run, task: Task) -> Run:
    work, here = old.work, old.here
    trial, run = evaluate(task, old, here.x + work.step)
    accepted, size = trial.norm < work.ceiling, length(trial.x - here.x)
    u, v = _three_point_pair(old, trial, accepted) if solver.multi_step else _pair(here, trial)
    run = run.with_work(
        inverse=_updated(work.inverse, u, v, jnp.isfinite(trial.norm)),
        idle=jnp.where(trial.norm < old.lowest.norm, 0, work.idle + 1),
        is_quick=trial.norm < QUICK * old.lowest.norm,
        reach=jnp.where(accepted, jnp.maximum(work.reach, 4 * size), size / 2),
    )
    moved = run._replace(here=trial, gnorm=largest(trial.r), nit=run.nit + 1).with_work(
        before=(here.x, here.r), ceiling=trial.norm + (1 - SINKS) * (work.ceiling - trial.norm)
    )
    return logged(_choose_step(task, select(accepted, moved, run)))


def _choose_step(task: Task, run: Run) -> Run:
    """The run with its next step; or settled, if that is negligible; or with a status."""
    work, x, (r,), gtol = run.work, run.here.x, run.here.r.blocks, task.limits.gtol
    first = -r * reciprocal(run.gnorm) * (FIRST_STEP * jnp.max(run.scales))
    step = jnp.where(work.inverse.rows < 0, first, -_apply(work.inverse, r))
    step *= jnp.fmin(work.reach / length(step), 1)
    # Steps are measured against the largest variable: small ones share its rounding.
    least = stopping.step_tolerance(x.dtype) * jnp.max(jnp.maximum(jnp.abs(x), run.floor))
    is_stuck = ~(jnp.max(jnp.abs(step)) > least)
    is_over = work.idle > PATIENCE + run.nfev // 4
    is_over |= run.gnorm < float(jnp.finfo(x.dtype).tiny) ** 0.9  # the next may underflow
    settled = is_over | (gtol is None and is_stuck & (run.here.norm <= RETEST * work.tested))

    # A run that gains nothing by steps this short learns about another direction.
    shake = run.scales * scatter(Vector((x,)), run.nfev).blocks[0] * task.system.eps**0.5
    shakes = (is_stuck & (work.idle > 2)) | ~jnp.isfinite(jnp.sum(step))
    run = run.with_work(
        step=jnp.where(shakes, shake, step),
        reach=jnp.where(shakes, jnp.maximum(work.reach, length(shake)), work.reach),
        tested=jnp.where(is_over, -1, work.tested),
        settled=settled,
    )
    met = gtol is not None and run.is_running & (run.gnorm <= gtol)
    status = jnp.where(settled, run.status, within_budgets(task, run))
    return run._replace(status=first_of((met, Status.CONVERGED), default=status))


def _judge(task: Task, run: Run) -> Run:
    tally, is_over = open_tally(task, run), run.work.tested < 0
    run = select(is_over, run._replace(here=run.lowest), run)
    point, tally = evidence.try_zeros(task, run, run.work.step, tally, run.is_running)
    estimate = evidence.Estimate(is_close=run.work.is_quick, is_far=jnp.bool_(False))
    is_last = is_over | (run.work.idle > 0)
    is_root, tally = evidence.is_root(task, point, estimate, tally, run.is_running)
    is_bracketed, tally = evidence.is_bracketed(task, run, estimate, tally, ~is_root & is_last)
    here, run = select(is_root, point, run.here), close_tally(task, run, tally)
    status = first_of(
        (
            is_root | is_bracketed,
            Status.CONVERGED if task.limits.gtol is None else Status.GTOL_NOT_MET,
        ),
        (is_over & ~tally.cut_short, Status.STALLED),
        default=within_budgets(task, run),
    )
    run = run._replace(here=here, gnorm=largest(here.r), status=status)
    return logged(run.with_work(tested=here.norm, settled=jnp.bool_(False)))


def _pair(here: Values, trial: Values) -> tuple[Array, Array]:
    return trial.x - here.x, (trial.r - here.r).blocks[0]


def _three_point_pair(run: Run, trial: Values, accepted: Array) -> tuple[Array, Array]:
    xs = tuple(Vector((x,)) for x in (run.work.before[0], run.here.x, trial.x))
    window = Window(x=xs, f=(), g=(run.work.before[1], run.here.r, trial.r), steps=2)
    u, v = tangents(window, MultiStep()._nodes(window, 2))
    trusted = accepted & (run.nit > 1) & jnp.isfinite(u @ v)
    return select(trusted, (u.blocks[0], v.blocks[0]), _pair(run.here, trial))


def _apply(H: Inverse, r: Array) -> Array:
    in_use = jnp.arange(ROWS, dtype=jnp.int32) < H.rows
    weights = jnp.where(in_use, jnp.matmul(H.v, r, precision=HIGHEST), 0)
    return H.sigma * r + jnp.matmul(weights, H.u, precision=HIGHEST)


def _updated(H: Inverse, s: Array, y: Array, wanted: Array) -> Inverse:
    """H + (s - H y) sᵀH / s·Hy, after a restart from the best multiple of I if one is due."""
    s, y = s / length(s), y / length(s)
    sigma = jnp.where(jnp.sum(s * y) < 0, -1, 1).astype(s.dtype) / length(y)
    wanted &= jnp.isfinite(sigma) & (sigma != 0)
    restart = wanted & ((H.rows < 0) | (H.rows == ROWS))
    H = H._replace(sigma=jnp.where(restart, sigma, H.sigma), rows=jnp.where(restart, 0, H.rows))
    image = _apply(H, y)
    product, row = jnp.sum(s * image), jnp.maximum(H.rows, 0)
    wanted &= jnp.abs(product) > LEAST_COSINE * length(image)
    return H._replace(
        u=put_row(H.u, (s - image) / product, row, wanted),
        v=put_row(H.v, _apply(H._replace(u=H.v, v=H.u), s), row, wanted),
        rows=H.rows + wanted.astype(jnp.int32),
    )
