"""Who solves which problem, and in how many evaluations. Nothing here is timed."""

import functools
from collections import defaultdict
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks import solvers
from benchmarks.cutest import Problem


def evaluations(solver: solvers.Solver, problems: Sequence[Problem], budget: int) -> np.ndarray:
    """The evaluations that each problem took, or inf if it was not solved within the budget."""
    by_size, costs = defaultdict(list), np.full(len(problems), np.inf)
    for index, problem in enumerate(problems):
        by_size[problem.x0.size].append(index)
    for indices in by_size.values():
        group = [problems[index] for index in indices]
        for index, (x, count) in zip(indices, _solve_group(solver, group, budget)):
            if count <= budget and is_solution(problems[index], x):
                costs[index] = count
    return costs


def is_solution(problem: Problem, x) -> bool:
    value, grad = value_and_grad(problem.fun)(x)
    inside = problem.bounds is None or np.all((problem.bounds[0] <= x) & (x <= problem.bounds[1]))
    small = solvers.gradient_norm(x, grad, problem.bounds) <= solvers.GTOL
    return bool(np.isfinite(value) and inside and small)


@functools.cache
def value_and_grad(fun):
    return jax.jit(jax.value_and_grad(fun))


def with_bounds(solver: solvers.Solver, bounds) -> solvers.Solver:
    return solver if bounds is None else functools.partial(solver, bounds=bounds)


def _solve_group(solver: solvers.Solver, group: list[Problem], budget: int):
    """Problems of one size share one compiled solver, which picks among them.

    The objective counts its own evaluations; a value with its gradient is one. Past the budget
    it reports a zero gradient, so that no solver goes on for long.
    """
    count = 0

    def tally(x):
        nonlocal count
        count += 1
        return np.bool_(count <= budget)

    def solve(x0, index, bounds):
        @jax.custom_jvp
        def fun(x):
            return both(x)[0]

        @fun.defjvp
        def _(primals, tangents):
            value, grad = both(*primals)
            return value, jnp.sum(grad * tangents[0])

        def both(x):
            within = jax.pure_callback(tally, jax.ShapeDtypeStruct((), bool), x[0])
            value, grad = jax.lax.switch(index, [jax.value_and_grad(p.fun) for p in group], x)
            return jnp.where(within, value, -1e300), jnp.where(within, grad, 0)

        return with_bounds(solver, bounds)(fun, x0, budget)[0]

    compiled = jax.jit(solve)
    for index, problem in enumerate(group):
        count = 0
        if solvers.is_scipy(solver):

            def counted(x, both=value_and_grad(problem.fun)):  # noqa: B008
                return both(x) if tally(x) else (-1e300, 0 * x)

            x = with_bounds(solver, problem.bounds)(counted, problem.x0, budget)[0]
        else:
            x = np.asarray(compiled(problem.x0, index, problem.bounds))
        yield x, count
