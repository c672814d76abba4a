"""The ways in which a solver runs. In each, the user's function is compiled."""

import enum
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import jax

from qnjax._backend import numpy_backend, to_numpy
from qnjax._backend.mesh import on_mesh
from qnjax._function.compiling import compiled
from qnjax._function.program import is_traced
from qnjax._types import PyTree

T = TypeVar("T")

# With longer vectors, NumPy's passes over memory in a verdict take about as long as compiling it.
LARGE = 100_000


class Mode(enum.Enum):
    TRACED = enum.auto()  # under jit, vmap or grad: every loop is a `lax.while_loop`
    COMPILED = enum.auto()  # the same program, which Python runs in stretches
    MIXED = enum.auto()  # only the iterations are compiled, and the rest runs on NumPy
    NUMPY = enum.auto()  # `jit=False`

    @property
    def uses_numpy(self) -> bool:
        return self in (Mode.MIXED, Mode.NUMPY)

    def stage(self, fn: Callable[..., T], *static: Hashable, **options: Any) -> Callable[..., T]:
        """`fn` on this mode's backend, with its first arguments fixed. See `compiled`."""
        if not self.uses_numpy:
            return compiled(fn, *static, **options)

        def on_numpy(*args: Any) -> T:
            with numpy_backend():
                return fn(*static, *args)

        return on_numpy

    def inward(self, tree: T) -> T:
        """The user's arrays, for a stage."""
        return to_numpy(tree) if self.uses_numpy else tree

    def outward(self, tree: T) -> T:
        """A stage's arrays, for the user."""
        return jax.device_put(tree) if self.uses_numpy else tree


def choose_mode(jit: bool, inputs: PyTree, size: int) -> Mode:
    """For a call with these `inputs`, whose longest vector has that `size`."""
    anchor = jax.device_put(False)  # where JAX would put a new array, or a tracer under jit
    arrays = [anchor, *(leaf for leaf in jax.tree.leaves(inputs) if isinstance(leaf, jax.Array))]
    if is_traced(arrays):
        return Mode.TRACED
    if on_mesh(arrays) or any(array.devices() != anchor.devices() for array in arrays):
        return Mode.COMPILED
    if not jit:
        return Mode.NUMPY
    return Mode.MIXED if anchor.device.platform == "cpu" and size <= LARGE else Mode.COMPILED
