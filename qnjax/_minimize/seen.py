"""What one call has seen so far, by which it is held to the invariants of docs/verdict.md."""

from typing import NamedTuple

from jax import Array

from qnjax._backend import xp
from qnjax._backend.control import select
from qnjax._function.objective import Point
from qnjax._iteration.search import Step
from qnjax._iteration.state import State

# Ten whole line searches.
MOST_WASTED = 300


class Seen(NamedTuple):
    lowest: Point  # of all finite evaluations, but for iterates, which never rise beyond the noise
    f_start: Array
    flattest: tuple[Array, Array]  # the least gradient norm of any iterate, and its value
    wasted: Array  # evaluations in line searches that made progress, but found no acceptable step

    @staticmethod
    def at_start(point: Point, gnorm: Array) -> "Seen":
        return Seen(lowest=point, f_start=point.f, flattest=(gnorm, point.f), wasted=xp.int32(0))

    def after(self, step: Step, state: State) -> "Seen":
        """With a `step` that `state` has taken."""
        failed = step.search.done & ~step.search.accepted & (state.monitor.idle == 0)
        wasted = self.wasted + xp.where(failed, step.search.trials, 0)
        flattest = select(
            state.gnorm < self.flattest[0], (state.gnorm, step.end.point.f), self.flattest
        )
        return self._replace(lowest=step.lowest, flattest=flattest, wasted=wasted)

    def off_a_saddle(self, gnorm: Array) -> "Seen":
        """At the `lowest` point, which no line search has led to. The gradient may then grow."""
        return self._replace(flattest=(gnorm, self.lowest.f))

    def ceiling(self, eps: float) -> Array:
        """No noise excuses a value above this."""
        return self.f_start + eps**0.5 * xp.abs(self.f_start)

    def is_hopeless(self, nfev: Array) -> Array:
        """Whether the run lives on failed searches. On a smooth objective they are rare."""
        return self.wasted > xp.maximum(MOST_WASTED, nfev // 4)
