"""The trust-region iteration, for fits (Moré 1978) and for roots (Powell 1970).

Each trip evaluates one trial, takes it or not, renews the Jacobian if that is due, and solves for
the next trial. For a root, Broyden's update stands in for the Jacobian until it fails twice.
When no more is gained, two trials look along the weakest direction before the run is judged.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from qnjax._region.box import Box
from qnjax._residuals import dense, ending, matrix_free, secant, watchdog
from qnjax._residuals.ending import Course
from qnjax._residuals.run import Record, Task, open_record, project, with_ends
from qnjax._residuals.step import Bowl, Step, Weakest, length_of
from qnjax._residuals.system import System, Values, cost_of
from qnjax._residuals.watchdog import Watchdog
from qnjax._space.batch import when, while_loop
from qnjax._space.vector import Vector, diagonal_of, matvec, select
from qnjax._verdict.candidate import room_of
from qnjax._verdict.trials import OUT_OF_REACH

# J is stored up to this many entries (160 MB in float64) and variables; and always with a few
# variables, when it takes no more room than so many copies of the residuals.
MOST_ENTRIES, MOST_VARIABLES, FEW_VARIABLES = 20_000_000, 1000, 16
# The shares of the predicted fall below which a step is refused, and is poor; and above which it
# is good (Moré 1978).
REFUSED, POOR, GOOD = 1e-4, 0.25, 0.75
# An updated Jacobian has failed below this share, and is renewed at the second time (MINPACK).
FAILED, FAILURES = 0.1, 2
# A run that has taken 2 n evaluations and so many more is hard, and gets true Jacobians throughout.
HARD = 30
# Residuals stay large if a step lowers the cost by less than this share (Fletcher and Xu 1987).
LARGE = 0.2
# The first radius is the size of x, or this share of the residuals if that is more.
FIRST_SHARE = 0.1
# After a good step the radius is so many times its length: 3 took a fifth fewer Jacobians than 2.
GROWTH = 3
# The scale of a variable follows a shrinking column at this rate (after Dennis, Gay and Welsch).
FORGETTING = 0.7
# No step moves a variable by more than so many times its scale.
LONGEST = 10


class Work(NamedTuple):
    model: Any
    fresh: Array  # whether that is the Jacobian at x, and no update
    failures: Array
    scale: Array  # the recent high of each column's length
    radius: Array
    second: Array | None  # see `Bowl`
    augmented: Array
    interior: Array  # whether the radius had no say in the trial
    bias: Array  # added to the residuals for a corrected trial, and otherwise zero
    promised: Array  # the fall that a corrected trial is held to, and otherwise zero
    dog: Watchdog
    course: Course
    looks: Array  # trials left along the weakest direction; -1 while descending
    weakest: Weakest


@dataclass(frozen=True)
class Trust:
    """The solver."""

    root: bool

    def open(self, task: Task, x: Array) -> tuple[Record, Work]:
        record, kind = open_record(task, x), _kind(task.system)
        zero, no, none = record.gnorm, jnp.bool_(False), jnp.int32(0)
        second = None if self.root or kind is not dense else jnp.zeros((len(x), len(x)), x.dtype)
        model, weakest = kind.blank(task.system, record.g), Weakest(record.g, zero, zero)
        course = ending.open_course(zero)
        return record, Work(
            model,
            no,
            none,
            record.g,
            zero,
            second,
            no,
            no,
            record.values.r,
            zero,
            watchdog.leashed(record.x),
            course,
            none - 1,
            weakest,
        )

    def trip(self, task: Task, record: Record, work: Work, values: Values) -> tuple[Record, Work]:
        """Take in the `values` at the record's trial, and choose the next."""
        starting = record.nfev == 0
        record, work, due, past = _digest(self.root, task, record, work, values)
        record, work = _renewed(self.root, task, record, work, due, past)
        work = work._replace(radius=jnp.where(starting, _first_radius(record, work), work.radius))
        return _aimed(self.root, task, record, work, starting)


class _Past(NamedTuple):
    """What the update of the second-order term needs of the step just taken."""

    s: Array
    g: Array
    pull: Array  # the old Jᵀ times the new residuals


def _kind(system: System) -> Any:
    n = system.layout.size
    small = n <= FEW_VARIABLES or (n <= MOST_VARIABLES and n * system.size <= MOST_ENTRIES)
    return dense if small else matrix_free


def _is_hard(evaluations: Array, n: int) -> Array:
    return evaluations >= 2 * n + HARD


def _first_radius(record: Record, work: Work) -> Array:
    """The size of x, so that a first step cannot leap far. A start near zero has none to go by."""
    return jnp.maximum(length_of(work.scale * record.x), FIRST_SHARE * length_of(record.values.r))


def _digest(
    root: bool, task: Task, record: Record, work: Work, values: Values
) -> tuple[Record, Work, Array, _Past | None]:
    """Take the trial or not, and set the radius. Also says whether a Jacobian is due."""
    system, kind, starting = task.system, _kind(task.system), record.nfev == 0
    s, r, new, looking = record.trial - record.x, record.values.r, values.r, work.looks >= 0
    hard = not (root and kind is dense) or _is_hard(record.nfev + 1, len(s))
    image = kind.times(system, task.data, record.x, work.model, s)
    cost, fall = cost_of(r), jnp.sum((r - new) * (r + new)) / 2
    plain = -jnp.sum(image * (r + image / 2))
    bent = plain if work.second is None else plain - jnp.sum(s * matvec(work.second, s)) / 2
    predicted = jnp.where(work.augmented & (bent > 0), bent, plain)
    corrected = work.promised > 0
    predicted = jnp.where(corrected, work.promised, predicted)
    miss, noise = new - r - image, ending.noise_of(system, record, work.model, work.course)
    # Where the cost cannot show the fall, the residuals still show that the step did as told. If
    # the radius kept it so short that their noise hides even that, a shorter one is no remedy.
    error = ending.error_of(system, record, work.model, work.course)
    cut_short = ~work.interior & (work.course.gain <= OUT_OF_REACH * noise)
    allowed = jnp.maximum(length_of(image) / 2, jnp.where(cut_short, error, 0))
    unseen = (predicted <= noise) & (fall >= -noise) & (length_of(miss) <= allowed)
    ratio = jnp.where(
        unseen, 1, jnp.where((predicted > 0) & jnp.isfinite(fall), fall / predicted, -1)
    )
    # In a curved valley a step climbs the wall. Solving again for the residuals that it met there
    # bends it back, with no new Jacobian (a second-order correction; Fletcher 1987, section 14.4).
    again = (ratio < jnp.where(work.interior, POOR, GOOD)) & work.fresh
    # Rounding may leave no fall to promise. The radius must then shrink, or the run never ends.
    again &= (predicted > noise) | ((predicted > 0) & (length_of(miss) > 2 * error))
    again &= ~(corrected | looking | starting) & (length_of(miss) < length_of(r)) & hard
    found = (fall > 2 * ending.least_find(work.course, noise)) & jnp.isfinite(fall)
    moved = starting | jnp.where(looking, found, (ratio > REFUSED) & ~again)

    wild = work.dog.is_out & ~looking
    moved, again = jnp.where(wild, jnp.isfinite(fall), moved), again & ~wild

    length = length_of(work.scale * s)
    # The minimum of the parabola through the cost and its slope here, and the cost there.
    slope = jnp.sum(r * image)
    share = slope / (slope + fall) / 2
    share = jnp.where(share > 0.1, jnp.minimum(share, 0.5), 0.1)
    shrunk = jnp.minimum(work.radius, 2 * length) * jnp.where(work.fresh, share, 0.5)
    grown = jnp.where(
        work.interior | (ratio > GOOD), jnp.maximum(work.radius, GROWTH * length), work.radius
    )
    radius = jnp.where(
        looking, jnp.maximum(work.radius, length), jnp.where(ratio < POOR, shrunk, grown)
    )

    radius = jnp.where(again | wild, work.radius, radius)
    work = work._replace(bias=jnp.where(again, miss, 0), promised=jnp.where(again, predicted, 0))

    sizes = length_of(miss), length_of(image)
    trial = ending.Trial(s, *sizes, cost, fall, moved, work.interior, wild)
    course = ending.follow(task, record, work.course, trial, work.fresh, looking)
    better = jnp.abs(fall - bent) < jnp.abs(fall - plain)
    augmented = jnp.where(unseen, work.augmented, better & (fall < LARGE * cost)) & ~starting
    past = None if work.second is None else _Past(s, work.model.g, dense.of(work.model.J, new).g)
    x, values = select(moved, (record.trial, values), (record.x, record.values))
    nit = record.nit + (moved & ~starting).astype(jnp.int32)
    record = record._replace(x=x, values=values, nit=nit, nfev=record.nfev + 1)
    looks = jnp.where(moved, -1, work.looks - looking.astype(jnp.int32))
    work = work._replace(radius=radius, course=course, augmented=augmented, looks=looks)
    if not (root and kind is dense):
        return record, work, moved, past

    failures = jnp.where(ratio < FAILED, work.failures + 1, 0)
    keep = looking | hard | (work.fresh & ~moved & (failures >= FAILURES))
    J = jnp.where(keep, work.model.J, secant.broyden(work.model.J, s, miss, work.scale))
    work = work._replace(
        model=dense.of(J, values.r), fresh=work.fresh & keep & ~moved, failures=failures
    )
    doubted = course.due | course.collapsed  # only a true Jacobian can confirm the end
    return (
        record,
        work,
        starting | (~work.fresh & ((failures >= FAILURES) | looking | doubted | hard)),
        None,
    )


def _renewed(
    root: bool, task: Task, record: Record, work: Work, due: Array, past: _Past | None
) -> tuple[Record, Work]:
    kind, r = _kind(task.system), record.values.r
    model = when(due, lambda _: kind.at(task.system, task.data, record.x, r), work.model)
    second, columns = work.second, model.columns
    if past is not None and second is not None:
        new = secant.second_order(second, past.s, model.g - past.g, model.g - past.pull)
        second = jnp.where(due & (record.nfev > 1), new, second)
        # A column may vanish where the cost is well curved. Its variable must not lose its scale.
        columns = jnp.sqrt(columns**2 + jnp.maximum(diagonal_of(second), 0))
    scale = jnp.where(due, jnp.maximum(work.scale * FORGETTING, columns), work.scale)
    work = work._replace(model=model, fresh=work.fresh | due, scale=scale, second=second)
    g = model.g
    gnorm = jnp.max(
        jnp.abs(r if root else task.region.gradient(Vector((record.x,)), Vector((g,))).blocks[0])
    )
    g = r + 0 * jnp.sum(g) if root else g  # so that a Jacobian that is not finite shows
    return record._replace(g=g, gnorm=gnorm, njev=record.njev + due.astype(jnp.int32)), work


def _aimed(
    root: bool, task: Task, record: Record, work: Work, starting: Array
) -> tuple[Record, Work]:
    """Choose the next trial, or end the run."""
    system, kind, x, model = task.system, _kind(task.system), record.x, work.model
    # A column that has always been zero has no scale yet.
    scale = jnp.where((work.scale > 0) | (x != 0), work.scale, 1)
    # Nor may a short column let its variable leap many times its size, onto a plateau.
    scale = jnp.where(x == 0, scale, jnp.maximum(scale, work.radius / (LONGEST * record.scales)))
    work = work._replace(scale=jnp.where((work.scale > 0) | (x != 0), scale, 0))
    bowl = Bowl(
        record.values.r + work.bias,
        jnp.ones_like(x),
        scale,
        work.radius,
        work.second,
        work.augmented,
    )
    bowl, step = _step_within(task, x, model, bowl)
    noise = ending.noise_of(system, record, model, work.course)
    response = kind.response(system, task.data, x, model, record.sizes) if root else None
    end = ending.end_of(task, record, model, work.course, bowl, step, response)

    cost, crawls = cost_of(record.values.r), work.course.crawl >= ending.CRAWL_STEPS
    # A fit is like a hard system of equations if it crawls, though Newton's step promises a root.
    lost = _is_hard(record.nfev, len(x)) if root else crawls & (step.gain > cost / 2)
    dog = watchdog.followed(work.dog, record, lost & (work.looks < 0) & (kind is dense))
    may_end = ~dog.is_out | (end.is_root if root else cost < dog.cost)
    end = end._replace(settled=end.settled & may_end)
    arrives = (work.looks < 0) & end.settled & work.fresh & (work.promised == 0)
    room = room_of(x)
    weakest = when(
        arrives,
        lambda _: kind.weakest(system, task.data, x, model, bowl, step, room, noise),
        work.weakest,
    )
    looks = jnp.where(arrives, jnp.where(end.final, 0, 2), work.looks).astype(jnp.int32)
    # As far as the cost needs to show a rise clearly, so that a saddle shows as a fall.
    reach = jnp.minimum(ending.CLEARLY / weakest.margin, 1) * jnp.where(looks == 2, 1, -1).astype(
        x.dtype
    )
    trial = x + jnp.where(looks > 0, weakest.direction * reach, step.p)
    wild = dog.is_out & (looks < 0)
    trial = project(task, jnp.where(wild, watchdog.trial(dog, record, step, task.limits), trial))
    work = work._replace(dog=dog, bias=jnp.where(wild, 0, work.bias))

    status, finding = ending.verdict(
        task, record, work.course, end, step, weakest, noise, looks == 0, root
    )
    record = record._replace(trial=trial, finding=finding)
    course = work.course._replace(gain=step.gain, due=end.settled)
    work = work._replace(interior=step.interior, looks=looks, weakest=weakest, course=course)
    return with_ends(task, record, starting, status), work


def _step_within(task: Task, x: Array, model: Any, bowl: Bowl) -> tuple[Bowl, Step]:
    """The step, with each variable held that is on a bound and would leave by it."""
    region, kind, here = task.region, _kind(task.system), Vector((x,))

    def solve(free: Array) -> Step:
        return kind.step(task.system, task.data, x, model, bowl._replace(free=free))

    if not isinstance(region, Box):
        return bowl, solve(bowl.free)

    def attempt(carry: tuple[Array, Array, Step]) -> tuple[Array, Array, Step]:
        step = solve(carry[1])
        leaves = region.restrict(here, Vector((step.p,))).blocks[0] != step.p
        leaves &= jnp.isfinite(step.p)
        return leaves.any(), jnp.where(leaves, 0, carry[1]), step

    free = jnp.where(region.held(here, Vector((model.g,))).blocks[0], 0, bowl.free)
    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(solve, free))
    _, free, step = while_loop(lambda carry: carry[0], attempt, (jnp.bool_(True), free, blank))
    return bowl._replace(free=free), step
