"""Making the runs, and keeping their rows."""

import csv
import dataclasses
import functools
import hashlib
import itertools
import sys
import time
import warnings
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from qnjax import Method, minimize, problems
from qnjax._driver.status import Status
from qnjax._iteration.method import PAIRS, choose
from qnjax.hessian import BFGS, SSBroyden

PAPER_METHODS = ("yuan", "msbfgs", "nmbfgs-paper", "nmbfgs")

# The paper names its four size classes and each problem's range, but not the sizes that it ran.
SIZES = (2, 4, 8, 12, 16, 20, 24, 28, 32, 40, 60, 100, 200, 1000, 2000, 5000, 10_000, 100_000)
QUICK_SIZES = (8, 24, 60, 2000)
_ONE_SIZE = {"powell-singular": 10_000, "helical-valley": 1000}

# Nor does it give a tolerance or a budget. This tolerance is SciPy's.
GTOL = 1e-5
MAXFEV = 5000
# Beyond this n, thousands of dense steps in each of hundreds of runs would take hours.
DENSE_UP_TO = 1000
SCIPY_CG = "SciPy's CG"


class Row(NamedTuple):
    method: str
    problem: str
    n: int
    start: int
    status: str
    nfev: int
    nit: int
    seconds: float
    fun: float
    replaced: int = 0  # see `qnjax.Result.pairs`
    skipped: int = 0
    digest: str = ""  # of the method's program, by which a saved row is known to be its own

    @property
    def solved(self) -> bool:
        return self.status == Status.CONVERGED.name


def run(
    methods: Sequence[str] | Mapping[str, str | Method] = PAPER_METHODS,
    out: str | Path | None = None,
    *,
    quick: bool = False,
    sizes: Sequence[int] | None = None,
) -> list[Row]:
    """Run each method from four starts on every problem at every size, and return the rows.

    A named method gets the paper's line search and initial scaling, unless it is self-scaled. A
    `Method` gets them where it leaves the choice open. "default" is `minimize` as shipped. Needs
    float64.

    Args:
      methods: names, or a dict from labels to names or `Method`s. The first is the baseline.
      out: a folder whose rows.csv gets each row as it is made. Rows of the same method are
        reused, and those of another with its label are replaced.
      quick: one size from each of the paper's classes, in place of all.
      sizes: the sizes to run, in place of either.
    """
    labelled = dict(methods if isinstance(methods, Mapping) else zip(methods, methods))
    groups = [{label: method} for label, method in labelled.items()]
    return run_groups(groups, out, sizes or (QUICK_SIZES if quick else SIZES))


def run_groups(
    groups: Sequence[Mapping[str, str | Method]], out: str | Path | None, sizes: Sequence[int]
) -> list[Row]:
    """As `run`. The methods of a group differ only in a rule of three points, and compile once."""
    if not jax.config.read("jax_enable_x64"):
        raise ValueError("The study needs float64: jax.config.update('jax_enable_x64', True).")
    jobs = [(n, _as_in_paper_all(group, n)) for n in sizes for group in groups]
    path = None if out is None else Path(out) / "rows.csv"
    saved, rows = _read(path), []
    digests = {label: _digest(m) if path else "" for group in groups for label, m in group.items()}
    for index, (n, group) in enumerate(jobs, 1):
        first = next(iter(group), "")
        print(f"\r{index}/{len(jobs)}: n = {n}, {first}".ljust(70), end="", file=sys.stderr)
        batch = [row for row in saved if row.n == n and row.method in group]
        if {(row.method, row.digest) for row in batch} != {(key, digests[key]) for key in group}:
            saved = [row for row in saved if not (row.n == n and row.method in group)]
            batch = [row._replace(digest=digests[row.method]) for row in _runs(group, n)]
            saved += batch
            _write(path, saved)
        rows += batch
    print(file=sys.stderr)
    return rows


def _as_in_paper_all(group: Mapping[str, str | Method], n: int) -> dict[str, Method]:
    return {label: found for label, method in group.items() if (found := _as_in_paper(method, n))}


def _as_in_paper(method: str | Method, n: int) -> Method | None:
    """None for a method that has no limited-memory form, at a size that needs one."""
    if method == "default":
        return choose("nmbfgs")
    chosen = choose(method)
    if isinstance(method, str):
        chosen = dataclasses.replace(
            chosen,
            line_search=None,
            scaling=None if chosen.scaling == "adaptive" else chosen.scaling,
            memory=None if chosen.memory == "dense" else chosen.memory,
        )
    chosen = choose(chosen, line_search=chosen.line_search or "paper")
    if chosen.scaling is None and not isinstance(chosen.update, SSBroyden):
        chosen = choose(chosen, scaling="initial")
    if chosen.memory not in (None, "dense"):
        return chosen
    if n <= DENSE_UP_TO:
        return choose(chosen, memory="dense")
    return choose(chosen, memory=PAIRS) if (chosen.update, chosen.memory) == (BFGS, None) else None


def _digest(method: str | Method) -> str:
    """It changes with any part of the method, and with the code of a rule that the user edits."""
    chosen = _as_in_paper(method, 2)
    assert chosen is not None
    solve = jax.make_jaxpr(lambda x: minimize(lambda x: x @ x, x, method=chosen, gtol=GTOL).x)
    program = solve(np.ones(2))
    return hashlib.sha256(f"{program}{program.consts}".encode()).hexdigest()[:12]


def _runs(group: Mapping[str, Method], n: int) -> Iterator[Row]:
    """All problems of one size share one compiled solver, which picks among them."""
    if not (cases := _cases(n)):
        return
    branches = [jax.value_and_grad(case.fun) for case in cases]

    def solve(x0: Any, index: Any, member: Any) -> Any:
        both = functools.partial(jax.lax.switch, index, branches)
        method = _picked(list(group.values()), member)
        res = minimize(both, x0, jac=True, method=method, gtol=GTOL, maxfev=MAXFEV)
        return res.status, res.nfev, res.nit, res.fun, res.pairs

    solver = jax.jit(solve).lower(cases[0].starts[0], 0, 0).compile()
    jax.block_until_ready(solver(cases[0].starts[0] * float("nan"), 0, 0))  # the first call is slow
    for (member, label), (index, case) in itertools.product(enumerate(group), enumerate(cases)):
        for start, x0 in enumerate(case.starts):
            clock = time.perf_counter()
            status, nfev, nit, fun, pairs = jax.block_until_ready(solver(x0, index, member))
            seconds = time.perf_counter() - clock
            yield Row(
                method=label,
                problem=case.name,
                n=n,
                start=start,
                status=Status(int(status)).name,
                nfev=int(nfev),
                nit=int(nit),
                seconds=seconds,
                fun=float(fun),
                replaced=int(pairs.replaced),
                skipped=int(pairs.skipped),
            )


def scipy_cg(sizes: Sequence[int]) -> Iterator[Row]:
    """The same runs by SciPy's Polak–Ribière method, with the same tolerance and budget."""
    from scipy import optimize

    for case in itertools.chain.from_iterable(map(_cases, sizes)):
        both = jax.jit(jax.value_and_grad(case.fun))
        for start, x0 in enumerate(case.starts):
            options, clock = {"gtol": GTOL, "maxiter": MAXFEV}, time.perf_counter()
            with warnings.catch_warnings(action="ignore"):
                res = optimize.minimize(both, x0, method="CG", jac=True, options=options)
            status = Status.CONVERGED if res.success and res.nfev <= MAXFEV else Status.STALLED
            seconds = time.perf_counter() - clock
            yield Row(
                SCIPY_CG,
                case.name,
                len(x0),
                start,
                status.name,
                res.nfev,
                res.nit,
                seconds,
                res.fun,
            )


def _cases(n: int) -> list[problems.Problem]:
    names = (name for name in problems.NAMES if _ONE_SIZE.get(name, n) == n)
    return [problems.get(name, n) for name in names if n in problems.sizes(name)]


def _picked(methods: list[Method], member: Any) -> Method:
    if len(methods) == 1:
        return methods[0]
    rules = [method.secant for method in methods]
    return choose(methods[0], secant=functools.partial(jax.lax.switch, member, rules))


def _read(path: Path | None) -> list[Row]:
    if path is None or not path.exists():
        return []
    with path.open(newline="", encoding="utf-8") as file:
        header, *lines = [*csv.reader(file)] or [[]]
    required = len(Row._fields) - len(Row._field_defaults)
    if tuple(header) not in (Row._fields, Row._fields[:required]):
        raise ValueError(f"{path} is not as the study wrote it. Remove it, or use another folder.")
    kinds = Row.__annotations__.values()
    return [Row(*(kind(cell) for kind, cell in zip(kinds, line))) for line in lines]


def _write(path: Path | None, rows: list[Row]) -> None:
    """All at once, so that an interruption leaves the old file or the new."""
    if path is None:
        return
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_suffix(".tmp")
    with draft.open("w", newline="", encoding="utf-8") as file:
        csv.writer(file).writerows([Row._fields, *rows])
    draft.replace(path)
