"""Broyden's (1965) method with limited memory, which needs no Jacobian at all.

The inverse Jacobian is modelled as H = σ I + Σ uᵢ vᵢᵀ, and restarted when the rows are full.
With no derivative a direction may not descend, so every trial updates H, a refused one halves the
next, and the norm need only stay below its recent values (Li and Fukushima 2000).
"""

import functools
from typing import NamedTuple

from jax import Array

from qnjax._backend import xp
from qnjax._backend.control import select, when
from qnjax._backend.mesh import varying
from qnjax._driver.limits import within_budgets
from qnjax._driver.loop import Loop, Solver
from qnjax._driver.status import Status, first_of
from qnjax._iteration import stopping
from qnjax._linear.lengths import length, reciprocal
from qnjax._residuals import evidence
from qnjax._residuals.run import (
    Run,
    Task,
    Values,
    begin,
    close_probes,
    evaluate,
    observe,
    open_probes,
)
from qnjax._space.vector import Vector, largest, scatter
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
    multi_step: bool
    square: bool = True


def _start(task: Task, leaves: list[Array]) -> Run:
    run = begin(task, leaves)
    here, zero = run.here, xp.zeros_like(run.here.norm)
    rows = xp.zeros((ROWS, len(here.x)), zero.dtype)
    work = Work(
        inverse=Inverse(sigma=zero, u=rows, v=rows, rows=xp.int32(-1)),
        step=here.x,
        before=(here.x, here.r),
        ceiling=2 * here.norm,
        idle=xp.int32(0),
        is_quick=xp.bool_(False),
        reach=zero + xp.inf,
        tested=zero + xp.inf,
        settled=xp.bool_(False),
    )
    run = _choose_step(task, run._replace(work=work, gnorm=largest(here.r)))
    return varying(run, task.system.axes)


def _is_going(run: Run, task: Task) -> Array:
    return run.is_running & ~run.work.settled


def _iterate(old: Run, task: Task) -> Run:
    work, here = old.work, old.here
    trial, run = evaluate(task, old, here.x + work.step)
    accepted, size = trial.norm < work.ceiling, length(trial.x - here.x)
    u, v = _three_point_pair(old, trial, accepted) if task.method.multi_step else _pair(here, trial)
    run = run.with_work(
        inverse=_updated(work.inverse, u, v, xp.isfinite(trial.norm)),
        idle=xp.where(trial.norm < old.lowest.norm, 0, work.idle + 1),
        is_quick=trial.norm < QUICK * old.lowest.norm,
        reach=xp.where(accepted, xp.maximum(work.reach, 4 * size), size / 2),
    )
    moved = run._replace(here=trial, gnorm=largest(trial.r), nit=run.nit + 1).with_work(
        before=(here.x, here.r), ceiling=trial.norm + (1 - SINKS) * (work.ceiling - trial.norm)
    )
    return _choose_step(task, select(accepted, moved, run))


def _choose_step(task: Task, run: Run) -> Run:
    """The run with its next step; or settled, if that is negligible; or with a status."""
    work, x, (r,), gtol = run.work, run.here.x, run.here.r.blocks, task.limits.gtol
    first = -r * reciprocal(run.gnorm) * (FIRST_STEP * xp.max(run.scales))
    step = xp.where(work.inverse.rows < 0, first, -_apply(work.inverse, r))
    step *= xp.fmin(work.reach / length(step), 1)
    # Steps are measured against the largest variable: small ones share its rounding.
    least = stopping.step_tolerance(x.dtype) * xp.max(xp.maximum(xp.abs(x), run.floor))
    is_stuck = ~(xp.max(xp.abs(step)) > least)
    is_over = work.idle > PATIENCE + run.nfev // 4
    is_over |= run.gnorm < float(xp.finfo(x.dtype).tiny) ** 0.9  # the next may underflow
    settled = is_over | (gtol is None and is_stuck & (run.here.norm <= RETEST * work.tested))

    # A run that gains nothing by steps this short learns about another direction.
    shake = run.scales * scatter(Vector((x,)), run.nfev).blocks[0] * task.system.eps**0.5
    shakes = (is_stuck & (work.idle > 2)) | ~xp.isfinite(xp.sum(step))
    run = run.with_work(
        step=xp.where(shakes, shake, step),
        reach=xp.where(shakes, xp.maximum(work.reach, length(shake)), work.reach),
        tested=xp.where(is_over, -1, work.tested),
        settled=settled,
    )
    met = gtol is not None and run.is_running & (run.gnorm <= gtol)
    status = xp.where(
        settled, run.status, within_budgets(task.limits, run.status, run.nit, run.nfev)
    )
    return run._replace(status=first_of((met, Status.CONVERGED), default=status))


def _judge(run: Run, task: Task) -> Run:
    """A run that ends with no root ends at its lowest point."""
    run = when(run.is_running, functools.partial(_test_for_root, task), run)
    has_failed = ~run.is_running & (run.status != Status.CONVERGED.value)
    return select(has_failed, run._replace(here=run.lowest, gnorm=largest(run.lowest.r)), run)


def _test_for_root(task: Task, run: Run) -> Run:
    probes, is_over = open_probes(task, run), run.work.tested < 0
    run = select(is_over, run._replace(here=run.lowest), run)
    point, probes = evidence.try_zeros(task, run, run.work.step, probes, run.is_running)
    estimate = evidence.Estimate(is_close=run.work.is_quick, is_far=xp.bool_(False))
    is_last = is_over | (run.work.idle > 0)
    is_root, probes = evidence.is_root(task, point, estimate, probes, run.is_running)
    is_bracketed, probes = evidence.is_bracketed(task, run, estimate, probes, ~is_root & is_last)
    here, run = select(is_root, point, run.here), close_probes(task, run, probes)
    status = first_of(
        (
            is_root | is_bracketed,
            Status.CONVERGED if task.limits.gtol is None else Status.GTOL_NOT_MET,
        ),
        (is_over & ~probes.cut_short, Status.STALLED),
        default=within_budgets(task.limits, run.status, run.nit, run.nfev),
    )
    run = run._replace(here=here, gnorm=largest(here.r), status=status)
    return run.with_work(tested=here.norm, settled=xp.bool_(False))


def _pair(here: Values, trial: Values) -> tuple[Array, Array]:
    return trial.x - here.x, (trial.r - here.r).blocks[0]


def _three_point_pair(run: Run, trial: Values, accepted: Array) -> tuple[Array, Array]:
    xs = tuple(Vector((x,)) for x in (run.work.before[0], run.here.x, trial.x))
    window = Window(x=xs, f=(), g=(run.work.before[1], run.here.r, trial.r), steps=2)
    u, v = tangents(window, MultiStep()._nodes(window, 2))
    trusted = accepted & (run.nit > 1) & xp.isfinite(u @ v)
    return select(trusted, (u.blocks[0], v.blocks[0]), _pair(run.here, trial))


def _apply(H: Inverse, r: Array) -> Array:
    in_use = xp.arange(ROWS, dtype=xp.int32) < H.rows
    weights = xp.where(in_use, xp.matmul(H.v, r), 0)
    return H.sigma * r + xp.matmul(weights, H.u)


def _updated(H: Inverse, s: Array, y: Array, wanted: Array) -> Inverse:
    """H + (s - H y) sᵀH / s·Hy, after a restart from the best multiple of I if one is due."""
    s, y = s / length(s), y / length(s)
    sigma = xp.where(xp.sum(s * y) < 0, -1, 1).astype(s.dtype) / length(y)
    wanted &= xp.isfinite(sigma) & (sigma != 0)
    restart = wanted & ((H.rows < 0) | (H.rows == ROWS))
    H = H._replace(sigma=xp.where(restart, sigma, H.sigma), rows=xp.where(restart, 0, H.rows))
    image = _apply(H, y)
    product, row = xp.sum(s * image), xp.maximum(H.rows, 0)
    wanted &= xp.abs(product) > LEAST_COSINE * length(image)
    return H._replace(
        u=xp.put_row(H.u, (s - image) / product, row, wanted),
        v=xp.put_row(H.v, _apply(H._replace(u=H.v, v=H.u), s), row, wanted),
        rows=H.rows + wanted.astype(xp.int32),
    )


SOLVER = Solver(
    start=_start, loops=(Loop(going=_is_going, step=_iterate),), judge=_judge, observe=observe
)
