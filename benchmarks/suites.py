"""The problem suites, the solvers that enter each, and the tables of evaluations."""

import dataclasses
import functools
import json
import os
from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure
from sklearn import datasets

import qnjax
from benchmarks import RESULTS, counting, cutest, solvers
from benchmarks.cutest import Problem
from benchmarks.timing import geometric_mean, table
from qnjax.study._ratios import ratio
from qnjax.study._report import draw_profile
from tests import nist
from tests.common import logistic


class Suite(NamedTuple):
    budget: int
    peers: dict[str, solvers.Solver]  # the first is the reference


def _only(peers, *names):
    return {name: peers[name] for name in names}


_FEW = _only(solvers.DENSE | solvers.LIMITED, "SciPy BFGS", "SciPy L-BFGS-B", "optax L-BFGS")
SUITES = {
    "small": Suite(3000, solvers.DENSE | _only(solvers.LIMITED, "optax L-BFGS")),
    "large": Suite(2000, solvers.LIMITED),
    "bounded": Suite(3000, solvers.BOUNDED),
    "paper": Suite(3000, _FEW),
    "logistic": Suite(3000, _FEW),
    "nist": Suite(3000, _FEW),
}
PAIRS = {
    "ordinary": qnjax.secant.ordinary,
    "one-step with values": qnjax.secant.FunctionValue(along="y"),
    "three-point": qnjax.secant.NMBFGS(),
}


@functools.cache
def problems(suite: str) -> list[Problem]:
    if suite == "paper":
        cases = (
            qnjax.problems.get(name, 12 if name == "watson" else 100)
            for name in qnjax.problems.NAMES
        )
        return [Problem(case.name, case.fun, case.starts[0]) for case in cases]
    if suite == "logistic":
        names = ("breast_cancer", "wine", "iris", "digits")
        data = {name: getattr(datasets, f"load_{name}")(return_X_y=True) for name in names}
        return [
            Problem(name, functools.partial(logistic, X=X, y=y == 1, penalty=1), np.zeros(len(X.T)))
            for name, (X, y) in data.items()
        ]
    if suite == "nist":
        found = (nist.load(os.environ["QNJAX_NIST"], name) for name in nist.MODELS)
        losses = [(d, functools.partial(nist.loss, name=d.name, x=d.x, y=d.y)) for d in found]
        return [Problem(d.name, loss, start) for d, loss in losses for start in d.starts]
    loaded = map(cutest.load, cutest.names(suite))
    return [p._replace(x0=np.clip(p.x0, *p.bounds)) if p.bounds else p for p in loaded]


def costs(suite: str, label: str, solver: solvers.Solver) -> np.ndarray:
    """Evaluations on each problem, kept on disk so that an interrupted run goes on."""
    path = RESULTS / "evaluations" / f"{suite}, {label}.json"
    if not path.exists():
        counts = counting.evaluations(solver, problems(suite), SUITES[suite].budget)
        path.parent.mkdir(exist_ok=True)
        path.write_text(json.dumps([(p.name, count) for p, count in zip(problems(suite), counts)]))
    return np.array([count for _, count in json.loads(path.read_text())])


def entrants(suite: str) -> dict[str, solvers.Solver]:
    return {"qnjax": solvers.ours, **SUITES[suite].peers}


def comparison(suite: str) -> str:
    if suite == "nist" and "QNJAX_NIST" not in os.environ:
        return "Skipped: set QNJAX_NIST to the folder of NIST's .dat files."
    results = {label: costs(suite, label, solver) for label, solver in entrants(suite).items()}
    figure = Figure(figsize=(6, 3.8), layout="constrained")
    draw_profile(figure.subplots(), results, "evaluations")
    figure.savefig(RESULTS / f"profile-{suite}.png", dpi=100)
    reference = next(iter(SUITES[suite].peers))
    rows = [[label, *_score(cost, results[reference])] for label, cost in results.items()]
    header = ["Solver", f"Solved of {len(results[reference])}", f"Evaluations against {reference}"]
    return table(header, rows)


def ablation(suite: str) -> str:
    """Each pair under each scaling: problems solved, and evaluations against the reference."""
    memory, scalings = (
        ("dense", ("initial", "self", "diagonal"))
        if suite == "small"
        else (10, ("latest", "diagonal"))
    )
    reference = costs(suite, *next(iter(SUITES[suite].peers.items())))

    def cell(pair, scaling):
        method = qnjax.Method(secant=PAIRS[pair], memory=memory, scaling=scaling)
        cost = costs(suite, f"{pair}, {scaling}", functools.partial(solvers.ours, method=method))
        return "{1} ({0})".format(*_score(cost, reference))

    return table(
        ["Pair", *scalings], [[pair, *(cell(pair, s) for s in scalings)] for pair in PAIRS]
    )


def skipped_updates() -> str:
    """The default on the small problems, with an update at every k-th iteration."""
    names, always = cutest.names("small"), costs("small", "qnjax", solvers.ours)
    rows = []
    for k in (2, 3):
        method = dataclasses.replace(qnjax.METHODS["nmbfgs"], update_every=k)
        cost = costs("small", f"every {k}", functools.partial(solvers.ours, method=method))
        rows.append([k, np.isfinite(cost).sum(), ratio(cost, always, names)])
    return table(["k", f"Solved of {len(names)}", "Evaluations against k = 1"], rows)


def as_printed() -> str:
    """NMBFGS as printed against textbook BFGS."""
    printed = functools.partial(solvers.ours, method="nmbfgs-paper")
    bfgs = costs("small", "ordinary, initial", functools.partial(solvers.ours, method="bfgs"))
    row = ["nmbfgs-paper", *_score(costs("small", "as printed", printed), bfgs)]
    return table(["Method", f"Solved of {len(bfgs)}", "Evaluations against bfgs"], [row])


def _score(cost: np.ndarray, reference: np.ndarray) -> tuple[int, str]:
    """The ratio is a geometric mean over the problems that both solved."""
    both = np.isfinite(cost) & np.isfinite(reference)
    mean = f"{geometric_mean(cost[both] / reference[both]):.2f}" if both.any() else "-"
    return np.isfinite(cost).sum(), mean
