"""Which of many runs have found the same minimum."""

from typing import NamedTuple

from jax import Array

from qnjax._backend import xp
from qnjax._backend.control import while_loop
from qnjax._driver.finding import DETERMINED, Finding, Reason
from qnjax._driver.status import is_among
from qnjax._space.layout import Layout
from qnjax._space.vector import joined

# Minimisers are the same within this share of their size, or the third root of the rounding unit.
# A run comes far nearer than that, but for an ill-conditioned problem in float32.
ALIKE = 1e-3
# Or within this share, where f is too level to determine them.
ROUGHLY = 0.1
# Near zero, this share of the range of the starts stands in for the size.
FLOOR = 0.1
# A run may end above its minimum by this many times the noise and what Newton's step would gain.
BLUR = 100


class Runs(NamedTuple):
    """Each array has a first axis for the run."""

    starts: list[Array]  # leaves, as is the next
    x: list[Array]
    f: Array
    violation: Array | None
    success: Array
    finding: Finding | None


def grouped(layout: Layout, is_root: bool, runs: Runs) -> tuple[Array, Array]:
    """The best run of each minimum, best first, and the count of its runs.

    Both have a place for each run. Those to spare have the best of all runs, and a count of zero.
    """
    starts, x = (xp.vmap(lambda own: joined(layout.pack(own)))(a) for a in (runs.starts, runs.x))
    f, success, eps = xp.where(xp.isnan(runs.f), xp.inf, runs.f), runs.success, layout.eps
    violation = xp.zeros_like(f) if runs.violation is None else runs.violation
    order = xp.lexsort((f, xp.where(success, 0, violation), f == xp.inf, ~success)).astype(xp.int32)

    shares = xp.full_like(f, max(ALIKE, eps ** (1 / 3)))
    blur, is_flat = xp.full_like(f, xp.inf), xp.zeros_like(success)
    starts = xp.where(success[:, None], starts, starts[order[0]][None])
    width = xp.ptp(starts, axis=0)
    if (finding := runs.finding) is not None:
        shares = xp.where(is_among(finding.reason, DETERMINED), shares, ROUGHLY)
        if not is_root:
            blur = (BLUR * (finding.noise + finding.gain)).astype(f.dtype)
            blur = xp.where(finding.reason == Reason.VANISHING.value, xp.abs(f), blur)
            is_flat = is_among(finding.reason, (Reason.FLAT, Reason.FROZEN))

    def is_like(i: Array) -> Array:
        sizes = xp.minimum(xp.abs(x[i]) + FLOOR * width, xp.abs(x[i] - starts[0]) + width)
        limits = xp.outer(xp.maximum(shares, shares[i]), sizes) + 16 * eps * xp.abs(x[i])[None]
        gap = xp.abs(f - f[i]) - blur - blur[i]
        is_near = xp.all(xp.abs(x - x[i][None]) <= limits, axis=1) & (gap <= ALIKE * xp.abs(f[i]))
        return is_near | (is_flat & is_flat[i] & (gap <= eps**0.6 * xp.abs(f[i])))

    def take_next(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        left, leaders, counts = carry
        i, place = order[xp.argmax(left[order])], xp.argmin(counts)
        own = left & xp.set_at(is_like(i), i, True)
        counts = xp.set_at(counts, place, xp.sum(own, dtype=xp.int32))
        return left & ~own, xp.set_at(leaders, place, i), counts

    first = success, xp.full_like(order, order[0]), xp.zeros_like(order)
    return while_loop(lambda carry: xp.any(carry[0]), take_next, first)[1:]
