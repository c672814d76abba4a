"""Putting a settled descent before the verdict, and acting on its answer."""

from jax import Array

from qnjax._backend import xp
from qnjax._backend.control import select
from qnjax._driver.finding import Reason, is_determined, no_finding
from qnjax._driver.status import Status, first_of, is_success
from qnjax._function.objective import Point
from qnjax._iteration import stopping, trend
from qnjax._iteration.learn import is_positive
from qnjax._iteration.state import State
from qnjax._iteration.trend import Stop, Trend
from qnjax._minimize import restart
from qnjax._minimize.run import Run, Task, is_whole
from qnjax._space.vector import Vector, each, full_like, largest, totals, where
from qnjax._types import Flag
from qnjax._verdict.candidate import Candidate
from qnjax._verdict.examine import Verdict, examine
from qnjax._verdict.frozen import Flat, find_frozen
from qnjax._verdict.judge import STEEPENED
from qnjax._verdict.probes import Probes
from qnjax._verdict.zeros import try_zeros
from qnjax.hessian import SR1
from qnjax.hessian._model import replaced


def review(run: Run, task: Task, budget: Array) -> Run:
    """The run with a status, or ready to go on, perhaps from a lower point."""
    probes = Probes(left=budget, cut_short=xp.bool_(False), last=run.point, lowest=run.seen.lowest)
    flat, probes = _find_flat(run, task, probes)
    assert run.restart is not None
    run = run._replace(restart=run.restart._replace(frozen=flat.frozen))
    if not task.is_surrogate:  # whose floors are those of the problem that it stands in for
        run, probes = _with_true_zeros(run, task, flat, probes)
    assert run.trend is not None
    at = _candidate(run, run.trend, task, flat)
    verdict, probes = examine(at, probes)

    state = run.state._replace(nfev=run.state.nfev + budget - probes.left)
    status = first_of(
        (probes.cut_short & at.stopped_by(Stop.REQUESTED), Status.CONVERGED),  # needs no verdict
        (probes.cut_short, Status.MAX_EVALUATIONS),
        (verdict.lower & (state.nit >= task.limits.maxiter), Status.MAX_ITERATIONS),
        default=verdict.status,
    )
    goes_on = status == Status.RUNNING.value
    moves, judged = goes_on & verdict.lower, ~probes.cut_short & ~verdict.lower & ~goes_on

    dismissed = goes_on & ~moves & state.monitor.probing
    monitor = state.monitor._replace(
        idle=xp.where(dismissed, 0, state.monitor.idle), probing=state.monitor.probing & ~dismissed
    )
    # A second descent needs to know the walls of a flat valley better than the model does.
    is_flat = judged & verdict.in_doubt & (verdict.finding.reason == Reason.FLAT.value)
    is_measured = task.plan.memory == "dense" and at.is_whole
    anew, diagonal = moves | (goes_on & verdict.is_rescaled), verdict.scales * verdict.scales
    model = replaced(state.model, verdict.inverse, diagonal, anew | (is_flat & is_measured))
    state = state._replace(status=status, monitor=monitor, model=model)
    state = _restarted(state, at, verdict, probes.last, anew)
    noise = xp.where(probes.cut_short, run.trend.noise, verdict.finding.noise)
    watched = select(goes_on, trend.resumed(run.trend, noise), run.trend._replace(noise=noise))
    # Where noise hides the fall, the slopes have shown that the last probe is lower.
    is_lowest = moves & (probes.last.f <= probes.lowest.f + 2 * noise)
    run = restart.requested(task, run, judged & verdict.in_doubt)
    return run._replace(
        state=state,
        seen=run.seen._replace(lowest=select(is_lowest, probes.last, probes.lowest)),
        trend=watched._replace(stop=first_of((moves, Stop.LOWER), default=watched.stop)),
        finding=select(judged, verdict.finding, no_finding(at.point.x)),
    )


def noting_frozen(run: Run) -> Run:
    """At the end of a run. The other variables may be determined, but a frozen one is not."""
    assert run.finding is not None and run.restart is not None
    old, mask = run.finding, where(run.restart.frozen, full_like(run.point.x, 1), 0)
    alone = old._replace(reason=xp.int32(Reason.FROZEN.value), direction=mask)
    beside = old._replace(
        direction=where(run.restart.frozen, mask * largest(old.direction), old.direction)
    )
    noted = select(is_determined(run.status, old.reason), alone, beside)
    return run._replace(finding=select(is_success(run.status) & (largest(mask) > 0), noted, old))


def _find_flat(run: Run, task: Task, probes: Probes) -> tuple[Flat, Probes]:
    here, before = run.point, run.state.window.at(1)[2]

    def response(x: Vector) -> tuple[Vector, Flag]:
        there = task.evaluate(x)
        return there.g, task.accuracy.own_jac and there.f != here.f

    slopes = abs(here.g) + abs(before)
    suspects = each(xp.equal, slopes if task.in_rows is None else slopes + task.in_rows, 0)
    scales = stopping.scales(here.x, run.state.monitor.floor)
    return find_frozen(response, task.region, here.x, suspects, scales, probes)


def _with_true_zeros(run: Run, task: Task, flat: Flat, probes: Probes) -> tuple[Run, Probes]:
    """If some variables prove small and not zero, they get their own floors, and f its own fall."""
    assert run.trend is not None
    state, watched, f = run.state, run.trend, run.point.f

    def evaluate(x: Vector) -> Point:
        return task.evaluate(where(flat.frozen, run.point.x, x))

    floor, fall = state.monitor.floor, watched.f_start - f
    zeros, probes = try_zeros(evaluate, task.region, run.point, floor, fall, probes)
    stop = first_of((watched.stop == Stop.VANISHING.value, Stop.SETTLED), default=watched.stop)
    anew = watched._replace(stop=stop, negligible=0 * f, f_start=f + zeros.rise)
    state = state._replace(monitor=state.monitor._replace(floor=zeros.floor))
    return run._replace(state=state, trend=select(zeros.rise > 0, anew, watched)), probes


def _candidate(run: Run, watched: Trend, task: Task, flat: Flat) -> Candidate:
    assert run.restart is not None
    problem, accuracy, state, here = task.problem, task.accuracy, run.state, run.point
    model, scales = state.model, stopping.scales(here.x, state.monitor.floor)
    indefinite, fall = isinstance(problem.plan.update, SR1), watched.f_start - here.f
    # A descent that has brought f to zero is down to noise, whatever it allowed for.
    allowed = stopping.allowed_noise(problem, here.f, 0.0) + problem.eps * fall
    steepened = state.gnorm / run.seen.flattest[0]
    # The slopes at a kink are bounded, unlike that of a root at the edge of its domain.
    is_singular = (watched.stop == Stop.KINK.value) & (steepened > STEEPENED)
    return Candidate(
        evaluate=task.evaluate,
        point=here,
        previous=state.window.at(1)[0],
        region=task.region,
        is_whole=is_whole(task, run),
        frozen=flat.frozen,
        saturated=flat.saturated,
        sizes=stopping.sizes(here.x, state.monitor.floor),
        scales=scales,
        tolerance=max(stopping.step_tolerance(here.f.dtype), 2 * problem.layout.eps),
        eps=accuracy.eps,
        gradient_eps=accuracy.gradient_eps,
        own_jac=accuracy.own_jac,
        blur=0.0 if task.blur is None else task.blur,
        precondition=(lambda v: model.diagonal * v) if indefinite else model.apply,
        diagonal=model.diagonal,
        stop=first_of((is_singular, Stop.SETTLED), default=watched.stop),
        # Until the noise is known, that may be why its searches fail.
        is_last=run.seen.is_hopeless(state.nfev) & (watched.noise > 0),
        restarts=run.restart.fruitful,
        negligible=watched.negligible,
        steepened=steepened,
        fall=run.seen.flattest[1] - here.f,
        zero=trend.zero_level(fall),
        magnitude=xp.minimum(fall, xp.fmax(_rise_over(scales, state), 1)),
        allowed_noise=xp.where(watched.noise > 0, xp.inf, allowed),
    )


def _rise_over(scales: Vector, state: State) -> Array:
    """The change in f over the `scales`, at the curvature of the newest step."""
    (x, _, g), (x_, _, g_) = state.window.at(0), state.window.at(1)
    sy, length = totals([(x - x_) * (g - g_)], [(x - x_) / scales])
    return sy / length / length


def _restarted(state: State, at: Candidate, verdict: Verdict, lower: Point, wanted: Array) -> State:
    """If `wanted`, with the first trial and the floor that suit a new model at a `lower` point."""
    diagonal, model = verdict.scales * verdict.scales, state.model
    s, y = lower.x - at.point.x, lower.g - at.point.g
    sy, yDy = totals([s * y, y * (diagonal * y)])
    trial = xp.where(model.pairs > 0, 1, xp.where(is_positive(sy / yDy), sy / yDy, 0))
    floor = select(
        wanted, stopping.within(state.monitor.floor, verdict.scales), state.monitor.floor
    )
    return state._replace(
        first_trial=xp.where(wanted, trial, state.first_trial),
        monitor=state.monitor._replace(floor=floor),
    )
