"""The inverse Hessian in a result of SciPy's."""

import functools
from typing import Any

import jax
import numpy as np
from scipy.sparse.linalg import LinearOperator

from qnjax._driver.guards import x64


class InverseHessian(LinearOperator):
    """An operator with `todense`, as from L-BFGS-B, that NumPy takes for a matrix, as from BFGS."""

    def __init__(self, model: Any) -> None:
        super().__init__(float, model.shape)
        self._model = jax.device_get(model)

    def _matmat(self, v: Any) -> np.ndarray:
        with x64(self._model._layout.dtype == np.float64):
            return np.array(jax.device_put(self._model) @ np.asarray(v, float), float)

    def _adjoint(self) -> "InverseHessian":
        return self

    def todense(self) -> np.ndarray:
        return self._matmat(np.eye(self.shape[0]))

    def diagonal(self) -> np.ndarray:
        return self.todense().diagonal()

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        return np.asarray(self.todense(), dtype)

    def __getitem__(self, index: Any) -> Any:
        return self.todense()[index]

    @functools.cached_property
    def yk(self) -> np.ndarray:
        """With `sk`, pairs in rows from which BFGS builds this matrix out of the identity.

        The solver's own pairs would not, since it scales. These are the n eigenvectors.
        """
        return np.linalg.eigh(self.todense())[1].T

    @property
    def sk(self) -> np.ndarray:
        return self._matmat(self.yk.T).T

    @property
    def rho(self) -> np.ndarray:
        return 1 / np.sum(self.sk * self.yk, axis=1)

    @property
    def n_corrs(self) -> int:
        return self.shape[0]
