"""Large systems of equations, and fits to many points."""

import contextlib
import functools
import time

import jax
import jax.numpy as jnp
import lineax
import numpy as np
import optimistix as optx
import scipy.optimize

import qnjax
from benchmarks.timing import compile_timed, race, table

# A root has max|fun| below this share of that at the start: SciPy's own default, about.
ROOT = 6e-6
# SciPy is stopped after so many seconds. optimistix cannot be, and gets the systems up to this n.
PATIENCE, OPTIMISTIX_UP_TO = 90, 10_000


def _laplacian(u, xp):
    padded, inner = xp.pad(u, 1), [slice(1, -1)] * u.ndim
    sides = (slice(None, -2), slice(2, None))
    around = sum(padded[*inner[:k], s, *inner[k + 1 :]] for k in range(u.ndim) for s in sides)
    return (around - 2 * u.ndim * u) * (len(u) + 1) ** 2


def _bratu(u, xp):
    return -_laplacian(u, xp) - 3 * u.ndim * xp.exp(u)


def _poisson(u, xp):
    return -_laplacian(u, xp) - 1


def _equilibrium(rows: int, width: int):
    """A deep equilibrium layer, z = tanh(z W + input), for a batch of inputs."""
    rng = np.random.default_rng(0)
    W, given = rng.normal(0, 0.9 * width**-0.5, (width, width)), rng.normal(0, 1, (rows, width))
    return lambda z, xp: xp.tanh(z @ W + given) - z, (rows, width)


def _systems():
    return {
        "Bratu, 1,000": (_bratu, (1000,)),
        "Bratu, 10,000": (_bratu, (10_000,)),
        "Bratu, 50 × 50": (_bratu, (50, 50)),
        "Bratu, 100 × 100": (_bratu, (100, 100)),
        "Bratu, 500 × 500": (_bratu, (500, 500)),
        "Poisson, 1,200": (_poisson, (1200,)),
        "Poisson, 500 × 500": (_poisson, (500, 500)),
        "Equilibrium, 100 × 100": _equilibrium(100, 100),
        "Equilibrium, 1,000 × 250": _equilibrium(1000, 250),
    }


def _by_scipy(fun, x0):
    end = time.perf_counter() + PATIENCE

    def watch(x, r):
        if time.perf_counter() > end:
            raise TimeoutError

    with contextlib.suppress(TimeoutError, ValueError):
        return scipy.optimize.root(fun, x0, args=(np,), method="krylov", callback=watch).x
    return x0


def _by_optimistix(fun, x0):
    """Newton's method with GMRES, which it advises where the Jacobian cannot be stored."""
    solver = optx.Newton(1e-8, 1e-6, linear_solver=lineax.GMRES(1e-6, 1e-9, max_steps=500))
    return optx.root_find(lambda x, _: fun(x, jnp), solver, x0, max_steps=30, throw=False).value


def systems() -> str:
    """Seconds to a root from zeros, or a dash; and the numbers that qnjax holds meanwhile."""
    rows = []
    for name, (fun, shape) in _systems().items():
        x0 = np.zeros(shape)
        ours = compile_timed(lambda x, fun=fun: qnjax.root(lambda x: fun(x, jnp), x).x, x0)[0]
        calls = {
            "qnjax": functools.partial(ours, x0),
            "SciPy": functools.partial(_by_scipy, fun, x0),
        }
        if x0.size <= OPTIMISTIX_UP_TO:
            theirs = compile_timed(functools.partial(_by_optimistix, fun), x0)[0]
            calls["optimistix"] = functools.partial(theirs, x0)
        goal = ROOT * max(np.abs(fun(x0, np)).max(), 1)
        cells = [
            f"{seconds:.3g}" if np.abs(fun(np.asarray(x), np)).max() <= goal else "-"
            for x, seconds in race(calls, 6).values()
        ]
        memory = ours.memory_analysis().temp_size_in_bytes / 8 / x0.size
        rows.append([name, *cells, *[""] * (3 - len(cells)), f"{memory:,.0f} n"])
    return table(["System", "qnjax", "SciPy krylov", "optimistix", "Our memory"], rows)


def _peaks(p, t, xp):
    """Three peaks on a level, and the columns of their Jacobian."""
    zs = [(t - p[k + 1]) / p[k + 2] for k in (0, 3, 6)]
    shapes = [xp.exp(-z * z) for z in zs]
    value = p[9] + sum(p[k] * shape for k, shape in zip((0, 3, 6), shapes))

    def columns():
        for k, z, shape in zip((0, 3, 6), zs, shapes):
            slope = 2 * p[k] / p[k + 2] * z * shape
            yield from (shape, slope, slope * z)
        yield xp.ones_like(t)

    return value, columns


def data() -> str:
    """Seconds for a fit of ten parameters. SciPy gets the exact Jacobian."""
    truth, rows = np.array([2, -3, 0.8, 1, 0, 0.5, 3, 2.5, 1, 0.3]), []
    for m in (10**6, 10**7):
        t, p0 = np.linspace(-6, 6, m), truth * 1.1 + 0.05
        y = _peaks(truth, t, np)[0] + 0.1 * np.random.default_rng(0).standard_normal(m)
        on_device = jax.device_put((t, y))

        def fit(t, y, p0=p0):
            return qnjax.least_squares(lambda p: _peaks(p, t, jnp)[0] - y, p0).x

        def by_scipy(method, t=t, y=y, p0=p0):
            return scipy.optimize.least_squares(
                lambda p: _peaks(p, t, np)[0] - y,
                p0,
                jac=lambda p: np.stack([*_peaks(p, t, np)[1]()]).T,
                method=method,
            ).x

        ours = compile_timed(fit, *on_device)[0]
        calls = {"qnjax": functools.partial(ours, *on_device)}
        calls |= {method: functools.partial(by_scipy, method) for method in ("trf", "lm")}
        found = race(calls, 6e-6 * m)  # time for a second call, as a first pages memory in
        np.testing.assert_allclose(found["qnjax"][0], found["trf"][0], atol=1e-5)
        memory = ours.memory_analysis().temp_size_in_bytes / 8 / m
        rows.append([f"{m:,}", *(f"{s:.2f}" for _, s in found.values()), f"{memory:.0f} m"])
    return table(["Points m", "qnjax", "SciPy trf", "SciPy lm", "Our memory"], rows)
