import gc
import os

import jax
import matplotlib
import numpy as np
import pytest

from qnjax._function.compiling import _quick_options
from tests.common import slow

# The tests spend their time compiling, which the older CPU code generator of these releases does
# three times as fast. The newest release gets no flags, as with users.
if jax.__version_info__ < (0, 11):
    os.environ.setdefault(
        "XLA_FLAGS",
        "--xla_cpu_use_fusion_emitters=false --xla_backend_optimization_level=0 "
        "--xla_cpu_parallel_codegen_split_count=1",
    )
# JAX keeps millions of objects from its traces, and each full collection would visit them all.
gc.set_threshold(50_000, 20, 100)
# And each operation would carry pytest's deep stack through the compiler.
jax.config.update("jax_traceback_in_locations_limit", 0)
jax.config.update("jax_enable_x64", True)
matplotlib.use("agg")


@pytest.fixture(params=["float32", *slow("float64", costly=True)])
def dtype(request):
    """Runs a test as JAX comes, and among the costly ones again with x64 on."""
    jax.config.update("jax_enable_x64", request.param == "float64")
    yield np.dtype(request.param)
    jax.config.update("jax_enable_x64", True)


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture(scope="session")
def _compilation_log():
    log = []
    _quick_options()  # it compiles once in each process

    def listen(event, seconds, **details):
        if event == "/jax/core/compile/backend_compile_duration":
            log.append(details)

    jax.monitoring.register_event_duration_secs_listener(listen)
    return log


@pytest.fixture
def compilations(_compilation_log):
    """A list that grows by one with each compilation."""
    _compilation_log.clear()
    return _compilation_log
