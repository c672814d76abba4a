"""What NumPy lacks of `on_jax`, or does otherwise.

A result of no dimension is a scalar. A factorisation that fails gives NaN, and does not raise.
"""

import operator
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.numpy import finfo as finfo  # which knows bfloat16

rem, matmat = np.fmod, np.matmul
index = get_row = operator.getitem


def stop_gradient(tree: Any) -> Any:
    return tree


def make_complex(real: Any, imag: Any) -> Any:
    """With no product by i, which would make NaN of an infinite part."""
    z = np.empty(np.shape(real), np.result_type(real, np.complex64))
    z.real, z.imag = real, imag
    return z[()]


def rsqrt(x: Any) -> Any:
    return 1 / np.sqrt(x)


def where(condition: Any, if_true: Any, if_false: Any) -> Any:
    return np.where(condition, if_true, if_false)[()]


def _scalar_if_possible(name: str) -> Callable[..., Any]:
    fn = getattr(np, name)
    return lambda *args, **options: fn(*args, **options)[()]


asarray, zeros, ones, full, zeros_like, ones_like, full_like = (
    _scalar_if_possible(name)
    for name in "asarray zeros ones full zeros_like ones_like full_like".split()
)


# NumPy's own wrappers of the next few take several times as long as a small problem's arithmetic.
def clip(x: Any, low: Any, high: Any) -> Any:
    return np.minimum(np.maximum(x, low), high)


def sum(x: Any, axis: int | None = None, **options: Any) -> Any:
    return np.add.reduce(x, axis, **options)


def max(x: Any, axis: int | None = None, **options: Any) -> Any:
    return np.maximum.reduce(x, axis, **options)


def reduce_together(summed: Sequence[Any], measured: Sequence[Any] = ()) -> list[Any]:
    return [*map(sum, summed), *(max(np.abs(array)) for array in measured)]


def vmap(fn: Callable[..., Any]) -> Callable[..., Any]:
    def mapped(*args: Any) -> Any:
        leaves, treedef = jax.tree.flatten(args)
        results = (fn(*jax.tree.unflatten(treedef, row)) for row in zip(*leaves))
        return jax.tree.map(lambda *rows: np.stack(rows), *results)

    return mapped


def map_in_turn(fn: Callable[[Any], Any], rows: Any) -> Any:
    return vmap(fn)(rows)


def set_at(array: np.ndarray, index: Any, value: Any) -> np.ndarray:
    new = array.copy()
    new[index] = value
    return new


def repeated(array: Any, count: int) -> np.ndarray:
    return np.repeat(np.asarray(array)[None], count, axis=0)


def put_row(rows: np.ndarray, row: Any, index: Any, wanted: Any) -> np.ndarray:
    return set_at(rows, index, row) if wanted else rows


def matvec(matrix: np.ndarray, x: np.ndarray, written_out: int = 0) -> np.ndarray:
    return matrix @ x


def combine(weights: np.ndarray, rows: np.ndarray) -> Any:
    return (weights @ _flat(rows)).reshape(rows.shape[1:])[()]


def contract(rows: Any, block: Any) -> Any:
    return sum(rows * block) if rows.ndim == block.ndim else _flat(rows) @ block.ravel()


def gram(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    return _flat(left) @ _flat(right).T


def _flat(rows: np.ndarray) -> np.ndarray:
    return rows.reshape(len(rows), -1)


def _or_nan(fn: Any) -> Callable[..., Any]:
    def factorise(matrix: np.ndarray, *others: Any, **options: Any) -> Any:
        try:
            if np.isfinite(matrix).all():
                return fn(matrix, *others, **options)
        except np.linalg.LinAlgError:
            pass
        shaped = fn(np.eye(*matrix.shape, dtype=matrix.dtype), *others, **options)
        return jax.tree.map(lambda part: part * np.nan, shaped)

    return factorise


eigh, inv, solve = map(_or_nan, (np.linalg.eigh, np.linalg.inv, np.linalg.solve))
cholesky = _or_nan(lambda matrix: np.linalg.cholesky((matrix + matrix.T) / 2))
svd = _or_nan(lambda matrix: np.linalg.svd(matrix, full_matrices=False))


@_or_nan
def solve_triangular(matrix: np.ndarray, b: np.ndarray, **options: Any) -> np.ndarray:
    from scipy import linalg  # which JAX needs too, but takes a tenth of a second to import

    return linalg.solve_triangular(matrix, b, check_finite=False, **options)


def cho_solve(factor: tuple[np.ndarray, bool], b: np.ndarray) -> np.ndarray:
    root = factor[0] if factor[1] else factor[0].T
    return solve_triangular(root, solve_triangular(root, b, lower=True), lower=True, trans=1)
