"""The 17 test problems of Moghrabi (2024), Table 2.

>>> from qnjax import problems
>>> problem = problems.get("extended-rosenbrock", 12)
>>> round(float(problem.fun(problem.starts[0])), 1), problem.minimum
(145.2, 0.0)
"""

from qnjax.problems._catalogue import NAMES, Problem, get, sizes

__all__ = ["NAMES", "Problem", "get", "sizes"]
