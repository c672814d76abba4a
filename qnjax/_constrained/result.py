"""What a constrained solve returns, and its message."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from qnjax._constrained.constraint import Range, Shapes
from qnjax._driver import words
from qnjax._driver.finding import Reason
from qnjax._driver.status import Status
from qnjax._function.program import is_traced
from qnjax._minimize.result import Result
from qnjax._types import PyTree

_GO_ON = "Raise it, or continue from res.x, with multipliers=res.multipliers."
STATUSES = {
    Status.INFEASIBLE: (
        "Infeasible: the violation has a local minimum, but is not zero. The constraints may "
        "conflict, with each other or with the bounds; if they do not, try another start."
    ),
    Status.MAX_ITERATIONS: f"Reached maxiter. {_GO_ON}",
    Status.MAX_EVALUATIONS: f"Reached maxfev. {_GO_ON}",
    Status.NONFINITE_VALUE: (
        "The objective or a constraint is NaN or infinite at the start. Check x0 and the data."
    ),
    Status.NONFINITE_GRADIENT: words.STATUSES[Status.NONFINITE_GRADIENT].replace(
        "The gradient", "The gradient of the objective or of a constraint"
    ),
    Status.INVALID_BOUNDS: "A bound or limit is NaN, or a lower one is above its upper.",
    Status.UNBOUNDED: (
        "f keeps falling through feasible points, and has reached {fun:.3g}: it seems unbounded "
        "below. Check its sign, and look for a missing constraint or bound."
    ),
    Status.STALLED: (
        "Stalled: the multipliers do not settle, however stiff the penalty. The active constraints "
        "may be degenerate or noisy here."
    ),
}

# In place of the advice that suits an objective alone.
_ROWS = "Look for active rows that are nearly parallel, badly scaled, or not smooth."
ADVICE = {
    Reason.OUT_OF_REACH: _ROWS,
    Reason.FUNNEL: _ROWS,
    Reason.SLOPING: _ROWS,
    Reason.STAGNATION: "The infimum may lie at infinity: look for a missing constraint or bound.",
    Reason.KINK: "For abs or max in f or in a row, see docs/recipes.md.",
    Reason.EDGE: "Keep x within the domain by bounds, which iterates never cross, unlike rows.",
}


class RowsAtEnd(NamedTuple):
    """What error bars need of the constraints, beside their functions."""

    values: Array
    tolerances: Array
    is_active: Array
    range: Range


@dataclass(frozen=True)
class Callables:
    """The constraints' functions, which are no part of a result's structure, nor of its pickle.

    All are equal, so that results of different calls can be stacked, or carried by one `scan`.
    JAX's caches may then mix them up: whoever uses them must check the rows' values.
    """

    functions: tuple[Callable[..., Any], ...] | None = field(default=None, compare=False)

    def __reduce__(self) -> Any:
        return Callables, ()


@jax.tree_util.register_dataclass
@dataclass(frozen=True, repr=False, kw_only=True)
class ConstrainedResult(Result):
    """A `Result` with constraints. `jac` is the gradient of f, not that of the Lagrangian.

    Attributes:
      multipliers: a list with one for each constraint, shaped like its value: the change in the
        least f per unit of the limit that is active, and zero where none is.
      violation: the largest, in the units of its constraint.
    """

    multipliers: PyTree = None
    violation: Any = None
    _unmet: Any = None  # the violation of each row that is beyond its tolerance
    _shapes: Shapes = field(metadata={"static": True})
    _rows: RowsAtEnd | None = None  # None in a result that an earlier release has pickled
    _callables: Callables = field(default=Callables(), metadata={"static": True})
    # In place of those, if they close over tracers. It is no field, and so stays inside the trace.
    _closures = Callables()
    _norm = ("max|∇L|", "gtol")

    @property
    def message(self) -> Any:
        if is_traced(self.status):
            return super().message
        text = words.messages(
            self._facts, self._layout, *self._norm, words.STATUSES | STATUSES, words.ADVICE | ADVICE
        )
        if not np.ndim(self.status):
            return text + self._naming(np.asarray(self._unmet))
        for member in np.ndindex(text.shape):
            text[member] += self._naming(np.asarray(self._unmet)[member])
        return text

    def _naming(self, unmet: np.ndarray) -> str:
        rows = np.flatnonzero(unmet != 0)
        worst = rows[np.argsort(-np.nan_to_num(unmet[rows], nan=np.inf))[: words.MOST_NAMED]]
        names = [f"{self._shapes.name(row)} by {unmet[row]:.3g}" for row in np.sort(worst)]
        return f" Violated: {words.listing(names, len(rows))}." if len(rows) else ""
