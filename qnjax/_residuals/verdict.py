"""From the measurements to a status and its grounds, or to a way on. Success needs evidence."""

import jax
from jax import Array

from qnjax._backend import xp
from qnjax._backend.control import select
from qnjax._driver.finding import Case, Finding, Reason, first_grounds, no_finding
from qnjax._driver.status import Status, first_of, is_success
from qnjax._iteration.trend import STAGNATED
from qnjax._linear.lengths import length
from qnjax._residuals import dense, evidence, newton, progress, watchdog
from qnjax._residuals.examine import Measures, examine
from qnjax._residuals.factor import NULL
from qnjax._residuals.roughness import MISMATCH
from qnjax._residuals.run import Run, Task, close_probes, open_probes
from qnjax._residuals.trust import move_to, reopened
from qnjax._residuals.work import Refinement, error
from qnjax._space.vector import each, full_like, largest, positions, where
from qnjax._verdict.probes import Probes
from qnjax._verdict.trials import OUT_OF_REACH

# New weights for the equations are worth a try if the last ones saw the norm fall to this share.
FRUITFUL = 1e-3
# A variable is far from zero if its size makes so many times more of the residuals than all else.
OFFSET = 100
# A short step says nothing of the residuals unless it explains this share of them.
MOSTLY = 0.5


def judge_fit(task: Task, run: Run) -> Run:
    found, probes = examine(task, run, open_probes(task, run), run.is_running)
    cost = _cost(run)
    done = run.work.progress.requested | _has_vanished(run) | run.work.progress.underflows
    stationary = found.is_spent | found.is_level | found.has_stagnated | done
    last_fall = run.work.progress.fall * cost, STAGNATED * cost
    failures = (
        *_obstacles(task, run, found, stationary),
        (~stationary & found.is_stagnant, Reason.STAGNATION, *last_fall),
        (~stationary, Reason.OUT_OF_REACH, found.gain * cost, _enough(run, found)),
    )
    coarse, spacing = _coarse_variables(task, run)
    successes = (
        (found.has_stagnated, Reason.STAGNATION, *last_fall),
        *_loose_successes(task, run, found),
        (~found.is_spent & ~done, Reason.SINGULAR, found.gain * cost, _enough(run, found)),
        (xp.any(coarse), Reason.COARSE, spacing, spacing),
    )
    finding = _finding(run, found, failures, successes, Reason.DETERMINED)
    is_coarse = finding.reason == Reason.COARSE.value
    finding = finding._replace(direction=xp.where(is_coarse, coarse, finding.direction))
    status = first_of(
        (found.is_broken & (run.nit == 0), Status.NONFINITE_GRADIENT),
        *((case[0], Status.STALLED) for case in failures),
        (done | progress.has_arrived(task, run) | (found.gain <= found.noise), Status.CONVERGED),
        default=Status.PRECISION_LIMIT,
    )
    # A stagnant run is like a hard system of equations if Gauss-Newton's step promises a root.
    is_lost = found.is_stagnant & (found.gain > 0.5) & (task.method.linear is dense)
    is_lost &= watchdog.is_unused(run)
    return _act(task, watchdog.started(run, is_lost), probes, found, status, finding, is_lost)


def judge_root(task: Task, run: Run) -> Run:
    work, probes = run.work, open_probes(task, run)
    point, probes = evidence.try_zeros(task, run, work.step.newton, probes, run.is_running)
    left, is_excused = task.method.linear.left_over(run)
    is_explained = (work.step.explained > MOSTLY) | is_excused
    estimate = _estimate(task, run, is_explained, is_solved=left == 0)
    is_root, probes = evidence.is_root(task, point, estimate, probes, run.is_running)
    # Weights that suited the start may hide an equation whose terms have since become small.
    is_open = ~is_root & ~work.progress.underflows
    is_stale = is_open & (work.norm < FRUITFUL * work.opened) & ~work.has_given_up
    # The digits of a long tail may be out of reach. The root is then judged by the scales.
    gives_up = is_open & ~is_stale & work.is_refining
    reopens = is_stale | gives_up
    is_bracketed, probes = evidence.is_bracketed(task, run, estimate, probes, ~is_root & ~reopens)
    solved = is_root | is_bracketed

    found, probes = examine(task, run, probes, is_open & ~solved & ~reopens)
    causes = (
        *_obstacles(task, run, found, found.is_level),
        (~found.is_level & (left > 0), Reason.UNSOLVED, left, left * 0 + newton.FORCING),
        (True, Reason.NO_ROOT, run.gnorm, found.noise * _cost(run)),
    )
    failures = tuple((~solved & case[0], *case[1:]) for case in causes)
    finding = _finding(run, found, failures, _loose_successes(task, run, found), Reason.ROOT)
    status = first_of(
        (solved, Status.CONVERGED),
        (found.is_broken & (run.nit == 0), Status.NONFINITE_GRADIENT),
        (finding.reason == Reason.NO_ROOT.value, Status.NO_ROOT),
        default=Status.STALLED,
    )
    refinement = first_of(
        (work.has_given_up | gives_up, Refinement.GIVEN_UP),
        (is_stale & (estimate.is_close | work.is_refining), Refinement.GOING),
        default=Refinement.NONE,
    )
    run = run.with_work(refinement=refinement)
    run = _act(task, run, probes, found, status, finding, reopens)
    ends_there = is_root & ~run.is_running
    return run._replace(
        here=select(ends_there, point, run.here),
        gnorm=xp.where(ends_there, largest(point.r), run.gnorm),
    )


def _estimate(task: Task, run: Run, is_explained: Array, is_solved: Array) -> evidence.Estimate:
    """A root is close if Newton's step keeps half of the digits, and far if not even a quarter."""
    is_close = progress.is_short(task, run) & is_explained
    is_long = xp.any(xp.abs(run.work.step.newton) > task.system.eps**0.25 * run.scales)
    return evidence.Estimate(is_close=is_close, is_far=is_long | ~(is_solved | is_close))


def _act(
    task: Task,
    run: Run,
    probes: Probes,
    found: Measures,
    status: Array,
    finding: Finding,
    reopens: Array,
) -> Run:
    """End the run with this `status`, unless it `reopens` or the probes have shown a way on."""
    run, work = close_probes(task, run, probes), run.work
    moves = found.found_lower & ~reopens
    goes_on = reopens | moves | found.is_misled
    status = first_of(
        (probes.cut_short, Status.MAX_EVALUATIONS),
        (goes_on & (run.nit >= task.limits.maxiter), Status.MAX_ITERATIONS),
        (goes_on, Status.RUNNING),
        (task.limits.gtol is not None and is_success(status), Status.GTOL_NOT_MET),
        default=status,
    )
    finding = select(probes.cut_short | goes_on, no_finding(run.here.x), finding)
    noise = xp.where(found.error > error(task, run), found.error * work.norm, work.noise)
    run = run._replace(status=status, finding=finding).with_work(noise=noise)

    moves &= run.is_running
    run = move_to(run._replace(nit=run.nit + moves.astype(xp.int32)), found.lower, moves)
    # With the noise known, the same Jacobian serves, but the radius has shrunk for no reason.
    resumed = run.with_work(
        progress=progress.restarted(work.progress, work.norm),
        radius=xp.maximum(work.radius, 2 * length(work.scale * work.step.newton)),
    )
    return select(run.is_running, select(reopens | moves, reopened(run), resumed), run)


def _obstacles(task: Task, run: Run, found: Measures, stationary: Array) -> tuple[Case, ...]:
    """In the order in which they are reported."""
    cost, rough, obstacle, zero = _cost(run), found.roughness, found.obstacle, 0 * found.gain
    gain, noise, limit = found.gain * cost, found.noise * cost, zero + MISMATCH
    # Residuals that are zero by cancellation move in steps, which no Jacobian foresees.
    is_zero = run.here.norm <= task.system.eps**0.75 * xp.minimum(run.first_norm, 1)
    return (
        (found.is_broken, Reason.NONFINITE_JACOBIAN, _first_broken_row(task, run), zero),
        ((found.wrong_jac > MISMATCH) & ~is_zero, Reason.WRONG_JACOBIAN, found.wrong_jac, limit),
        (obstacle.found & xp.isnan(obstacle.jump), Reason.EDGE, gain, noise),
        (obstacle.found, Reason.JUMP, obstacle.jump, noise),
        (~stationary & (rough.mismatch > MISMATCH), Reason.MISMATCH, rough.mismatch, limit),
    )


def _loose_successes(task: Task, run: Run, found: Measures) -> tuple[Case, ...]:
    weakest, cost = found.weakest, _cost(run)
    weak, resolution = ~(weakest.margin > 1), 0 * cost + NULL * task.system.eps
    is_slow = run.work.progress.fall < 1 - FRUITFUL**2  # Newton's method at a singular solution
    return (
        (_has_vanished(run) & is_slow, Reason.VANISHING, found.gain * cost, 4 * cost),
        (weak & (weakest.least <= resolution), Reason.FLAT, weakest.least**2, resolution**2),
        (weakest.margin == 0, Reason.UNPROVEN, weakest.least**2, resolution**2),
        (weak, Reason.SOFT, weakest.margin**2 * found.noise * cost, found.noise * cost),
    )


def _finding(
    run: Run,
    found: Measures,
    failures: tuple[Case, ...],
    successes: tuple[Case, ...],
    otherwise: Reason,
) -> Finding:
    gain, noise = found.gain * _cost(run), found.noise * _cost(run)
    reason, measured, threshold = first_grounds(
        *failures, *successes, default=(otherwise, gain, noise)
    )
    is_stuck = (reason == Reason.OUT_OF_REACH.value) | (reason == Reason.MISMATCH.value)
    direction = xp.where(is_stuck, run.work.step.newton, found.weakest.direction) / run.scales
    finding = Finding(
        reason=reason,
        noise=noise,
        gain=gain,
        measured=measured,
        threshold=threshold,
        direction=xp.where(found.obstacle.found, found.obstacle.variable.blocks[0], direction),
    )
    return jax.tree.map(xp.nan_to_num, finding)


def _coarse_variables(task: Task, run: Run) -> tuple[Array, Array]:
    """Those so far from zero that their last digit is more than their standard error."""
    x, norm = xp.abs(run.here.x), run.here.norm
    responses = run.work.model.columns * x
    others = xp.sum(responses) - responses + run.first_norm
    is_coarse = task.system.eps * responses > norm * task.system.size**-0.5
    is_coarse &= (responses > OFFSET * others) & (len(x) > 1)
    return is_coarse.astype(x.dtype), xp.max(xp.where(is_coarse, xp.spacing(x), 0))


def _first_broken_row(task: Task, run: Run) -> Array:
    """The first residual whose derivative is not finite; or -1, if J is not stored."""
    zero, J = xp.zeros_like(run.here.norm), getattr(run.work.model, "J", None)
    if J is None:
        return zero - 1
    is_broken = each(lambda block: ~xp.all(xp.isfinite(block), axis=0), J)
    numbers = each(lambda number: number.astype(zero.dtype), positions(run.here.r))
    size = run.here.r.size
    return size - largest(where(is_broken, full_like(run.here.r, size) - numbers, 0))


def _has_vanished(run: Run) -> Array:
    return run.work.progress.vanishing >= progress.VANISHING


def _cost(run: Run) -> Array:
    return run.here.norm * (run.here.norm / 2)


def _enough(run: Run, found: Measures) -> Array:
    return OUT_OF_REACH * found.noise * _cost(run)
