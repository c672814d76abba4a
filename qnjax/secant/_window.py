"""What a secant rule sees, and what it returns."""

from collections.abc import Callable
from typing import Any, NamedTuple

from jax import Array

from qnjax._backend import xp
from qnjax._space.vector import Vector, totals
from qnjax._types import Scalar

Pair = tuple[Vector, Vector]

# The rounding error of f, in units of eps |f|: a few roundings for each stage of a sum.
ROUNDING = 10.0


class Products(NamedTuple):
    """Of the newest step s, the older one, their changes y in the gradient, and the newest g."""

    s_y: Array
    s_g: Array
    s_older_y: Array
    older_s_y: Array
    older_s_g: Array
    older_s_older_y: Array


class Window(NamedTuple):
    """The latest iterates, values and gradients, oldest first: `x[-1]` is the newest.

    Vectors have `+ - * /`, and `@` for the inner product.

    Attributes:
      steps: how many of the steps between these points are real. After a start, a restart or
        a change of objective, the older points are only filling.
      alpha: the length of the newest step along its direction. Set while a rule runs.
      Bs: the Hessian model, before its update, times `s`. Set while a rule runs.
      pair, H: the secant rule's (u, v), and the product with the model. Set for a direction.
    """

    x: tuple[Vector, ...]
    f: tuple[Array, ...]
    g: tuple[Vector, ...]
    steps: Any
    alpha: Any = None
    Bs: Any = None
    pair: Any = None
    H: Any = None
    sums: Products | None = None  # see `products`

    @property
    def s(self) -> Vector:
        """The newest step."""
        return self.step(0)[0]

    @property
    def y(self) -> Vector:
        """The change in the gradient over the newest step."""
        return self.step(0)[1]

    def step(self, age: int) -> Pair:
        """The pair (s, y) of `age` steps ago."""
        return self.x[-1 - age] - self.x[-2 - age], self.g[-1 - age] - self.g[-2 - age]


Rule = Callable[[Window], Pair | list[Pair]]


def products(window: Window) -> Products:
    """In one pass over memory, unless the window holds them."""
    if window.sums is not None:
        return window.sums
    (s, y), (s_, y_), g = window.step(0), window.step(1), window.g[-1]
    return Products(*totals([s * y, s * g, s * y_, s_ * y, s_ * g, s_ * y_]))


def ordinary(window: Window) -> Pair:
    """The secant equation itself: B s = y."""
    return window.s, window.y


def points_of(rule: Rule) -> int:
    """The length of the window: three, unless the rule has an attribute `points` above that."""
    return max(3, getattr(rule, "points", 3))


def above_rounding(term: Array, f: Array, magnification: Scalar) -> Array:
    """`term` if it stands out from the magnified rounding of `f`, and otherwise zero."""
    noise = ROUNDING * xp.finfo(f.dtype).eps * xp.abs(f) * magnification
    return xp.where(xp.abs(term) > noise, term, 0)
