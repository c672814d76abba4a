"""Random objectives: a smooth bowl with a wall, a jump, a NaN region, noise or a flat direction."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

KINDS = ("smooth", "wall", "wall behind", "jump", "nan", "cliff", "noise", "flat", "plateau")


class Problem(NamedTuple):
    """In the variables z = x/units - centre. The bowl has its minimum, `offset`, at z = 0."""

    kind: int
    matrix: np.ndarray
    centre: np.ndarray
    units: np.ndarray
    offset: float
    normal: np.ndarray  # the obstacle lies where normal·z < level
    level: float
    height: float
    noise: float
    factor: float  # multiplies f


def draw(rng, kind, n):
    """A problem and a start."""
    normal = rng.standard_normal(n)
    normal /= np.linalg.norm(normal)
    matrix = np.linalg.qr(rng.standard_normal((n, n)))[0] * np.geomspace(1, 6, n)[:, None]
    if kind == "flat":
        matrix[0] = 0
    start = rng.standard_normal(n) / n**0.5
    start += normal * (rng.uniform(1.5, 3) - normal @ start)
    problem = Problem(
        kind=KINDS.index(kind),
        matrix=matrix,
        centre=rng.uniform(1, 3, n),
        units=2.0 ** rng.integers(-6, 7, n) if rng.random() < 0.4 and n < 10 else np.ones(n),
        offset=rng.choice([0.0, 1.0, -30.0]),
        normal=normal,
        level=-0.3 if kind == "wall behind" else rng.uniform(0.3, 1),
        height=10.0 ** rng.choice([3, 6, 10]),
        noise=10.0 ** rng.uniform(-9, -5) * (kind == "noise"),
        factor=1.0,
    )
    return problem, (start + problem.centre) * problem.units


def bowl(x, p):
    r = p.matrix @ (x / p.units - p.centre)
    return jnp.sum(r * r) / 2 + jnp.sum(r**4) / 20


def objective(x, p):
    smooth, depth = bowl(x, p), p.level - p.normal @ (x / p.units - p.centre)
    beyond, still = depth > 0, jax.lax.stop_gradient(x / p.units)
    variants = {
        "wall": jnp.where(beyond, p.height, smooth),
        "wall behind": jnp.where(beyond, p.height, smooth),
        "jump": smooth + jnp.where(beyond, 100.0, 0),
        "nan": smooth + jnp.where(beyond, jnp.nan, 0),
        "cliff": smooth + p.height * jax.nn.relu(depth),
        "noise": smooth + p.noise * jnp.sin(1e17 * jnp.sum(still * p.centre) % 1e3),
        "plateau": 40 * jnp.tanh(smooth / 40),
    }
    chosen = [p.kind == KINDS.index(kind) for kind in variants]
    return p.factor * (p.offset + jnp.select(chosen, [*variants.values()], smooth))


def residuals(x, p, square):
    """Least at the bowl's minimum. A system is `square`, and a fit has one more that stays."""
    z, still = x / p.units - p.centre, jax.lax.stop_gradient(x / p.units)
    linear, depth = p.matrix @ z, p.level - p.normal @ z
    smooth, beyond = linear + linear**3 / 20, depth > 0
    away = jnp.sign(linear) + (linear == 0)
    hashed = jnp.sin(1e17 * jnp.sum(still * p.centre) % 1e3 * jnp.arange(1, len(x) + 1))
    variants = {
        "wall": jnp.where(beyond, p.height, smooth),
        "wall behind": jnp.where(beyond, p.height, smooth),
        "jump": smooth + jnp.where(beyond, 100 * away, 0),
        "nan": smooth + jnp.where(beyond, jnp.nan, 0),
        "cliff": smooth * (1 + p.height * jax.nn.relu(depth)),
        "noise": smooth + p.noise * hashed,
        "plateau": 10 * jnp.arctan(smooth / 10),
    }
    r = jnp.select([p.kind == KINDS.index(kind) for kind in variants], [*variants.values()], smooth)
    return p.factor * (r if square else jnp.append(r, p.offset / 10))
