"""Questions that the paper leaves open: the spacing τ, skipped updates, and the direction."""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from qnjax import METHODS, Method, direction, init, secant
from qnjax._extras import require
from qnjax._iteration.method import PAIRS, choose
from qnjax.linesearch import Wolfe
from qnjax.secant._window import Pair, Window
from qnjax.study._ratios import Ratio, ratio
from qnjax.study._report import Runs, aligned, column
from qnjax.study._run import DENSE_UP_TO, SCIPY_CG, Row, run_groups, scipy_cg

RULES: dict[str, Any] = {"MSBFGS": secant.MultiStep, "NMBFGS": secant.NMBFGS}
# Unit spacing measures no length, and so has no metric.
CHOICES = {"unit": {"spacing": "unit"}} | {
    f"{spacing}, {metric}": {"spacing": spacing, "metric": metric}
    for spacing, metric in itertools.product(("accumulative", "fixed-point"), "IB")
}
GAMMAS = (0.25, 0.5, 1.0, 2.0)
ORDINARY, ONE_STEP = "ordinary pair", "one step with function values"
EVERY = (1, 2, 3)
DIRECTIONS: dict[str, direction.Rule] = {
    "Dai–Liao": direction.DaiLiao(),
    "Hager–Zhang": direction.HagerZhang(),
}


@dataclass(frozen=True)
class Summed:
    """The ordinary pairs of the last `steps` steps, added up. It spans no restart."""

    steps: int

    @property
    def points(self) -> int:
        return self.steps + 1

    def __call__(self, window: Window) -> Pair:
        u, v = window.step(0)
        for age in range(1, self.steps):
            (s, y), real = window.step(age), (window.steps > age).astype(u.dtype)
            u, v = u + s * real, v + y * real
        return u, v


def spacing(out: Path, sizes: Sequence[int]) -> str:
    """Evaluations against the ordinary pair, for each spacing, metric and γ. Draws a figure."""
    groups = [
        {
            _spaced(name, choice, gamma): Method(secant=rule(gamma=gamma, **options))
            for (choice, options), gamma in itertools.product(CHOICES.items(), GAMMAS)
        }
        for name, rule in RULES.items()
    ]
    # The second is what NMBFGS falls back to, so the gap between them is the third point's part.
    controls = {ORDINARY: Method(), ONE_STEP: Method(secant=secant.FunctionValue(along="y"))}
    runs = aligned(run_groups([controls, *groups], out, sizes))
    ratios = {label: _against(runs, label, ORDINARY, _evaluations) for label in runs}
    _draw_spacing(ratios, out / "spacing.png")
    rows = [
        [label, ratios[label], _against(runs, label, ONE_STEP, _evaluations), _failures(own)]
        for label, own in runs.items()
    ]
    return _table(["Pair", "Evaluations", "Against one step with values", "Failures"], rows)


def skipping(out: Path, sizes: Sequence[int]) -> str:
    """Each kind of pair with an update at every k-th iteration, against BFGS with all of them."""
    methods: dict[str, Method] = {}
    for k in EVERY:
        summed = {"summed": Summed(k)} if k > 1 else {}
        pairs = {"latest": secant.ordinary} | summed | {n: rule() for n, rule in RULES.items()}
        methods |= {f"k = {k}, {n}": Method(secant=r, update_every=k) for n, r in pairs.items()}
    # Only a dense update is worth skipping, and at the largest size it is most of a step.
    dense = [size for size in sizes if size <= DENSE_UP_TO]
    found = run_groups([{label: method} for label, method in methods.items()], out, dense)
    n = max(dense)
    runs, timed = aligned(found), aligned([row for row in found if row.n == n])
    base = next(iter(methods))
    rows = [
        [
            label,
            _against(runs, label, base, _evaluations),
            _against(runs, label, f"k = {method.update_every}, latest", _evaluations),
            _failures(runs[label]),
            _against(timed, label, base, lambda row: row.seconds / max(row.nit, 1)),
            _against(timed, label, base, lambda row: row.seconds),
        ]
        for label, method in methods.items()
    ]
    times = [f"Time of an iteration, n = {n:,}", "Time to solution"]
    return _table(["Pair", "Evaluations", "Against the latest pair", "Failures", *times], rows)


def directions(out: Path, sizes: Sequence[int]) -> str:
    """Each direction on NMBFGS; and as conjugate gradients, with each pair, beside SciPy's."""
    nmbfgs = choose(METHODS["nmbfgs"], memory=PAIRS)
    methods, baselines = {"NMBFGS": nmbfgs}, {"NMBFGS": "NMBFGS", SCIPY_CG: SCIPY_CG}
    for name, rule in DIRECTIONS.items():
        # SciPy's CG has this search too.
        plain = Method(direction=rule, memory="identity", line_search=Wolfe(curvature=0.4))
        methods[f"NMBFGS, {name}"] = choose(nmbfgs, direction=rule)
        methods[f"CG, {name}"] = plain
        methods[f"CG, {name}, three points"] = choose(plain, secant=secant.NMBFGS())
        baselines[f"NMBFGS, {name}"] = "NMBFGS"
        baselines |= dict.fromkeys((f"CG, {name}", f"CG, {name}, three points"), f"CG, {name}")
    found = run_groups([{label: method} for label, method in methods.items()], out, sizes)
    runs = aligned([*found, *scipy_cg(sizes)])
    rows = [
        [
            label,
            _against(runs, label, baselines[label], _evaluations),
            _against(runs, label, SCIPY_CG, _evaluations),
            _failures(runs[label]),
            _vectors(methods[label]) if label in methods else "",
        ]
        for label in sorted(runs)
    ]
    header = ["Method", "Against its plain form", "Against SciPy's CG", "Failures"]
    return _table([*header, "Vectors in the state"], rows)


QUESTIONS = {"spacing": spacing, "skipping": skipping, "direction": directions}


def _vectors(method: Method) -> int:
    n = 100_000  # beside which the state's scalars are nothing
    state = jax.eval_shape(lambda x: init(jnp.sum, x, method=method).state, np.ones(n))
    return round(sum(leaf.size for leaf in jax.tree.leaves(state)) / n)


def _spaced(rule: str, choice: str, gamma: float) -> str:
    return f"{rule}, {choice}, γ = {gamma:g}"


def _evaluations(row: Row) -> float:
    return row.nfev


def _failures(rows: list[Row]) -> int:
    return int(np.sum(~column(rows, "solved")))


def _against(runs: Runs, label: str, baseline: str, cost: Callable[[Row], float]) -> Ratio:
    own, other = ([cost(r) if r.solved else np.inf for r in runs[key]] for key in (label, baseline))
    return ratio(np.array(own), np.array(other), [row.problem for row in runs[label]])


def _table(header: list[str], rows: list[list[Any]]) -> str:
    lines = [header, ["---", *["--:"] * (len(header) - 1)], *rows]
    return "".join(f"| {' | '.join(map(str, line))} |\n" for line in lines)


def _draw_spacing(ratios: dict[str, Ratio], path: Path) -> None:
    figure = require("matplotlib.figure", "plot").Figure(figsize=(10, 4), layout="constrained")
    panels = figure.subplots(1, 2, sharey=True)
    for ax, rule in zip(panels, RULES):
        for number, choice in enumerate(CHOICES):
            value, low, high = np.array([ratios[_spaced(rule, choice, g)] for g in GAMMAS]).T
            places = np.arange(len(GAMMAS)) + 0.06 * (number - len(CHOICES) // 2)
            ax.errorbar(places, value, np.abs([value - low, high - value]), fmt="o-", label=choice)
        ax.axhline(1, color="black", linewidth=1, label=ORDINARY)
        ax.axhline(ratios[ONE_STEP].value, color="black", linewidth=1, ls="--", label=ONE_STEP)
        ax.set_xticks(range(len(GAMMAS)), [f"{gamma:g}" for gamma in GAMMAS])
        ax.set(title=rule, xlabel="γ")
    panels[0].set_ylabel("evaluations, with 95% interval")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside right center")
    figure.savefig(path, dpi=100)
