"""A traced function, split into a hashable program and the arrays that it reads.

An objective is traced anew at each call, so nothing that it closes over goes stale. Two traces
that compute the same thing compare equal, so they share one compiled solver; and since the
arrays stay outside the program, that solver neither embeds them nor keeps them alive.
"""

import functools
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend import core

from qnjax._function.cost import equations, operations
from qnjax._function.numbers import as_function, lifted, opened
from qnjax._types import PyTree

T = TypeVar("T")
Data = list[Array]  # the arrays that a program reads

_CUSTOM_RULES = (core.primitives.custom_jvp_call_p, core.primitives.custom_vjp_call_p)

# Compiled programs kept at one time. Each holds up to a few megabytes, and a session may edit its
# objective for ever, so the cache must have an end.
CACHE_SIZE = 64
# An inner jit makes its constants anew at each trace. Up to this size they are compared by value.
SMALL_CONSTANT = 1024
# Up to so many operations, a call costs about what the solver's own step does.
SLIGHT = 5000


class Program:
    """Call as `program(data, x)`. Equal programs give equal values on equal input.

    The data begin with the function's Python numbers, in one array for each dtype.
    """

    def __init__(self, jaxpr: core.Jaxpr, shapes: PyTree, numbers: int) -> None:
        self._jaxpr = jaxpr
        self._tree: Any = jax.tree.structure(shapes)
        avals: list[Any] = [variable.aval for variable in jaxpr.invars[:numbers]]
        self._dtypes = [aval.dtype for aval in avals]
        self._rules: list[core.JaxprEqn] = []
        self._key = _interned(_Key((_fingerprint(jaxpr, self._rules), self._tree, numbers)))
        self.shapes = shapes
        self.effects = jaxpr.effects

    def __call__(self, data: Data, x: PyTree) -> PyTree:
        arrays = {
            dtype: iter(jnp.unstack(a)) for dtype, a in zip(dict.fromkeys(self._dtypes), data)
        }
        inputs = *(next(arrays[dtype]) for dtype in self._dtypes), *data[len(arrays) :]
        return self._tree.unflatten(as_function(self._jaxpr)(*inputs, *jax.tree.leaves(x)))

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
        return primitive in self._primitives

    @functools.cached_property
    def _primitives(self) -> set[str]:
        return {eqn.primitive.name for eqn in equations(self._jaxpr)}

    def reads(self, position: int) -> bool:
        """Whether the array at this `position` of the data is used."""
        position += len(self._dtypes) - len({*self._dtypes})
        atoms = [*self._jaxpr.outvars, *(atom for eqn in self._jaxpr.eqns for atom in eqn.invars)]
        return any(atom is self._jaxpr.invars[position] for atom in atoms)

    @functools.cached_property
    def rules(self) -> Hashable:
        """Equality ignores custom derivative rules. Whoever differentiates must compare these too.

        A rule is a new object at each trace, so it is known by what it computes.
        """
        if not self._rules:
            return None
        numbers = [np.ones((), dtype) for dtype in self._dtypes]
        fn = functools.partial(as_function(self._jaxpr), *numbers)
        backward = any(eqn.primitive.name == "custom_vjp_call" for eqn in self._rules)

        def forward(*inputs: Any) -> Any:
            return jax.jvp(fn, inputs, tuple(map(_tangent_like, inputs)))

        def reverse(*inputs: Any) -> Any:
            outputs, vjp = jax.vjp(fn, *inputs)
            return vjp([*map(_tangent_like, outputs)])

        derivative = reverse if backward else forward
        avals = [variable.aval for variable in self._jaxpr.invars[len(numbers) :]]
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
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Program) and (self._key is other._key or self._key == other._key)


def trace(fn: Callable[[Any, Any], Any], x: PyTree, given: PyTree) -> tuple[Program, Data]:
    """The program of `fn(x, given)`, and its data: what `fn` closes over, then `given`."""
    # The lambda is new each time, which keeps JAX from reusing a stale trace.
    closed, shapes = jax.make_jaxpr(lambda a, x: fn(x, a), return_shape=True)(given, x)
    # An enclosing jit compiles for these numbers anyway, and makes better code from constants.
    jaxpr, numbers = (opened(closed), []) if is_staging() else lifted(opened(closed))
    values: dict[np.dtype, list[Any]] = {}
    for number in numbers:
        values.setdefault(number.aval.dtype, []).append(number.val)
    arrays: list[Any] = [np.array(own, dtype) for dtype, own in values.items()]
    return Program(jaxpr, shapes, len(numbers)), [*arrays, *closed.consts, *jax.tree.leaves(given)]


def is_staging() -> bool:
    """Whether JAX is recording operations, as under `jit` and `scan`, even those on constants."""
    return is_traced(jax.device_put(False))


def is_traced(tree: PyTree) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def constant(tree: T) -> T:
    """Derivatives come from the implicit function theorem, never from the iteration."""
    return jax.tree.map(lambda leaf: jax.lax.stop_gradient(leaf) if is_traced(leaf) else leaf, tree)


def resident(data: T) -> T:
    """Data from NumPy on the device, or each stage of a solve would convert and copy it anew."""
    return jax.tree.map(lambda a: a if isinstance(a, jax.Array) else jax.device_put(a), data)


class _Key:
    """A fingerprint with its hash. Equal ones are interned, so each is compared in full once."""

    def __init__(self, parts: Hashable) -> None:
        self._parts, self._hash = parts, hash(parts)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Key) and self._parts == other._parts


_interned = functools.lru_cache(CACHE_SIZE)(lambda key: key)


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
