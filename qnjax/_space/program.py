"""A traced function, split into a hashable program and the arrays that it reads.

An objective is traced anew at each call, so nothing that it closes over goes stale. Two traces
that compute the same thing compare equal, so they share one compiled solver; and since the
arrays stay outside the program, that solver neither embeds them nor keeps them alive.
"""

import contextlib
import functools
from collections.abc import Callable, Hashable
from typing import Any

import jax
import numpy as np
from jax.extend import core

from qnjax._space.cost import equations, operations
from qnjax._space.mesh import on_mesh

_CUSTOM_RULES = (core.primitives.custom_jvp_call_p, core.primitives.custom_vjp_call_p)

# Compiled solvers kept at one time. Each holds a few megabytes, and fresh closures over
# different Python numbers are different programs, so the cache must have an end.
CACHE_SIZE = 64
# An inner jit makes its constants anew at each trace. Up to this size they are compared by value.
SMALL_CONSTANT = 1024
# Up to so many operations, a call costs about what the solver's own step does.
SLIGHT = 5000
# With such a function and up to so many variables, unoptimised code costs a solve milliseconds.
BRIEF = 32


class Program:
    """Call as `program(data, x)`. Equal programs give equal values on equal input."""

    def __init__(self, jaxpr: core.Jaxpr, shapes: Any) -> None:
        self._jaxpr = jaxpr
        self._tree: Any = jax.tree.structure(shapes)
        self._rules: list[Any] = []
        self._key = (_fingerprint(jaxpr, self._rules), self._tree)
        self._hash = hash(self._key)
        self.shapes = shapes
        self.effects = jaxpr.effects

    def __call__(self, data: list[Any], x: Any) -> Any:
        fn = core.jaxpr_as_fun(core.ClosedJaxpr(self._jaxpr, ()))
        return self._tree.unflatten(fn(*data, *jax.tree.leaves(x)))

    @property
    def cost(self) -> float:
        """The arithmetic operations of one call."""
        return operations(self._jaxpr)

    @functools.cached_property
    def is_slight(self) -> bool:
        """Whether a call surely takes microseconds."""
        return not self.effects and self.cost <= SLIGHT and not self.uses("while")

    def uses(self, primitive: str) -> bool:
        """Whether a primitive of this name occurs, at any depth."""
        return any(eqn.primitive.name == primitive for eqn in equations(self._jaxpr))

    def reads(self, position: int) -> bool:
        """Whether the input at `position` is used."""
        atoms = [*self._jaxpr.outvars, *(atom for eqn in self._jaxpr.eqns for atom in eqn.invars)]
        return any(atom is self._jaxpr.invars[position] for atom in atoms)

    @functools.cached_property
    def rules(self) -> Hashable:
        """Equality ignores custom derivative rules. Whoever differentiates must compare these too.

        A rule is a new object at each trace, so it is known by what it computes.
        """
        if not self._rules:
            return None
        fn = core.jaxpr_as_fun(core.ClosedJaxpr(self._jaxpr, ()))
        backward = any(eqn.primitive.name == "custom_vjp_call" for eqn in self._rules)

        def forward(*inputs: Any) -> Any:
            return jax.jvp(fn, inputs, tuple(map(_tangent_like, inputs)))

        def reverse(*inputs: Any) -> Any:
            outputs, pull = jax.vjp(fn, *inputs)
            return pull([*map(_tangent_like, outputs)])

        derivative, avals = reverse if backward else forward, [v.aval for v in self._jaxpr.invars]
        try:
            derived = jax.make_jaxpr(derivative)(*avals)
            # The parameters of lineax's solve hold closures, which only its lowering sees through.
            if any(eqn.primitive.name == "linear_solve" for eqn in equations(derived.jaxpr)):
                return jax.jit(derivative, keep_unused=True).lower(*avals).as_text()
        except (TypeError, ValueError, NotImplementedError):  # not in every input, then
            return _Identity(*self._rules)
        deeper: list[Any] = []
        key = _parameter(derived, deeper)
        return key, tuple(eqn.params["call_jaxpr"].jaxpr.debug_info.func_src_info for eqn in deeper)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Program) and self._key == other._key


def trace(fn: Callable[[Any, Any], Any], x: Any, given: Any) -> tuple[Program, list[Any]]:
    """The program of `fn(x, given)`, and its data: what `fn` closes over, then `given`."""
    # The lambda is new each time, which keeps JAX from reusing a stale trace.
    closed, shapes = jax.make_jaxpr(lambda a, x: fn(x, a), return_shape=True)(given, x)
    old = closed.jaxpr
    inputs, names = [*old.constvars, *old.invars], old.debug_info.with_unknown_names()
    opened = core.Jaxpr((), inputs, old.outvars, old.eqns, old.effects, names)
    return Program(opened, shapes), [*closed.consts, *jax.tree.leaves(given)]


@functools.lru_cache(CACHE_SIZE)
def compiled(
    fn: Callable[..., Any], *static: Hashable, donate: int | None = None, quickly: bool = False
) -> Any:
    """`fn` jitted with its first arguments fixed. Unlike `static_argnums`, this lets go.

    `quickly` trades the speed of the code for that of compiling, and does not work under `jit`.
    """
    return jax.jit(
        functools.partial(fn, *static),
        donate_argnums=() if donate is None else donate,
        compiler_options=_quick_options() if quickly else None,
    )


def for_many_sites(fn: Callable[..., Any], program: Program, inputs: Any) -> Callable[..., Any]:
    """`fn`, which runs the `program`, compiled once however many sites call it.

    A slight program is better inlined. Where JAX has no way, compiling is only slower.
    """
    if program.effects or program.is_slight or on_mesh(inputs):
        return jax.jit(fn)
    if hasattr(jax, "Inline"):
        return jax.jit(fn, inline=jax.Inline.XLA_LATE)
    if jax.__version_info__ >= (0, 10):
        with contextlib.suppress(ImportError):
            from jax.experimental.scheduling_groups import xla_metadata_call

            return xla_metadata_call(jax.jit(fn), inlineable="false")
    return jax.jit(fn)


def is_brief(program: Program, n: int) -> bool:
    """Whether a solve in n variables is over so soon that it had better be compiled `quickly`."""
    return program.is_slight and n <= BRIEF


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


def is_traced(tree: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def constant(tree: Any) -> Any:
    """Derivatives come from the implicit function theorem, never from the iteration."""
    return jax.tree.map(lambda leaf: jax.lax.stop_gradient(leaf) if is_traced(leaf) else leaf, tree)


def resident(data: list[Any]) -> list[Any]:
    """Data from NumPy on the device, or each stage of a solve would convert and copy it anew."""
    return [leaf if isinstance(leaf, jax.Array) else jax.device_put(leaf) for leaf in data]


class _Identity:
    """Compares objects by identity, and keeps them so that their ids stay theirs."""

    def __init__(self, *objects: Any) -> None:
        self._objects = objects
        self._ids = tuple(map(id, objects))

    def __hash__(self) -> int:
        return hash(self._ids)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Identity) and self._ids == other._ids


def _tangent_like(value: Any) -> Any:
    if jax.numpy.issubdtype(value.dtype, jax.numpy.inexact):
        return value
    return np.zeros(value.shape, jax.dtypes.float0)


def _fingerprint(jaxpr: core.Jaxpr, rules: list[Any]) -> Hashable:
    numbers: dict[Any, int] = {}

    def define(variables: Any) -> Hashable:
        numbers.update({var: len(numbers) + i for i, var in enumerate(variables)})
        return tuple(var.aval for var in variables)

    def use(atoms: Any) -> Hashable:
        return tuple(
            (atom.aval, _constant(atom.val)) if isinstance(atom, core.Literal) else numbers[atom]
            for atom in atoms
        )

    def equation(eqn: core.JaxprEqn) -> Hashable:
        params = eqn.params
        if eqn.primitive in _CUSTOM_RULES:
            rules.append(eqn)
            params = {k: v for k, v in params.items() if isinstance(v, core.ClosedJaxpr)}
        keys = tuple((name, _parameter(value, rules)) for name, value in sorted(params.items()))
        return eqn.primitive, keys, repr(eqn.ctx), use(eqn.invars), define(eqn.outvars)

    inputs = define(jaxpr.constvars), define(jaxpr.invars)
    return inputs, tuple(map(equation, jaxpr.eqns)), use(jaxpr.outvars)


def _parameter(value: Any, rules: list[Any]) -> Hashable:
    if isinstance(value, core.ClosedJaxpr):
        return _fingerprint(value.jaxpr, rules), tuple(map(_constant, value.consts))
    if isinstance(value, core.Jaxpr):
        return _fingerprint(value, rules)
    if isinstance(value, tuple | list):
        return tuple(_parameter(item, rules) for item in value)
    # Equinox gives each call of its primitives, as in lineax and optimistix, a new note of the
    # shape of the results. That follows from the other parameters.
    if type(value).__name__ == "Flatten" and type(value).__module__.startswith("equinox."):
        return "Flatten"
    return value if isinstance(value, Hashable) else _Identity(value)


def _constant(value: Any) -> Hashable:
    if isinstance(value, jax.Array):
        readable = not is_traced(value) and value.is_fully_addressable
        is_key = jax.dtypes.issubdtype(value.dtype, jax.dtypes.extended)
        if value.size > SMALL_CONSTANT or is_key or not readable:
            return _Identity(value)  # which will do, since it is immutable
        value = jax.device_get(value)
    array = np.asarray(value)
    return array.dtype, array.shape, array.tobytes()
