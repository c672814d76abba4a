"""Quasi-Newton optimisation for JAX: compiled, differentiable and dependable."""

from qnjax import hessian, linesearch, problems, secant
from qnjax._frontends.minimize import init, minimize, step
from qnjax._frontends.plot import plot_convergence
from qnjax._frontends.preconditioner import scale_by_nmbfgs
from qnjax._frontends.result import Result
from qnjax._frontends.scipy_adapter import scipy_method
from qnjax._frontends.transformation import nmbfgs, optimizer
from qnjax._iteration.method import METHODS, Method
from qnjax._iteration.status import Status

__version__ = "0.1.0"

__all__ = [
    "METHODS",
    "Method",
    "Result",
    "Status",
    "hessian",
    "init",
    "linesearch",
    "minimize",
    "nmbfgs",
    "optimizer",
    "plot_convergence",
    "problems",
    "scale_by_nmbfgs",
    "scipy_method",
    "secant",
    "step",
]
