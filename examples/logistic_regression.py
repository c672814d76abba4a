"""Fit a classifier to the Wisconsin breast cancer data (Wolberg, Street and Mangasarian 1995).

The features are left unscaled, so their sizes differ by five orders of magnitude.
"""

import jax
import jax.numpy as jnp
from sklearn.datasets import load_breast_cancer
from sklearn.linear_model import LogisticRegression

import qnjax

jax.config.update("jax_enable_x64", True)
X, y = load_breast_cancer(return_X_y=True)


def loss(params, X, y):
    logits = X @ params["weights"] + params["bias"]
    penalty = jnp.sum(params["weights"] ** 2) / 2
    return jnp.sum(jax.nn.softplus(logits) - y * logits) + penalty


res = qnjax.minimize(loss, {"weights": jnp.zeros(30), "bias": 0.0}, (X, y))
print(res)

newton = LogisticRegression(solver="newton-cholesky", tol=1e-12).fit(X, y)
gap = jnp.max(jnp.abs(res.x["weights"] - newton.coef_[0]))
accuracy = jnp.mean((X @ res.x["weights"] + res.x["bias"] > 0) == y)
print(f"\nAccuracy on the training data: {accuracy:.1%}")
print(f"Largest difference from scikit-learn's Newton solver: {gap:.0e}")
assert res.success and gap < 1e-6
