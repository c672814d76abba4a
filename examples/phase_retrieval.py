"""Recover a complex signal from the intensities of random projections. The data are generated."""

import jax.numpy as jnp
import numpy as np

import qnjax

rng = np.random.default_rng(0)


def complex_normal(*shape):
    return rng.standard_normal(shape) + 1j * rng.standard_normal(shape)


signal, projections = complex_normal(32), complex_normal(256, 32)
intensities = np.abs(projections @ signal) ** 2


def misfit(z):
    return jnp.mean((jnp.abs(projections @ z) ** 2 - intensities) ** 2)


res = qnjax.minimize(misfit, complex_normal(32))
phase = jnp.exp(1j * jnp.angle(jnp.vdot(res.x, signal)))  # intensities cannot tell this phase
error = jnp.max(jnp.abs(res.x * phase - signal))
print(f"{res.message} {res.nfev} evaluations, largest error {error:.0e}")
assert res.success and error < 1e-3
