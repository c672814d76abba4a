"""The paper's tables and figures, from the rows of a study."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from qnjax._extras import require
from qnjax.study._run import Row

_CLASSES = {
    "Table 3: all sizes": (2, np.inf),
    "Table 4: n > 1,000": (1001, np.inf),
    "Table 5: 41 <= n <= 1,000": (41, 1000),
    "Table 6: 21 <= n <= 40": (21, 40),
    "Table 7: n <= 20": (2, 20),
}
_COSTS = {"nfev": "evaluations", "nit": "iterations", "seconds": "time"}

Runs = dict[str, list[Row]]


def report(rows: Sequence[Row], out: str | Path | None = None) -> str:
    """The tables as Markdown. With `out`, also write them there, with the figures.

    Totals cover every run, a failure at the cost of its attempt. "Where both solved" leaves
    failures out: it compares evaluations on the runs that both a method and the baseline solved.
    A win is the fewest evaluations on a run, shared among ties. Pairs are counted per iteration.
    """
    sections = []
    for title, (least, most) in _CLASSES.items():
        if runs := aligned([row for row in rows if least <= row.n <= most]):
            sections.append(f"### {title}, {len(next(iter(runs.values())))} runs\n\n{_table(runs)}")
    text = "\n\n".join(sections) + "\n"
    if out is not None:
        Path(out).mkdir(parents=True, exist_ok=True)
        (Path(out) / "tables.md").write_text(text, encoding="utf-8")
        _draw(aligned(rows), Path(out))
    return text


def draw_profile(ax: Any, costs: Mapping[str, np.ndarray], what: str) -> None:
    """A performance profile (Dolan and Moré 2002). A failure is an infinite cost."""
    best = np.min(list(costs.values()), axis=0)
    factors = np.geomspace(1, 32, 300)
    for label, cost in costs.items():
        within = np.isfinite(cost) & (cost <= factors[:, None] * best)
        ax.step(factors, within.mean(axis=1), where="post", label=label)
    ax.set_xscale("log", base=2)
    ax.set(xlabel=f"{what}, as a multiple of the best", ylabel="share solved", ylim=(0, 1.02))
    ax.legend(loc="lower right", fontsize="small")


def aligned(rows: Sequence[Row]) -> Runs:
    """Each method's rows for the runs that all of them made, in one order."""
    found: dict[str, dict[Any, Row]] = {}
    for row in rows:
        found.setdefault(row.method, {})[row.problem, row.n, row.start] = row
    shared = sorted(set.intersection(*map(set, found.values()))) if found else []
    return {method: [own[key] for key in shared] for method, own in found.items()}


def column(rows: list[Row], name: str) -> np.ndarray:
    return np.array([getattr(row, name) for row in rows])


def _costs(runs: Runs, name: str) -> dict[str, np.ndarray]:
    return {m: np.where(column(r, "solved"), column(r, name), np.inf) for m, r in runs.items()}


def _table(runs: Runs) -> str:
    base, costs = next(iter(runs)), _costs(runs, "nfev")
    best = np.min(list(costs.values()), axis=0)
    winners = {method: np.isfinite(cost) & (cost == best) for method, cost in costs.items()}
    ties = np.maximum(np.sum(list(winners.values()), axis=0), 1)
    lines = [
        "| Method | Evaluations | Iterations | Time (s) | Wins | Failures | Where both solved "
        "| Pairs replaced | Skipped |",
        "|---|--:|--:|--:|--:|--:|--:|--:|--:|",
    ]
    for method, rows in runs.items():
        cells = [method]
        for name in _COSTS:
            total, baseline = (column(r, name).sum() for r in (rows, runs[base]))
            cells.append(f"{total:,.{2 if name == 'seconds' else 0}f} ({total / baseline:.0%})")
        wins, solved = np.sum(winners[method] / ties), np.isfinite(costs[method])
        both = solved & np.isfinite(costs[base])
        ratio = f"{costs[method][both].sum() / costs[base][both].sum():.0%}" if both.any() else "-"
        cells += [f"{wins:.0f} ({wins / len(rows):.0%})", str(np.sum(~solved)), ratio]
        steps = max(column(rows, "nit").sum(), 1)
        cells += [f"{column(rows, name).sum() / steps:.1%}" for name in ("replaced", "skipped")]
        lines.append(f"| {' | '.join(cells)} |")
    return "\n".join(lines)


def _draw(runs: Runs, out: Path) -> None:
    new_figure = require("matplotlib.figure", "plot").Figure
    profiles = new_figure(figsize=(12, 3.6), layout="constrained")
    for number, (ax, (name, what)) in enumerate(zip(profiles.subplots(1, 3), _COSTS.items()), 1):
        draw_profile(ax, _costs(runs, name), what)
        figure = new_figure(figsize=(6, 3.6), layout="constrained")
        bars = figure.subplots()
        totals = [column(rows, name).sum() for rows in runs.values()]
        drawn = bars.bar(list(runs), totals, color=[f"C{i}" for i in range(len(runs))])
        bars.bar_label(drawn, [f"{total / totals[0]:.0%}" for total in totals])
        bars.set(title=f"Figure {number}: overall {what}", ylabel=name)
        figure.savefig(out / f"figure-{number}-{what}.png", dpi=100)
    profiles.savefig(out / "profiles.png", dpi=100)
