"""Convergence plots."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from qnjax._driver.outcome import Outcome
from qnjax._extras import require

_LABELS = {"grad_norm": "max|g|", "fun": "objective", "nfev": "evaluations", "nit": "iterations"}


def plot_convergence(
    results: Any,
    *,
    y: str = "grad_norm",
    x: str = "nfev",
    ax: Any = None,
) -> Any:
    """Plot the histories of results made with `history=True`, and return the Matplotlib axes.

    Args:
      results: one result, a batch from `vmap`, a list, or a dict from labels to results.
      y: "grad_norm" or "fun". The axis is logarithmic unless a value is negative.
      x: "nfev" or "nit".
      ax: the axes to draw on, in place of a new figure.
    """
    if y not in ("grad_norm", "fun") or x not in ("nfev", "nit"):
        raise ValueError(f"y must be 'grad_norm' or 'fun' and x 'nfev' or 'nit', not {y!r}, {x!r}.")
    if not isinstance(results, Mapping):
        listed = [results] if isinstance(results, Outcome) else results
        results = {f"{i}: {_name(res)}": res for i, res in enumerate(listed, 1)}
    histories = {label: res.history for label, res in results.items() if res.history is not None}
    if len(histories) < len(results):
        raise ValueError("A result has no history to plot. Pass history=True to the solver.")
    if ax is None:
        ax = require("matplotlib.pyplot", "plot").subplots(layout="constrained")[1]

    lowest = np.inf
    for index, (label, history) in enumerate(histories.items()):
        length = history.nfev.shape[-1]
        runs = (
            np.reshape(np.asarray(a), (-1, length)) for a in (history.nfev, getattr(history, y))
        )
        for member, (nfev, values) in enumerate(zip(*runs)):
            used = nfev > 0
            along = nfev[used] if x == "nfev" else np.flatnonzero(used)
            ax.plot(along, values[used], color=f"C{index}", label=None if member else label)
            lowest = min(lowest, values[used].min())
    ax.set_yscale(
        **({"value": "log", "nonpositive": "mask"} if lowest >= 0 else {"value": "linear"})
    )
    ax.set(xlabel=_LABELS[x], ylabel=_LABELS[y])
    if len(histories) > 1:
        ax.legend()
    return ax


def _name(res: Any) -> str:
    return next(iter(res.state.method)) if hasattr(res, "state") else type(res).__name__
