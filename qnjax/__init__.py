"""Quasi-Newton optimisation for JAX: compiled, differentiable and dependable."""

from qnjax import direction, hessian, linesearch, problems, secant
from qnjax._constrained.constraint import Constraint
from qnjax._driver.plot import plot_convergence
from qnjax._driver.status import Status
from qnjax._iteration.method import METHODS, Method
from qnjax._minimize.api import init, minimize, step
from qnjax._minimize.result import Result
from qnjax._multistart.api import multistart
from qnjax._multistart.result import Multistart
from qnjax._optax.preconditioner import scale_by_nmbfgs
from qnjax._optax.transformation import nmbfgs, optimizer
from qnjax._residuals.api import LeastSquaresResult, RootResult, least_squares, root
from qnjax._saved import export, pickles
from qnjax._saved.restore import restore_state
from qnjax._scipy.method import scipy_method
from qnjax._uncertainty.api import uncertainty
from qnjax._uncertainty.intervals import Profile
from qnjax._uncertainty.profile import profile
from qnjax._uncertainty.result import Uncertainty

pickles.register()
export.register()
del export, pickles

__version__ = "0.3.0"

__all__ = [
    "METHODS",
    "Constraint",
    "LeastSquaresResult",
    "Method",
    "Multistart",
    "Profile",
    "Result",
    "RootResult",
    "Status",
    "Uncertainty",
    "direction",
    "hessian",
    "init",
    "least_squares",
    "linesearch",
    "minimize",
    "multistart",
    "nmbfgs",
    "optimizer",
    "plot_convergence",
    "problems",
    "profile",
    "restore_state",
    "root",
    "scale_by_nmbfgs",
    "scipy_method",
    "secant",
    "step",
    "uncertainty",
]
