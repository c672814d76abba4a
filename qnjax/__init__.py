"""Quasi-Newton optimisation for JAX."""

from qnjax import hessian, linesearch, secant
from qnjax._frontends.minimize import init, minimize, step
from qnjax._frontends.result import Result
from qnjax._iteration.method import METHODS, Method
from qnjax._iteration.status import Status
