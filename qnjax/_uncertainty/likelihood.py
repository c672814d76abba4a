"""The covariance of a likelihood: the inverse Hessian, along the active rows if there are any."""

import jax
from jax import Array

from qnjax._backend import xp
from qnjax._constrained.result import RowsAtEnd
from qnjax._derivative import linear
from qnjax._function.compiling import always_compiled
from qnjax._linear.lengths import reciprocal, row_lengths
from qnjax._residuals import jacobian
from qnjax._residuals.axes import Axes, free_axes
from qnjax._residuals.factor import NULL
from qnjax._residuals.system import Data, System
from qnjax._space.vector import Vector, joined
from qnjax._types import Flag
from qnjax._uncertainty.result import Goodness


def unconstrained(
    system: System, data: Data, x: Array, held: Array, regular: Flag
) -> tuple[Axes, Goodness]:
    G, (g, values) = _hessian(system, data, x, xp.ones(1, x.dtype))
    axes = _axes(G, held, x, g, system.eps, regular)
    return axes, _goodness(values[0], axes, held, xp.bool_(True))


def constrained(
    system: System,
    data: Data,
    x: Array,
    held: Array,
    regular: Flag,
    rows: RowsAtEnd,
    multipliers: Array,
) -> tuple[Axes, Goodness]:
    """Z (ZᵀGZ)⁻¹ Zᵀ, where G is the Hessian of the Lagrangian (Aitchison and Silvey 1958).

    The columns of Z span the moves that keep the active rows and bounds as they are.
    """
    G, (g, values) = _hessian(system, data, x, xp.concatenate([xp.ones(1, x.dtype), -multipliers]))
    curvatures = xp.abs(xp.diagonal(G))
    sizes = xp.where(curvatures > 0, xp.rsqrt(curvatures), xp.where(x == 0, 1, xp.abs(x)))
    sizes = xp.stop_gradient(xp.where(held, 1, sizes))
    J = xp.vmap(joined)(jacobian.at_solution(system, data, x)).T[1:]
    A = xp.where(rows.is_active[:, None] & ~held[None], J * sizes[None], 0)
    A = xp.concatenate([A * reciprocal(row_lengths(A))[:, None], xp.diag(held.astype(x.dtype))])
    _, singular, basis = xp.svd(A)
    across = singular > NULL * system.eps * singular[0]
    Z = xp.where(across[None], 0, basis.T)
    Z = xp.where((row_lengths(Z) > NULL * system.eps)[:, None], Z, 0)

    reach, Z = xp.matvec(xp.abs(Z.T), xp.abs(x) / sizes), Z * sizes[:, None]
    G, g = xp.where(held[None] | held[:, None], 0, G), xp.where(held, 0, g)
    reduced = xp.matmul(Z.T, xp.matmul(G, Z))
    axes = _axes(reduced, across, reach, xp.matvec(Z.T, g), system.eps, regular)
    is_same = xp.all(xp.abs(values[1:] - rows.values) <= rows.tolerances)
    goodness = _goodness(values[0], axes, across, is_same)
    return axes._replace(vectors=xp.matmul(Z, axes.vectors), sizes=sizes), goodness


def _axes(G: Array, held: Array, x: Array, g: Array, eps: float, regular: Flag) -> Axes:
    G = xp.where(held[None] | held[:, None], xp.eye(len(x), dtype=x.dtype), G)
    free_x, free_g = (Vector((xp.where(held, 0, a),)) for a in (x, g))
    found = linear.spectrum(G, linear.Solution(x=free_x, g=free_g, eps=eps, regular=regular))
    flat = ~(found.values > found.resolution)
    vectors = found.vectors / xp.sqrt(xp.where(flat, 1, found.values))[None]
    return Axes(vectors=vectors, flat=flat, sizes=found.sizes)


def _goodness(f: Array, axes: Axes, held: Array, valid: Array) -> Goodness:
    return Goodness(valid=valid, f=f, points=None, parameters=free_axes(axes, held))


@always_compiled
def _hessian(
    system: System, data: Data, x: Array, weights: Array
) -> tuple[Array, tuple[Array, Array]]:
    """Of the weighted sum of the system's values. Also its gradient, and those values."""
    program = system.program
    reverse_only = program.uses("custom_vjp_call")
    inner = jax.jacfwd if program.uses("while") and not reverse_only else jax.jacrev

    def total(x: Array) -> tuple[Array, Array]:
        values = joined(system(data, x).r)
        return xp.sum(weights * values), values

    def gradient(x: Array) -> tuple[Array, tuple[Array, Array]]:
        g, values = inner(total, has_aux=True)(x)
        return g, (g, values)

    return (jax.jacrev if reverse_only else jax.jacfwd)(gradient, has_aux=True)(x)
