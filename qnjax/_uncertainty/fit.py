"""The covariance of a fit, as directions whose squares sum to it."""

from typing import NamedTuple

import jax
from jax import Array

from qnjax._backend import xp
from qnjax._function.compiling import always_compiled
from qnjax._linear.lengths import length, reciprocal
from qnjax._residuals import axes, jacobian
from qnjax._residuals.axes import Axes
from qnjax._residuals.outputs import Outputs, real_parts
from qnjax._residuals.system import Data, System
from qnjax._space.vector import Vector, each, gram, joined, parted
from qnjax._uncertainty.result import Goodness


class Fit(NamedTuple):
    """A fit traced twice: with its loss, and without."""

    system: System
    plain: System


class _Points(NamedTuple):
    """Each vector has a block for each real part of each leaf of the residuals."""

    J: Vector  # of the plain residuals, with weights √ρ'
    r: Vector  # likewise
    along: Vector  # the part of each column of that J that lies along its residual
    excess: Vector  # 2 ρ'' z/ρ': how much stiffer each residual is that way


def usual(
    fit: Fit, data: tuple[Data, Data], x: Array, held: Array, absolute: bool
) -> tuple[Axes, Goodness]:
    """s² H⁻¹, where H is JᵀJ with the stiffness of each residual's loss, but none below zero."""
    out = _outputs(fit.system, data[0], x)
    points = _points(fit, data[1], x, out)
    factor = each(lambda excess: xp.sqrt(xp.maximum(1 + excess, 0)) - 1, points.excess)
    J = points.J + xp.vmap(lambda column: column * factor)(points.along)
    found = axes.of_jacobian(_as_solved(J, out.r), held, fit.system.eps)
    goodness, freedom = _goodness(out, found, held)
    if absolute:
        return found, goodness
    s = xp.where(freedom > 0, length(out.r) / xp.sqrt(freedom), 1)
    flat = found.flat | (freedom <= 0)
    return found._replace(vectors=found.vectors * xp.where(flat, 1, s)[None], flat=flat), goodness


def sandwich(fit: Fit, data: tuple[Data, Data], x: Array, held: Array) -> tuple[Axes, Goodness]:
    """H⁻¹ M H⁻¹, where M sums the squares of each residual's gradient (Huber 1967; White 1980).

    Each is divided by one less its leverage (MacKinnon and White 1985).
    """
    out = _outputs(fit.system, data[0], x)
    points = _points(fit, data[1], x, out)
    found = axes.of_jacobian(_as_solved(points.J, out.r), held, fit.system.eps)
    basis = xp.where(found.flat[None] | held[:, None], 0, found.vectors)
    Q, along = (
        each(lambda block: xp.tensordot(basis.T, block, axes=1), stack)
        for stack in (points.J, points.along)
    )
    stiffened = xp.vmap(lambda column: column * points.excess)(along)
    H = xp.eye(len(x), dtype=x.dtype) + gram(along, stiffened)

    # A complex residual is one observation, whose gradient has the length of `along` times r.
    sizes = _over_parts(each(xp.square, points.r), out.fun)
    left = each(lambda q: xp.maximum(1 - xp.sum(q * q, axis=0), fit.system.eps), Q)
    unit = length(points.r)
    weights = each(lambda size, left: xp.sqrt(size / left) * reciprocal(unit), sizes, left)
    # In turn: under `vmap`, two factorisations that need not wait for each other can deadlock.
    bread, meat = xp.inv(H), gram(xp.vmap(lambda column: column * weights)(along))
    values, V = xp.eigh(xp.matmat(xp.matmat(bread, meat), bread))
    middle = V * xp.sqrt(xp.maximum(values, 0))[None]
    roots = xp.matmul(basis, middle) * unit
    goodness, freedom = _goodness(out, found, held)
    flat = found.flat | (freedom <= 0)
    both = Axes(
        vectors=xp.concatenate([roots, xp.where(flat[None], found.vectors, 0)], axis=1),
        flat=xp.concatenate([xp.zeros_like(flat), flat]),
        sizes=found.sizes,
    )
    return both, goodness


def _goodness(out: Outputs, found: Axes, held: Array) -> tuple[Goodness, Array]:
    """And the degrees of freedom."""
    k, norm = axes.free_axes(found, held), length(out.r)
    goodness = Goodness(valid=xp.bool_(True), f=norm * (norm / 2), points=out.counted, parameters=k)
    return goodness, out.counted - k.astype(norm.dtype)


@always_compiled
def _outputs(system: System, data: Data, x: Array) -> Outputs:
    return system(data, x)._replace(aux=None, jacobian=None)


def _points(fit: Fit, plain_data: Data, x: Array, out: Outputs) -> _Points:
    leaves = jax.tree.leaves(out.fun)
    r = Vector(tuple(part.astype(x.dtype) for leaf in leaves for part in real_parts(leaf)))
    J = xp.vmap(lambda column: _shaped_like(column, r))(
        jacobian.at_solution(fit.plain, plain_data, x)
    )
    pairs = out.stiffness or [(xp.ones_like(leaf.real),) * 2 for leaf in leaves]
    across, radial = (
        Vector(tuple(a.astype(x.dtype) for a, leaf in zip(side, leaves) for _ in real_parts(leaf)))
        for side in zip(*pairs)
    )
    weights = each(xp.sqrt, across)
    J = xp.vmap(lambda column: column * weights)(J)
    return _Points(
        J=J,
        r=r * weights,
        along=xp.vmap(lambda column: _along(column, r, leaves))(J),
        excess=each(lambda a, b: (b - a) * reciprocal(a), across, radial),
    )


def _along(column: Vector, r: Vector, leaves: list[Array]) -> Vector:
    """The projection of each entry of `column` on its residual. For a real one, that is itself."""
    if not any(map(xp.iscomplexobj, leaves)):
        return column
    squares, products = _over_parts(r * r, leaves), _over_parts(column * r, leaves)
    return each(
        lambda c, r, s, p: xp.where(s > 0, r * p * reciprocal(s), c), column, r, squares, products
    )


def _over_parts(v: Vector, like: object) -> Vector:
    """For both parts of a complex residual, the sum of their entries."""
    blocks, sums = iter(v.blocks), []
    for leaf in jax.tree.leaves(like):
        parts = [next(blocks) for _ in real_parts(leaf)]
        sums += [sum(parts[1:], parts[0])] * len(parts)
    return Vector(tuple(sums))


def _shaped_like(v: Vector, like: Vector) -> Vector:
    is_alike = [block.shape for block in v.blocks] == [block.shape for block in like.blocks]
    return v if is_alike else parted(joined(v), like.blocks)


def _as_solved(J: Vector, r: Vector) -> Vector:
    return xp.vmap(lambda column: _shaped_like(column, r))(J)
