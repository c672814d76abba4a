"""Running the outer loop in stretches, with a word to the host between them.

The host's part is the callback, the progress bar, the history so far, and giving Ctrl-C its
chance. A plain call drives the stretches from Python. A traced call does so from an outer
`lax.while_loop`, and only if there is a callback or a bar.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from qnjax._backend import xp
from qnjax._backend.control import any_member, while_loop
from qnjax._backend.mesh import on_mesh
from qnjax._driver import history, loop
from qnjax._driver.call import Call
from qnjax._driver.history import History, Recording
from qnjax._driver.host import Host, Iterate, Progress
from qnjax._driver.limits import NEVER
from qnjax._driver.loop import Carry, Phase, R, Solver, T
from qnjax._driver.mode import Mode
from qnjax._function.program import constant
from qnjax._types import PyTree


def solve(
    solver: Solver[R, T], task: T, mode: Mode, call: Call, *start: Any
) -> tuple[R, History | None]:
    """Run from the `start` to the end. Also gives the history, if the call wants one."""
    is_traced, key = mode is Mode.TRACED, task.static
    recording = history.recording(call.history, call.limits.maxiter, task, start, is_traced)
    earlier: list[History] = []
    fixed = mode.inward(constant(task.layout.only_fixed(call.x0)))
    if is_traced and not call.host.is_watching:
        carry = mode.stage(_whole, solver, recording, key=key)(task, *start)
    else:
        carry = mode.stage(loop.begin, solver, recording, key=key)(task, *start)
        if is_traced:
            carry = _from_a_loop(solver, carry, task, call.host, fixed)
        else:
            carry, earlier = _from_python(solver, mode, recording, carry, task, call.host, fixed)
    if carry.log is None:
        return carry.run, None
    if is_traced:
        return carry.run, history.padded(carry.log.rows, task.layout, fixed)
    return carry.run, history.joined([*earlier, carry.log.rows], task.layout, fixed)


def step(solver: Solver[R, T], task: T, mode: Mode, run: R) -> R:
    """One more iteration of a run that has paused."""
    quickly = mode is Mode.COMPILED and task.is_brief and not on_mesh((run, task))
    return mode.stage(_one_step, solver, mode, key=task.static, quickly=quickly)(run, task)


def _one_step(solver: Solver[R, T], mode: Mode, run: R, task: T) -> R:
    return loop.advance(solver, mode, loop.resume(solver, run, task), task, xp.int32(1)).run


def _whole(solver: Solver[R, T], recording: Recording | None, task: T, *start: Any) -> Carry[R]:
    carry = loop.begin(solver, recording, task, *start)
    return loop.advance(solver, Mode.TRACED, carry, task, jnp.int32(NEVER))


def _from_python(
    solver: Solver[R, T],
    mode: Mode,
    recording: Recording | None,
    carry: Carry[R],
    task: T,
    host: Host,
    fixed: PyTree,
) -> tuple[Carry[R], list[History]]:
    """Also gives the rows of the logs that have filled up on the way."""
    key, earlier = task.static, []
    # `loop.begin` has made this carry, so its buffers may be overwritten in place.
    donate = None if mode.uses_numpy or on_mesh(carry) else 0
    advance = mode.stage(loop.advance, solver, mode, key=key, donate=donate)
    look = mode.stage(_progress, solver, host.callback is not None, key=key)
    nit, phase, steps = int(look(carry, task, fixed).nit), int(carry.phase), host.start()
    logged_from = nit
    try:
        while phase != Phase.DONE:
            if recording and carry.log:
                if nit - logged_from == recording.rows - 1:
                    earlier.append(history.finished_rows(carry.log))
                    carry = mode.stage(loop.with_new_log, solver, recording, key=key)(carry, task)
                    logged_from = nit
                steps = min(steps, logged_from + recording.rows - 1 - nit)
            carry = advance(carry, task, np.int32(steps))
            progress = look(carry, task, fixed)
            stop, more = host.visit(progress, int(progress.nit) > nit)
            nit, phase, steps = int(progress.nit), int(carry.phase), int(more)
            if stop:
                carry = mode.stage(loop.stopped)(carry, np.True_)
    finally:
        host.finish()
    return carry, earlier


def _from_a_loop(
    solver: Solver[R, T], carry: Carry[R], task: T, host: Host, fixed: PyTree
) -> Carry[R]:
    answer = jax.ShapeDtypeStruct((), bool), jax.ShapeDtypeStruct((), np.int32)
    advance = Mode.TRACED.stage(loop.advance, solver, Mode.TRACED, key=task.static)

    def stretch(old: tuple[Carry[R], Array]) -> tuple[Carry[R], Array]:
        before, steps = old
        carry = advance(before, task, steps)
        progress = _progress(solver, host.callback is not None, carry, task, fixed)
        # An io_callback would do, but neither vmap nor checkpoint takes one.
        stop, steps = jax.pure_callback(
            host.visit, answer, progress, progress.nit > before.run.nit, vmap_method="broadcast_all"
        )
        # This effect keeps the loop from being dropped, repeated or moved past another.
        jax.debug.callback(_nothing, any_member(stop), ordered=jax.device_count() == 1)
        return loop.stopped(carry, stop), steps

    def going(old: tuple[Carry[R], Array]) -> Array:
        return any_member(old[0].phase != Phase.DONE.value)

    # jax.checkpoint runs a bare loop again, but keeps the result of a closed call with effects.
    @jax.custom_jvp
    def whole(carry: Carry[R]) -> Carry[R]:
        return while_loop(going, stretch, (carry, jnp.int32(1)))[0]

    whole.defjvp(lambda primals, tangents: (whole(*primals), tangents[0]))  # all of them are zero
    return whole(carry)


def _progress(
    solver: Solver[R, T], with_iterate: bool, carry: Carry[R], task: T, fixed: PyTree
) -> Progress:
    run, layout, iterate = carry.run, task.layout, None
    now = solver.observe(run, task)
    if with_iterate:
        x = layout.tree(layout.unpack(now.x), fixed)
        jac = now.g and layout.tree(layout.unpack(now.g, gradient=True))
        iterate = Iterate(x=x, fun=now.fun, jac=jac, aux=now.aux, nit=run.nit, nfev=run.nfev)
    going = carry.phase != Phase.DONE.value
    return Progress(going=going, nit=run.nit, f=now.f, gnorm=now.gnorm, iterate=iterate)


def _nothing(answer: Array) -> None:
    del answer
