"""The product as users call it: no options, and counted to where each solver stops by itself."""

import functools
import json
import os
import warnings

import jax
import jax.numpy as jnp
import jaxopt
import numpy as np
import optimistix as optx
import scipy.optimize
from matplotlib.figure import Figure

import qnjax
from benchmarks import RESULTS, counting, cutest
from benchmarks.timing import geometric_mean, table
from tests import nist, polish


def _ours(fun, x0):
    res = qnjax.minimize(fun, x0)
    return res.x, res.success, res.determined


def _scipy(fun, x0):
    both = counting.value_and_grad(fun)

    def host(x):
        value, grad = both(x.astype(x0.dtype))
        return float(value), np.asarray(grad, float)

    res = scipy.optimize.minimize(host, x0.astype(float), jac=True, method="BFGS")
    return res.x.astype(x0.dtype), res.success, True


def _jaxopt(fun, x0):
    solver = jaxopt.BFGS(fun)
    x, state = solver.run(x0)
    return x, state.error <= solver.tol, True


def _optimistix(fun, x0):
    """It has no default tolerances. These follow the dtype."""
    tolerance = float(np.finfo(x0.dtype).eps) ** 0.5
    found = optx.minimise(lambda x, _: fun(x), optx.BFGS(tolerance, tolerance), x0, throw=False)
    return found.value, found.result == optx.RESULTS.successful, True


ENTRANTS = {
    "qnjax": _ours,
    "SciPy BFGS": _scipy,
    "jaxopt BFGS": _jaxopt,
    "optimistix BFGS": _optimistix,
}


def _problems(suite: str, dtype):
    """The objective in `dtype` and in float64, the start, and how many digits a point has."""
    if suite == "small":
        return [(p.fun, p.fun, p.x0, None) for p in map(cutest.load, cutest.names(suite))]
    found = []
    for data in (nist.load(os.environ["QNJAX_NIST"], name) for name in nist.MODELS):
        own, exact = (
            functools.partial(nist.loss, name=data.name, x=data.x.astype(t), y=data.y.astype(t))
            for t in (dtype, np.float64)
        )
        found += [
            (own, exact, x0.astype(dtype), functools.partial(nist.digits, data))
            for x0 in data.starts
        ]
    return found


def _runs(suite: str, dtype, name: str, problems) -> list[dict]:
    path = RESULTS / "evaluations" / f"defaults, {suite}, {np.dtype(dtype)}, {name}.json"
    if not path.exists():
        runs = []
        solver = _counted(ENTRANTS[name])
        for own, exact, x0, digits in problems:
            with warnings.catch_warnings(action="ignore"), jax.enable_x64(dtype == np.float64):
                (x, success, determined), count = solver(own, x0)
                both = map(counting.value_and_grad, (own, exact))
                false = bool(success) and polish.is_false_success(*both, np.asarray(x))
            with jax.enable_x64(True):
                value = float(counting.value_and_grad(exact)(np.asarray(x, float))[0])
            run = {
                "success": bool(success),
                "false": false,
                "determined": bool(determined),
                "f": value,
            }
            runs.append(run | {"count": count, "digits": digits and float(digits(x))})
        path.parent.mkdir(exist_ok=True)
        path.write_text(json.dumps(runs))
    return json.loads(path.read_text())


def _counted(solver):
    """The objective runs on the host and counts itself, so one compilation serves each size."""
    now = {}

    def host(x):
        now["count"] += 1
        return now["both"](x)

    @jax.custom_jvp
    def fun(x):
        return both(x)[0]

    def both(x):
        return jax.pure_callback(
            host, (jax.ShapeDtypeStruct((), x.dtype), jax.ShapeDtypeStruct(x.shape, x.dtype)), x
        )

    @fun.defjvp
    def _(primals, tangents):
        value, grad = both(*primals)
        return value, jnp.sum(grad * tangents[0])

    compiled = (
        functools.partial(solver, fun)
        if solver in (_ours, _scipy)
        else jax.jit(functools.partial(solver, fun))
    )

    def run(own, x0):
        now.update(count=0, both=counting.value_and_grad(own).lower(x0).compile())
        return jax.block_until_ready(compiled(x0)), now["count"]

    return run


def picture() -> str:
    """The README's: how often each solver succeeds, truly and falsely."""
    if "QNJAX_NIST" not in os.environ:
        return "Skipped: set QNJAX_NIST to the folder of NIST's .dat files."
    panels = {
        "63 CUTEst problems": ("small", np.float64),
        "54 NIST fits, float64": ("nist", np.float64),
        "54 NIST fits, float32": ("nist", np.float32),
    }
    figure = Figure(figsize=(9, 2.5), layout="constrained")
    for ax, (title, (suite, dtype)) in zip(figure.subplots(1, 3, sharey=True), panels.items()):
        problems = _problems(suite, dtype)
        results = [_runs(suite, dtype, name, problems) for name in ENTRANTS]
        claimed, false = (
            np.array([sum(run[key] for run in runs) for runs in results])
            for key in ("success", "false")
        )
        bars = ax.barh([*ENTRANTS], claimed - false, color="tab:blue", label="true success")
        ax.barh([*ENTRANTS], false, left=claimed - false, color="tab:orange", label="false success")
        ax.bar_label(bars, label_type="center", color="white")
        ax.set(title=title, xlim=(0, len(problems)), ylim=(len(ENTRANTS) - 0.5, -0.5))
    figure.legend(
        *ax.get_legend_handles_labels(), loc="outside lower center", ncols=2, frameon=False
    )
    figure.savefig(RESULTS / "defaults.png", dpi=100)
    return "![Successes with no options](defaults.png)"


def comparison(suite: str, dtype=np.float64) -> str:
    if suite == "nist" and "QNJAX_NIST" not in os.environ:
        return "Skipped: set QNJAX_NIST to the folder of NIST's .dat files."
    problems = _problems(suite, dtype)
    results, rows = {name: _runs(suite, dtype, name, problems) for name in ENTRANTS}, []
    for name, runs in results.items():
        ratios = [
            run["count"] / theirs["count"]
            for run, theirs in zip(runs, results["SciPy BFGS"])
            if np.isclose(
                run["f"], theirs["f"], rtol=float(np.finfo(dtype).eps) ** (1 / 3), atol=1e-9
            )
        ]
        false = sum(run["false"] for run in runs)
        flagged = sum(run["false"] and not run["determined"] for run in runs)
        row = [
            name,
            sum(run["success"] for run in runs),
            f"{false} ({flagged} flagged)" if flagged else false,
        ]
        if suite == "nist":
            row += [sum(run["digits"] >= least for run in runs) for least in (2, 4)]
        rows.append([*row, f"{geometric_mean(ratios):.2f}", f"{max(ratios):.1f}"])
    digits = ["Two digits", "Four digits"] if suite == "nist" else []
    return table(
        ["Solver", f"Successes of {len(problems)}", "False", *digits, "Evaluations", "At most"],
        rows,
    )
