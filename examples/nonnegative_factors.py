"""Factor images of handwritten digits (Alpaydin and Kaynak 1998) into non-negative parts."""

import jax.numpy as jnp
import numpy as np
from sklearn.datasets import load_digits

import qnjax

images = load_digits().data[:300] / 16
rng = np.random.default_rng(0)
start = {"amounts": rng.random((300, 10)), "parts": rng.random((10, 64))}


def misfit(factors):
    return jnp.sum((factors["amounts"] @ factors["parts"] - images) ** 2)


res = qnjax.minimize(misfit, start, bounds=(0, None), ftol=1e-6)
print(res.message)
print(f"Share of the images explained: {1 - res.fun / np.sum(images**2):.0%}")
print(f"Pixels of the parts held at zero: {jnp.mean(res.active['parts'] == -1):.0%}")
assert res.success
