"""The backend against which each solver is written once: JAX, or NumPy and Python.

`xp` is the array namespace in force. It is JAX's, except inside `with numpy_backend()`. The choice
is a context variable, so each thread has its own.
"""

import contextlib
import contextvars
import types
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, TypeVar

import jax
import numpy as np

from qnjax._backend import on_jax, on_numpy

T = TypeVar("T")

_NUMPY = types.SimpleNamespace(**(vars(np) | vars(on_numpy)))
_namespace: contextvars.ContextVar[object] = contextvars.ContextVar("xp", default=on_jax)


class _InForce:
    def __getattribute__(self, name: str) -> Any:
        return getattr(_namespace.get(), name)


if TYPE_CHECKING:
    xp = on_jax
else:
    xp = _InForce()


def is_numpy() -> bool:
    return _namespace.get() is _NUMPY


@contextlib.contextmanager
def numpy_backend() -> Iterator[None]:
    """As silent as XLA about overflow and NaN, which a solver expects and tests for."""
    with _using(_NUMPY), np.errstate(all="ignore"):
        yield


def jax_backend() -> contextlib.AbstractContextManager[None]:
    return _using(on_jax)


def to_numpy(tree: T) -> T:
    """Arrays on a CPU are not copied. Those of no dimension become scalars, which are immutable."""

    def convert(leaf: Any) -> Any:
        is_key = isinstance(leaf, jax.Array) and not isinstance(leaf.dtype, np.dtype)
        return leaf if is_key else np.asarray(leaf)[()]

    return jax.tree.map(convert, tree)


@contextlib.contextmanager
def _using(namespace: object) -> Iterator[None]:
    token = _namespace.set(namespace)
    try:
        yield
    finally:
        _namespace.reset(token)
