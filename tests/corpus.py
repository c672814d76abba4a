"""A corpus of solves. `python -m tests.corpus` shows how they differ from those of release 0.3.0.

The record of that release has the status, reason, nit, nfev and x of each. Never regenerate it.
"""

import json

import jax
import jax.numpy as jnp
import numpy as np

import qnjax
from tests import generated
from tests.common import ROOT

RECORD = ROOT / "tests" / "fixtures" / "release-0.3.0" / "corpus.json"


def _bounds(x0, problem):
    """The first variable cannot reach its minimiser."""
    best, first = problem.centre * problem.units, np.arange(len(x0)) == 0
    middle = (x0 + best) / 2
    return jnp.where(first & (x0 > best), middle, -np.inf), jnp.where(
        first & (x0 < best), middle, np.inf
    )


def _rows(x, problem):
    z = x / problem.units - problem.centre
    return jnp.stack([problem.normal @ z - 0.2 * z @ z, z[0] + jnp.sin(z[1])])


def _minimize(x0, problem, **options):
    return qnjax.minimize(generated.objective, x0, (problem,), **options)


def _bounded(x0, problem, **options):
    return _minimize(x0, problem, bounds=_bounds(x0, problem), **options)


def _constrained(x0, problem, **options):
    rows = qnjax.Constraint(_rows, np.array([0.3, 0.1]), np.array([np.inf, 0.1]))
    return _minimize(x0, problem, constraints=rows, **options)


def _fit(x0, problem, **options):
    return qnjax.least_squares(generated.residuals, x0, (problem, False), **options)


def _root(x0, problem, **options):
    return qnjax.root(generated.residuals, x0, (problem, True), **options)


# A solver, the number of variables, and options.
SETS = {
    "minimize": (_minimize, 3, {}),
    "limited memory": (_minimize, 40, {"memory": 5}),
    "gtol": (_minimize, 3, {"gtol": 1e-4}),
    "bounds": (_bounded, 3, {}),
    "constraints": (_constrained, 3, {}),
    "multipliers": (_constrained, 4, {"memory": 5}),
    "fit": (_fit, 3, {}),
    "root": (_root, 3, {}),
    "broyden": (_root, 3, {"method": "broyden"}),
}
DRAWS = 4


def kinds_for(name):
    return ("smooth", "flat", "plateau") if SETS[name][0] is _constrained else generated.KINDS


def solves(name, dtype, **way):
    solve, n, options = SETS[name]
    rng = np.random.default_rng(0)
    for kind in kinds_for(name):
        for number in range(DRAWS):
            problem, x0 = generated.draw(rng, kind, n)
            problem = problem._replace(kind=np.int32(problem.kind), factor=np.float64(1))
            with jax.enable_x64(dtype == "float64"):
                problem = jax.tree.map(jnp.asarray, problem)
                res = solve(x0.astype(dtype), problem, **options, **way)
            row = [res.status, -1 if res._finding is None else res._finding.reason]
            row = [*map(int, [*row, res.nit, res.nfev]), np.asarray(res.x)[:4].tolist()]
            yield f"{name}, {dtype}, {kind} {number}", row


def main():
    record = json.loads(RECORD.read_text())
    for name in SETS:
        for dtype in ("float32", "float64"):
            rows = dict(solves(name, dtype))
            old, new = (sum(side[key][3] for key in rows) for side in (record, rows))
            print(f"{name}, {dtype}: {old} evaluations, now {new}")
            for key, row in rows.items():
                if row[:2] != record[key][:2]:
                    print(f"  {key}: {record[key][:4]}, now {row[:4]}")


if __name__ == "__main__":
    main()
