"""The method of multipliers: each outer iteration gives a subproblem to the descent of `minimize`.

Only a subproblem ends a run in success, by the verdict on a point whose gaps are zero. After SQP
has reached a KKT point, that is all that it does. If the gaps stop shrinking and no feasible point
is known, a subproblem leaves f out: its verdict is then the evidence for INFEASIBLE.
"""

import dataclasses
import functools

from jax import Array

from qnjax._backend import xp
from qnjax._backend.control import select, when
from qnjax._constrained import estimate, evidence, lagrangian, lowrank, step
from qnjax._constrained.estimate import Estimate
from qnjax._constrained.lagrangian import Augmented, Posed, Subproblem
from qnjax._constrained.plane import tangent_plane
from qnjax._constrained.run import Run, after_step, f_scale_of, fall_of, with_budgets
from qnjax._constrained.task import Task
from qnjax._driver.finding import Reason
from qnjax._driver.limits import Limits
from qnjax._driver.loop import Loop
from qnjax._driver.status import Status, first_of, is_success
from qnjax._iteration import start, stopping
from qnjax._iteration.state import State
from qnjax._linear.lengths import length
from qnjax._minimize import loop
from qnjax._minimize import run as unconstrained
from qnjax._region.box import Box
from qnjax._space.vector import Vector, largest
from qnjax._verdict.candidate import VICINITY
from qnjax.hessian._model import replaced, restart

# The stiffness starts at this multiple of the scale of f, and grows by as much after a subproblem
# that has not cut the gaps to the share below (Nocedal and Wright 2006, section 17.4).
GROWTH, FAST = 10.0, 0.25
# One that cuts them to this share was stiffer than it had to be, and so harder for the descent.
HASTY = 0.02
# One is slow if it does not halve them. After so many in a row, feasibility is in doubt.
SLOW, DOUBT = 0.5, 3
# No run has more: the stiffness has then had time to cross the range of float64, and twenty fast
# ones to gain ten digits.
MOST_SUBPROBLEMS = 50
# SQP is tried again among the first few.
SQP_AMONG = 12
# A subproblem is solved well enough for the next multipliers once its gradient is this share of
# what their change will add to it, and the square of that share of what it has been at most.
INEXACT = 0.1
# On a tangent plane a row that is not active has the rounding unit to this power for its factor,
# since a lower point beyond its limit is of no use.
FIRM = -0.25
# An active row has this share of its multiplier, and more after each subproblem that has failed.
# More would hide a gentle slope along it. With none, Φ may fall for ever along the plane.
SOFT = 1e-3
# What each of those adds grows by this factor, so that in float64 the row is firm after four.
HARDENING = 100
# A verdict stands if the terms of Φ have shrunk by less than this: two digits of its precision.
OUTDATED = 100


def begin(run: Run, task: Task) -> Run:
    """Pose the next subproblem, and place the descent at its start."""
    run = _with_subproblem(run, task)
    outer, here, inner = run.outer, run.here, _inner(run, task)
    on_plane = outer.judges_sqp
    state = run.descent.state._replace(nit=run.nit, nfev=run.nfev)
    if run.sqp is None:
        sample, vjp = task.functions.linearised(task.data, here.x)
        state = state._replace(nfev=state.nfev + 1)
    else:
        sample, vjp = here.sample, here.sample.vjp
    point = lagrangian.point_of(inner.data, here.x, sample, vjp)
    is_new_kind = outer.subproblem.restoring | (outer.slow >= DOUBT)
    # The model goes on learning, unless the subproblem is of another kind than the last.
    state = state._replace(model=restart(state.model, state.model.diagonal, on_plane | is_new_kind))
    state = start.begin(inner.problem, state, point)
    monitor = state.monitor._replace(
        floor=run.units.floor, horizon=run.units.horizon, probing=state.monitor.probing | on_plane
    )
    if run.sqp is not None:
        state = when(on_plane, functools.partial(_with_model_of_sqp, run), state)
    elif isinstance(state.model, lowrank.Stiffened):
        is_active = _is_active(task, point.aux.multipliers)
        rows = xp.vmap(vjp)(xp.diag(xp.where(is_active, outer.subproblem.roots, 0)))
        state = lowrank.with_rows(inner.problem, state, rows)
    # What counts as zero for Φ follows from the fall of the whole run.
    fall = xp.where(outer.subproblem.restoring, 0, fall_of(run))
    descent = loop.started_at(inner, state._replace(monitor=monitor), point, fall)
    run = run._replace(descent=descent, nfev=state.nfev)
    return run._replace(outer=outer._replace(going=xp.bool_(True), start=here, gnorm=_slope(run)))


def _with_model_of_sqp(run: Run, state: State) -> State:
    """A verdict measures a small Hessian. For a large one, the second descent needs a guess."""
    assert run.sqp is not None and run.outer.subproblem.plane is not None
    H, (x, _, g), matrix = step.matrix_of(run.sqp.model), state.window.at(), None
    if x.size > unconstrained.WHOLE_UP_TO and isinstance(run.outer.region, Box):
        (held,) = run.outer.region.held(x, g).blocks
        matrix = run.outer.subproblem.plane.reduced(step.root_of(H), held)
    guess = Vector((xp.abs(xp.diagonal(H)),))
    model = replaced(restart(state.model, guess, xp.bool_(True)), matrix, guess, xp.bool_(True))
    return state._replace(model=model)


def awaits_verdict(run: Run, task: Task) -> Array:
    return _is_of_use(run, task) & ~loop.is_descending(run.descent, _inner(run, task))


def judge(run: Run, task: Task) -> Run:
    """The verdict of `minimize` on the subproblem."""
    inner, J = _inner(run, task), run.here.sample.jacobian
    if J is not None:
        is_active = _is_active(task, run.here.multipliers)
        in_rows = Vector((xp.sum(xp.abs(J), axis=0, where=is_active[:, None]),))
        inner = dataclasses.replace(inner, in_rows=in_rows)
    return _following(run, task, loop.judge(run.descent, inner))


def _is_descending(run: Run, task: Task) -> Array:
    return _is_of_use(run, task) & loop.is_descending(run.descent, _inner(run, task))


def _is_of_use(run: Run, task: Task) -> Array:
    return run.is_running & run.outer.going & ~has_ended(run, task)


def _take_step(search: loop.Search, run: Run, task: Task) -> Run:
    inner = _inner(run, task)
    descent = loop.DESCENT.step(search, run.descent, inner)
    if isinstance(descent.state.model, lowrank.Stiffened):
        roots, (new, old) = (
            run.outer.subproblem.roots,
            (d.point.aux.sample.c for d in (descent, run.descent)),
        )
        change, rounding = roots * (new - old), roots * run.here.magnitudes * estimate.aim(task)
        state = lowrank.after_step(
            inner.problem, run.descent.state, descent.state, change, rounding
        )
        descent = descent._replace(state=state)
    return _following(run, task, descent)


def _following(run: Run, task: Task, descent: unconstrained.Run) -> Run:
    """The run at the point that its `descent` has reached."""
    point, before = unconstrained.reported(_inner(run, task).problem, descent), run.here
    here = lagrangian.estimate_at(run.outer.subproblem, run.outer.region, point, before.magnitudes)
    if run.sqp is not None:
        here = here._replace(magnitudes=estimate.magnitudes(task, run.units, here.sample))
    moved = descent.nit > run.nit
    run = run._replace(descent=descent, here=here, nit=descent.nit, nfev=descent.state.nfev)
    run = run._replace(outer=run.outer._replace(gnorm=xp.fmax(run.outer.gnorm, _slope(run))))
    return select(run.outer.subproblem.restoring, run, after_step(run, task, before, moved))


def has_ended(run: Run, task: Task) -> Array:
    """Whether the descent has stopped, or the subproblem is of no further use."""
    outer, here, subproblem = run.outer, run.here, run.outer.subproblem
    change = length((here.multipliers - subproblem.multipliers) * subproblem.scales)
    good_enough = _slope(run) <= INEXACT * xp.minimum(change, INEXACT * outer.gnorm)
    spent = good_enough | loop.has_settled(run.descent) | subproblem.is_on_plane
    outdated = (estimate.error(task, here) > outer.goal) & spent
    # If the verdict on SQP's point has found a way on, SQP is the better guide.
    outdated |= outer.judges_sqp & (_moved(run) > VICINITY / 2) & (outer.number < SQP_AMONG)
    outdated |= loop.has_settled(run.descent) & _is_too_coarse(subproblem, here)
    if run.sqp is not None:  # without a Jacobian the scales are too rough to cut a descent short
        outdated |= evidence.has_strayed(task, run.units, outer.start, here, subproblem.scales)
    restored = estimate.infeasibility(task, here) <= estimate.aim(task)
    stopped = run.descent.state.status != Status.RUNNING.value
    return stopped | xp.where(subproblem.restoring, restored, outdated)


def _is_too_coarse(subproblem: Subproblem, here: Estimate) -> Array:
    """Multipliers that have since fallen away may have made Φ too noisy to show the slope of f."""
    terms = estimate.terms(here, here.multipliers) + xp.abs(here.f)
    return ~(xp.abs(subproblem.offset) <= OUTDATED * terms)


def conclude(run: Run, task: Task) -> Run:
    """After a subproblem: a status, or what the next one needs to know."""
    outer, inner, finding = run.outer, run.descent.state.status, run.descent.finding
    assert finding is not None
    here = run.here._replace(magnitudes=estimate.magnitudes(task, run.units, run.here.sample))
    error, feasible = estimate.error(task, here), estimate.is_feasible(task, here)
    restoring = outer.subproblem.restoring
    best = evidence.better(task, run.units, run.best, here, restored=restoring)
    is_known = estimate.is_feasible(task, best)
    beaten = estimate.is_beaten(task, here, best, 4 * (finding.noise + finding.gain))
    arrived = ~restoring & (error <= estimate.acceptable(task)) & ~beaten & is_known
    arrived &= ~_is_too_coarse(outer.subproblem, here)
    arrived &= evidence.shows_f(run.units, here, outer.f_scale, finding.noise)
    away, stalled = inner == Status.UNBOUNDED.value, inner == Status.STALLED.value
    # A violation that vanishes along with its curvature is on its way to zero.
    least = is_success(inner) & (finding.reason != Reason.VANISHING.value)
    least |= stalled & evidence.is_level(task, run.units, run.descent.point)
    nonfinite = (inner == Status.NONFINITE_VALUE.value) | (inner == Status.NONFINITE_GRADIENT.value)
    is_drowned = evidence.is_drowned(task, run.units, here, best, finding.noise)
    is_drowned &= ~restoring & is_known
    status = first_of(
        (is_drowned & (run.sqp is not None and run.sqp.recession.began), Status.UNBOUNDED),
        (is_drowned, Status.STALLED),
        (arrived & is_success(inner) & (task.limits.gtol is not None), Status.GTOL_NOT_MET),
        (arrived & (inner == Status.CONVERGED.value), Status.CONVERGED),
        (arrived & is_success(inner), Status.PRECISION_LIMIT),
        (away & feasible & is_known & ~restoring, Status.UNBOUNDED),
        (restoring & least & evidence.is_clearly_violated(task, here), Status.INFEASIBLE),
        (restoring & least & ~feasible, Status.STALLED),
        (
            stalled & ((arrived & ~outer.subproblem.is_on_plane) | (restoring & ~feasible)),
            Status.STALLED,
        ),
        (nonfinite | (outer.number >= MOST_SUBPROBLEMS), Status.STALLED),
    )

    has_fled = ~is_known & (feasible | away) & ~restoring
    gaps, scales = estimate.gaps(task, here), outer.subproblem.scales
    away |= ~restoring & evidence.has_strayed(task, run.units, outer.start, here, scales)
    left = length(gaps / scales) / length(outer.gaps / scales)
    left = xp.where(xp.isfinite(outer.gaps).all(), left, FAST)
    slow = ~(left <= SLOW) | away
    stiffer = ~(left <= FAST) | away | (beaten & (error <= estimate.acceptable(task)))
    growth = xp.where(stiffer, GROWTH, xp.where(left < HASTY, GROWTH**-0.5, 1)).astype(left.dtype)
    outer = outer._replace(
        going=xp.bool_(False),
        factor=outer.factor * xp.where(restoring | arrived, 1, growth),
        gaps=xp.where(restoring | away, xp.inf, gaps),
        slow=xp.where(has_fled, DOUBT, xp.where(slow & ~restoring, outer.slow + 1, 0)),
    )
    goes_on = status == Status.RUNNING.value
    here = here._replace(multipliers=xp.where(restoring & goes_on, 0, here.multipliers))
    # Φ is below f at a feasible point, so from there no subproblem can end higher than that.
    value = run.descent.point.f - outer.subproblem.offset
    returns = ~restoring & estimate.is_beaten(task, here, best, estimate.priced(task, here) - value)
    returns |= has_fled | (beaten & (error <= estimate.acceptable(task)))
    here = select(goes_on & returns, best, select(goes_on & away, outer.start, here))
    sqp = run.sqp and run.sqp._replace(failed_at=xp.where(stalled, 0, run.sqp.failed_at))
    run = run._replace(status=status, here=here, best=best, outer=outer, sqp=sqp)
    return with_budgets(run, task)


def _with_subproblem(run: Run, task: Task) -> Run:
    outer, here, sqp, plane, region = run.outer, run.here, run.sqp, None, task.region
    error, on_plane, eps = estimate.error(task, here), xp.bool_(False), task.accuracy.eps
    is_known = estimate.is_feasible(task, run.best)
    in_doubt = outer.slow >= DOUBT
    if sqp is not None:
        fresh = sqp.steps > 0
        on_plane = fresh & (error <= estimate.acceptable(task)) & is_known
        in_doubt |= fresh & ~evidence.is_clearly_violated(task, here)
        failed = fresh & ~on_plane
        # Where SQP has failed, its multipliers may be its weights, and its point far out.
        here = select(failed, run.best._replace(multipliers=xp.zeros_like(here.multipliers)), here)
        held = sqp.sides[len(here.sample.c) :] != 0
        plane = tangent_plane(task, here, stopping.scales(here.x, run.units.floor), held, on_plane)
        region = plane.box(task.sides(here.x), task.range)
        failed_at = xp.minimum(estimate.infeasibility(task, here), sqp.failed_at)
        sqp = sqp._replace(steps=xp.int32(0), failed_at=xp.where(failed, failed_at, sqp.failed_at))
    # Where f has no slope, the multipliers of a KKT point are only rounding.
    is_idle = on_plane & (largest(here.sample.point.g) == 0)
    here = here._replace(multipliers=xp.where(is_idle, 0, here.multipliers))
    run = run._replace(here=here, sqp=sqp)
    restoring = in_doubt & ~is_known
    scales = estimate.row_scales(task, run.units.floor, here.sample)
    f_scale = xp.maximum(f_scale_of(run), outer.f_scale / GROWTH)
    stiffness, multipliers = xp.full_like(scales, outer.factor * f_scale), here.multipliers
    if sqp is not None and plane is not None:
        firm = sqp.f_scale * eps**FIRM
        soft = firm * xp.minimum(
            eps**0.5 * (HARDENING ** outer.number.astype(f_scale.dtype) - 1), 1
        )
        soft += SOFT * xp.abs(here.multipliers) * scales
        is_along = plane.places.placed | (task.range.lower == task.range.upper)
        stiffness = xp.where(on_plane, xp.where(is_along, soft, firm), stiffness)
        # An error in a multiplier would pass for curvature along the plane.
        multipliers = multipliers + plane.corrections(here.sample, multipliers)
    subproblem = Subproblem(
        multipliers=xp.where(restoring, 0, multipliers),
        scales=xp.where(scales > 0, scales, xp.where(run.units.rows > 0, run.units.rows, 1)),
        stiffness=xp.where(restoring, 1, stiffness),
        offset=xp.where(restoring, 0, xp.copysign(estimate.terms(here, here.multipliers), here.f)),
        restoring=restoring,
        plane=plane,
    )
    goal = xp.where(on_plane | (outer.slow > 0), estimate.acceptable(task), estimate.aim(task))
    outer = outer._replace(
        number=outer.number + 1,
        subproblem=subproblem,
        region=region,
        f_scale=f_scale,
        judges_sqp=on_plane,
        goal=goal.astype(f_scale.dtype),
    )
    return run._replace(outer=outer)


def _inner(run: Run, task: Task) -> unconstrained.Task:
    """The subproblem, as a task of `minimize`."""
    return unconstrained.Task(
        layout=task.layout,
        program=task.program,
        plan=task.plan,
        accuracy=task.accuracy,
        objective=Augmented(task.functions, task.program),
        # On a plane the multipliers stay those of the start.
        blur=xp.where(run.outer.subproblem.is_on_plane, _moved(run), 0),
        data=Posed(
            data=task.data, region=task.region, range=task.range, subproblem=run.outer.subproblem
        ),
        region=run.outer.region,
        limits=Limits(maxiter=task.limits.maxiter, maxfev=task.limits.maxfev),
    )


def _is_active(task: Task, multipliers: Array) -> Array:
    return (multipliers != 0) | (task.range.lower == task.range.upper)


def _moved(run: Run) -> Array:
    """Since the subproblem began, relative to the scales."""
    x = run.here.x
    return largest((x - run.outer.start.x) / stopping.scales(x, run.units.floor))


def _slope(run: Run) -> Array:
    """The length of the subproblem's gradient in the free variables, each times its scale."""
    x, _, g = run.descent.point[:3]
    return length(run.outer.region.restrict(x, -g) * stopping.scales(x, run.units.floor))


LOOP = Loop(
    going=_is_descending,
    inner=loop.SEARCH.seeing(lambda run, task: (run.descent, _inner(run, task))),
    step=_take_step,
)
