"""A status and its grounds, in words."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from qnjax._driver.finding import Finding, Reason
from qnjax._driver.status import Status
from qnjax._space.layout import Layout
from qnjax._types import PyTree

# A variable is named if its part in the direction is this share of the largest, up to so many.
NAMED_SHARE, MOST_NAMED = 0.1, 4
# Noise this many times the rounding of f comes from the objective, and is worth a word.
NOISY = 100

_GO_ON = "Raise it, or continue from res.x, or with minimize's state=res.state."
_WALL = "State the region with bounds or constraints"

STATUSES = {
    Status.RUNNING: "Still running.",
    Status.CONVERGED: "Converged.",
    Status.PRECISION_LIMIT: "Converged as far as the noise in f allows.",
    Status.MAX_ITERATIONS: f"Reached maxiter. {_GO_ON}",
    Status.MAX_EVALUATIONS: f"Reached maxfev. {_GO_ON}",
    Status.STALLED: (
        "Stalled: no step lowers the objective, yet this point does not look like a minimiser. "
        "Leave out {option} to have the cause measured."
    ),
    Status.NONFINITE_VALUE: "The function is NaN or infinite at the start. Check x0 and the data.",
    Status.NONFINITE_GRADIENT: (
        "The gradient is NaN or infinite at the start. Look for sqrt, norm or log at zero, also "
        "in the unused branch of a jnp.where."
    ),
    Status.NONFINITE_START: "x0 contains NaN or infinity.",
    Status.UNBOUNDED: (
        "f keeps falling, and has reached {fun:.3g}: it seems unbounded below. Check its sign, or "
        "add bounds or a prior."
    ),
    Status.GTOL_NOT_MET: (
        "Stopped at the limit of precision, or by ftol or xtol, short of {option}. Raise "
        "{option}, or leave it out."
    ),
    Status.NO_ROOT: "No root: the norm of the residuals has a minimum here, but is not zero.",
    Status.INFEASIBLE: "The constraints cannot be met near here.",
    Status.CALLBACK: "Stopped by the callback.",
    Status.INVALID_BOUNDS: "The bounds are NaN or empty. Each lower bound must be <= its upper.",
    Status.INVALID_STATE: "The state has a format version that this release cannot read.",
}

_LOOSE = "{converged} But x is not determined: "
REASONS = {
    Reason.DETERMINED: (
        "{converged} Newton's step would gain {gain:.1e}, and the noise in f is {noise:.1e}."
    ),
    Reason.ROOT: "{converged} Each residual is less than what the last digits of x make of it.",
    Reason.COARSE: (
        "{converged} But {names} cannot move by less than {measured:.3g}, which is more than its "
        "standard error. Centre it, by subtracting a constant from the data."
    ),
    Reason.FLAT: _LOOSE
    + (
        "f is flat along a direction that involves {names} (scaled curvature {measured:.1e}, "
        "where {threshold:.1e} can be told from zero; the noise in f is {noise:.1e}). {why}"
    ),
    Reason.SOFT: _LOOSE
    + (
        "moving {names} by a tenth changes f by {measured:.1e}, and the noise in f is "
        "{threshold:.1e}. {why}"
    ),
    Reason.ELSEWHERE: _LOOSE
    + (
        "a second descent from nearby ends with {names} off by {measured:.1e} of their size, and f "
        "by {threshold:.1e}. The noise in f is {noise:.1e}. {why}"
    ),
    Reason.UNCURVED: _LOOSE
    + (
        "along the constraints, the curvature of f cannot be told from zero in a direction that "
        "involves {names}. {why}"
    ),
    Reason.FROZEN: _LOOSE
    + (
        "f is flat in {names}, by its gradient here and nearby. A variable that is unused, on a "
        "plateau or under stop_gradient is left as it is. If that is meant, pass fixed=."
    ),
    Reason.UNPROVEN: _LOOSE
    + (
        "the Jacobian is singular, or too ill-conditioned to show otherwise, along a direction "
        "that involves {names} (scaled curvature {measured:.1e})."
    ),
    Reason.SLOPING: (
        "Stalled in a flat valley: its floor slopes along {names}, but descents from nearby cannot "
        "follow it, since it is too narrow. The noise in f is {noise:.1e}."
    ),
    Reason.SINGULAR: _LOOSE
    + (
        "the gradient is negligible, but the Jacobian is nearly singular along {names}. A Gauss-"
        "Newton step promises {measured:.1e}, where {threshold:.1e} would be within the noise in "
        "f, and no trial delivers it. Another start may do better."
    ),
    Reason.VANISHING: _LOOSE
    + (
        "f has fallen to {fun:.1e}, and its curvature vanishes with it along {names}. Newton's "
        "step would gain {measured:.1e}, where {threshold:.1e} is negligible. The minimum is "
        "degenerate, or the infimum lies at infinity, as when classes are separable."
    ),
    Reason.STAGNATION: (
        "Stopped in a flat valley, so x is not determined: f keeps falling, ever more slowly, "
        "while {names} drift. The last period gained {measured:.1e}, where {threshold:.1e} would "
        "be negligible."
    ),
    Reason.KINK: (
        "Stalled at a kink: the slope jumps, where the solver needs it smooth. {measured:.0%} of "
        "its change over a step lies at one point; a smooth function has under {threshold:.0%}. "
        "The noise in f is {noise:.1e}."
    ),
    Reason.WRONG_GRADIENT: (
        "Stalled: the values of f contradict jac by {measured:.1e}, where noise explains "
        "{threshold:.1e}. Check jac against jax.grad."
    ),
    Reason.WRONG_JACOBIAN: (
        "Stalled: jac misses {measured:.0%} of the change in the residuals over a short step, "
        "where {threshold:.0%} is allowed. Check jac against jax.jacobian."
    ),
    Reason.MISMATCH: (
        "Stalled: along {names} the derivative misses {measured:.0%} of the change in the "
        "residuals over a short step, where {threshold:.0%} is allowed. They have a kink here, or "
        "an inner solver is too coarse."
    ),
    Reason.NONFINITE_JACOBIAN: (
        "Stopped: the derivative of {residual} is NaN or infinite, and differences do not repair "
        "it. Look for sqrt, norm, log or a power at zero, also in the unused branch of a jnp.where."
    ),
    Reason.UNSOLVED: (
        "Stalled: the linear solver leaves {measured:.0%} of the residuals, where a step needs "
        "{threshold:.0%}. The Jacobian is singular or ill-conditioned: pass a preconditioner."
    ),
    Reason.NO_ROOT: (
        "No root: the norm of the residuals has a minimum here, or levels off, but is not zero. "
        "Half its square is {fun:.1e}, and the noise in that is {noise:.1e}. The equations hardly "
        "respond to {names}. Try another start; the system may have no root."
    ),
    Reason.OUT_OF_REACH: (
        "Stalled: by its gradient f keeps falling along {names}, but no step can follow it. "
        "Newton's step should gain {measured:.1e}, where {threshold:.1e} would be within the "
        "noise in f, {noise:.1e}. The valley is too narrow to resolve here."
    ),
    Reason.SEARCHES_FAIL: (
        "Stalled: f keeps falling along {names}, but a quarter of all evaluations have gone into "
        "line searches that end with no acceptable step. On the scale of the last digits of x, f "
        "has a kink in the way. The noise in f is {noise:.1e}. See docs/recipes.md."
    ),
    Reason.FUNNEL: (
        "Stalled in a funnel: f keeps falling along {names}, but the valley has narrowed to the "
        "last digits of x, and the gradient has grown {measured:.0e} times."
    ),
    Reason.EDGE: (
        "Stalled at the edge of the domain: f keeps falling, but it or its gradient is NaN or "
        "infinite just beyond, along {names}. The noise in f is {noise:.1e}."
    ),
    Reason.JUMP: (
        "Stalled at a wall: f jumps by {measured:.1e} just beyond, along {names}, where noise "
        f"explains {{threshold:.1e}}. {_WALL}, in place of a penalty."
    ),
    Reason.NOISE: (
        "Stalled: the noise in f is {measured:.1e}, where f is {fun:.1e}. Over {threshold:.1e} it "
        "hides whether f keeps falling along {names}. Compute f more exactly."
    ),
}
ADVICE = {
    Reason.SLOPING: "Centre and scale the data, or fit the residuals with least_squares.",
    Reason.STAGNATION: (
        "The infimum may lie at infinity: add bounds or a penalty, or pass gtol to go on."
    ),
    Reason.KINK: "For kinks, as in abs, max or an L1 penalty, see docs/recipes.md.",
    Reason.OUT_OF_REACH: (
        "If it has no bottom, as when a variance shrinks to zero, add bounds or a prior."
    ),
    Reason.FUNNEL: "This happens when a variance shrinks to zero: add bounds or a prior.",
    Reason.EDGE: f"{_WALL}.",
}
_WHY = (
    "These variables may be redundant, as with a symmetry, or on a plateau, or the infimum may "
    "lie at infinity, as when classes are separable."
)


class Facts(NamedTuple):
    """What a message is made of. In a batch, each array has leading axes for it."""

    status: Any
    fun: PyTree
    gnorm: Any
    gtol: Any
    finding: Finding | None


def messages(
    facts: Facts,
    layout: Layout,
    norm: str,
    option: str,
    statuses: dict[Status, str] = STATUSES,
    advice: dict[Reason, str] = ADVICE,
) -> Any:
    """A string, or for a batch an array of them. `option` is the name of the bound on `norm`."""
    batch = np.shape(facts.status)
    facts = jax.tree.map(_on_host, facts)
    words = np.empty(batch, object)
    for member in np.ndindex(batch):
        own = jax.tree.map(lambda a, i=member: a[i] if a.ndim >= len(batch) else a, facts)
        words[member] = _message(own, layout, norm, option, statuses, advice)
    return words if batch else words.item()


def _on_host(array: Any) -> np.ndarray:
    if getattr(array, "is_fully_addressable", True) or array.is_fully_replicated:
        return jax.device_get(array) if isinstance(array, jax.Array) else np.asarray(array)
    return np.zeros(array.shape, array.dtype)  # parts of it are in other processes


def _message(
    facts: Facts,
    layout: Layout,
    norm: str,
    option: str,
    statuses: dict[Status, str],
    advice: dict[Reason, str],
) -> str:
    status, found, gtol = Status(int(facts.status)), facts.finding, facts.gtol
    reason = Reason.NONE if found is None else Reason(int(found.reason))
    fun, eps = float(facts.fun), float(jnp.finfo(layout.dtype).eps)
    words = statuses[status].format(fun=fun, option=option)
    coarse = status in (Status.STALLED, Status.GTOL_NOT_MET, Status.PRECISION_LIMIT)
    if found is not None and reason != Reason.NONE:
        numbers = {name: float(getattr(found, name)) for name in found._fields[1:-1]}
        names = _names(found.direction, layout) if "{names}" in REASONS[reason] else ""
        residual = f"residual number {found.measured:.0f}" if found.measured >= 0 else "a residual"
        words = REASONS[reason].format(
            converged=words, names=names, residual=residual, why=_WHY, fun=fun, **numbers
        )
        words += f" {advice[reason]}" if reason in advice else ""
        noisy = bool(NOISY * eps * abs(fun) < found.noise and eps < found.noise)
        coarse = coarse or noisy or reason not in (Reason.DETERMINED, Reason.ROOT)
    if coarse and layout.dtype != np.float64:
        words += " This is float32; for more precision use float64."
    beside = "" if gtol is None else f", {option} = {float(gtol):.2g}"
    return f"{words} ({norm} = {float(facts.gnorm):.2g}{beside})"


def _names(direction: Any, layout: Layout) -> str:
    parts = np.abs(np.nan_to_num(np.concatenate([block.ravel() for block in direction.blocks])))
    involved = np.flatnonzero(parts >= NAMED_SHARE * parts.max())
    most = np.sort(involved[np.argsort(-parts[involved], kind="stable")[:MOST_NAMED]])
    return listing([*dict.fromkeys(map(layout.name, most))], len(involved))


def listing(names: list[str], count: int) -> str:
    """Of the first `names` among so many."""
    if count > MOST_NAMED:
        names = [*names, f"{count - MOST_NAMED} more"]
    return " and ".join(filter(None, [", ".join(names[:-1]), names[-1]]))
