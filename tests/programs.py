"""Linear and quadratic programs whose answer is planted, and problems of optimal control."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

import qnjax
from qnjax import Status
from tests.common import spd

KINDS = (
    "feasible",
    "infeasible",
    "contradictory",
    "unbounded",
    "gentle slope",
    "degenerate",
    "redundant",
    "badly scaled",
    "far",
    "tiny",
    "homogeneous",
)

MOST_TORQUE = 12.0  # in a controller's plan


class Program(NamedTuple):
    """Minimise ½ x·Gx + g·x with lower ≤ A x ≤ upper."""

    G: np.ndarray
    g: np.ndarray
    A: np.ndarray
    lower: np.ndarray
    upper: np.ndarray


def objective(x, p):
    return x @ p.G @ x / 2 + p.g @ x


def solve(p, x0, **options):
    rows = qnjax.Constraint(lambda x, p: p.A @ x, p.lower, p.upper)
    return qnjax.minimize(objective, x0, (p,), constraints=rows, **options)


def draw(rng, kind, n, is_linear):
    """A program of 2n rows, its start, and its solution or else its status."""
    m, k = 2 * n, n if is_linear else n // 2
    G, A, x = spd(rng, n) * (not is_linear), rng.standard_normal((m, n)), rng.standard_normal(n)
    slack = np.r_[np.zeros(k), rng.uniform(0.2, 2, m - k)]
    multipliers = np.r_[rng.uniform(0.2, 2, k), np.zeros(m - k)]
    lower, x0, status = np.full(m, -np.inf), np.zeros(n), None
    if kind == "homogeneous":
        x, x0, slack = 0 * x, x, 0 * slack
    if kind == "degenerate":
        slack[k : k + 1 + n // 4] = 0
    if kind == "redundant":
        A[-1], slack[-1], A[-2], slack[-2] = 2 * A[0], 0, A[0] + A[k - 1], 0
    if kind in ("unbounded", "gentle slope"):
        ray = np.eye(n)[-1] if kind == "gentle slope" else rng.standard_normal(n)
        ray /= np.linalg.norm(ray)
        flatten = np.eye(n) - np.outer(ray, ray)
        A = A @ flatten - np.outer(slack * (kind == "unbounded"), ray)
        G, status = flatten @ G @ flatten, Status.UNBOUNDED
    g, upper = -G @ x - A.T @ multipliers, A @ x + slack
    if status is not None:
        g -= ray * (0.01 if kind == "gentle slope" else 1)
    if kind == "redundant":
        lower[[0, k - 1, -1, -2]] = upper[[0, k - 1, -1, -2]]
    if kind in ("infeasible", "contradictory"):
        A[-1], lower[-1], upper[-1], status = A[0], upper[0] + 1, np.inf, Status.INFEASIBLE
    if kind == "infeasible":  # and f falls along the rows
        upper[1:-1] = np.inf
    if kind == "contradictory":
        lower[0], upper[-1] = upper[0], lower[-1]
    if kind == "badly scaled":
        columns, rows = 10 ** rng.uniform(-2, 2, n), 10 ** rng.uniform(-3, 3, m)
        G, g, x = G * np.outer(columns, columns), g * columns, x / columns
        A, upper = A * np.outer(rows, columns), upper * rows
    if kind in ("far", "tiny"):
        size, x0 = (1e4, x0) if kind == "far" else (1e-7, rng.standard_normal(n))
        g, upper, x = g * size, upper * size, x * size
    return Program(G, g, A, lower, upper), x0, x if status is None else status


def pendulum(x, duration=1.0):
    """The rows of a swing from rest to rest at π, by trapezoids. x holds (θ, θ', u) by node."""
    angle, speed, torque = x.T
    rates = jnp.stack([speed, torque - 9.81 * jnp.sin(angle)], 1)
    return defects(x[:, :2], rates, duration), x[0, :2], x[-1, :2] - np.array([np.pi, 0])


def cart_and_pole(x, duration=2.0):
    """Likewise for a pole on a cart that moves by one. x holds (place, θ, their rates, force)."""
    _, angle, speed, spin, force = x.T
    sin, cos, cart, pole, arm = jnp.sin(angle), jnp.cos(angle), 1.0, 0.3, 0.5
    push = (force + pole * sin * (arm * spin**2 + 9.81 * cos)) / (cart + pole * sin**2)
    rates = jnp.stack([speed, spin, push, -(push * cos + 9.81 * sin) / arm], 1)
    return defects(x[:, :4], rates, duration), x[0, :4], x[-1, :4] - np.array([1, np.pi, 0, 0])


def defects(states, rates, duration):
    return jnp.diff(states, axis=0) - duration / (len(states) - 1) * (rates[1:] + rates[:-1]) / 2


def effort(x):
    return jnp.sum(x[:, -1] ** 2) / (len(x) - 1)


def plan_cost(z):
    return jnp.sum((z[:, 0] - np.pi) ** 2 + 0.1 * z[:, 1] ** 2 + 0.01 * z[:, 2] ** 2)


def plan_defects(z, now):
    """A pendulum, by Euler's steps. Each row of z has the state after a period, and its torque."""
    angle, speed = jnp.vstack([now, z[:-1, :2]]).T
    return z[:, :2] - jnp.stack(
        [angle + 0.03 * speed, speed + 0.03 * (z[:, 2] - 9.81 * jnp.sin(angle))], 1
    )


def shifted(plan):
    return np.vstack([plan[1:], plan[-1:]])


def entropy(n):
    """Rows for the moments 0 to 4, their values, and the distribution of most entropy."""
    s = np.linspace(-4, 4, n)
    q = np.exp(0.3 * s + 0.8 * s**2 - 0.15 * s**4)
    powers = s ** np.arange(5)[:, None]
    return powers, powers @ q / q.sum(), q / q.sum()
