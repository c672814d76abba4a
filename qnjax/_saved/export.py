"""Names by which `jax.export` can serialise a function that takes or returns qnjax's pytrees."""

import pickle

from jax import export

from qnjax._constrained.constraint import Range
from qnjax._constrained.result import ConstrainedResult, RowsAtEnd
from qnjax._driver.finding import Finding
from qnjax._driver.history import History
from qnjax._driver.limits import Limits
from qnjax._function.objective import Point
from qnjax._iteration.learn import PairCounts
from qnjax._iteration.ring import Ring
from qnjax._iteration.state import Monitor, State
from qnjax._iteration.trend import Trend
from qnjax._minimize.result import InverseHessian, Result, Stepper
from qnjax._minimize.seen import Seen
from qnjax._multistart.result import Multistart
from qnjax._optax.preconditioner import PreconditionerState
from qnjax._optax.transformation import OptimizerState
from qnjax._region.box import Box
from qnjax._region.everywhere import Everywhere
from qnjax._residuals.api import LeastSquaresResult, RootResult
from qnjax._space.vector import Vector
from qnjax._uncertainty.intervals import Details, Profile
from qnjax._uncertainty.result import Goodness, Spread, Uncertainty
from qnjax.hessian._dense import Dense, Memoryless, Rebased
from qnjax.hessian._limited import Limited
from qnjax.hessian._model import Identity


def register() -> None:
    states = Vector, Ring, Monitor, State, Dense, Rebased, Limited, Memoryless, Identity
    parts: tuple[type, ...] = Limits, Point, Seen, Trend, Finding, History, Spread, Box, Everywhere
    parts += PairCounts, Range, RowsAtEnd, Goodness, Details
    named_tuples = *states, *parts, OptimizerState, PreconditionerState
    results = Result, ConstrainedResult, LeastSquaresResult, RootResult
    dataclasses = *results, InverseHessian, Stepper, Uncertainty, Profile, Multistart
    for kind in named_tuples:
        export.register_namedtuple_serialization(kind, serialized_name=f"qnjax.{kind.__name__}")
    for node in dataclasses:
        export.register_pytree_node_serialization(
            node,
            serialized_name=f"qnjax.{node.__name__}",
            serialize_auxdata=pickle.dumps,
            deserialize_auxdata=pickle.loads,
        )
