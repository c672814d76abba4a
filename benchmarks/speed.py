"""Time to solution, time per iteration, compilation and memory."""

import functools
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np

import qnjax
from benchmarks import counting, solvers, suites
from benchmarks.timing import compile_timed, geometric_mean, race, table
from qnjax._derivative.linear import Solution, conjugate_gradients
from qnjax._space.vector import Vector
from tests.common import rosenbrock

_bind = functools.partial


def _prepared(solver, fun, x0, budget, **options):
    """A call that runs the solver, and the seconds that compiling it took."""
    if solvers.is_scipy(solver):
        both = counting.value_and_grad(fun)
        both(x0)
        return lambda: solver(both, x0, budget, **options), None
    x0 = jnp.asarray(x0)
    run, seconds = compile_timed(lambda x: solver(fun, x, budget, **options), x0)
    return _bind(run, x0), seconds


def to_solution(suite: str) -> str:
    """On each problem that both solve, a peer's time over ours."""
    entrants, budget = suites.entrants(suite), suites.SUITES[suite].budget
    solved = {name: np.isfinite(suites.costs(suite, name, s)) for name, s in entrants.items()}
    ratios = {name: [] for name in entrants if name != "qnjax"}
    for index, problem in enumerate(suites.problems(suite)):
        if solved["qnjax"][index]:
            options = {"bounds": problem.bounds} if problem.bounds else {}
            calls = {
                name: _prepared(solver, problem.fun, problem.x0, budget, **options)[0]
                for name, solver in entrants.items()
                if solved[name][index]
            }
            times = {name: seconds for name, (_, seconds) in race(calls, 0.6).items()}
            for name in ratios.keys() & times.keys():
                ratios[name].append(times[name] / times["qnjax"])
    rows = [
        [name, len(r), f"{geometric_mean(r):.2f}×", sum(ratio < 1 for ratio in r)]
        for name, r in ratios.items()
    ]
    return table(["Peer", "Both solve", "Its time over ours", "It is faster on"], rows)


def _per_iteration(entrants, n: int, budgets: dict[str, int], seconds: float):
    """Microseconds per iteration on the chained Rosenbrock function, and compilation times."""
    x0 = np.resize([-1.2, 1.0], n)
    prepared = {
        name: _prepared(solver, rosenbrock, x0, budgets[name], gtol=0.0)
        for name, solver in entrants.items()
    }
    results = race({name: call for name, (call, _) in prepared.items()}, seconds)
    times = {name: 1e6 * took / int(nit) for name, ((_, nit), took) in results.items()}
    return times, {name: took for name, (_, took) in prepared.items()}


def limited_iteration() -> str:
    ours = _bind(solvers.ours, count="maxiter", memory=solvers.PAIRS)
    entrants = {"qnjax": ours, "qnjax lbfgs": _bind(ours, method="lbfgs"), **solvers.LIMITED}
    sizes = (10, 10**3, 10**4, 10**5, 10**6)
    times, compiling = zip(
        *(
            _per_iteration(
                entrants,
                n,
                dict.fromkeys(entrants, 50 if n < 10**6 else 25),
                15 if n >= 10**6 else 3,
            )
            for n in sizes
        )
    )
    rows = [
        [
            name,
            *(f"{column[name]:,.{1 if n < 10**4 else 0}f}" for n, column in zip(sizes, times)),
            f"{times[-1][name] / times[-2][name]:.0f}×",
            f"{np.median([column[name] for column in compiling]):.2f}"
            if compiling[0][name]
            else "-",
        ]
        for name in entrants
    ]
    header = ["Solver", *(f"n = {n:,}" for n in sizes), "Last growth", "Compilation (s)"]

    # Any L-BFGS reads its 2m rows twice a step. Reading is timed on an array beyond the caches.
    block = jnp.ones(40_000_000)
    ((_, seconds),) = race({"read": _bind(jax.jit(jnp.sum), block)}, 2).values()
    bandwidth = block.nbytes / seconds
    least = 1e6 * 4 * solvers.PAIRS * 8 * sizes[-1] / bandwidth
    return (
        f"{table(header, rows)}\n\nMemory reads at {bandwidth / 1e9:.0f} GB/s, so reading the "
        f"pairs twice takes {least:,.0f} µs at n = {sizes[-1]:,}. qnjax takes "
        f"{times[-1]['qnjax'] / least:.1f} times that, and its lbfgs "
        f"{times[-1]['qnjax lbfgs'] / least:.1f} times."
    )


def dense_iteration() -> str:
    peers = {name: solvers.DENSE[name] for name in ("optimistix BFGS", "SciPy BFGS")}
    peers["optimistix BFGS, accepted steps"] = _bind(peers["optimistix BFGS"], accepted=True)
    entrants = {"qnjax": _bind(solvers.ours, count="maxiter", memory="dense"), **peers}
    budgets = dict.fromkeys(entrants, 100) | {"SciPy BFGS": 5}
    times, _ = _per_iteration(entrants, 2000, budgets, 9)
    rows = [[name, f"{took:,.0f}", f"{took / times['qnjax']:.1f}×"] for name, took in times.items()]
    return table(["Solver", "µs per iteration, n = 2,000", "Over ours"], rows)


def threshold() -> str:
    """What a dense step costs beside a limited one."""
    sizes, ours = (50, 200, 400, 800, 1600), _bind(solvers.ours, count="maxiter")
    entrants = {"dense": _bind(ours, memory="dense"), "10 pairs": _bind(ours, memory=10)}
    times = [_per_iteration(entrants, n, dict.fromkeys(entrants, 100), 1)[0] for n in sizes]
    rows = [[name, *(f"{column[name]:,.0f}" for column in times)] for name in entrants]
    return table(["µs per iteration", *(f"n = {n:,}" for n in sizes)], rows)


def overheads() -> str:
    def numbers(n, **options):
        solve = jax.jit(lambda x: qnjax.minimize(rosenbrock, x, **options).x)
        use = solve.lower(np.zeros(n)).compile().memory_analysis()
        return (use.temp_size_in_bytes + use.output_size_in_bytes) / 8

    def peak(solve):
        code = (
            "import jax, numpy as np, qnjax; jax.config.update('jax_enable_x64', True)\n"
            "from benchmarks.solvers import optax_lbfgs\n"
            "fun = qnjax.problems.get('extended-rosenbrock', 2).fun\n"
            f"x = jax.jit(lambda x: {solve})(np.tile([-1.2, 1], 500_000))\n"
            "assert abs(x - 1).max() < 1e-3\n"
            "print(next(line for line in open('/proc/self/status') if 'VmHWM' in line).split()[1])"
        )
        return int(subprocess.check_output([sys.executable, "-c", code])) / 1e6

    ours, theirs = peak("qnjax.minimize(fun, x).x"), peak("optax_lbfgs(fun, x, 200)[0]")
    x0, solve = jnp.array([-1.2, 1.0]), _bind(qnjax.minimize, rosenbrock)
    calls = {"plain": _bind(solve, x0), "jit": _bind(jax.jit(solve), x0)}
    calls["plain"]()
    calls["jit"]()
    times = {name: 1e3 * seconds for name, (_, seconds) in race(calls, 2).items()}
    rows = [
        ["Working memory, 10 pairs, n = 100,000", f"{numbers(10**5) / 1e5:.1f} n numbers"],
        [
            "Working memory, dense, n = 2,000",
            f"{numbers(2000, memory='dense') / 4e6:.2f} n² numbers",
        ],
        ["Peak of the process, extended Rosenbrock, n = 1,000,000", f"{ours:.2f} GB"],
        ["The same with gtol", f"{peak('qnjax.minimize(fun, x, gtol=1e-5).x'):.2f} GB"],
        ["The same with optax", f"{theirs:.2f} GB"],
        ["Rosenbrock, n = 2: later plain calls", f"{times['plain']:.1f} ms"],
        ["Rosenbrock, n = 2: under jit", f"{times['jit']:.2f} ms"],
    ]
    return table(["Measure", "Value"], rows)


def preconditioning() -> str:
    """The matrix-free solve behind a derivative, with and without the solver's own model."""

    def compare(problem):
        res = qnjax.minimize(problem.fun, problem.starts[0])
        gradient = jax.grad(problem.fun)

        def solve(ease, b):
            def product(v):
                return Vector((jax.jvp(gradient, (res.x,), v.blocks)[1],))

            solution = Solution(Vector((res.x,)), Vector((res.jac,)), 2.2e-16, regular=True)
            return conjugate_gradients(product, Vector((b,)), ease, solution)[1]

        b = np.random.default_rng(0).standard_normal(len(res.x))
        eases = {"none": lambda v: v, "model": res.state.model.apply}
        calls = {name: _bind(compile_timed(_bind(solve, e), b)[0], b) for name, e in eases.items()}
        cells = [f"{steps} ({1e3 * took:.1f} ms)" for steps, took in race(calls, 0.5).values()]
        return [f"{problem.name}, n = {len(b):,}", *cells]

    cases = [("tridiagonal", 200), ("tridiagonal", 10_000), ("broyden-tridiagonal", 1000)]
    rows = [compare(qnjax.problems.get(*case)) for case in cases]
    return table(["Problem", "Steps, plain", "Steps, preconditioned"], rows)
