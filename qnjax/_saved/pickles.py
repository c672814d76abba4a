"""The paths at which earlier releases kept classes. Pickles name them, so they must import."""

import sys
import types
from typing import Any

import jax
import jax.numpy as jnp

from qnjax._driver.finding import Finding, Reason
from qnjax._driver.history import History
from qnjax._driver.host import Iterate
from qnjax._driver.limits import Limits
from qnjax._driver.status import Status
from qnjax._function.objective import Point
from qnjax._minimize.result import InverseHessian, Result, Stepper
from qnjax._optax import transformation
from qnjax._optax.preconditioner import PreconditionerState
from qnjax._region.box import Box
from qnjax._region.everywhere import Everywhere
from qnjax._types import PyTree
from qnjax._uncertainty.result import Uncertainty


class _OptimizerState:
    """Takes the fields of format 1, and gives today's state."""

    def __new__(
        cls, count: Any, value: Any, grad: PyTree, rate: Any, steps: Any, solver: Any
    ) -> Any:
        unknown = jnp.full_like(value, jnp.inf)
        info = transformation.no_search(value.dtype)._make((steps, unknown, unknown + 0))
        zeros = (jax.tree.map(jnp.zeros_like, tree) for tree in (grad, grad, solver.monitor.floor))
        return transformation.OptimizerState(count, value, grad, rate, info, solver, *zeros)


_MOVED: dict[str, dict[str, Any]] = {
    "_bounds": {},
    "_bounds.box": {"Box": Box},
    "_frontends": {},
    "_frontends.driver": {"Iterate": Iterate},
    "_frontends.minimize": {"_Stepper": Stepper},
    "_frontends.preconditioner": {"PreconditionerState": PreconditionerState},
    "_frontends.result": {"InverseHessian": InverseHessian, "Result": Result},
    "_frontends.transformation": {"OptimizerState": _OptimizerState},
    "_iteration.history": {"History": History},
    "_iteration.problem": {"Everywhere": Everywhere, "Limits": Limits},
    "_iteration.status": {"Status": Status},
    "_minimize.api": {"Stepper": Stepper},
    "_space.objective": {"Point": Point},
    "_uncertainty": {"Uncertainty": Uncertainty},
    "_verdict.finding": {"Finding": Finding, "Reason": Reason},
    "_watching": {},
    "_watching.driver": {"Iterate": Iterate},
    "_watching.history": {"History": History},
}


def register() -> None:
    for path, classes in _MOVED.items():
        name = f"qnjax.{path}"
        module = sys.modules.setdefault(name, types.ModuleType(name, __doc__))
        vars(module).update(classes)
        parent, _, child = name.rpartition(".")
        setattr(sys.modules[parent], child, module)
