"""Timing, with compilation kept apart from running."""

import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np


def compile_timed(fn: Callable[..., Any], *args: Any) -> tuple[Any, float]:
    """The compiled function, and the seconds that tracing and compiling took."""
    start = time.perf_counter()
    return jax.jit(fn).lower(*args).compile(), time.perf_counter() - start


def timed(call: Callable[[], Any]) -> tuple[Any, float]:
    start = time.perf_counter()
    return jax.block_until_ready(call()), time.perf_counter() - start


def race(calls: dict[str, Callable[[], Any]], seconds: float) -> dict[str, tuple[Any, float]]:
    """Each call's output and least time. They take turns, so that noise strikes all alike.

    Each is repeated, at most 50 times, until it has used its share of `seconds`.
    """
    best: dict[str, tuple[Any, float]] = {}
    used = dict.fromkeys(calls, 0.0)
    for _ in range(50):
        for name in (name for name in calls if used[name] < seconds / len(calls)):
            output, took = timed(calls[name])
            used[name] += took
            best[name] = output, min(took, best.get(name, (None, np.inf))[1])
    return best


def geometric_mean(values: Any) -> float:
    return float(np.exp(np.mean(np.log(values))))


def table(header: list[str], rows: list[list[Any]]) -> str:
    rule = ["---"] + ["--:"] * (len(header) - 1)
    return "\n".join("| " + " | ".join(map(str, row)) + " |" for row in [header, rule, *rows])
