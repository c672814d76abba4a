"""The paths at which release 0.1.0 kept its classes. Pickles name them, so they must import."""

import sys
import types
from typing import Any

import jax
import jax.numpy as jnp

from qnjax._iteration import problem
from qnjax._minimize.result import InverseHessian, Result, Stepper
from qnjax._optax import transformation
from qnjax._optax.preconditioner import PreconditionerState
from qnjax._region.box import Box
from qnjax._region.everywhere import Everywhere
from qnjax._watching.driver import Iterate
from qnjax._watching.history import History


class _OptimizerState:
    """Takes the fields of format 1, and gives today's state."""

    def __new__(cls, count: Any, value: Any, grad: Any, rate: Any, steps: Any, solver: Any) -> Any:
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
}


def register() -> None:
    for path, classes in _MOVED.items():
        name = f"qnjax.{path}"
        sys.modules[name] = module = types.ModuleType(name, __doc__)
        vars(module).update(classes)
        parent, _, child = name.rpartition(".")
        setattr(sys.modules[parent], child, module)
    vars(problem)["Everywhere"] = Everywhere
