"""The formulas in plain NumPy, with full matrices and no thought for speed."""

import numpy as np
from numpy.linalg import inv, norm
from scipy.interpolate import KroghInterpolator


def _parabola(x, g, delta):
    (s_, s), (y_, y) = np.diff(x, axis=0), np.diff(g, axis=0)
    vartheta, rho, k = delta**2 / (1 + 2 * delta), (1 + 2 * delta) / delta, (1 + delta) / delta
    return rho * (s - vartheta * s_), y - vartheta * y_, 2 * k * (s - delta * s_), rho


def nmbfgs(x, f, g):
    """The pair from the last two or three points."""
    s, y = x[-1] - x[-2], g[-1] - g[-2]
    u, v, mu = s, y, 3 * (2 * (f[-2] - f[-1]) + (g[-2] + g[-1]) @ s)
    if len(x) == 3:
        delta = 0.5 * np.sqrt(s @ y / ((x[1] - x[0]) @ (g[1] - g[0])))
        tangent, w, a, rho = _parabola(x, g, delta)
        if 0.1 < delta < 1 and tangent @ w > 0:
            t = np.array([-1, -delta / (1 + delta), 0])
            data = [(f[j], (tangent + t[j] * a) @ g[j]) for j in range(3)]
            phi = KroghInterpolator(np.repeat(t, 2), np.ravel(data))
            u, v = tangent, rho * w
            mu = phi.derivative(0, 2) - a @ g[2] - u @ v
    return u, v * (1 + np.clip(mu / (u @ v), -0.9, 3))


def nmbfgs_as_printed(x, f, g, gamma, c):
    u, w, a, _ = _parabola(x, g, gamma * norm(x[2] - x[1]) / norm(x[1] - x[0]))
    v = w + (2 * (f[0] - f[2] + u @ g[2] - a @ g[2] / 2) - u @ w) * u / (u @ u)
    return u, v + (c * g[1] @ g[1] + max(0, -(u @ v) / (u @ u))) * u


def bfgs(H, u, v):
    V = np.eye(len(u)) - np.outer(v, u) / (u @ v)
    return V.T @ H @ V + np.outer(u, u) / (u @ v)


def next_diagonal(D, u, v):
    """Scale D, update its inverse by BFGS, and keep the diagonal."""
    return 1 / np.diag(inv(bfgs(np.diag(D) * (u @ v) / (v @ (D * v)), u, v)))


def dfp(H, s, y):
    return inv(bfgs(inv(H), y, s))


def sr1(H, s, y):
    z = s - H @ y
    return H + np.outer(z, z) / (z @ y) if abs(z @ y) > 1e-8 * norm(z) * norm(y) else H


def caliciotti(H, s, y, e=0.5):
    kappa = (1 - e) * (s @ y) / (y @ H @ y)
    v = (1 - e / 2) * s - kappa * H @ y
    return kappa * H + (2 * np.outer(v, v) / e + e / 2 * np.outer(s, s)) / (s @ y)


def ssbroyden(H, s, y):
    n, h, b = len(s), y @ H @ y / (s @ y), s @ inv(H) @ s / (s @ y)
    a = b * h - 1
    low, high = min(1, 1 / (b * (1 + np.sqrt(a / (1 + a))))), min(1, 1 / b)
    theta = max((low - 1) / a, min(1 / low, (1 - b) / b))
    sigma = 1 + a * theta
    root = sigma ** (1 / (1 - n))
    tau = min(high * root, sigma) if theta <= 0 else high * min(root, 1 / theta)
    q = s / (s @ y) - H @ y / (y @ H @ y)
    rest = (
        H
        - np.outer(H @ y, H @ y) / (y @ H @ y)
        + (1 - theta) / sigma * (y @ H @ y) * np.outer(q, q)
    )
    return rest / tau + np.outer(s, s) / (s @ y)


def models(x, f, g, scaling, rule=None, update=bfgs, memory=None):
    """The inverse Hessian after each step of a path."""
    D, pairs = np.ones(len(x[0])), []
    H = np.diag(D)
    for k in range(1, len(x)):
        s, y, last = x[k] - x[k - 1], g[k] - g[k - 1], slice(max(k - 2, 0), k + 1)
        u, v = rule(x[last], f[last], g[last]) if rule else (s, y)
        pairs.append((u, v))
        if scaling == "diagonal":
            D = next_diagonal(D, u, v)
        elif scaling == "latest" or (k == 1 and scaling != "none"):
            D = np.full_like(D, u @ v / (v @ v))
        if k == 1 or memory or scaling in ("latest", "diagonal"):
            H = np.diag(D)
            for pair in pairs[-(memory or k) :]:
                H = update(H, *pair)
        else:
            tau = min(1, s @ y / (s @ inv(H) @ s)) if scaling == "self" else 1
            H = update(H / tau, u, v)
        yield H, u, v
