"""The trust-region step from products with J and Jᵀ alone, in memory O(m + n).

Conjugate gradients for least squares, which never forms JᵀJ, stopped at the radius (Steihaug 1983).
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from qnjax._residuals.step import Bowl, Step, Weakest, length_of
from qnjax._residuals.system import System
from qnjax._space.batch import while_loop
from qnjax._space.vector import Vector, scatter

# Products with random signs that estimate the lengths of the columns, to about a third.
SAMPLES = 6
# A step is solved until its gradient has fallen to this share, which gains as many digits.
FORCING = 1e-3
# A solve cut short still descends, and the next goes on from there.
MOST_STEPS = 1000
# The search for a flat direction is a sample, as in the verdict of `minimize`.
SAMPLE_STEPS = 100


class Model(NamedTuple):
    g: Array
    columns: Array


def blank(system: System, x: Array) -> Model:
    return Model(0 * x, 0 * x)


def at(system: System, data: Any, x: Array, r: Array) -> Model:
    transposed = system.linearised(data, x)[1]
    return Model(transposed(r), _spread(transposed, r, x))


def times(system: System, data: Any, x: Array, model: Model, v: Array) -> Array:
    return system.linearised(data, x)[0](v)


def response(system: System, data: Any, x: Array, model: Model, sizes: Array) -> Array:
    """How far each residual would move if the variables moved by their sizes."""
    forward = system.linearised(data, x)[0]
    return _spread(lambda v: forward(v * sizes), x, jnp.zeros(system.size, x.dtype) + 0 * x[0])


def step(system: System, data: Any, x: Array, model: Model, bowl: Bowl) -> Step:
    units = bowl.free / bowl.scale
    p, gain, interior, _ = _solve(
        system.linearised(data, x), units, bowl.r, bowl.radius, FORCING, MOST_STEPS
    )
    # Cut off at the radius, it says nothing of how near the solution is.
    return Step(
        p * units,
        interior,
        jnp.where(interior, p * units, jnp.inf),
        jnp.where(interior, gain, jnp.inf),
        None,
    )


def weakest(
    system: System,
    data: Any,
    x: Array,
    model: Model,
    bowl: Bowl,
    last: Step,
    room: Array,
    noise: Array,
) -> Weakest:
    """What is left of a vector with no pattern, once J has been undone on it, is what J misses."""
    products, units = system.linearised(data, x), bowl.free / bowl.scale
    start = scatter(Vector((x,)), 0).blocks[0] * bowl.free
    left = (
        start
        + _solve(products, units, products[0](start * units), jnp.inf, system.eps, SAMPLE_STEPS)[0]
    )
    # If all of it was undone, what is left is rounding, and any direction will do.
    direction = jnp.where(length_of(left) > system.eps**0.25, left, start) * units
    direction /= jnp.maximum(jnp.max(jnp.abs(direction) / room), jnp.finfo(x.dtype).tiny)
    image, natural = length_of(products[0](direction)), length_of(direction * model.columns)
    least = jnp.where(natural > 0, image / natural, 0)
    margin = jnp.where(least > system.eps**0.6, image / jnp.sqrt(2 * noise), 0)
    return Weakest(direction, least, jnp.where(jnp.any(bowl.free > 0), margin, jnp.inf))


def _spread(product: Any, like: Array, result: Array) -> Array:
    """The root mean square of the product with random vectors of variance one."""

    def add(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        noise = scatter(Vector((like,)), carry[0]).blocks[0] * 3**0.5
        return carry[0] + 1, carry[1] + product(noise) ** 2

    return jnp.sqrt(
        while_loop(lambda c: c[0] < SAMPLES, add, (jnp.int32(0), 0 * result))[1] / SAMPLES
    )


def _solve(products: Any, units: Array, r: Array, radius: Any, forcing: float, most: int) -> Any:
    """The scaled step, its gain, whether it is inside the radius, and the steps taken."""
    forward, transposed = products
    first = -transposed(r) * units
    goal = forcing**2 * jnp.sum(first * first)

    def going(carry: Any) -> Array:
        return carry[2] & (carry[3] < most) & (carry[6] > goal)

    def advance(carry: Any) -> Any:
        p, gain, _, steps, r, d, square = carry
        image = forward(d * units)
        bend, pd, dd = jnp.sum(image * image), jnp.sum(p * d), jnp.sum(d * d)
        reach = (jnp.sqrt(pd * pd + dd * (radius * radius - jnp.sum(p * p))) - pd) / dd
        alpha = jnp.where(bend > 0, jnp.minimum(square / bend, reach), 0)
        r += alpha * image
        down = -transposed(r) * units
        new = jnp.where(bend > 0, jnp.sum(down * down), 0)
        gain += alpha * (square - alpha * bend / 2)
        return p + alpha * d, gain, alpha < reach, steps + 1, r, down + d * (new / square), new

    start = 0 * first, 0 * goal, jnp.bool_(True), jnp.int32(0), r, first, jnp.sum(first * first)
    return while_loop(going, advance, start)[:4]
