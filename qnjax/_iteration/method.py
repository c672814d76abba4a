"""A method is a secant rule, a Hessian model, a direction and a line search. Some have names."""

import dataclasses
import difflib
import numbers
from collections.abc import Mapping
from dataclasses import dataclass
from types import MappingProxyType
from typing import Any

from qnjax import direction as directions
from qnjax import hessian, secant
from qnjax.hessian._scaling import SCALINGS
from qnjax.hessian._updates import Update
from qnjax.linesearch._conditions import LINE_SEARCHES, LineSearch, Wolfe
from qnjax.secant._window import Rule

# Methods that leave the choice open are dense up to this n, where a step costs about what one
# evaluation of a small network does. docs/benchmarks.md has the measurements.
DENSE_UP_TO = 800
# With a costly objective the default is dense up to this n, where the matrix takes 128 MB in
# float64. A batch may hold as many numbers in all.
COSTLY_UP_TO = 4000
# An objective is costly from this many operations for each entry of the matrix. A dense step
# then takes at most about as long as a few evaluations.
COSTLY = 0.5
# Up to this n, "adaptive" scaling does two more things. It keeps the second matrix that dense
# diagonal scaling needs, since both fit into a processor's own cache. And it reads scales from
# the start: beyond this n that did more harm than good on the paper's problems.
SMALL_UP_TO = 200
# No method builds a matrix beyond this n, where one copy takes 3.2 GB in float64.
DENSE_LIMIT = 20_000
# Pairs in limited memory, as in SciPy and optax.
PAIRS = 10


@dataclass(frozen=True, kw_only=True)
class Method:
    """A quasi-Newton method, composed from parts. The defaults make textbook BFGS or L-BFGS.

    Attributes:
      secant: a function from a `qnjax.secant.Window` to the pair (u, v) of B u = v.
      update: a formula from `qnjax.hessian`.
      memory: "dense", a number of pairs, 0 for a memoryless update, "identity" for a model that
        learns nothing, or None to choose from n.
      scaling: "none", "initial", "self", "latest" or "diagonal". None is "initial" for a dense
        matrix and otherwise "latest". "adaptive" is "diagonal", or "self" for a large dense
        matrix; in a small problem it starts from the sizes of the variables.
      line_search: a search from `qnjax.linesearch`, or "wolfe", "paper" or "yuan-wei-lu".
        None is "wolfe", and in the study "paper".
      update_every: k, to update the model only after iterations k, 2k, and so on. The others run
        neither the rule nor the update. The rule's window still holds the latest iterates.
      direction: a rule from `qnjax.direction` that changes -H g before the search, or None.
    """

    secant: Rule = secant.ordinary
    update: Update = hessian.BFGS
    memory: int | str | None = None
    scaling: str | None = None
    line_search: LineSearch | str | None = None
    update_every: int = 1
    direction: directions.Rule | None = None

    def __post_init__(self) -> None:
        if not callable(self.secant) or isinstance(self.secant, type):
            raise TypeError(
                f"secant={self.secant!r} is not a rule. Pass a function of the window, or an "
                "instance such as qnjax.secant.MultiStep()."
            )
        is_rule = callable(self.direction) and not isinstance(self.direction, type)
        if not (is_rule or self.direction is None):
            raise TypeError(
                f"direction={self.direction!r} is not a rule. Pass a function of d and the window, "
                "or an instance such as qnjax.direction.HagerZhang()."
            )
        if not isinstance(self.update, Update):
            raise TypeError(f"update={self.update!r} is not a formula from qnjax.hessian.")
        if not (self.memory in (None, "dense", "identity") or _is_count(self.memory, least=0)):
            raise ValueError(
                f"memory={self.memory!r} is not known. Pass 'dense', 'identity', or a number of "
                "pairs."
            )
        if self.scaling is not None:
            known("scaling", self.scaling, (*SCALINGS, "adaptive"))
        if not isinstance(self.line_search, LineSearch | None):
            known("line_search", self.line_search, tuple(LINE_SEARCHES))
        if not _is_count(self.update_every, least=1):
            raise ValueError(
                f"update_every={self.update_every!r} must be a whole number, 1 or more."
            )
        _check_combination(self)


@dataclass(frozen=True)
class Plan:
    """A method with every choice made."""

    secant: Rule
    update: Update
    memory: int | str
    scaling: str
    line_search: LineSearch
    sized: bool  # whether the initial matrix comes from the sizes of the start
    adaptive: bool = False  # whether the default's safeguards are on
    update_every: int = 1
    direction: directions.Rule | None = None

    def __setstate__(self, fields: dict[str, Any]) -> None:
        """Release 0.2.0 pickled `adaptive` under another name, and lacked the fields after it."""
        fields = {"update_every": 1, "direction": None} | fields
        fields.setdefault("adaptive", fields.get("careful", False))
        vars(self).update((field.name, fields[field.name]) for field in dataclasses.fields(self))

    @property
    def label(self) -> str:
        """What a saved state records. Constants are left out, so that they may be retuned."""
        parts = (self.secant, self.update)
        names = (name for name, m in METHODS.items() if (m.secant, m.update) == parts)
        own = "+".join(getattr(part, "__name__", type(part).__name__) for part in parts)
        memory = self.memory if isinstance(self.memory, str) else f"{self.memory}-pairs"
        return f"{next(names, own)},{memory},{self.scaling}"


def known(option: str, value: Any, choices: tuple[str, ...]) -> None:
    if value not in choices:
        close = difflib.get_close_matches(str(value), choices, 1)
        hint = f" Did you mean {close[0]!r}?" if close else ""
        raise ValueError(f"Unknown {option} {value!r}.{hint} Choose from {', '.join(choices)}.")


def _is_count(value: Any, least: int) -> bool:
    is_whole = isinstance(value, numbers.Integral) and not isinstance(value, bool)
    return is_whole and int(value) >= least


def _check_combination(method: Method) -> None:
    update, memory, scaling = method.update, method.memory, method.scaling
    if update != hessian.BFGS and memory not in (None, "dense", 0):
        raise ValueError(
            f"{update} cannot use memory={memory}: only the BFGS update can forget old pairs and "
            "stay positive definite. Use memory='dense', or the BFGS update."
        )
    if update != hessian.BFGS and memory != 0 and scaling in ("latest", "diagonal"):
        raise ValueError(
            f"{update} cannot use scaling={scaling!r}, which changes the initial matrix: only "
            "the BFGS update is linear in it. Use 'none', 'initial' or 'self'."
        )
    if isinstance(update, hessian.SSBroyden):
        if memory == 0 or scaling not in (None, "self", "adaptive"):
            raise ValueError(
                "SSBroyden scales a stored matrix by a rule of its own. "
                "Use memory='dense' and scaling='self'."
            )
        if method.secant is not secant.ordinary:
            raise ValueError(
                "SSBroyden needs u·Bu/u·v, which is known only for the pair (s, y). "
                "Use the ordinary secant rule, or the BFGS update with scaling='self'."
            )
    if isinstance(update, hessian.SR1) and memory == 0 and scaling != "none":
        raise ValueError("Scaling makes the memoryless SR1 update vanish. Use scaling='none'.")


METHODS: Mapping[str, Method] = MappingProxyType(
    {
        # A search that goes on a little further, but takes any overshoot, saves 5% on CUTEst.
        "nmbfgs": Method(
            secant=secant.NMBFGS(),
            scaling="adaptive",
            line_search=Wolfe(curvature=0.7, strong=False),
        ),
        "nmbfgs-paper": Method(secant=secant.NMBFGSPaper(), line_search="paper"),
        "bfgs": Method(memory="dense"),
        "lbfgs": Method(memory=PAIRS),
        "ssbfgs": Method(memory="dense", scaling="self"),
        "ssbroyden": Method(update=hessian.SSBroyden(), scaling="self"),
        # DFP corrects a poor model slowly unless the search is accurate (Fletcher 1987).
        "dfp": Method(update=hessian.DFP, line_search=Wolfe(curvature=0.1)),
        "sr1": Method(update=hessian.SR1()),
        "msbfgs": Method(secant=secant.MultiStep()),
        "powell": Method(secant=secant.Powell()),
        "zhang-deng-chen": Method(secant=secant.FunctionValue()),
        "wei-li-qi": Method(secant=secant.FunctionValue(weight=1.0)),
        "li-fukushima": Method(secant=secant.LiFukushima()),
        "waziri": Method(secant=secant.FunctionValue(along="y")),
        "yuan": Method(secant=secant.FunctionValue(weight=1.0, positive=True)),
        "dehghani-hosseini": Method(secant=secant.FunctionValue()),
        "woldu": Method(secant=secant.FunctionValue(positive=True)),
        "dehghani": Method(secant=secant.Dehghani()),
        # The update is built for the nearly exact searches of conjugate gradients.
        "caliciotti": Method(update=hessian.Caliciotti(), line_search=Wolfe(curvature=0.1)),
        "faramarzi-amini": Method(secant=secant.FunctionValue(positive=True, along="y")),
        "nakayama": Method(secant=secant.spectral, memory=0, scaling="none"),
    }
)

_SCIPY_NAMES = {"l-bfgs-b": "lbfgs", "l-bfgs": "lbfgs"}


def choose(method: str | Method, **overrides: Any) -> Method:
    """A method by name, with those of its parts replaced that are not None."""
    if not isinstance(method, Method):
        name = str(method).lower()
        name = _SCIPY_NAMES.get(name, name)
        known("method", name, tuple(METHODS))
        method = METHODS[name]
    return dataclasses.replace(method, **{k: v for k, v in overrides.items() if v is not None})


def may_be_costly(method: Method, n: int) -> bool:
    """Whether the cost of the objective has a say in the memory."""
    return (
        method.memory is None and method.scaling == "adaptive" and DENSE_UP_TO < n <= COSTLY_UP_TO
    )


def plan(method: Method, n: int, costly: bool = False) -> Plan:
    """Make the choices that `method` leaves open, for n variables and a `costly` objective."""
    memory, scaling, search = method.memory, method.scaling, method.line_search or "wolfe"
    other_update = method.update != hessian.BFGS
    if memory is None:
        worth_it = n <= DENSE_UP_TO or (costly and may_be_costly(method, n))
        memory = "dense" if worth_it or other_update else PAIRS
    dense = memory == "dense"
    if dense and n > DENSE_LIMIT:
        raise ValueError(
            f"A dense matrix for {n:,} variables would hold {n * n:,} numbers; the limit is "
            f"{DENSE_LIMIT:,} variables. Use method='nmbfgs' or 'lbfgs' with memory={PAIRS}."
        )
    sized = scaling == "adaptive" and n <= SMALL_UP_TO and memory != "identity"
    if scaling == "adaptive":
        scaling = "self" if dense and (n > SMALL_UP_TO or other_update) else "diagonal"
    if isinstance(method.update, hessian.SSBroyden):
        scaling = "self"
    return Plan(
        secant=method.secant,
        update=method.update,
        memory=memory if isinstance(memory, str) else int(memory),
        scaling="none" if memory == "identity" else scaling or ("initial" if dense else "latest"),
        line_search=LINE_SEARCHES[search] if isinstance(search, str) else search,
        sized=sized,
        adaptive=method.scaling == "adaptive",
        update_every=int(method.update_every),
        direction=method.direction,
    )
