"""What a solve returns."""

from dataclasses import dataclass, field
from typing import Any, cast

import jax
import jax.numpy as jnp
from jax import Array

from qnjax._driver.finding import Finding
from qnjax._driver.history import History
from qnjax._driver.limits import Limits
from qnjax._driver.outcome import Outcome
from qnjax._driver.words import Facts
from qnjax._function.objective import Jac
from qnjax._iteration.learn import PairCounts
from qnjax._iteration.method import Plan
from qnjax._iteration.state import State
from qnjax._iteration.trend import Trend
from qnjax._minimize.seen import Seen
from qnjax._region.box import Box
from qnjax._region.parse import Region
from qnjax._space.layout import Layout, is_array
from qnjax._space.vector import Vector, joined, parted
from qnjax._types import PyTree


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class InverseHessian:
    """The solver's model of the inverse Hessian, as an operator.

    Its n real coordinates are the leaves of x in order, each flattened and without its fixed
    entries; a complex leaf gives its real parts and then its imaginary parts. It is a rough
    model: for error bars, use `qnjax.uncertainty`.
    """

    _model: Any
    _layout: Layout = field(metadata={"static": True})

    @property
    def shape(self) -> tuple[int, int]:
        return self._layout.size, self._layout.size

    def __matmul__(self, v: Any) -> Any:
        """H v, for a pytree like x, or for an array of shape (n,) or (n, k)."""
        layout = self._layout
        if self._model.pairs.ndim:  # the result of vmap: one product for each member
            return jax.vmap(InverseHessian.__matmul__, (0, None))(self, v)
        if is_array(v) and v.ndim in (1, 2) and len(v) == layout.size:
            return jnp.vectorize(self._flat, signature="(n)->(n)")(v.T).T
        return layout.tree(layout.unpack(self._model.apply(layout.pack(layout.leaves(v)))))

    def todense(self) -> Array:
        """The n × n matrix."""
        return self @ jnp.eye(self._layout.size, dtype=self._layout.dtype)

    def __repr__(self) -> str:
        return f"InverseHessian(shape={self.shape})"

    def _flat(self, v: Array) -> Array:
        like: Vector = self._model.diagonal
        return joined(self._model.apply(parted(v.astype(like.dtype), like.blocks)))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Stepper:
    """What `step` needs beside the state."""

    region: Region
    limits: Limits
    plan: Plan = field(metadata={"static": True})
    has_aux: bool = field(metadata={"static": True})
    jac: Jac = field(metadata={"static": True})
    trend: Trend | None = None
    seen: Seen | None = None
    restarts: Array | int = 0
    jit: bool = field(default=True, metadata={"static": True})


@jax.tree_util.register_dataclass
@dataclass(frozen=True, repr=False)
class Result(Outcome):
    """The outcome of a solve, as a pytree. `fun`, `jac` and `aux` always belong to `x`.

    Attributes:
      x: the best point found, with the structure and dtypes of x0.
      fun: the value there.
      jac: the gradient there, as `jax.grad` would give it.
      aux: what the objective returned beside its value, with `has_aux`.
      active: with bounds, a tree like x: -1 on a lower bound, 1 on an upper bound, else 0.
      bound_multipliers: with bounds, a tree like x: the change in the least f per unit of the
        active bound, and zero where none is.
      history: with `history`, the arrays `fun`, `grad_norm`, `nfev` and perhaps `x`.
      state: what `state=` takes to go on from here.
      pairs: how many of the secant rule's pairs this call has `replaced` by (s, y), since they
        had no positive curvature, and how many it has `skipped`, since that had none either.
    """

    x: PyTree
    fun: Array
    jac: Any
    aux: PyTree
    active: PyTree
    history: History | None
    state: State
    _layout: Layout = field(metadata={"static": True})
    _stepper: Stepper | None = None  # only `init` and `step` set it
    _finding: Finding | None = None  # None with gtol
    _gtol: Any = None
    _gnorm: Any = None  # at x; None in a result that an earlier release has pickled
    pairs: PairCounts | None = None  # likewise, and with constraints
    bound_multipliers: PyTree = None  # likewise, and without bounds
    _box: Box | None = None  # likewise

    # Fields of a result with constraints.
    multipliers = cast(Any, None)
    violation = cast(Any, None)

    @property
    def status(self) -> Array:
        """Why the solve stopped: a value of `qnjax.Status`."""
        return self.state.status

    @property
    def nit(self) -> Array:
        """Accepted steps, including those before a resumed state was saved."""
        return self.state.nit

    @property
    def nfev(self) -> Array:
        """Evaluations of the objective, each with its gradient; counted like `nit`."""
        return self.state.nfev

    @property
    def hess_inv(self) -> InverseHessian:
        return InverseHessian(self.state.model, self._layout)

    @property
    def _facts(self) -> Facts:
        gnorm = self.state.gnorm if self._gnorm is None else self._gnorm
        return Facts(
            status=self.status, fun=self.fun, gnorm=gnorm, gtol=self._gtol, finding=self._finding
        )
