"""General constraints on problems derived from CUTEst. Each solver is on its defaults."""

import dataclasses
import functools
import json
import warnings

import cyipopt
import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

import qnjax
from benchmarks import RESULTS, cutest
from benchmarks.timing import geometric_mean, table
from qnjax.study._ratios import ratio

FEASIBLE, SAME_VALUE = 1e-6, 1e-5
# The share of the gradient that multipliers leave: at a verified KKT point, and at clearly none.
VERIFIED, CLEARLY_NONE = 1e-5, 1e-2


class Counted:
    """The values and the Jacobian of a problem. It keeps the distinct points asked for."""

    def __init__(self, problem):
        self.problem, self.points = problem, {}

    def __call__(self, x):
        x = np.array(x, float)
        if x.tobytes() not in self.points:
            self.points[x.tobytes()] = jax.device_get(self.problem.evaluate(x))
        return self.points[x.tobytes()]


_now = {}


@functools.cache
def _solver(n, m, method):
    """The functions run on the host, where they count their points."""

    def both(x):
        shapes = (jax.ShapeDtypeStruct(shape, x.dtype) for shape in ((m + 1,), (m + 1, n)))
        return jax.pure_callback(lambda x: _now["counted"](x), (*shapes,), x)

    @jax.custom_jvp
    def values(x):
        return both(x)[0]

    @values.defjvp
    def _(primals, tangents):
        value, jacobian = both(*primals)
        return value, jacobian @ tangents[0]

    def solve(x0, bounds, upper):
        rows = qnjax.Constraint(lambda x: values(x)[1:], 0.0, upper)
        return qnjax.minimize(
            lambda x: values(x)[0], x0, bounds=bounds, constraints=rows, method=method, jit=False
        )

    return solve


def ours(counted, method="nmbfgs"):
    p, _now["counted"] = counted.problem, counted
    res = _solver(len(p.x0), len(p.upper), method)(p.x0, p.bounds, jnp.asarray(p.upper))
    return np.asarray(res.x), bool(res.success)


def _as_scipy(counted):
    p = counted.problem
    kinds = {"eq": np.flatnonzero(p.upper == 0) + 1, "ineq": np.flatnonzero(p.upper > 0) + 1}
    rows = [
        {
            "type": kind,
            "fun": lambda x, i=i: counted(x)[0][i],
            "jac": lambda x, i=i: counted(x)[1][i],
        }
        for kind, i in kinds.items()
        if len(i)
    ]
    return {
        "fun": lambda x: counted(x)[0][0],
        "x0": p.x0,
        "jac": lambda x: counted(x)[1][0].copy(),
        "bounds": scipy.optimize.Bounds(*p.bounds),
        "constraints": rows,
    }


def _scipy(counted, method):
    res = scipy.optimize.minimize(**_as_scipy(counted), method=method)
    return res.x, bool(res.success)


def _ipopt(counted):
    res = cyipopt.minimize_ipopt(**_as_scipy(counted), options={"sb": "yes"})
    return res.x, res.status in (0, 1)


ENTRANTS = {
    "qnjax": ours,
    "SciPy SLSQP": functools.partial(_scipy, method="SLSQP"),
    "SciPy trust-constr": functools.partial(_scipy, method="trust-constr"),
    "IPOPT, limited memory": _ipopt,
}


def judged(problem, x):
    """The value, the violation, and the share of the gradient that no multipliers account for."""
    values, jacobian = jax.device_get(problem.evaluate(x))
    (low, high), c, g, eye = problem.bounds, values[1:], jacobian[0], np.eye(len(x))
    violation = np.max([*-c, *(c - problem.upper), *(low - x), *(x - high), 0])
    if not (np.isfinite(values).all() and np.isfinite(jacobian).all()):
        return {"f": np.inf, "violation": np.inf, "left": np.inf}
    near = SAME_VALUE * np.maximum(np.abs(x), 1)
    rows = jacobian[1:]
    normals = [rows[c <= np.abs(rows) @ near + FEASIBLE], -rows[problem.upper == 0]]
    normals = np.vstack([*normals, eye[x - low <= near], -eye[high - x <= near], 0 * g])
    left = scipy.optimize.nnls(normals.T, g, maxiter=100 * len(normals))[1]
    return {
        "f": float(values[0]),
        "violation": float(violation),
        "left": left / max(np.linalg.norm(g), 1),
    }


def runs_of(name, solver, load=cutest.load_constrained):
    path = RESULTS / "evaluations" / f"constrained, {name}.json"
    if not path.exists():
        runs = []
        for problem in map(load, cutest.CONSTRAINED):
            counted = Counted(problem)
            with warnings.catch_warnings(action="ignore"):
                try:
                    x, success = solver(counted)
                except ValueError:  # trust-constr refuses more equalities than variables
                    x, success = problem.x0, False
            runs.append(judged(problem, x) | {"success": success, "points": len(counted.points)})
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(json.dumps(runs))
    return json.loads(path.read_text())


def solved(results, tolerance=SAME_VALUE):
    """For each solver and problem: feasible, and at the best value or that of a KKT point."""
    f, violation, left = (
        np.array([[run[key] for run in runs] for runs in results.values()])
        for key in ("f", "violation", "left")
    )
    feasible = violation <= FEASIBLE
    best = np.where(feasible, f, np.inf).min(axis=0)
    good = np.where(feasible & ((f == best) | (left <= VERIFIED)), f, np.nan)
    same = np.abs(f[:, None] - good[None]) <= tolerance * np.maximum(np.abs(good[None]), 1)
    return dict(zip(results, feasible & same.any(axis=1)))


def false_successes(results):
    """An interior point stops short of its limits, so a value that is nearly right is excused."""

    def is_false(run, is_near):
        wrong = run["violation"] > FEASIBLE or (run["left"] > CLEARLY_NONE and not is_near)
        return run["success"] and wrong

    near = solved(results, CLEARLY_NONE)
    return {name: sum(map(is_false, runs, near[name])) for name, runs in results.items()}


def comparison() -> str:
    results = {name: runs_of(name, solver) for name, solver in ENTRANTS.items()}
    good, false, rows = solved(results), false_successes(results), []
    points = {name: np.array([run["points"] for run in runs]) for name, runs in results.items()}
    for name in results:
        both = good[name] & good["SciPy SLSQP"]
        mean = geometric_mean(points[name][both] / points["SciPy SLSQP"][both])
        rows.append([name, good[name].sum(), false[name], f"{mean:.2f}"])
    return table(["Solver", f"Solved of {len(cutest.CONSTRAINED)}", "False", "Points"], rows)


def _padded(name):
    """The problem with fixed variables and slack rows added, so that few sizes are compiled."""
    p = cutest.load_constrained(name)
    n, m = -len(p.x0) % 16, -len(p.upper) % 32

    def evaluate(x):
        values, jacobian = p.evaluate(x[: len(p.x0)])
        return np.pad(values, (0, m), constant_values=1), np.pad(jacobian, ((0, m), (0, n)))

    bounds = (*(np.pad(side, (0, n)) for side in p.bounds),)
    upper = np.pad(p.upper, (0, m), constant_values=np.inf)
    return p._replace(evaluate=evaluate, x0=np.pad(p.x0, (0, n)), bounds=bounds, upper=upper)


def pairs() -> str:
    """The default with each kind of pair. Points are against the ordinary one."""
    rules = {
        "Ordinary": qnjax.secant.ordinary,
        "MSBFGS": qnjax.secant.MultiStep(),
        "NMBFGS": qnjax.secant.NMBFGS(),
    }
    results = {}
    for name, rule in rules.items():
        method = dataclasses.replace(qnjax.METHODS["nmbfgs"], secant=rule)
        results[name] = runs_of(f"{name} pair", functools.partial(ours, method=method), _padded)
    everyone = results | {name: runs_of(name, solver) for name, solver in ENTRANTS.items()}
    good, false = solved(everyone), false_successes(everyone)
    costs = {
        name: np.where(good[name], [run["points"] for run in runs], np.inf)
        for name, runs in results.items()
    }
    rows = [
        [
            name,
            good[name].sum(),
            false[name],
            ratio(cost, costs["Ordinary"], cutest.CONSTRAINED),
        ]
        for name, cost in costs.items()
    ]
    return table(["Pair", f"Solved of {len(cutest.CONSTRAINED)}", "False", "Points"], rows)
