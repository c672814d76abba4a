"""Fewer kernels on the CPU, for the same arithmetic.

XLA's CPU backend makes a kernel for each result. Each takes some 20 ms to compile and reads its
operands anew, and a solver has a hundred scalars and a dozen inner products of the same few
vectors. One operation does have many results: `lax.reduce` with several operands. So `fused`
traces a function, and evaluates it with

- the sums and maxima that are ready together as one reduction, a single pass over memory;
- the scalar arithmetic that is ready together as the combining function of another.

Nothing depends on this but speed. On other backends, and on a mesh, it is left out.
"""

import collections
import functools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend import core

F = TypeVar("F", bound=Callable[..., Any])

# Each reduction's combining function and its identity.
_REDUCTIONS = {
    "reduce_sum": (lax.add, 0.0),
    "reduce_max": (lax.max, -np.inf),
    "reduce_min": (lax.min, np.inf),
    "reduce_or": (lax.bitwise_or, False),
}
# What may stand in a combining function. Other primitives may turn into loops or library calls.
_PLAIN = frozenset(
    "abs add add_any and clamp convert_element_type cos div eq exp exp2 ge gt integer_pow "
    "is_finite le log log1p lt max min mul ne neg not or pow rem rsqrt select_n sign sin sqrt "
    "square sub tanh".split()
)
_WHOLE = tuple(map(np.dtype, (bool, np.int32, np.int64)))
# A long sum goes by rows of about this length. That shares it among threads, and keeps its
# rounding near that of a pairwise sum.
_ROW = 1024
# Fewer scalar operations than this join the kernel that uses them anyway.
_LEAST_SCALARS = 4

_ARRAY, _REDUCTION, _SCALAR = range(3)  # the order of evaluation within one round


class _Group(NamedTuple):
    round: int
    kind: int
    shape: tuple[int, ...]  # of a reduction's operand
    axes: tuple[int, ...]  # that it reduces


def fused(fn: F) -> F:
    """`fn`, whose arguments and results must be pytrees of arrays, in fewer kernels."""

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
            results = _evaluate(jaxpr, dict(zip(inputs, [*closed.consts, *given])))
        return jax.tree.unflatten(jax.tree.structure(shapes), results)

    return cast(F, call)


def _evaluate(jaxpr: Any, values: dict[Any, Any]) -> list[Any]:
    groups = _grouped(_needed(jaxpr))
    reads = [_reads(eqns) for eqns in groups.values()]
    wanted = {*_variables(jaxpr.outvars), *(var for group in reads for var in group)}
    names = jaxpr.debug_info.with_unknown_names()
    for (group, eqns), inputs in zip(groups.items(), reads):
        outputs: list[Any] = [var for eqn in eqns for var in eqn.outvars if var in wanted]
        if group.kind == _REDUCTION:
            operands = [values[eqn.invars[0]] for eqn in eqns]
            results = _reduce_together([eqn.primitive.name for eqn in eqns], operands, group.axes)
        else:
            part = core.Jaxpr((), inputs, outputs, eqns, jaxpr.effects, names)
            fn = core.jaxpr_as_fun(core.ClosedJaxpr(part, ()))
            operands = [values[var] for var in inputs]
            if group.kind == _SCALAR and len(eqns) >= _LEAST_SCALARS and inputs:
                results = _in_one_kernel(fn, operands, [var.aval.dtype for var in outputs])
            else:
                results = fn(*operands)
        values.update(zip(outputs, results))
    return [_value(atom, values) for atom in jaxpr.outvars]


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


def _reads(eqns: list[Any]) -> list[Any]:
    """The variables that these equations take from elsewhere."""
    own = {var for eqn in eqns for var in eqn.outvars}
    return [*{var: 0 for eqn in eqns for var in _variables(eqn.invars) if var not in own}]


def _grouped(eqns: list[Any]) -> dict[_Group, list[Any]]:
    """Each equation in the first round that has its operands, in an order that can be run."""
    made: dict[Any, _Group] = {}
    groups = collections.defaultdict(list)
    # One reduction may not mix precisions.
    dtypes = [var.aval.dtype for eqn in eqns for var in eqn.outvars]
    real = max(map(np.dtype, (np.float32, np.float64)), key=dtypes.count)
    for eqn in eqns:
        kind = (
            _SCALAR if _is_scalar(eqn, real) else _REDUCTION if _is_reduction(eqn, real) else _ARRAY
        )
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
    if eqn.primitive.name not in _REDUCTIONS or isinstance(eqn.invars[0], core.Literal):
        return False
    operand, result = eqn.invars[0].aval, eqn.outvars[0].aval
    small = not result.shape or operand.size <= _ROW
    return operand.size > result.size and small and operand.dtype in (real, bool)


def _reduce_together(
    names: list[str], operands: list[Array], axes: tuple[int, ...]
) -> Sequence[Array]:
    size = operands[0].size
    if len(names) == 1 and size <= _ROW:
        # Under vmap a lone reduction goes to a library, whose call costs more than a short sum.
        return [jnp.maximum(*_reduce_together(2 * names, 2 * operands, axes))]
    combiners, identities = zip(*map(_REDUCTIONS.__getitem__, names))
    starts = [np.asarray(i, operand.dtype) for i, operand in zip(identities, operands)]

    def along(arrays: Sequence[Array], *axes: int) -> Sequence[Array]:
        def combine(left: list[Array], right: list[Array]) -> list[Array]:
            return [fn(a, b) for fn, a, b in zip(combiners, left, right)]

        return lax.reduce([*arrays], starts, combine, axes)

    if size <= 4 * _ROW:
        return along(operands, *axes)
    flat = [operand.ravel() for operand in operands]
    # Padding costs a test at each entry, so a row length that divides the size is better.
    row = max(range(_ROW // 8, _ROW + 1), key=lambda length: (size % length == 0, length))
    padding = [(0, math.ceil(size / row) * row - size, 0)]
    rows = [lax.pad(a, start, padding).reshape(-1, row) for a, start in zip(flat, starts)]
    return along(along(rows, 1), 0)


def _in_one_kernel(fn: Callable[..., Any], inputs: list[Any], dtypes: list[Any]) -> list[Array]:
    """`fn(*inputs)`, as the reduction of two copies of the inputs.

    An element is a rank with some slots, which hold nothing (rank 0), the inputs (1) or the
    results (2). To combine two, take one that holds something, and finish it. No order of
    combining changes the outcome, and the compiler drops the evaluation that is not used.
    """
    slots = [jnp.asarray(value) for value in inputs]
    spare, places = list(range(len(slots))), []
    for dtype in dtypes:
        place = next((i for i in spare if slots[i].dtype == dtype), len(slots))
        if place == len(slots):
            slots.append(jnp.zeros((), dtype))
        else:
            spare.remove(place)
        places.append(place)

    def combine(left: list[Array], right: list[Array]) -> list[Array]:
        later = lax.ne(right[-1], np.int32(0))
        *chosen, rank = (lax.select(later, b, a) for a, b in zip(left, right))
        raw = lax.eq(rank, np.int32(1))
        for place, result in zip(places, fn(*chosen[: len(inputs)])):
            chosen[place] = lax.select(raw, jnp.asarray(result, slots[place].dtype), chosen[place])
        return [*chosen, lax.select(raw, np.int32(2), rank)]

    operands = [lax.broadcast(slot, (2,)) for slot in (*slots, jnp.int32(1))]
    reduced = lax.reduce(operands, [np.zeros((), a.dtype) for a in operands], combine, (0,))
    return [reduced[place] for place in places]
