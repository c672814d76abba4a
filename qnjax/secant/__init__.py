"""Secant rules: pure functions from a `Window` to a pair (u, v), for the equation B u = v.

A rule may also return a list of pairs, for one update each. Where a pair has no positive
curvature, or is not finite, the solver uses (s, y) in its place.
"""

from qnjax.secant._multi_step import MultiStep
from qnjax.secant._nmbfgs import NMBFGS, NMBFGSPaper
from qnjax.secant._one_step import Dehghani, FunctionValue, LiFukushima, Powell, spectral
from qnjax.secant._window import Window, ordinary

__all__ = [
    "NMBFGS",
    "Dehghani",
    "FunctionValue",
    "LiFukushima",
    "MultiStep",
    "NMBFGSPaper",
    "Powell",
    "Window",
    "ordinary",
    "spectral",
]
