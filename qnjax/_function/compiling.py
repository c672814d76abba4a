"""Compiled programs, kept by the traced functions that they run."""

import contextlib
import functools
from collections.abc import Callable, Hashable
from typing import Any, Protocol, TypeVar

import jax

from qnjax._backend import is_numpy, jax_backend, to_numpy
from qnjax._backend.mesh import on_mesh
from qnjax._function.program import CACHE_SIZE, Program
from qnjax._space.layout import Layout

# With a slight function and up to so many variables, unoptimised code costs a solve milliseconds.
BRIEF = 32


class Traced(Hashable, Protocol):
    """A user's function without its data."""

    @property
    def program(self) -> Program: ...

    @property
    def layout(self) -> Layout: ...


R = TypeVar("R")


@functools.lru_cache(CACHE_SIZE)
def compiled(
    fn: Callable[..., R],
    *static: Hashable,
    key: Hashable = None,
    donate: int | None = None,
    quickly: bool = False,
) -> Callable[..., R]:
    """`fn` jitted with its first arguments fixed. Unlike `static_argnums`, this lets go.

    The static parts of the other arguments belong in the `key`, so that they are let go too.
    `quickly` trades the speed of the code for that of compiling, and does not work under `jit`.
    """

    def on_jax(*args: Any) -> R:
        with jax_backend():
            return fn(*static, *args)

    on_jax.__name__ = fn.__name__
    return jax.jit(
        on_jax,
        donate_argnums=() if donate is None else donate,
        compiler_options=_quick_options() if quickly else None,
    )


def always_compiled(fn: Callable[..., R]) -> Callable[..., R]:
    """For what runs or differentiates a user's function: XLA computes it for NumPy too."""

    @functools.wraps(fn)
    def call(traced: Traced, *args: Any) -> R:
        if not is_numpy():
            return fn(traced, *args)
        quickly = is_brief(traced.program, traced.layout.size)
        return to_numpy(compiled(fn, traced, quickly=quickly)(*args))

    return call


def for_many_sites(fn: Callable[..., R]) -> Callable[..., R]:
    """`fn` is compiled once, however many sites of a solver call it. It is never differentiated."""

    @functools.wraps(fn)
    def call(traced: Traced, *args: Any) -> R:
        if is_numpy():
            return fn(traced, *args)
        # A slight program is better inlined. Where JAX has no other way, compiling is only slower.
        inlined = bool(traced.program.effects or traced.program.is_slight or on_mesh(args))
        return (compiled if inlined else _not_inlined)(fn, traced)(*args)

    return call


def is_brief(program: Program, n: int) -> bool:
    """Whether a solve in n variables is over so soon that it had better be compiled `quickly`."""
    return program.is_slight and n <= BRIEF


@functools.lru_cache(CACHE_SIZE)
def _not_inlined(fn: Callable[..., R], traced: Traced) -> Callable[..., R]:
    call = functools.partial(fn, traced)
    if hasattr(jax, "Inline"):
        return jax.jit(call, inline=jax.Inline.XLA_LATE)
    if jax.__version_info__ >= (0, 10):
        with contextlib.suppress(ImportError):
            from jax.experimental.scheduling_groups import xla_metadata_call

            return xla_metadata_call(jax.jit(call), inlineable="false")
    return jax.jit(call)


@functools.cache
def _quick_options() -> dict[str, Any]:
    """Those of XLA's options for a short compilation that this release of it knows."""
    known: dict[str, Any] = {}
    if jax.default_backend() == "cpu":
        options: dict[str, Any] = {
            "xla_backend_optimization_level": 0,
            "xla_cpu_use_fusion_emitters": False,
        }
        for option in options.items():
            with contextlib.suppress(jax.errors.JaxRuntimeError):
                jax.jit(lambda: None).lower().compile(dict([option]))
                known.update([option])
    return known
