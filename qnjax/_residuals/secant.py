"""What a step teaches without a new derivative. A solver has one of these three rules."""

from typing import Any, NamedTuple

from jax import Array

from qnjax._backend import xp
from qnjax._backend.control import select
from qnjax._linear.lengths import length, reciprocal
from qnjax._residuals import dense, jacobian
from qnjax._residuals.run import Run, Task, Values
from qnjax._residuals.trial import Trial, is_unseen
from qnjax._space.vector import Vector

# Residuals stay large if a step lowers the cost by less than this share (Fletcher and Xu 1987).
LARGE = 0.2
# An updated Jacobian has failed below this ratio, and is renewed at the second time (MINPACK).
FAILED, FAILURES = 0.1, 2
# A run that has taken 2 n evaluations and so many more is hard, and gets true Jacobians throughout.
HARD = 30


def is_hard(run: Run) -> Array:
    return run.nfev >= 2 * len(run.floor) + HARD


class NoUpdate(NamedTuple):
    """Each step gets a new Jacobian, and nothing else. The other rules have the same methods."""

    @staticmethod
    def blank(here: Values) -> "NoUpdate":
        return NoUpdate()

    @property
    def term(self) -> Any:
        """What the subproblem adds to JᵀJ, and whether it does."""
        return None

    def predicted(self, run: Run, trial: Trial) -> Array:
        return trial.predicted

    def after_trial(self, task: Task, old: Run, run: Run, trial: Trial, ratio: Array) -> Run:
        """`run` has taken or refused a `trial` from `old`."""
        return run

    def after_jacobian(self, run: Run) -> tuple[Run, Array]:
        """Also gives the lengths by which to scale the variables."""
        return run, run.work.model.columns


class SecondOrder(NamedTuple):
    """For a fit: S ≈ Σ rᵢ ∇²rᵢ, the Hessian less JᵀJ (Dennis, Gay and Welsch 1981)."""

    S: Array
    is_used: Array
    s: Array  # the last step
    g: Array  # the gradient before it
    old_slope: Array  # the old Jᵀ times the new residuals

    @staticmethod
    def blank(here: Values) -> "SecondOrder":
        zeros = xp.zeros_like(here.x)
        S = xp.outer(zeros, zeros)
        return SecondOrder(S=S, is_used=xp.bool_(False), s=zeros, g=zeros, old_slope=zeros)

    @property
    def term(self) -> Any:
        return self.S, self.is_used

    def predicted(self, run: Run, trial: Trial) -> Array:
        with_term = self._with_term(run, trial)
        return xp.where(self.is_used & (with_term > 0), with_term, trial.predicted)

    def after_trial(self, task: Task, old: Run, run: Run, trial: Trial, ratio: Array) -> Run:
        errors = [
            xp.abs(trial.fall - fall) for fall in (self._with_term(old, trial), trial.predicted)
        ]
        helps = (errors[0] < errors[1]) & (trial.fall < LARGE)
        new = self._replace(
            is_used=xp.where(is_unseen(task, old, trial), self.is_used, helps),
            s=run.here.x - old.here.x,
            g=old.g,
            old_slope=jacobian.transposed_times(old.work.model.J, run.here.r),
        )
        return run.with_work(secant=new)

    def after_jacobian(self, run: Run) -> tuple[Run, Array]:
        """Before the update S is sized, so that it vanishes with the residuals."""
        s, y, z = self.s, run.g - self.g, run.g - self.old_slope
        Ss, sy = xp.matvec(self.S, s), xp.sum(s * y)
        size = xp.fmin(xp.abs(xp.sum(s * z) / xp.sum(s * Ss)), 1)
        miss, y = z - size * Ss, y / sy
        half = miss - y * (xp.sum(miss * s) / 2)
        S = size * self.S + half[:, None] * y[None] + y[:, None] * half[None]
        S = xp.where((sy > 0) & xp.isfinite(xp.sum(S)), S, self.S)
        # A column may vanish where the cost is well curved. Its variable must not lose its scale.
        columns = xp.hypot(run.work.model.columns, xp.sqrt(xp.maximum(xp.diagonal(S), 0)))
        return run.with_work(secant=self._replace(S=S, s=xp.zeros_like(s))), columns

    def _with_term(self, run: Run, trial: Trial) -> Array:
        s = trial.s * reciprocal(run.work.norm)
        return trial.predicted - xp.sum(s * xp.matvec(self.S, s))


class BroydenUpdate(NamedTuple):
    """For a root: Broyden's (1965) update stands in for J until it fails (Powell 1970)."""

    failures: Array

    @staticmethod
    def blank(here: Values) -> "BroydenUpdate":
        return BroydenUpdate(failures=xp.int32(0))

    @property
    def term(self) -> Any:
        return None

    def predicted(self, run: Run, trial: Trial) -> Array:
        return trial.predicted

    def after_jacobian(self, run: Run) -> tuple[Run, Array]:
        return run, run.work.model.columns

    def after_trial(self, task: Task, old: Run, run: Run, trial: Trial, ratio: Array) -> Run:
        """The least change, in scaled variables, by which J s gains what it missed."""
        work, failures = old.work, xp.where(ratio < FAILED, self.failures + 1, 0)
        is_exact = run.work.is_exact  # so the trial was refused, and J is the true one
        is_over = (failures >= FAILURES) | is_hard(run) | (work.watchdog.left > 0)

        size = length(work.scale * trial.s)
        miss = (trial.miss / work.weights).blocks[0] * (work.norm / size)
        (J,) = work.model.J.blocks
        new = J + xp.outer(work.scale * (work.scale * trial.s / size), miss)
        updates = ~is_over & xp.isfinite(xp.sum(new))
        run = run.with_work(
            model=work.model._replace(J=Vector((select(updates, new, J),))),
            is_exact=is_exact & ~updates,
            is_due=is_over & ~is_exact,
            secant=BroydenUpdate(failures=failures),
        )
        return run.with_work(model=dense.prepared(task, run))


Rule = NoUpdate | SecondOrder | BroydenUpdate
