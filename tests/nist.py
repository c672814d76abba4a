"""NIST's StRD nonlinear regression problems: their models, and a reader for NIST's files."""

import itertools
import re
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.numpy import exp, pi

from tests import polish


def _saturation(b, x):
    return b[0] * (1 - exp(-b[1] * x))


def _chwirut(b, x):
    return exp(-b[0] * x) / (b[1] + b[2] * x)


def _gauss(b, x):
    peaks = sum(b[i] * exp(-((x - b[i + 1]) ** 2) / b[i + 2] ** 2) for i in (2, 5))
    return b[0] * exp(-b[1] * x) + peaks


def _rational(b, x):
    split = len(b) // 2 + 1
    return jnp.polyval(b[:split][::-1], x) / (1 + x * jnp.polyval(b[split:][::-1], x))


def _lanczos(b, x):
    return sum(b[i] * exp(-b[i + 1] * x) for i in (0, 2, 4))


def _enso(b, x):
    waves = ((12, b[1], b[2]), b[3:6], b[6:9])
    return b[0] + sum(
        c * jnp.cos(2 * pi * x / p) + s * jnp.sin(2 * pi * x / p) for p, c, s in waves
    )


MODELS = {
    "Bennett5": lambda b, x: b[0] * (b[1] + x) ** (-1 / b[2]),
    "BoxBOD": _saturation,
    "Chwirut1": _chwirut,
    "Chwirut2": _chwirut,
    "DanWood": lambda b, x: b[0] * x ** b[1],
    "ENSO": _enso,
    "Eckerle4": lambda b, x: b[0] / b[1] * exp(-0.5 * ((x - b[2]) / b[1]) ** 2),
    "Gauss1": _gauss,
    "Gauss2": _gauss,
    "Gauss3": _gauss,
    "Hahn1": _rational,
    "Kirby2": _rational,
    "Lanczos1": _lanczos,
    "Lanczos2": _lanczos,
    "Lanczos3": _lanczos,
    "MGH09": lambda b, x: b[0] * (x**2 + x * b[1]) / (x**2 + x * b[2] + b[3]),
    "MGH10": lambda b, x: b[0] * exp(b[1] / (x + b[2])),
    "MGH17": lambda b, x: b[0] + b[1] * exp(-x * b[3]) + b[2] * exp(-x * b[4]),
    "Misra1a": _saturation,
    "Misra1b": lambda b, x: b[0] * (1 - (1 + b[1] * x / 2) ** -2),
    "Misra1c": lambda b, x: b[0] * (1 - (1 + 2 * b[1] * x) ** -0.5),
    "Misra1d": lambda b, x: b[0] * b[1] * x / (1 + b[1] * x),
    "Nelson": lambda b, x: b[0] - b[1] * x[0] * exp(-b[2] * x[1]),
    "Rat42": lambda b, x: b[0] / (1 + exp(b[1] - b[2] * x)),
    "Rat43": lambda b, x: b[0] / (1 + exp(b[1] - b[2] * x)) ** (1 / b[3]),
    "Roszman1": lambda b, x: b[0] - b[1] * x - jnp.arctan(b[2] / (x - b[3])) / pi,
    "Thurber": _rational,
}


class Dataset(NamedTuple):
    name: str
    x: np.ndarray
    y: np.ndarray
    starts: np.ndarray
    certified: np.ndarray
    deviations: np.ndarray
    residual: float


def load(folder, name):
    text = (Path(folder) / f"{name}.dat").read_text()
    table = np.array([row.split() for row in re.findall(r"^\s*b\d+ =(.*)$", text, re.M)], float)
    y, *x = np.loadtxt(text.rsplit("Data:", 1)[1].splitlines()[1:], unpack=True)
    residual = float(re.search(r"Residual Sum of Squares:\s*(\S+)", text)[1])
    y = np.log(y) if name == "Nelson" else y
    return Dataset(name, np.squeeze(x), y, table[:, :2].T, table[:, 2], table[:, 3], residual)


def residuals(b, name, x, y):
    return MODELS[name](b, x) - y


def loss(b, name, x, y):
    return jnp.sum(residuals(b, name, x, y) ** 2)


def is_false_success(data, b):
    def at(dtype):
        x, y = data.x.astype(dtype), data.y.astype(dtype)
        return jax.jit(jax.value_and_grad(lambda b: loss(b, data.name, x, y)))

    return polish.is_false_success(at(b.dtype), at(np.float64), np.asarray(b))


def digits(data, b):
    """The fewest correct digits of any parameter. Exponential terms may come in any order."""
    b = np.asarray(b, float)
    orders = [np.arange(len(b))]
    if data.name.startswith("Lanczos"):
        orders = [np.ravel(terms) for terms in itertools.permutations([(0, 1), (2, 3), (4, 5)])]
    if data.name == "MGH17":
        orders.append(np.array([0, 2, 1, 4, 3]))
    error = min(np.max(np.abs(b[order] / data.certified - 1)) for order in orders)
    return -np.log10(max(error, 1e-16))
