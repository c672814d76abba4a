"""How far each variable is probed, and how the probes keep within the bounds."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from qnjax._region.everywhere import Everywhere
from qnjax._space.objective import Point
from qnjax._space.vector import Vector, each, full_like, largest, where
from qnjax._verdict.site import WHOLE_UP_TO, Ground, Site


def ground_of(site: Site, noise: Array) -> Ground:
    (x, _, g), h, longest = site.point[:3], site.eps**0.5, site.room
    # A variable near zero is probed as far as the model says it must be for f to notice.
    noticed = each(jnp.sqrt, site.diagonal * (4 * noise * site.eps / site.rounding))
    # One that is only small needs a short probe. But a sample moves all variables at once, and a
    # step that short would be lost in the rounding of the others.
    least = each(jnp.maximum, abs(x), site.sizes * (h if x.size <= WHOLE_UP_TO else 1)) * h
    lengths = each(
        jnp.clip,
        noticed,
        where(each(jnp.greater, noticed, 0), least, site.sizes * h),
        site.spans * h,
    )
    if isinstance(site.region, Everywhere):
        return Ground(full_like(x, 1), g, lengths, longest, noise)
    low, high = site.region
    # A bound holds a variable if f would notice its leaving, and not its going the rest of the way.
    gap, pull = where(each(jnp.greater, g, 0), x - low, high - x), abs(g)
    held = each(lambda near, far: (near <= noise) & (far > 16 * noise), pull * gap, pull * longest)
    held = each(jnp.logical_or, held, each(jnp.equal, low, high))
    longest = where(held, longest, each(jnp.minimum, longest, (high - low) * 0.5))
    free = where(held, 0, full_like(x, 1))
    return Ground(free, g * free, lengths, longest, noise)


def inside(site: Site, ground: Ground, lengths: Vector) -> Vector:
    """The nearest point from which every probe stays in the box."""
    low, high = site.region
    margin = lengths * ground.free
    return site.region.project(each(jnp.clip, site.point.x, low + margin, high - margin))


def is_based(base: Point | None, site: Site, ground: Ground, lengths: Vector) -> Any:
    if base is None:
        return True
    return largest((inside(site, ground, lengths) - base.x) / lengths) < 0.01
