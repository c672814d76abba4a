"""Broyden's (1965) method with limited memory, which needs no Jacobian at all.

The inverse Jacobian is modelled as H = σ I + Σ uᵢ vᵢᵀ, and restarted when the rows are full.
With no derivative a direction may not descend, so every trial updates H, a refused one halves the
next, and the norm need only stay below its recent values (Li and Fukushima 2000).
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from qnjax._iteration import stopping
from qnjax._iteration.status import Status, first_of
from qnjax._residuals.run import Record, Task, open_record, project, with_ends
from qnjax._residuals.step import length_of
from qnjax._residuals.system import Values
from qnjax._space.vector import HIGHEST, Vector, put_row, scatter, select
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


class Work(NamedTuple):
    sigma: Array
    u: Array
    v: Array
    rows: Array  # in use; -1 before σ is known
    before: tuple[Array, Array]  # the iterate before x, and its residuals
    ceiling: Array  # the recent high of the norm
    lowest: Array
    idle: Array
    reach: Array  # the longest step to try
    checking: Array  # whether the trial is there to measure the scale of the residuals


@dataclass(frozen=True)
class Broyden:
    """The solver."""

    multi_step: bool

    def open(self, task: Task, x: Array) -> tuple[Record, Work]:
        record, rows = open_record(task, x), jnp.zeros((ROWS, len(x)), x.dtype)
        zero, none = record.gnorm, jnp.int32(0)
        far = zero + jnp.finfo(x.dtype).max
        return record, Work(
            zero,
            rows,
            rows + 0,
            none - 1,
            (record.g, record.g + 0),
            zero,
            far,
            none,
            far,
            jnp.bool_(False),
        )

    def trip(self, task: Task, record: Record, work: Work, values: Values) -> tuple[Record, Work]:
        starting = record.nfev == 0
        s, y, norm = record.trial - record.x, values.r - record.g, length_of(values.r)
        tolerance, h = stopping.step_tolerance(s.dtype), task.system.eps**0.5
        # A check moves each variable by about h times its size. Few residuals may hide by chance.
        response = jnp.abs(y) / h
        response = jnp.maximum(response, jnp.mean(response))
        is_root = (
            work.checking & jnp.all(jnp.abs(record.g) <= tolerance * response) & jnp.isfinite(norm)
        )
        # Residuals that are zero nearby too have underflowed, unless they were zero from the start.
        is_root &= jnp.any(y != 0) | (work.lowest > 0) | (record.nit == 0)

        moved = starting | (~work.checking & (norm < work.ceiling))
        u, v = self._pair(record, work, values.r, moved)
        work = _updated(
            work, u, v, ~starting & jnp.isfinite(norm) & (~work.checking | (work.rows < 0))
        )
        low = moved & (norm < work.lowest)
        work = work._replace(
            before=select(moved, (record.x, record.g), work.before),
            ceiling=jnp.where(
                moved,
                jnp.where(starting, 2 * norm, norm + (1 - SINKS) * (work.ceiling - norm)),
                work.ceiling,
            ),
            lowest=jnp.where(low, norm, work.lowest),
            idle=jnp.where(low, 0, work.idle + 1),
            reach=jnp.where(
                starting | work.checking,
                work.reach,
                jnp.where(
                    moved, 2 * jnp.maximum(work.reach / 2, 2 * length_of(s)), length_of(s) / 2
                ),
            ),
        )
        x, values = select(moved, (record.trial, values), (record.x, record.values))
        nit, gnorm = record.nit + (moved & ~starting).astype(jnp.int32), jnp.max(jnp.abs(values.r))
        record = record._replace(
            x=x, values=values, g=values.r, gnorm=gnorm, nit=nit, nfev=record.nfev + 1
        )

        first = -values.r * (FIRST_STEP * jnp.max(record.scales) / jnp.where(gnorm > 0, gnorm, 1))
        d = jnp.where(work.rows < 0, first, -_apply(work, values.r))
        d *= jnp.where(length_of(d) > work.reach, work.reach / length_of(d), 1)
        gtol = task.limits.gtol
        # Steps are measured against the largest variable: small ones share its rounding.
        checking = (
            (gtol is None)
            & ~work.checking
            & (jnp.max(jnp.abs(d)) <= tolerance * jnp.max(record.sizes))
        )
        typical = jnp.maximum(record.sizes, jnp.mean(record.sizes))
        check = typical * jnp.sign(scatter(Vector((x,)), record.nfev).blocks[0]) * h
        status = first_of(
            (is_root | (gtol is not None and gnorm <= gtol), Status.CONVERGED),
            (work.idle > PATIENCE + record.nfev // 4, Status.STALLED),
        )
        # A run that is stuck but no root starts afresh.
        stuck = work.checking | ~jnp.isfinite(jnp.sum(d))
        work = work._replace(
            checking=checking,
            reach=jnp.where(stuck, jnp.maximum(work.reach, length_of(check)), work.reach),
        )
        record = record._replace(
            trial=project(task, x + jnp.where(checking | ~jnp.isfinite(d), check, d))
        )
        return with_ends(task, record, starting, status), work

    def _pair(self, record: Record, work: Work, r: Array, moved: Array) -> tuple[Array, Array]:
        """The secant pair of the trial with residuals `r`."""
        if not self.multi_step:
            return record.trial - record.x, r - record.g
        xs, rs = (
            (*(Vector((a,)) for a in points),)
            for points in zip(work.before, (record.x, record.g), (record.trial, r))
        )
        window, rule = Window(xs, (), rs, 2), MultiStep()
        longer = tangents(window, rule._nodes(window, 2))
        trusted = moved & (record.nit > 1) & jnp.isfinite(longer[0] @ longer[1])
        u, v = select(trusted, longer, (window.s, window.y))
        return u.blocks[0], v.blocks[0]


def _apply(work: Work, r: Array, transposed: bool = False) -> Array:
    u, v = (work.v, work.u) if transposed else (work.u, work.v)
    weights = jnp.where(
        jnp.arange(ROWS, dtype=jnp.int32) < work.rows, jnp.matmul(v, r, precision=HIGHEST), 0
    )
    return work.sigma * r + jnp.matmul(weights, u, precision=HIGHEST)


def _updated(work: Work, s: Array, y: Array, wanted: Array) -> Work:
    """H + (s - H y) sᵀH / s·Hy, after a restart from the best multiple of I if one is due."""
    sy = jnp.sum(s * y)
    sigma = jnp.where(sy < 0, -1, 1).astype(s.dtype) * length_of(s) / length_of(y)
    wanted &= jnp.isfinite(sigma) & (sigma != 0)
    restart = wanted & ((work.rows < 0) | (work.rows == ROWS))
    work = work._replace(
        sigma=jnp.where(restart, sigma, work.sigma), rows=jnp.where(restart, 0, work.rows)
    )
    image = _apply(work, y)
    product = jnp.sum(s * image)
    wanted &= jnp.abs(product) > LEAST_COSINE * length_of(s) * length_of(image)
    row = jnp.maximum(work.rows, 0)
    u = put_row(work.u, (s - image) / product, row, wanted)
    v = put_row(work.v, _apply(work, s, transposed=True), row, wanted)
    return work._replace(u=u, v=v, rows=work.rows + wanted.astype(jnp.int32))
