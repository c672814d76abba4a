"""CUTEst problems from sif2jax, cached with jax.export: importing it takes minutes."""

import json
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

CACHE = Path(__file__).parent / "cache"

SMALL = """
    AKIVA ARGLINA ARGLINC BARD BENNETT5LS BOX3 BROWNBS CHNROSNB CHWIRUT1LS CLIFF COATING
    CUBE DENSCHNA DENSCHNC DENSCHNE DEVGLA1 DIXMAANA1 DMN15102LS EGGCRATE ENGVAL2 EXP2
    GAUSS1LS GAUSS3LS GROWTHLS HAIRY HATFLDE HATFLDFLS HEART8LS HILBERTA HIMMELBCLS HIMMELBH
    JENSMP KIRBY2LS LANCZOS1LS LOGHAIRY LSC2LS LUKSAN12LS LUKSAN14LS LUKSAN16LS LUKSAN21LS
    MEXHAT MGH10LS MGH17LS MISRA1ALS MISRA1CLS NELSONLS OSBORNEB PALMER1D PALMER3C PALMER5C
    PALMER6C PALMER8C POWERSUM PRICE4 RAT42LS ROSENBR S308 SNAIL TRIGON1 VARDIM VESUVIOLS
    VIBRBEAM WAYSEA2
""".split()

LARGE = """
    10FOLDTRLS BDQRTIC BROYDN3DLS COSINE CURLY10 CURLY30 DIXMAANC DIXMAANE1 DIXMAANG
    DIXMAANI1 DIXMAANK DIXMAANM1 DIXMAANO DIXON3DQ DQRTIC DRCAV2LQ EG2 EIGENBLS ENGVAL1
    FLETCBV2 FLETCHCR FMINSURF GENROSE LIARWHD MSQRTBLS NONDQUAR POWER SBRYBND SCURLY20
    SROSENBR WOODS
""".split()

# Nonlinear equations, to fit. Those with as many residuals as variables are solved too.
EQUATIONS = """
    ARGAUSS ARGLBLE ARGTRIG BEALENE BOOTH BROWNBSNE CERI651C COOLHANS DENSCHNCNE DENSCHNENE
    DEVGLA1NE EGGCRATENE ENGVAL2NE ERRINRSMNE EXPFITNE GOTTFR GULFNE HATFLDENE HATFLDFLNE
    HEART6 HELIXNE HIMMELBFNE INTEQNE JUDGENE LSC1 LUKSAN11 LUKSAN13 LUKSAN15 LUKSAN17
    LUKSAN22 MEYER3NE OSBORNE2 POWELLBS POWELLSQ QINGNE S308NE TRIGON1NE VESUVIA VESUVIOU
""".split()

# With general constraints, and n <= 100.
CONSTRAINED = """
    ALSOTAME AVGASB BIGGSC4 BT10 BT12 BT2 BT4 BT6 BT8 BURKEHAN CANTILVR CB3 CHACONN2 CSFI2
    DECONVC DEGENLPB DEMBO7 DIPIGRI DUAL2 ELATTAR FLT GIGOMEZ2 GOFFIN HAIFAM HATFLDH
    HIMMELBD HS10 HS101 HS103 HS105 HS107 HS11 HS111LNP HS113 HS116 HS119 HS13 HS15 HS17
    HS19 HS21 HS22 HS24 HS268 HS28 HS30 HS32 HS34 HS35I HS36 HS39 HS41 HS43 HS44NEW HS47
    HS49 HS51 HS53 HS55 HS57 HS60 HS62 HS64 HS66 HS69 HS71 HS73 HS76I HS78 HS8 HS81 HS86
    HS88 HS9 HS91 HS93 HS96 HS98 LSNNODOC MADSEN MAKELA2 MAKELA4 MATRIX2 MINMAXRB NASH
    OPTCNTRL ORTHREGB POLAK1 POLAK3 POLAK5 PORTFL1 PORTFL3 PORTFL6 SIMPLLPA TAME TENBARS2
    TENBARS4 TRO4X4 ZECEVIC2 ZECEVIC4
""".split()
# sif2jax 0.0.8 has the inequalities of these as <= 0, and those of the rest as >= 0.
REVERSED = """
    CANTILVR CHACONN2 CSFI2 DIPIGRI ELATTAR GOFFIN HAIFAM HS101 HS103 HS64 MAKELA2 MAKELA4
    POLAK1 POLAK3 POLAK5 TRO4X4 ZECEVIC2 ZECEVIC4
""".split()

# The bound-constrained set follows a rule that was fixed before any solver ran on it:
# of sif2jax's bounded problems with at most BOUNDED_SIZE variables, in alphabetical
# order, BOUNDED_COUNT at even spacing.
BOUNDED_SIZE = 5000
BOUNDED_COUNT = 48


class Problem(NamedTuple):
    name: str
    fun: Callable[[jax.Array], jax.Array]
    x0: np.ndarray
    bounds: tuple[np.ndarray, np.ndarray] | None = None


class Constrained(NamedTuple):
    name: str
    evaluate: Callable[[np.ndarray], Any]  # to the value and the rows, and their Jacobian
    x0: np.ndarray
    bounds: tuple[np.ndarray, np.ndarray]
    upper: np.ndarray  # of the rows: 0 or inf. The lower limits are zero


def names(suite: str) -> list[str]:
    """The problems of the suite "small", "large" or "bounded"."""
    index = CACHE / "index.json"
    if not index.exists():
        index.write_text(json.dumps(_export_all()))
    return json.loads(index.read_text())[suite]


def load(name: str) -> Problem:
    fun, data = _function(name), np.load(CACHE / f"{name}.npz")
    bounds = (data["lower"], data["upper"]) if "lower" in data else None
    return Problem(name, fun, data["x0"], bounds)


def load_equations(name: str) -> Problem:
    """Its `fun` gives the residuals."""
    if not (CACHE / f"{name}-equations.bin").exists():
        _export_equations()
    return Problem(name, _function(f"{name}-equations"), np.load(CACHE / f"{name}-equations.npy"))


def load_constrained(name: str) -> Constrained:
    stem = CACHE / f"{name}-constrained"
    if not stem.with_suffix(".bin").exists():
        _export_constrained()
    exported = jax.export.deserialize(bytearray(stem.with_suffix(".bin").read_bytes()))
    data = np.load(stem.with_suffix(".npz"))
    return Constrained(name, jax.jit(exported.call), data["x0"], (*data["bounds"],), data["upper"])


def _function(stem: str) -> Callable[[jax.Array], jax.Array]:
    """From an exported program that gives a value, or residuals, and their derivative."""
    exported = jax.export.deserialize(bytearray((CACHE / f"{stem}.bin").read_bytes()))

    @jax.custom_jvp
    def fun(x: jax.Array) -> jax.Array:
        return exported.call(x)[0]

    @fun.defjvp
    def _(primals: Any, tangents: Any) -> Any:
        value, derivative = exported.call(*primals)
        return value, jnp.sum(derivative * tangents[0], axis=-1)

    return fun


def _export_equations() -> None:
    import sif2jax

    CACHE.mkdir(exist_ok=True)
    for problem in (p for p in sif2jax.nonlinear_equations_problems if p.name in EQUATIONS):
        flat, unravel = ravel_pytree(problem.y0)

        def fun(x: jax.Array, problem: Any = problem, unravel: Any = unravel) -> jax.Array:
            return ravel_pytree(problem.constraint(unravel(x))[0])[0]

        both = jax.jit(lambda x, fun=fun: (fun(x), jax.jacfwd(fun)(x)))
        x0, stem = np.asarray(flat, float), CACHE / f"{problem.name}-equations"
        np.save(stem.with_suffix(".npy"), x0)
        stem.with_suffix(".bin").write_bytes(jax.export.export(both)(x0).serialize())


def _export_constrained() -> None:
    import sif2jax

    CACHE.mkdir(exist_ok=True)
    for problem in (p for p in sif2jax.problems if p.name in CONSTRAINED):
        flat, unravel = ravel_pytree(problem.y0)

        def fun(x: jax.Array, problem: Any = problem, unravel: Any = unravel) -> jax.Array:
            equal, unequal = (ravel_pytree(part)[0] for part in problem.constraint(unravel(x)))
            sign = -1 if problem.name in REVERSED else 1
            return jnp.hstack([problem.objective(unravel(x), problem.args), equal, sign * unequal])

        x0, stem = np.asarray(flat, float), CACHE / f"{problem.name}-constrained"
        counts = [ravel_pytree(part)[0].size for part in problem.constraint(problem.y0)]
        sides = (-np.inf, np.inf) if problem.bounds is None else problem.bounds
        bounds = [np.broadcast_to(ravel_pytree(side)[0], x0.shape) for side in sides]
        upper = np.repeat([0, np.inf], counts)
        np.savez(stem.with_suffix(".npz"), x0=x0, bounds=np.array(bounds, float), upper=upper)
        both = jax.jit(lambda x, fun=fun: (fun(x), jax.jacfwd(fun)(x)))
        stem.with_suffix(".bin").write_bytes(jax.export.export(both)(x0).serialize())


def _export_all() -> dict[str, list[str]]:
    import sif2jax

    CACHE.mkdir(exist_ok=True)
    free = {p.name: p for p in sif2jax.unconstrained_minimisation_problems}
    boxed = {
        p.name: p
        for p in (*sif2jax.bounded_minimisation_problems, *sif2jax.bounded_quadratic_problems)
        if p.num_variables() <= BOUNDED_SIZE
    }
    picks = np.linspace(0, len(boxed) - 1, BOUNDED_COUNT).round().astype(int)
    bounded = [sorted(boxed)[i] for i in picks]
    for name in SMALL + LARGE:
        _export(free[name])
    for name in bounded:
        lower, upper = (ravel_pytree(side)[0] for side in boxed[name].bounds)
        _export(boxed[name], lower=np.asarray(lower, float), upper=np.asarray(upper, float))
    return {"small": SMALL, "large": LARGE, "bounded": bounded}


def _export(problem: Any, **bounds: Any) -> None:
    flat, unravel = ravel_pytree(problem.y0)
    x0, args = np.asarray(flat, float), problem.args
    both = jax.value_and_grad(lambda x: problem.objective(unravel(x), args))
    exported = jax.export.export(jax.jit(both))(x0)
    (CACHE / f"{problem.name}.bin").write_bytes(exported.serialize())
    np.savez(CACHE / f"{problem.name}.npz", x0=x0, **bounds)
