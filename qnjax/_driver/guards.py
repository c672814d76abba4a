"""Running under JAX's guards against transfers and NaN, and its choice of precision."""

import contextlib
import contextvars
from collections.abc import Iterator
from typing import Any

import jax

# The user's setting of jax_debug_nans, while `unguarded` hides it.
FORBIDS_NAN = contextvars.ContextVar("forbids_nan", default=False)


@contextlib.contextmanager
def unguarded() -> Iterator[None]:
    """For a solver's own doings: it sends its budgets to the device, and a trial may be NaN."""
    token = FORBIDS_NAN.set(FORBIDS_NAN.get() or jax.debug_nans.value)
    try:
        with jax.transfer_guard("allow"), jax.debug_nans(False), jax.debug_infs(False):
            yield
    finally:
        FORBIDS_NAN.reset(token)


def x64(enabled: bool) -> Any:
    if hasattr(jax, "enable_x64"):
        return jax.enable_x64(enabled)
    return jax.experimental.enable_x64(enabled)  # type: ignore[attr-defined]  # before JAX 0.8
