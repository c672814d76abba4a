"""The search for a direction along which the cost of a fit curves downwards.

J cannot show one: the Hessian is JᵀJ + S, with S = Σ rᵢ∇²rᵢ. A fit ends at such a saddle where a
symmetry has held it, as from equal starts for two like terms of a model.

Conjugate gradients on (JᵀJ + S + σ I) v = b cannot converge before they meet a curvature below -σ,
if there is one (Nocedal and Wright 2006, section 7.1). In coordinates where JᵀJ is about I, a good
fit needs two or three products.
"""

from typing import NamedTuple

from jax import Array

from qnjax._backend import xp
from qnjax._backend.control import select
from qnjax._linear.lengths import reciprocal
from qnjax._residuals import jacobian
from qnjax._residuals.run import Run, Task
from qnjax._residuals.work import relative
from qnjax._space.vector import Vector, scatter
from qnjax._verdict.probes import Probes, probe_while

# A given direction holds less than this share of b, over √n, about once in a hundred times.
TRACE = 0.01
# The most products. The extreme eigenvalues show first, and a saddle of a fit is seldom slight.
MOST_PRODUCTS = 40
# The first negative curvature may be barely so. Then the search asks for this many times as much.
STEEPER = 4


class Saddle(NamedTuple):
    step: Array
    fall: Array  # the share of the cost that its curvature promises; zero if none was found


class _Iterate(NamedTuple):
    found: Saddle
    products: Array
    shift: Array  # σ
    residual: Array
    p: Array


def find_saddle(
    task: Task, run: Run, needed: Array, probes: Probes, wanted: Array
) -> tuple[Saddle, Probes]:
    """A fall of less than the share `needed` is of no interest. Each product is an evaluation."""
    x, n = run.here.x, len(run.here.x)
    sizes = xp.maximum(xp.abs(x), 1)
    axes = task.method.linear.even_axes(run, sizes)

    def to_step(v: Array) -> Array:
        return v * axes if axes.ndim == 1 else xp.matvec(axes.T, v)

    def advance(old: _Iterate, probes: Probes) -> tuple[_Iterate, Probes]:
        size = xp.linalg.norm(old.p)
        p = old.p / size
        change = _change_in_slope(task, run, to_step(p))
        image = change * axes if axes.ndim == 1 else xp.matvec(axes, change)
        d2f, square = xp.sum(p * image), xp.sum(old.residual**2)
        residual = old.residual - (image + old.shift * p) * (square / size / (d2f + old.shift))
        on = old._replace(residual=residual, p=residual + old.p * (xp.sum(residual**2) / square))
        found = Saddle(step=to_step(p), fall=-d2f)
        again = old._replace(found=found, shift=-STEEPER * d2f, residual=p, p=p)
        new = select(d2f < -old.shift, again, on)._replace(products=old.products + 1)
        return new, probes._replace(left=probes.left - 1)

    def going(old: _Iterate) -> Array:
        is_open = xp.linalg.norm(old.residual) > TRACE * n**-0.5
        return wanted & is_open & (old.products < min(2 * n, MOST_PRODUCTS))

    is_free = axes != 0 if axes.ndim == 1 else xp.any(axes != 0, axis=1)
    b = xp.where(is_free, scatter(Vector((x,)), 1).blocks[0], 0)
    b *= reciprocal(xp.linalg.norm(b))
    none = Saddle(step=xp.zeros_like(x), fall=xp.zeros_like(needed))
    start = _Iterate(found=none, products=xp.int32(0), shift=needed, residual=b, p=b)
    end, probes = probe_while(going, advance, start, probes)
    return end.found, probes


def _change_in_slope(task: Task, run: Run, step: Array) -> Array:
    """(JᵀJ + S) step / ‖r‖², by a difference in J alone, which the rounding of r cannot spoil."""
    system, here, share = task.system, run.here, task.system.eps**0.25
    x = task.project(here.x + step * share)
    r = relative(run, here.r + task.method.linear.times(task, run, step * share))
    slope = jacobian.transposed_at(system, task.data, x, r)
    return (slope - run.work.model.slope) / run.work.norm / share
