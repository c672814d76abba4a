"""The analyst's tools: many starts of one fit, and profile intervals."""

import functools

import iminuit
import jax
import jax.numpy as jnp
import lmfit
import numpy as np

import qnjax
from benchmarks.timing import compile_timed, race, table, timed

STARTS = 256
T = np.linspace(0, 10, 50)
TRUTH = {"height": 2.0, "rate": 0.3, "frequency": 1.7, "phase": 0.4}
SIGMA = 0.2


def model(p, xp=jnp):
    return p["height"] * xp.exp(-p["rate"] * T) * xp.cos(p["frequency"] * T + p["phase"])


Y = model(TRUTH, np) + SIGMA * np.random.default_rng(0).standard_normal(len(T))


def gaps(p, xp=jnp):
    return (model(p, xp) - Y) / SIGMA


def chi_square(p, xp=jnp):
    return xp.sum(gaps(p, xp) ** 2)


def many_starts() -> str:
    """A damped oscillation. Most starts end in a local minimum, and some only after long."""
    rng, rows = np.random.default_rng(0), []
    ranges = {"height": (0.5, 4), "rate": (0, 1), "frequency": (0.2, 6), "phase": (-3, 3)}
    starts = jax.device_put({name: rng.uniform(*ends, STARTS) for name, ends in ranges.items()})
    members = [jax.tree.map(lambda a, i=i: a[i], starts) for i in range(STARTS)]
    solvers = {
        "least_squares": functools.partial(qnjax.least_squares, gaps),
        "minimize": functools.partial(qnjax.minimize, chi_square),
    }
    for name, solver in solvers.items():

        def solve(start, solver=solver):
            res = solver(start)
            return res.x, res.nfev

        one, all_ = compile_timed(solve, members[0])[0], compile_timed(jax.vmap(solve), starts)[0]
        calls = {"vmap": lambda f=all_: f(starts), "loop": lambda f=one: [*map(f, members)]}
        ((_, nfev), batched), (_, looped) = race(calls, 4).values()
        counts = f"{np.median(nfev):.0f}, {nfev.max()}"
        rows.append([name, counts, f"{1e3 * batched:.1f}", f"{1e3 * looped:.1f}"])
    header = [f"{STARTS} starts", "Evaluations: median, most", "`vmap`, ms", "A loop, ms"]
    return table(header, rows)


def profiles() -> str:
    """Both ends for all four parameters, after the fit. The peers get the model in NumPy.

    lmfit always estimates the noise from the residuals, so its intervals differ.
    """
    res = qnjax.least_squares(gaps, TRUTH)

    def ours(res, **way):
        p = qnjax.profile(gaps, res, absolute_sigma=True, **way)
        return [[p.lower[name], p.upper[name]] for name in TRUTH]

    minuit = iminuit.Minuit(lambda p: chi_square(dict(zip(TRUTH, p)), np), [*TRUTH.values()])
    minuit.migrad().hesse()

    def minos():
        errors = minuit.minos().merrors.values()
        return [[x + e.lower, x + e.upper] for x, e in zip(minuit.values, errors)]

    fitter = lmfit.Minimizer(lambda p: gaps(p.valuesdict(), np), lmfit.create_params(**TRUTH))
    fitted = fitter.minimize()

    def by_lmfit():
        found = lmfit.conf_interval(fitter, fitted, sigmas=[1])
        return [[found[name][0][1], found[name][2][1]] for name in TRUTH]

    calls = {
        "qnjax": functools.partial(ours, res),
        "qnjax, `jit=False`": functools.partial(ours, res, jit=False),
        "qnjax under `jit`": functools.partial(jax.jit(ours), res),
        "iminuit": minos,
        "lmfit": by_lmfit,
    }
    first = {name: timed(call)[1] for name, call in calls.items()}
    results, x = race(calls, 5), np.array([res.x[name] for name in TRUTH])[:, None]
    exact = np.array(results["iminuit"][0]) - x
    rows = [
        [
            name,
            f"{first[name]:.2g}",
            f"{seconds:.2g}",
            "" if name == "lmfit" else f"{np.abs((np.array(ends) - x) / exact - 1).max():.2%}",
        ]
        for name, (ends, seconds) in results.items()
    ]
    return table(["Profile", "First call, s", "Later, s", "Off from MINOS"], rows)
