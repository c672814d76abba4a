"""Optimal control by collocation, warm starts, and a few rows on many variables."""

import functools
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
from jax.flatten_util import ravel_pytree

import qnjax
from benchmarks import constrained
from benchmarks.cutest import Constrained
from benchmarks.timing import compile_timed, race, table
from tests import programs

HORIZON, PERIODS = 66, 20  # of the controller, which has three variables for each period ahead


def _problem(name, fun, rows, x0, bounds=(-np.inf, np.inf)):
    """With equalities, in the form that the peers and the judge take."""
    flat, unravel = ravel_pytree(x0)

    def values(x):
        return jnp.append(fun(unravel(x)), ravel_pytree(rows(unravel(x)))[0])

    evaluate = jax.jit(lambda x: (values(x), jax.jacrev(values)(x)))
    sides = tuple(np.broadcast_to(side, x0.shape).ravel() for side in bounds)
    return Constrained(name, evaluate, np.asarray(flat), sides, np.zeros(len(values(flat)) - 1))


def _cases():
    powers, moments, _ = programs.entropy(3000)
    for name, rows, shape in (
        ("Pendulum", programs.pendulum, (71, 3)),
        ("Pendulum", programs.pendulum, (201, 3)),
        ("Cart and pole", programs.cart_and_pole, (41, 5)),
        ("Cart and pole", programs.cart_and_pole, (121, 5)),
    ):
        yield name, programs.effort, rows, np.zeros(shape), None
    for floor in (0, 1e-20):
        yield (
            f"Most entropy, p ≥ {floor:g}",
            lambda p: p @ jnp.log(p),
            lambda p: np.array(powers) @ p - np.array(moments),
            np.full(3000, 1 / 3000),
            (floor, np.inf),
        )


def collocation() -> str:
    """Evaluations with no options, or a dash where the end point is not the solution."""
    lines = []
    for name, fun, rows, x0, bounds in _cases():
        problem = _problem(name, fun, rows, x0, bounds or (-np.inf, np.inf))
        solve = functools.partial(
            qnjax.minimize, fun, bounds=bounds, constraints=qnjax.Constraint(rows, 0, 0)
        )
        cold = solve(x0)
        warm = solve(cold.x, multipliers=cold.multipliers)
        with jax.enable_x64(False):
            single = solve(x0)
        ends = [(np.asarray(res.x, float).ravel(), res.nfev) for res in (cold, single, warm)]
        # SLSQP takes minutes on thousands of variables.
        for peer in ("SciPy SLSQP" if x0.size < 1000 else None, "IPOPT, limited memory"):
            counted = constrained.Counted(problem)
            with warnings.catch_warnings(action="ignore"):
                x = peer and constrained.ENTRANTS[peer](counted)[0]
            ends.append((x, len(counted.points)))
        found = [x is not None and constrained.judged(problem, x) for x, _ in ends]
        least = min(own["f"] for own in found if own and own["violation"] <= constrained.FEASIBLE)
        cells = [
            "" if not own else f"{count:,}" if _is_solved(own, least, tolerance) else "-"
            for own, (_, count), tolerance in zip(found, ends, (1, 100, 1, 1, 1))
        ]
        cells[2] += f" ({warm.nit} iterations)"
        lines.append([f"{name}, n = {x0.size:,}", *cells])
    return table(["Problem", "qnjax", "In float32", "From its solution", "SLSQP", "IPOPT"], lines)


def _is_solved(end, least, tolerance):
    is_near = end["f"] - least <= tolerance * constrained.SAME_VALUE * max(abs(least), 1)
    return is_near and end["violation"] <= tolerance * constrained.FEASIBLE


def predictive() -> str:
    """Each solver plans again after each period, from its last plan. The plant is disturbed."""
    limits = np.array([np.inf, np.inf, programs.MOST_TORQUE])
    pushes = np.random.default_rng(0).normal(0, 0.01, (PERIODS, 2))

    def plan(gtol, z, now, multipliers):
        res = qnjax.minimize(
            lambda z, now: programs.plan_cost(z),
            z,
            (now,),
            bounds=(-limits, limits),
            constraints=qnjax.Constraint(programs.plan_defects, 0, 0),
            multipliers=multipliers,
            gtol=gtol,
        )
        return res.x, res.multipliers[0]

    start = np.zeros((HORIZON, 3)), np.zeros(2), np.zeros((HORIZON, 2))
    ours, loose = (compile_timed(functools.partial(plan, g), *start)[0] for g in (None, 1e-2))
    first = ours(*start)
    cost = jax.jit(jax.value_and_grad(lambda z: programs.plan_cost(z.reshape(-1, 3))))
    rows = jax.jit(lambda z, now: programs.plan_defects(z.reshape(-1, 3), now).ravel())
    jacobian = jax.jit(jax.jacfwd(rows))

    def by_slsqp(z, now, multipliers):
        res = scipy.optimize.minimize(
            lambda z: jax.tree.map(np.array, cost(z)),
            z.ravel(),
            jac=True,
            method="SLSQP",
            bounds=scipy.optimize.Bounds(-np.tile(limits, HORIZON), np.tile(limits, HORIZON)),
            constraints={"type": "eq", "fun": rows, "jac": jacobian, "args": (now,)},
        )
        return res.x.reshape(-1, 3), multipliers

    def control(solver):
        (z, multipliers), total = first, 0.0
        for push in pushes:
            now = np.asarray(z[0, :2]) + push
            z, multipliers = solver(programs.shifted(z), now, programs.shifted(multipliers))
            total += float(programs.plan_cost(z))
        return total / PERIODS

    solvers = {"qnjax": ours, "qnjax, `gtol=0.01`": loose, "SLSQP": by_slsqp}
    calls = {name: functools.partial(control, solver) for name, solver in solvers.items()}
    lines = [
        [name, f"{mean:.5f}", f"{1e3 * seconds / PERIODS:.0f}"]
        for name, (mean, seconds) in race(calls, 20).items()
    ]
    return table([f"A warm step, n = {3 * HORIZON}", "Mean cost of a plan", "ms"], lines)
