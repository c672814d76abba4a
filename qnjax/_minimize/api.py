"""`minimize`, and `init` and `step` for users' own loops."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

from qnjax._constrained import solve as constrained
from qnjax._constrained.constraint import Constraint, read_constraints
from qnjax._driver.call import read_call
from qnjax._driver.guards import unguarded
from qnjax._driver.host import Iterate
from qnjax._driver.limits import Limits
from qnjax._function.objective import Jac
from qnjax._function.start import read_start, use_of
from qnjax._iteration.method import Method, choose
from qnjax._iteration.state import State
from qnjax._minimize import solve as solving
from qnjax._minimize.result import Result, Stepper
from qnjax._minimize.run import Run
from qnjax._minimize.solve import Solve
from qnjax._types import PyTree
from qnjax.linesearch._conditions import LineSearch


def minimize(
    fun: Callable[..., Any],
    x0: PyTree,
    args: PyTree = (),
    *,
    method: str | Method = "nmbfgs",
    memory: int | str | None = None,
    scaling: str | None = None,
    line_search: LineSearch | str | None = None,
    has_aux: bool = False,
    jac: Jac = None,
    bounds: Any = None,
    fixed: PyTree = None,
    gtol: float | None = None,
    ftol: float | None = None,
    xtol: float | None = None,
    maxiter: int | None = None,
    maxfev: int | None = None,
    callback: Callable[[Iterate], Any] | None = None,
    progress: bool = False,
    history: bool | str = False,
    state: State | None = None,
    constraints: Constraint | Sequence[Constraint] | None = None,
    multipliers: Any = None,
    jit: bool = True,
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
      x0: any pytree. Its numbers are the variables, but for integers that serve as shapes or
        indices, and a Flax or Equinox model's other state.
      args: further arguments of `fun`. Anything but a tuple is one argument.
      method: a name from `qnjax.METHODS`, or a `qnjax.Method`.
      memory: "dense" or a number of stored pairs, in place of the method's own choice.
      scaling: "none", "initial", "self", "latest" or "diagonal", likewise.
      line_search: "wolfe", "paper", "yuan-wei-lu" or one from `qnjax.linesearch`, likewise.
      has_aux: `fun` returns (value, aux).
      jac: None for `jax.grad`, "forward" for forward mode, a function `jac(x, *args)`, or True
        if `fun` returns (value, gradient).
      bounds: (lower, upper), each a number, an array, None or a pytree prefix of `x0`. Or by name,
        as in {"width": (0, None)}; what is not named is free.
      fixed: what keeps its value from `x0`: names, or Booleans by name or in a prefix of `x0`.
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
      constraints: a `qnjax.Constraint` or a list of them. They exclude `state` and `line_search`.
      multipliers: an earlier `res.multipliers`, for a warm start from near its x.
      jit: False compiles only `fun`, and runs the solver on NumPy: sooner to an answer after an
        edit, and open to a debugger. Only time and rounding change. Under `jit`, `vmap` or `grad`
        it has no say.
    """
    chosen = choose(method, memory=memory, scaling=scaling, line_search=line_search)
    limits = Limits(gtol=gtol, ftol=ftol, xtol=xtol, maxiter=maxiter, maxfev=maxfev)
    with unguarded():
        listed = read_constraints(constraints)
        use = use_of(fun, has_aux, jac, *(one.fun for one in listed))
        start = read_start(x0, use, args, fixed)
        call = read_call(start, bounds, limits, jit, callback, progress, history)
        if listed:
            constrained.refuse(state=state, line_search=line_search)
            return constrained.minimize(fun, args, listed, call, chosen, has_aux, jac, multipliers)
        if multipliers is not None:
            raise ValueError("multipliers belong to constraints, and this call has none.")
        return solving.finish(
            *solving.traced_solve(fun, args, call, chosen, has_aux, jac, state), call
        )


def init(
    fun: Callable[..., Any],
    x0: PyTree,
    args: PyTree = (),
    *,
    method: str | Method = "nmbfgs",
    memory: int | str | None = None,
    scaling: str | None = None,
    line_search: LineSearch | str | None = None,
    has_aux: bool = False,
    jac: Jac = None,
    bounds: Any = None,
    fixed: PyTree = None,
    gtol: float | None = None,
    ftol: float | None = None,
    xtol: float | None = None,
    maxiter: int | None = None,
    maxfev: int | None = None,
    state: State | None = None,
    jit: bool = True,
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
    limits = Limits(gtol=gtol, ftol=ftol, xtol=xtol, maxiter=maxiter, maxfev=maxfev)
    with unguarded():
        start = read_start(x0, use_of(fun, has_aux, jac), args, fixed)
        call = read_call(start, bounds, limits, jit)
        solve, first = solving.traced_solve(fun, args, call, chosen, has_aux, jac, state)
        return _paused(solve, solving.begin(solve, first), has_aux, jac, call.jit)


def step(fun: Callable[..., Any], res: Result, args: PyTree = ()) -> Result:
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
    with unguarded():
        solve, run = solving.step(fun, args, res, stepper)
        return _paused(solve, run, stepper.has_aux, stepper.jac, stepper.jit)


def _paused(solve: Solve, run: Run, has_aux: bool, jac: Jac, jit: bool) -> Result:
    stepper = Stepper(
        region=solve.inputs.box or solve.task.region,
        limits=solve.task.limits,
        plan=solve.task.plan,
        has_aux=has_aux,
        jac=jac,
        trend=run.trend,
        seen=run.seen,
        restarts=0 if run.restart is None else run.restart.fruitful,
        jit=jit,
    )
    return dataclasses.replace(solving.result(solve, run), _stepper=solve.mode.outward(stepper))
