"""What `multistart` returns."""

from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jax import Array

from qnjax._driver.outcome import show
from qnjax._driver.status import Status, is_success
from qnjax._function.program import is_traced
from qnjax._space.layout import is_variable
from qnjax._table import Table, counted
from qnjax._types import PyTree

MOST_MINIMA = 10  # that are printed
WIDEST = 120  # characters of a minimiser


@jax.tree_util.register_dataclass
@dataclass(frozen=True, repr=False)
class Multistart:
    """The outcome of `multistart`, as a pytree.

    Attributes:
      results: those of all the runs, as a batch.
      starts: where they began: a pytree like x0, with a first axis.
    """

    results: Any
    starts: PyTree
    _leaders: Array  # this and the next as `minima.grouped` gives them
    _counts: Array

    @property
    def best(self) -> Any:
        """The lowest success. If there is none, the least violating or lowest failure."""
        return self.results[self._one(self._leaders)[0]]

    @property
    def minima(self) -> Any:
        """The best result for each distinct minimum, as a batch, best first. See `counts`."""
        return self.results[self._one(self._leaders)[: len(self.counts)]]

    @property
    def counts(self) -> Array:
        """How many runs found each. Inside `jit` there is a place for each run, and some are 0."""
        counts = self._one(self._counts)
        return counts if is_traced(counts) else counts[: np.count_nonzero(counts)]

    @property
    def failures(self) -> Array:
        """How many runs were no success."""
        return (~self.results.success).sum(axis=-1)

    def __repr__(self) -> str:
        return self._table().text()

    def _repr_html_(self) -> str:
        return self._table().html()

    def _one(self, array: Array) -> Any:
        if array.ndim > 1:
            raise ValueError("This is a batch of searches. Read its best and minima inside vmap.")
        return array if is_traced(self) else np.asarray(array)

    def _table(self) -> Table:
        if is_traced(self) or np.ndim(self._counts) != 1:
            return Table("Multistart, traced or in a batch: see results.", (), (), 0)
        results, counts = jax.device_get(self.results), self.counts
        rows = []
        for i, count in zip(np.asarray(self._leaders)[:MOST_MINIMA], counts):
            with np.printoptions(threshold=8, edgeitems=2):
                x = " ".join(show(jax.tree.map(_short, results[i].x)).split())
            x = x if len(x) <= WIDEST else x[: WIDEST - 3] + "..."
            rows.append((f"{results._facts.fun[i]:.7g}", str(count), x))
        codes, sizes = np.unique(results.status[~is_success(results.status)], return_counts=True)
        failed = ", ".join(f"{size} {Status(code).name}" for code, size in zip(codes, sizes))
        noun = "minimum" if len(counts) == 1 else "minima"
        title = f"{len(counts)} distinct {noun} from {counted(len(results), 'start')}"
        notes = [f"{sizes.sum()} failed: {failed}."] if failed else []
        return Table(title, ("f", "found", "x"), rows, len(counts), notes)


def _short(leaf: Any) -> Any:
    """To four digits."""
    is_real = is_variable(leaf) and np.isrealobj(leaf)
    return np.vectorize(lambda a: float(f"{a:.4g}"))(leaf) if is_real else leaf
