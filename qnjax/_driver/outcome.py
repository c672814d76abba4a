"""What every result says of its run."""

import abc
from collections.abc import Iterator
from typing import Any, Self

import jax
import numpy as np
from jax import Array

from qnjax._driver.finding import is_determined
from qnjax._driver.status import Status, is_success
from qnjax._driver.words import Facts, messages
from qnjax._function.program import is_traced
from qnjax._space.layout import is_array
from qnjax._types import PyTree

# One small program each, which also sends no constant to a device.
_is_success, _is_determined = jax.jit(is_success), jax.jit(is_determined)

_SHOWN = """
    message success determined status cost fun x violation multipliers
    jac grad nit nfev njev active aux
""".split()


class Outcome(abc.ABC):
    _layout: Any
    _norm = ("max|g|", "gtol")  # what should vanish, and the option that bounds it

    @property
    @abc.abstractmethod
    def _facts(self) -> Facts: ...

    @property
    def success(self) -> Array:
        return _is_success(self._facts.status)

    @property
    def determined(self) -> Array | None:
        """Whether the run succeeded, and f tells x from its neighbours. None if not checked."""
        status, finding = self._facts.status, self._facts.finding
        return None if finding is None else _is_determined(status, finding.reason)

    @property
    def message(self) -> Any:
        """The status in words: a string, or for a batch an array of strings."""
        if is_traced(self._facts.status):
            return "Not known while tracing: read the message outside jit or vmap."
        return messages(self._facts, self._layout, *self._norm)

    def __len__(self) -> int:
        """Of a batch."""
        if not np.ndim(self._facts.status):
            raise TypeError("This result is no batch. Its fields are attributes, such as res.x.")
        return len(self._facts.status)

    def __getitem__(self, index: Any) -> Self:
        """One member of a batch; or several, by a slice, an array or a mask."""
        len(self)
        index = np.asarray(index) if isinstance(index, list) else index
        if not is_traced(index):  # JAX would give the last member for any beyond it
            np.empty(self._facts.status.shape, bool)[index]
        return jax.tree.map(lambda leaf: leaf[index] if is_array(leaf) else leaf, self)

    def __iter__(self) -> Iterator[Self]:
        return (self[i] for i in range(len(self)))

    def __bool__(self) -> bool:
        return True

    def __repr__(self) -> str:
        status = self._facts.status
        # A batch has too many messages to show.
        names = _SHOWN[1:] if np.ndim(status) else _SHOWN
        shown = {name: value for name in names if (value := getattr(self, name, None)) is not None}
        if not is_traced(status):
            codes, counts = np.unique(jax.device_get(status), return_counts=True)
            if np.ndim(status):
                summary = ", ".join(f"{k} {Status(c).name}" for c, k in zip(codes, counts))
                shown = {"message": summary, **shown}
            else:
                shown["status"] = f"{codes[0]} ({Status(codes[0]).name})"
        with np.printoptions(threshold=12, edgeitems=3):
            lines = (f"{name:>10}: {show(value)}" for name, value in shown.items())
            return "\n".join(line.replace("\n", "\n" + " " * 12) for line in lines)


def show(tree: PyTree) -> str:
    class Plain(str):
        __repr__ = str.__str__

    return str(jax.tree.map(lambda leaf: Plain(leaf) if is_array(leaf) else leaf, tree))
