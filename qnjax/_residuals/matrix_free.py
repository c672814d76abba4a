"""The trust-region step from products with J and Jᵀ alone, in memory O(m + n).

Conjugate gradients for least squares, which never forms JᵀJ, stopped at the radius (Steihaug 1983).
"""

from collections.abc import Callable
from typing import Any, NamedTuple

from jax import Array

from qnjax._backend import xp
from qnjax._backend.control import when, while_loop
from qnjax._linear.lengths import length, reciprocal, unit_of
from qnjax._residuals import jacobian, radius
from qnjax._residuals.run import Run, Task, Values
from qnjax._residuals.work import Step, Subproblem, Weakest, relative, weighted
from qnjax._space.vector import Vector, each, largest, scatter
from qnjax._types import Scalar

# Products with random signs that estimate the lengths of the columns, to about a third.
SAMPLES = 6
# A step is solved until its gradient has fallen to this share, which gains as many digits.
FORCING = 1e-3
# A solve cut short still descends, and the next goes on from there.
MOST_STEPS = 1000
# The search for a flat direction is repeated, since the error of one solve would pass for one.
ROUNDS = 3
# A flat direction holds less than this of a drawn vector about once in a thousand times.
TRACE = 1e-3

first_radius, guarded_scale = radius.first_radius, radius.guarded_scale


class Model(NamedTuple):
    columns: Array
    slope: Array


class Maps(NamedTuple):
    """Products with the weighted J, in scaled variables."""

    forward: Callable[[Array], Vector]
    transposed: Callable[[Vector], Array]


def blank(here: Values) -> Model:
    return Model(columns=xp.zeros_like(here.x), slope=xp.zeros_like(here.x))


def blank_factors(x: Array) -> None:
    """A step has none."""


def differentiate(task: Task, run: Run) -> Run:
    """Nothing is stored."""
    return run


def prepared(task: Task, run: Run) -> Model:
    transposed = _needed(maps(task, run, 1)).transposed
    columns = spread(lambda w: Vector((transposed(w),)), run.here.r, run.here.x).blocks[0]
    return Model(columns=columns, slope=transposed(relative(run, run.here.r)))


def times(task: Task, run: Run, s: Array) -> Vector:
    return jacobian.pushforward(task.system, task.data, run.here.x)(s)


def step(task: Task, run: Run, problem: Subproblem, second: Any = None) -> Step:
    return steihaug(
        _needed(maps(task, run, problem.free / problem.scale)), run, problem, MOST_STEPS
    )


def steihaug(products: Maps, run: Run, problem: Subproblem, most: int) -> Step:
    norm, r = run.work.norm, relative(run, run.here.r)
    end = _minimise(products, r, problem.radius / norm, FORCING, most)
    p = end.p * norm * (problem.free / problem.scale)
    # Cut off at the radius, it says nothing of how near the solution is.
    explained = xp.where(end.interior, xp.sqrt(2 * end.gain), 1)
    return Step(p=p, interior=end.interior, newton=p, explained=explained, free=problem.free)


def hidden_steps(task: Task, run: Run, needed: Array, wanted: Array) -> Array:
    """A row: the Gauss-Newton step with columns of length one, if it promises the `needed` fall.

    The trust region keeps a variable with a short column from leaping, and the solve then hardly
    sees it. But its units may only be huge.
    """
    columns, free = run.work.model.columns, run.work.step.free
    shares = columns / run.work.scale * free
    is_hidden = xp.any((shares > 0) & (shares < FORCING * xp.max(shares)))

    def solve(none: Array) -> Array:
        scale, radius = xp.where(columns > 0, columns, 1), xp.full_like(needed, xp.inf)
        found = step(task, run, Subproblem(free=free, scale=scale, radius=radius))
        return xp.where(found.explained**2 > needed, found.p, none)

    return when(wanted & is_hidden, solve, xp.zeros_like(columns))[None]


def weakest(task: Task, run: Run, vicinity: Array, noise: Array) -> Weakest:
    units = run.work.step.free / run.work.scale
    products = _needed(maps(task, run, units))

    def undo(y: Array) -> Array:
        return _minimise(products, products.forward(y), xp.inf, task.system.eps**0.5, MOST_STEPS).p

    return what_is_left(task, run, undo, units, vicinity, noise)


def even_axes(run: Run, sizes: Array) -> Array:
    """As in `dense`, but one for each variable, and so a diagonal."""
    return run.work.step.free / xp.maximum(1 / sizes, run.work.model.columns / run.work.norm)


def what_is_left(
    task: Task,
    run: Run,
    undo: Callable[[Array], Array],
    units: Array,
    vicinity: Array,
    noise: Array,
) -> Weakest:
    """What remains of a vector with no pattern, once J is undone on it, is what J misses."""
    start = scatter(Vector((vicinity,)), 0).blocks[0] * (units > 0)

    def remains(left: Array) -> Array:
        return ~(length(left) <= TRACE)

    _, left = while_loop(
        lambda old: (old[0] < ROUNDS) & remains(old[1]),
        lambda old: (old[0] + 1, old[1] + undo(old[1])),
        (xp.int32(0), start),
    )
    # If all of it was undone, what is left is rounding, and any direction will do.
    direction = xp.where(remains(left), left, start) * units
    direction *= reciprocal(xp.max(xp.abs(direction) / vicinity))
    image = length(weighted(run, times(task, run, direction)))
    least = image * reciprocal(length(direction * run.work.model.columns))
    margin = xp.where(remains(left), 0, image / noise)
    return Weakest(
        direction=direction, least=least, margin=xp.where(xp.any(units > 0), margin, xp.inf)
    )


def maps(task: Task, run: Run, units: Any) -> Maps | None:
    """None if the function has no reverse mode."""
    vjp = jacobian.pullback(task.system, task.data, run.here.x)
    if vjp is None:
        return None
    jvp = jacobian.pushforward(task.system, task.data, run.here.x)
    return Maps(
        forward=lambda y: weighted(run, jvp(y * units)),
        transposed=lambda w: vjp(weighted(run, w)) * units,
    )


def spread(product: Callable[[Vector], Vector], like: Vector, image: Array) -> Vector:
    """The root mean square of the product, like `image`, with random vectors of variance one."""

    def add(carry: tuple[Array, Vector]) -> tuple[Array, Vector]:
        sample = product(scatter(like, carry[0]) * (3 / SAMPLES) ** 0.5)
        return carry[0] + 1, each(xp.hypot, carry[1], sample)

    zeros = Vector((xp.zeros_like(image),))
    return while_loop(lambda carry: carry[0] < SAMPLES, add, (xp.int32(0), zeros))[1]


def _needed(products: Maps | None) -> Maps:
    if products is None:
        raise ValueError(
            "A fit this large needs reverse mode, which cannot pass through the function's "
            "lax.while_loop. Write the loop with lax.scan, or pass jac."
        )
    return products


class _Iterate(NamedTuple):
    p: Array
    gain: Array
    interior: Array
    steps: Array
    r: Vector
    direction: Array
    square: Array  # of the gradient


def _minimise(products: Maps, r: Vector, radius: Scalar, forcing: float, most: int) -> _Iterate:
    unit = unit_of(largest(r))
    r, radius = r * (1 / unit), radius / unit
    first = -products.transposed(r)
    square = xp.sum(first * first)

    def going(old: _Iterate) -> Array:
        return old.interior & (old.steps < most) & (old.square > forcing**2 * square)

    def advance(old: _Iterate) -> _Iterate:
        p, d = old.p, old.direction
        image = products.forward(d)
        d2f, pd, dd = image @ image, xp.sum(p * d), xp.sum(d * d)
        reach = (xp.sqrt(pd * pd + dd * (radius * radius - xp.sum(p * p))) - pd) / dd
        alpha = xp.where(d2f > 0, xp.minimum(old.square / d2f, reach), 0)
        r = old.r + image * alpha
        down = -products.transposed(r)
        new = xp.where(d2f > 0, xp.sum(down * down), 0)
        return _Iterate(
            p=p + alpha * d,
            gain=old.gain + alpha * (old.square - alpha * d2f / 2),
            interior=alpha < reach,
            steps=old.steps + 1,
            r=r,
            direction=down + d * (new / old.square),
            square=new,
        )

    start = _Iterate(
        p=xp.zeros_like(first),
        gain=xp.zeros_like(square),
        interior=xp.bool_(True),
        steps=xp.int32(0),
        r=r,
        direction=first,
        square=square,
    )
    end = while_loop(going, advance, start)
    return end._replace(p=end.p * unit, gain=end.gain * unit * unit)
