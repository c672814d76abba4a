"""Fewer kernels on the CPU, for the same arithmetic.

XLA's CPU backend makes a kernel for each result. Each takes some 10 ms to compile and reads its
operands anew, and a solver has a hundred scalars and a dozen inner products of the same few
vectors. One operation does have many results: `lax.reduce` with several operands. So `fused`
traces a function, and evaluates it with

- the sums and maxima that are ready together as one reduction, a single pass over memory;
- the scalar arithmetic that is ready together as the combining function of another.

Nothing depends on this but speed. On other backends, and on a mesh, it is left out.
"""

import collections
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from qnjax._space.cost import equations
from qnjax._space.kernels import (
    MAXIMUM_NORM,
    REDUCTIONS,
    ROW,
    Reduction,
    in_one_kernel,
    reduce_together,
    stored,
)

F = TypeVar("F", bound=Callable[..., Any])

# What may stand in a combining function. Other primitives may turn into loops or library calls.
_PLAIN = frozenset(
    "abs add add_any and clamp convert_element_type cos div eq exp exp2 ge gt integer_pow "
    "is_finite le log log1p lt max min mul ne neg not or pow rem rsqrt select_n sign sin sqrt "
    "square sub tanh".split()
)
# XLA has vector code for the first of these, but not within a sum; so their arrays are stored.
# The others are library calls anywhere, and storing them only adds a pass.
_VECTORISED = frozenset(("exp", "exp2", "logistic", "tanh"))
_ONE_BY_ONE = frozenset(("cos", "expm1", "log", "log1p", "pow", "sin", "tan"))
_WHOLE = tuple(map(np.dtype, (bool, np.int32, np.int64)))
# Fewer scalar operations than this join the kernel that uses them anyway.
_LEAST_SCALARS = 4
# A shorter reduction gains nothing from vector instructions.
_LEAST_VECTOR = 64

_ARRAY, _REDUCTION, _SCALAR = range(3)  # the order of evaluation within one round


class _Group(NamedTuple):
    round: int
    kind: int
    shape: tuple[int, ...]  # of a reduction's operand
    axes: tuple[int, ...]  # that it reduces


def fused(fn: F) -> F:
    """`fn`, whose arguments and results must be pytrees of arrays, in fewer kernels."""
    return _reinterpreted(fn, _in_groups)


def fused_sums(fn: F) -> F:
    """`fused` for a user's function. Its few scalars stay put, so that they hold up no sum."""
    return _reinterpreted(
        _reinterpreted(fn, _storing), functools.partial(_in_groups, scalars=False)
    )


def _reinterpreted(fn: F, evaluate: Callable[[Any, dict[Any, Any]], list[Any]]) -> F:
    @functools.wraps(fn)
    def call(*args: Any) -> Any:
        if jax.default_backend() != "cpu":
            return fn(*args)
        closed, shapes = jax.make_jaxpr(lambda *a: fn(*a), return_shape=True)(*args)
        jaxpr, given = closed.jaxpr, jax.tree.leaves(args)
        inputs = [*jaxpr.constvars, *jaxpr.invars]
        if jaxpr.effects or any(not var.aval.sharding.mesh.empty for var in inputs):
            results = core.jaxpr_as_fun(closed)(*given)
        else:
            results = evaluate(jaxpr, dict(zip(inputs, [*closed.consts, *given])))
        return jax.tree.unflatten(jax.tree.structure(shapes), results)

    return cast(F, call)


def _storing(jaxpr: Any, values: dict[Any, Any]) -> list[Any]:
    for eqn in jaxpr.eqns:
        inputs = _reads([eqn])
        part = _part(jaxpr, inputs, eqn.outvars, [eqn])
        results = core.jaxpr_as_fun(part)(*(values[var] for var in inputs))
        used = {inner.primitive.name for inner in equations(part.jaxpr)}
        if used & _VECTORISED and not used & _ONE_BY_ONE:
            results = [stored(result, least=2) for result in results]
        values.update(zip(eqn.outvars, results))
    return [_value(atom, values) for atom in jaxpr.outvars]


def _part(whole: Any, inputs: list[Any], outputs: list[Any], eqns: list[Any]) -> core.ClosedJaxpr:
    names = whole.debug_info.with_unknown_names()
    return core.ClosedJaxpr(core.Jaxpr((), inputs, outputs, eqns, whole.effects, names), ())


def _in_groups(jaxpr: Any, values: dict[Any, Any], scalars: bool = True) -> list[Any]:
    needed, outvars = _without_repeats(_needed(jaxpr), jaxpr.outvars)
    groups = _grouped(needed, scalars)
    reads = [_reads(eqns) for eqns in groups.values()]
    wanted = {*_variables(outvars), *(var for group in reads for var in group)}
    absolute = {eqn.outvars[0] for eqn in jaxpr.eqns if eqn.primitive.name == "abs"}
    for (group, eqns), inputs in zip(groups.items(), reads):
        outputs: list[Any] = [var for eqn in eqns for var in eqn.outvars if var in wanted]
        if group.kind == _REDUCTION:
            operands = [values[eqn.invars[0]] for eqn in eqns]
            kinds = [_kind(eqn, absolute) for eqn in eqns]
            results = reduce_together(kinds, operands, group.axes)
        else:
            part, operands = _part(jaxpr, inputs, outputs, eqns), [values[var] for var in inputs]
            if group.kind == _SCALAR and len(eqns) >= _LEAST_SCALARS and inputs:
                fn = functools.partial(_inlined, part.jaxpr)
                results = in_one_kernel(fn, operands, [var.aval.dtype for var in outputs])
            else:
                results = core.jaxpr_as_fun(part)(*operands)
        values.update(zip(outputs, results))
    return [_value(atom, values) for atom in outvars]


def _inlined(jaxpr: Any, *operands: Any) -> list[Any]:
    """Scalar arithmetic with no calls left: in a reduction, XLA's quick preset aborts on one."""
    values = dict(zip(jaxpr.invars, operands))
    for eqn in jaxpr.eqns:
        given = [a.val if isinstance(a, core.Literal) else values[a] for a in eqn.invars]
        if eqn.primitive.name == "jit":
            values.update(zip(eqn.outvars, _inlined(eqn.params["jaxpr"].jaxpr, *given)))
        else:
            values[eqn.outvars[0]] = eqn.primitive.bind(*given, **eqn.params)
    return [_value(atom, values) for atom in jaxpr.outvars]


def _kind(eqn: Any, absolute: set[Any]) -> Reduction:
    name, operand = eqn.primitive.name, eqn.invars[0]
    is_norm = name == "reduce_max" and operand in absolute and operand.aval.size >= _LEAST_VECTOR
    return MAXIMUM_NORM if is_norm else REDUCTIONS[name]


def _value(atom: Any, values: dict[Any, Any]) -> Any:
    aval = atom.aval
    return jnp.asarray(atom.val, aval.dtype) if isinstance(atom, core.Literal) else values[atom]


def _variables(atoms: Sequence[Any]) -> Iterator[Any]:
    return (atom for atom in atoms if not isinstance(atom, core.Literal))


def _needed(jaxpr: core.Jaxpr) -> list[Any]:
    """The equations on which the results depend. A shared kernel would keep the rest alive."""
    live, kept = set(_variables(jaxpr.outvars)), []
    for eqn in reversed(jaxpr.eqns):
        if not live.isdisjoint(eqn.outvars):
            live.update(_variables(eqn.invars))
            kept.append(eqn)
    return kept[::-1]


def _without_repeats(eqns: list[Any], outvars: Sequence[Any]) -> tuple[list[Any], list[Any]]:
    """Each piece of arithmetic once. The compiler does not see repeats within a reduction."""
    first: dict[Any, Any] = {}
    same: dict[Any, Any] = {}

    def renamed(atoms: Sequence[Any]) -> list[Any]:
        return [a if isinstance(a, core.Literal) else same.get(a, a) for a in atoms]

    def name(a: Any) -> Any:
        return (a.aval, np.asarray(a.val).tobytes()) if isinstance(a, core.Literal) else a

    for number, eqn in enumerate(eqns):
        eqn, key = eqn.replace(invars=renamed(eqn.invars)), cast(Any, number)
        if eqn.primitive.name in _PLAIN or eqn.primitive.name in REDUCTIONS:
            key = eqn.primitive, *map(name, eqn.invars), *eqn.params.items()
        same.update(zip(eqn.outvars, first.setdefault(key, eqn).outvars))
    return [*first.values()], renamed(outvars)


def _reads(eqns: list[Any]) -> list[Any]:
    """The variables that these equations take from elsewhere."""
    own = {var for eqn in eqns for var in eqn.outvars}
    return [*{var: 0 for eqn in eqns for var in _variables(eqn.invars) if var not in own}]


def _grouped(eqns: list[Any], scalars: bool) -> dict[_Group, list[Any]]:
    """Each equation in the first round that has its operands, in an order that can be run."""
    made: dict[Any, _Group] = {}
    groups = collections.defaultdict(list)
    # One reduction may not mix precisions.
    dtypes = [var.aval.dtype for eqn in eqns for var in eqn.outvars]
    real = max(map(np.dtype, (np.float32, np.float64)), key=dtypes.count)
    for eqn in eqns:
        kind = _REDUCTION if _is_reduction(eqn, real) else _ARRAY
        kind = _SCALAR if scalars and _is_scalar(eqn, real) else kind
        sources = [made[var] for var in _variables(eqn.invars) if var in made]
        first = max((source.round + (source.kind > kind) for source in sources), default=0)
        extent = (eqn.invars[0].aval.shape, eqn.params["axes"]) if kind == _REDUCTION else ((), ())
        group = _Group(first, kind, *extent)
        made.update(dict.fromkeys(eqn.outvars, group))
        groups[group].append(eqn)
    return dict(sorted(groups.items()))


def _is_scalar(eqn: Any, real: np.dtype | None) -> bool:
    avals = [var.aval for var in _variables([*eqn.invars, *eqn.outvars])]
    if any(
        aval.shape or (real is not None and aval.dtype not in (real, *_WHOLE)) for aval in avals
    ):
        return False
    inner: list[Any] = [
        p for p in eqn.params.values() if isinstance(p, core.Jaxpr | core.ClosedJaxpr)
    ]
    if eqn.primitive.name == "jit":  # as `jnp.where` and `jnp.clip` are
        return not inner[0].consts and all(_is_scalar(part, None) for part in inner[0].eqns)
    return not inner and eqn.primitive.name in _PLAIN


def _is_reduction(eqn: Any, real: np.dtype) -> bool:
    if eqn.primitive.name not in REDUCTIONS or isinstance(eqn.invars[0], core.Literal):
        return False
    operand, result = eqn.invars[0].aval, eqn.outvars[0].aval
    small = not result.shape or operand.size <= ROW
    return operand.size > result.size and small and operand.dtype in (real, bool)
