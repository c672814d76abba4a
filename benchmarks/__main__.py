"""Run the benchmarks: `python -m benchmarks [section ...]`. Run nothing else meanwhile.

Tables and profiles go to benchmarks/results. A section that is already there is kept, so an
interrupted run goes on; remove the folder to measure afresh.
"""

import argparse
from functools import partial

import jax
import numpy as np

from benchmarks import (
    RESULTS,
    analysis,
    applications,
    constrained,
    constrained_time,
    control,
    defaults,
    equations,
    first_answer,
    first_call,
    large,
    small,
    speed,
    suites,
)

SECTIONS = {
    "defaults-small": partial(defaults.comparison, "small"),
    "defaults-nist-64": partial(defaults.comparison, "nist"),
    "defaults-nist-32": partial(defaults.comparison, "nist", np.float32),
    "picture": defaults.picture,
    **{name: partial(suites.comparison, name) for name in suites.SUITES},
    "ablation-small": partial(suites.ablation, "small"),
    "ablation-large": partial(suites.ablation, "large"),
    "skipped-updates": suites.skipped_updates,
    "as-printed": suites.as_printed,
    "time-large": partial(speed.to_solution, "large"),
    "time-bounded": partial(speed.to_solution, "bounded"),
    "time-small": small.to_gradient,
    "limited-iteration": speed.limited_iteration,
    "dense-iteration": speed.dense_iteration,
    "threshold": speed.threshold,
    "overheads": speed.overheads,
    "preconditioning": speed.preconditioning,
    "batch": applications.batch,
    "no-signal": applications.no_signal,
    "many-starts": analysis.many_starts,
    "profiles": analysis.profiles,
    "first-answer": first_answer.comparison,
    "under-jit": first_answer.under_jit,
    "compiling": first_call.compiling,
    "leaves": first_call.leaves,
    "fits": equations.fits,
    "roots": equations.roots,
    "third-point": equations.third_point,
    "large-systems": large.systems,
    "large-data": large.data,
    "batch-of-fits": applications.batch_of_fits,
    "constrained": constrained.comparison,
    "constrained-pairs": constrained.pairs,
    "collocation": control.collocation,
    "predictive-control": control.predictive,
    "portfolios": constrained_time.batch,
    "entropy": constrained_time.entropy,
    "constrained-compiling": constrained_time.compiling,
    "network": applications.network,
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("sections", nargs="*", help=f"any of {', '.join(SECTIONS)}")
    chosen = parser.parse_args().sections or SECTIONS
    if unknown := set(chosen) - set(SECTIONS):
        parser.error(f"no such section: {', '.join(unknown)}")
    jax.config.update("jax_enable_x64", True)
    RESULTS.mkdir(exist_ok=True)
    for name in chosen:
        path = RESULTS / f"{name}.md"
        if not path.exists():
            path.write_text(SECTIONS[name]() + "\n", encoding="utf-8")
        print(f"## {name}\n\n{path.read_text(encoding='utf-8')}", flush=True)
        jax.clear_caches()
