"""A user's objective as a program from a vector to its value, gradient and aux."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from qnjax._backend.mesh import varying, varying_axes
from qnjax._function.arguments import trace_with_args
from qnjax._function.compiling import always_compiled, for_many_sites
from qnjax._function.program import Data, Program
from qnjax._space.layout import Layout, is_array
from qnjax._space.vector import Vector
from qnjax._types import PyTree

Jac = Callable[..., Any] | bool | str | None


class Point(NamedTuple):
    """One evaluation. `f` is in the solver's dtype; `fun` is the value as it was returned."""

    x: Vector
    f: Array
    g: Vector
    fun: PyTree = None
    aux: PyTree = None


class Objective(NamedTuple):
    """The hashable half of a traced objective; `data` is the other half."""

    program: Program
    layout: Layout
    own_jac: bool  # whether the gradient is the user's, and so may be wrong
    axes: frozenset[Any] = frozenset()  # of a `shard_map`, along which the solve differs

    def __call__(self, data: Data, x: Vector) -> Point:
        fun, grad, aux = self.program(data, self.layout.unpack(x))
        return Point(x, fun.astype(x.dtype), self.layout.pack(grad, gradient=True), fun, aux)

    def evaluate(self, data: Data, x: Vector) -> Point:
        """The call of a solver, on any backend."""
        return Point(x, *_outputs(self, data, x))

    @property
    def eps(self) -> float:
        """The rounding unit of the objective: that of its coarsest input, or of its value."""
        return max(self.layout.eps, float(jnp.finfo(self.program.shapes[0].dtype).eps))


@for_many_sites
@always_compiled
def _outputs(objective: Objective, data: Data, x: Vector) -> tuple[Array, Vector, Array, PyTree]:
    return objective(data, x)[1:]


def trace_objective(
    fun: Callable[..., Any],
    x: PyTree,
    layout: Layout,
    args: PyTree = (),
    has_aux: bool = False,
    jac: Jac = None,
    others: PyTree = None,
) -> tuple[Objective, list[Any]]:
    """Trace `fun(x, *args)` and its gradient. `others` is the rest of the solve's input."""
    check_jac(jac)
    evaluate = functools.partial(_evaluate, x, layout, has_aux, jac, fun)
    program, data, axes = trace_function(fun, evaluate, x, layout, args, others)
    return Objective(program, layout, jac is True or callable(jac), axes), data


def check_jac(jac: Any) -> None:
    if not (callable(jac) or isinstance(jac, bool | None) or jac == "forward"):
        raise ValueError(
            f"jac={jac!r} is not known. Leave it out to use jax.grad, or pass 'forward', a "
            "function jac(x, *args), or True if the objective returns (value, gradient)."
        )


def split_aux(output: PyTree, has_aux: bool) -> tuple[Any, Any]:
    if has_aux and not (isinstance(output, tuple | list) and len(output) == 2):
        raise TypeError(
            "With has_aux=True the objective must return (value, aux), but it returned "
            f"{describe(output)}. Return a pair, or drop has_aux."
        )
    return output if has_aux else (output, None)


def trace_function(
    fun: PyTree,
    evaluate: Callable[..., Any],
    x: PyTree,
    layout: Layout,
    args: PyTree,
    others: PyTree,
    subject: str = "The objective",
) -> tuple[Program, list[Any], frozenset[Any]]:
    """Trace `evaluate(leaves, args)`, which calls the user's `fun` and returns its value first.

    Also gives the axes of an enclosing `shard_map` along which the solve differs.
    """
    if not callable(fun):
        raise TypeError(f"The objective must be a function of x, but it is {fun!r}.")
    args = args if type(args) is tuple else (args,)
    like = [variable.struct for variable in layout.variables]

    def traced(axes: frozenset[Any]) -> tuple[Program, list[Any]]:
        example = varying([*map(jnp.zeros_like, like)], axes) if axes else like
        return trace_with_args(evaluate, example, args)

    try:
        axes = varying_axes((layout.leaves(x), others))
        program, data = traced(axes)
        # The gradient in an x that all shards share would be summed over them.
        if more := varying_axes(program.shapes[0]) - axes:
            program, data = traced(axes := axes | more)
    except jax.errors.JAXTypeError as error:
        raise TypeError(
            f"{subject} needs concrete values, but qnjax traces it with JAX. Use jax.numpy in "
            "place of numpy and math, and jnp.where or lax.cond in place of `if`. Pass pandas "
            "columns in args, or convert them with .to_numpy(). For an "
            "objective that JAX cannot trace, use scipy.optimize.minimize(fun, x0, "
            "method=qnjax.scipy_method), with or without jac=."
        ) from error
    except ValueError as error:
        if "Reverse-mode differentiation does not work" not in str(error):
            raise
        raise ValueError(
            "jax.grad cannot pass through the objective's lax.while_loop. Give qnjax the option "
            "jac='forward', or write the loop with lax.scan."
        ) from error
    return program, data, axes


def _evaluate(
    rest: PyTree,
    layout: Layout,
    has_aux: bool,
    jac: Jac,
    fun: Callable[..., Any],
    leaves: list[Array],
    args: tuple[Any, ...],
) -> tuple[Array, list[Array], Any]:
    def value_and_aux(leaves: list[Array]) -> tuple[Array, Any]:
        return _split(fun(layout.tree(leaves, rest), *args), has_aux)

    if jac is True:
        both = fun(layout.tree(leaves, rest), *args)
        if not (isinstance(both, tuple | list) and len(both) == 2):
            raise TypeError(
                "With jac=True the objective must return (value, gradient), or with has_aux "
                f"((value, aux), gradient), but it returned {describe(both)}."
            )
        (value, aux), grad = _split(both[0], has_aux), _gradient(both[1], layout)
    elif callable(jac):
        value, aux = value_and_aux(leaves)
        grad = _gradient(jac(layout.tree(leaves, rest), *args), layout)
    elif jac == "forward":
        value, grad, aux = _forward(value_and_aux, layout, leaves)
    else:
        (value, aux), grad = jax.value_and_grad(value_and_aux, has_aux=True)(leaves)
    return value, grad, aux


def _forward(
    value_and_aux: Callable[..., Any], layout: Layout, leaves: list[Array]
) -> tuple[Array, list[Array], Any]:
    def twice(x: Vector) -> tuple[Array, Any]:
        value, aux = value_and_aux(layout.unpack(x))
        return value, (value, aux)

    grad, (value, aux) = jax.jacfwd(twice, has_aux=True)(layout.pack(leaves))
    return value, layout.unpack(grad, gradient=True), aux


def _split(output: PyTree, has_aux: bool) -> tuple[Array, Any]:
    value, aux = split_aux(output, has_aux)
    if not (is_array(value) or isinstance(value, int | float | complex)):
        raise TypeError(
            f"The objective must return a real scalar, but it returned {describe(value)}. If it "
            "returns (value, aux), pass has_aux=True; if (value, gradient), pass jac=True."
        )
    value = jnp.asarray(value)
    if value.size != 1:
        raise TypeError(
            f"The objective must return a scalar, but it returned shape {value.shape}. "
            "Reduce it to one number, for example with jnp.sum(residuals**2)."
        )
    if jnp.iscomplexobj(value):
        raise TypeError(
            f"The objective must return a real scalar, but it returned {value.dtype}. "
            "Complex numbers have no order: take jnp.abs or jnp.real of the value."
        )
    floating = jnp.issubdtype(value.dtype, jnp.floating)
    return value.reshape(()).astype(value.dtype if floating else float), aux


def _gradient(tree: PyTree, layout: Layout) -> list[Array]:
    """The leaves of a gradient that the user computed."""
    shapes = [v.shape for v in layout.variables]
    try:
        leaves = [jnp.asarray(leaf) for leaf in layout.leaves(tree)]
    except (TypeError, ValueError):
        leaves = []
    if [leaf.shape for leaf in leaves] != shapes:
        raise TypeError(
            f"jac must return a gradient with the structure of x, {layout.treedef} with shapes "
            f"{shapes}, but it returned {describe(tree)}."
        )
    return [leaf.astype(v.dtype) for leaf, v in zip(leaves, layout.variables)]


def describe(tree: PyTree) -> str:
    return repr(jax.tree.map(lambda leaf: jax.typeof(leaf) if is_array(leaf) else leaf, tree))
