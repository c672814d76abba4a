"""Whether a point was a false success, by SciPy in float64."""

import jax
import numpy as np
from scipy import optimize

# How far above its noise a fall in f must be; and the fall that counts as none where f is zero,
# or its noise lies below the ten digits that x is solved to.
WELL_OVER, NONE = 100, 1e-14


def is_false_success(own, exact, x):
    """Whether a tight polish lowers f by well over its noise.

    `own` and `exact` give the value and gradient, in the dtype of x and in float64.
    """
    eps, rng = np.finfo(x.dtype).eps, np.random.default_rng(0)
    nearby = (x * (1 + eps * rng.integers(-4, 5, (8, x.size)))).astype(x.dtype)
    values = [float(own(point)[0]) for point in nearby]
    noise = max(np.std(values), eps * abs(values[0]))

    def fun(x):
        value, grad = exact(x)
        return float(value), np.asarray(grad)

    with jax.enable_x64(True), np.errstate(all="ignore"):
        start, options = x.astype(float), {"gtol": 0, "maxiter": 500}
        best = optimize.minimize(fun, start, jac=True, method="BFGS", options=options).fun
        return bool(fun(start)[0] - best > WELL_OVER * noise + NONE)
