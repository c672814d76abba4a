"""`minimize`, and `init` and `step` for users' own loops."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import numpy as np

from qnjax._bounds.parse import read_bounds
from qnjax._derivative.implicit import Inputs, Solved, differentiable
from qnjax._frontends import options, stages
from qnjax._frontends.driver import Host, Iterate, drive
from qnjax._frontends.result import Result, trimmed
from qnjax._frontends.stages import Setup
from qnjax._iteration.loop import Run
from qnjax._iteration.method import Method, Plan, choose
from qnjax._iteration.problem import Everywhere, Limits
from qnjax._iteration.state import State, check_saved
from qnjax._iteration.status import Status, is_success
from qnjax._space.layout import as_start
from qnjax._space.objective import Jac, trace_objective
from qnjax._space.program import compiled, is_traced
from qnjax.hessian import SR1
from qnjax.linesearch._conditions import LineSearch


def minimize(
    fun: Callable[..., Any],
    x0: Any,
    args: Any = (),
    *,
    method: str | Method = "nmbfgs",
    memory: int | str | None = None,
    scaling: str | None = None,
    line_search: LineSearch | str | None = None,
    has_aux: bool = False,
    jac: Jac = None,
    bounds: Any = None,
    gtol: float | None = None,
    ftol: float | None = None,
    xtol: float | None = None,
    maxiter: int | None = None,
    maxfev: int | None = None,
    callback: Callable[[Iterate], Any] | None = None,
    progress: bool = False,
    history: bool | str = False,
    state: State | None = None,
) -> Result:
    """Minimise `fun(x, *args)`, starting from `x0`.

    Works un-jitted and under `jit`, `vmap` and `scan`. The result's `x`, `fun` and `aux` can be
    differentiated with respect to `args`, `bounds` and whatever `fun` closes over. A numerical
    failure never raises: check `success`.

    >>> import jax.numpy as jnp, qnjax
    >>> res = qnjax.minimize(lambda x: jnp.sum((x - 3) ** 2), [0, 0])
    >>> bool(res.success), res.x.round(3).tolist()
    (True, [3.0, 3.0])

    Args:
      fun: returns a real scalar.
      x0: any pytree. Its floating and complex leaves are the variables.
      args: further arguments of `fun`. Anything but a tuple is one argument.
      method: a name from `qnjax.METHODS`, or a `qnjax.Method`.
      memory: "dense" or a number of stored pairs, in place of the method's own choice.
      scaling: "none", "initial", "self", "latest" or "diagonal", likewise.
      line_search: "wolfe", "paper", "yuan-wei-lu" or one from `qnjax.linesearch`, likewise.
      has_aux: `fun` returns (value, aux).
      jac: None for `jax.grad`, "forward" for forward mode, a function `jac(x, *args)`, or True
        if `fun` returns (value, gradient).
      bounds: (lower, upper), each a number, an array, None or a pytree prefix of `x0`.
      gtol: succeed if and only if max|g| <= gtol. By default the solver goes on until x has
        settled to nearly the precision of its dtype, whatever the scale of `fun`.
      ftol: also stop when a step lowers f by less than ftol max(|f|, 1).
      xtol: also stop when a step changes no variable by xtol times its size.
      maxiter: the most iterations of this call.
      maxfev: the most evaluations of this call.
      callback: called on the host after each accepted step, with an object that has `x`, `fun`,
        `jac`, `aux`, `nit` and `nfev`. It stops the run by returning True or by StopIteration.
      progress: show a live bar.
      history: record the value and gradient norm at each iteration, and with "full" also x.
      state: an earlier `res.state`, to go on from. `x0` then only gives the structure.
    """
    host = Host(callback, progress)
    chosen = choose(method, memory=memory, scaling=scaling, line_search=line_search)
    limits = Limits(gtol, ftol, xtol, maxiter, maxfev)
    solve, run = _open(fun, x0, args, chosen, has_aux, jac, bounds, limits, history, state)
    first = 0 if is_traced(run) else int(run.state.nit)
    # The first stage made this run, so its buffers may be overwritten in place.
    run = drive(solve.advance(donate=not is_traced(run)), run, solve.setup.objective.layout, host)
    result = solve.result(run)
    return (
        trimmed(result, int(result.nit) - first + 1) if history and not is_traced(run) else result
    )


def init(
    fun: Callable[..., Any],
    x0: Any,
    args: Any = (),
    *,
    method: str | Method = "nmbfgs",
    memory: int | str | None = None,
    scaling: str | None = None,
    line_search: LineSearch | str | None = None,
    has_aux: bool = False,
    jac: Jac = None,
    bounds: Any = None,
    gtol: float | None = None,
    ftol: float | None = None,
    xtol: float | None = None,
    maxiter: int | None = None,
    maxfev: int | None = None,
    state: State | None = None,
) -> Result:
    """Evaluate the start, and return the result so far for `step`. Arguments as in `minimize`.

    >>> import qnjax
    >>> fun = lambda x: (x - 3) ** 2
    >>> res = qnjax.init(fun, 0.0)
    >>> while res.status == qnjax.Status.RUNNING:
    ...     res = qnjax.step(fun, res)
    >>> round(float(res.x), 3)
    3.0
    """
    chosen = choose(method, memory=memory, scaling=scaling, line_search=line_search)
    limits = Limits(gtol, ftol, xtol, maxiter, maxfev)
    solve, run = _open(fun, x0, args, chosen, has_aux, jac, bounds, limits, False, state)
    stepper = _Stepper(solve.region, solve.limits, solve.setup.plan, has_aux, jac)
    return dataclasses.replace(solve.result(run), _stepper=stepper)


def step(fun: Callable[..., Any], res: Result, args: Any = ()) -> Result:
    """One iteration of `minimize`, from a result of `init` or `step`. A stopped run stays put.

    `fun` and `args` must be those given to `init`. To change them, call `init` again with
    `state=res.state`.
    """
    stepper = getattr(res, "_stepper", None)
    if stepper is None:
        raise TypeError(
            f"step needs the result of qnjax.init or qnjax.step, but got a {type(res).__name__} "
            "from elsewhere. To go on from a state, use qnjax.init(fun, x0, state=state)."
        )
    objective, data = trace_objective(
        fun, res.x, res._layout, _as_tuple(args), stepper.has_aux, stepper.jac
    )
    solve = _Solve(Setup(stepper.plan, objective), res.x, data, stepper.region, stepper.limits)
    run = solve.advance(donate=False)(
        _constant(Run(res.state, res.fun, res.aux, None)), np.int32(1)
    )
    return dataclasses.replace(solve.result(run), _stepper=stepper)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _Stepper:
    region: Any
    limits: Limits
    plan: Plan = field(metadata={"static": True})
    has_aux: bool = field(metadata={"static": True})
    jac: Jac = field(metadata={"static": True})


class _Solve(NamedTuple):
    """Everything about one call but its changing state."""

    setup: Setup
    x0: Any
    data: list[Any]
    region: Any
    limits: Limits

    def advance(self, donate: bool) -> Callable[[Run, Any], Run]:
        stage = compiled(stages.main_stage, self.setup, donate=0 if donate else None)
        fixed = _constant((self.data, self.region, self.limits))
        return lambda run, steps: stage(run, *fixed, steps)

    def result(self, run: Run) -> Result:
        objective, state, x = self.setup.objective, run.state, None
        layout, fun, aux = objective.layout, run.fun, run.aux
        if is_traced((self.data, self.region)):
            valid = is_success(state.status) | (state.status == Status.GTOL_NOT_MET.value)
            model = None if isinstance(self.setup.plan.update, SR1) else state.model
            box = None if isinstance(self.region, Everywhere) else self.region
            solved = Solved(run.point, valid, model)
            x, _, _, fun, aux = differentiable(objective, Inputs(self.data, box), solved)
        out = compiled(stages.report, layout)(run, _constant(self.region), x)
        history = out.history and out.history._replace(
            x=out.history.x and layout.tree(out.history.x)
        )
        tree, jac = layout.tree(out.x, self.x0), layout.tree(out.jac)
        active = out.active and layout.tree(out.active)
        return Result(tree, fun, jac, aux, active, history, state, layout)


def _open(
    fun: Callable[..., Any],
    x0: Any,
    args: Any,
    method: Method,
    has_aux: bool,
    jac: Jac,
    bounds: Any,
    limits: Limits,
    history: bool | str,
    saved: State | None,
) -> tuple[_Solve, Run]:
    """Check the input, trace the objective and evaluate the start."""
    x0 = as_start(x0)
    plan, layout = options.arrange(method, x0)
    leaves, sides = layout.leaves(x0), read_bounds(bounds, layout)
    limits = options.read_limits(layout, limits)
    rows = options.history_length(history, limits.maxiter)
    if saved is not None:
        check_saved(saved, options.expected_state(plan, layout))
    objective, data = trace_objective(fun, x0, layout, _as_tuple(args), has_aux, jac)
    setup, leaves = Setup(plan, objective), _constant(leaves)

    region = Everywhere() if sides is None else compiled(stages.region_of, layout)(sides, leaves)
    stage = compiled(stages.first_stage, setup, rows, history == "full")
    run, limits = stage(*_constant((data, leaves, region, limits, saved)))
    return _Solve(setup, x0, data, region, limits), run


def _as_tuple(args: Any) -> tuple[Any, ...]:
    return args if type(args) is tuple else (args,)


def _constant(tree: Any) -> Any:
    """Derivatives come from the implicit function theorem, never from the iteration."""
    return jax.tree.map(lambda leaf: jax.lax.stop_gradient(leaf) if is_traced(leaf) else leaf, tree)
