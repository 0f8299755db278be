import atexit
import ctypes.util
import gc
import os
import shutil
import tempfile

import jax
import matplotlib
import matplotlib.pyplot as plt
import pytest
from hypothesis import HealthCheck, settings

from jaxcoexist.engine.backends.generated import cpu

# The second and the third can stand in for GPUs.
jax.config.update("jax_num_cpu_devices", 3)
# The tests' processes share one cache of kernels, apart from the user's.
if "JAXCOEXIST_CACHE" not in os.environ:
    os.environ["JAXCOEXIST_CACHE"] = tempfile.mkdtemp(prefix="jaxcoexist-tests-")
    atexit.register(shutil.rmtree, os.environ["JAXCOEXIST_CACHE"], ignore_errors=True)
# Tracing makes millions of small objects, and at the default threshold a sixth of the time goes on collecting them.
gc.set_threshold(100_000, 20, 100)
matplotlib.use("agg")
settings.register_profile(
    "seeded", derandomize=True, deadline=None, max_examples=25, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield


@pytest.fixture
def compilations(monkeypatch):
    """A list that gains an entry whenever XLA or LLVM compiles something."""
    seen, build = [], cpu.build
    monkeypatch.setattr(cpu, "build", lambda request: seen.append("generated") or build(request))

    def listen(event, duration, **details):
        if event.endswith("backend_compile_duration"):
            seen.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield seen
    jax.monitoring.unregister_event_duration_listener(listen)


@pytest.fixture
def same_float_mode():
    """Loading C that was built with -ffast-math makes the whole thread round tiny floats to zero."""
    maths, mode = ctypes.CDLL(ctypes.util.find_library("m")), ctypes.create_string_buffer(256)
    maths.fegetenv(mode)
    yield
    maths.fesetenv(mode)


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")
