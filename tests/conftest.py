import collections
import gc
import math
import os
import signal
from pathlib import Path

import jax
import pytest
from hypothesis import settings

from udejax.backend import compiling, devices
from udejax.engine.host import driver as host_driver

# Compiling is most of the suite's time, and LLVM's optimiser is most of that. Tests of what it
# could spoil use `optimised`, and `XLA_FLAGS= pytest` runs them all that way.
os.environ.setdefault(
    "XLA_FLAGS",
    "--xla_backend_optimization_level=0 --xla_cpu_parallel_codegen_split_count=1"
    # Later releases of XLA have only these emitters, and abort on a flag that they do not know.
    + " --xla_cpu_use_fusion_emitters=false" * (jax.__version_info__ < (0, 11)),
)
# Each worker would else reserve most of a GPU. `JAX_PLATFORMS=cuda,cpu pytest -m gpu` uses one.
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
jax.config.update("jax_platforms", os.environ.setdefault("JAX_PLATFORMS", "cpu"))
gc.set_threshold(100_000)  # Tracing makes many objects, and little garbage.
_optimised_programs = collections.OrderedDict()

settings.register_profile("quick", max_examples=40, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")

REFERENCE = Path(os.environ.get("UDEJAX_REFERENCE", Path(__file__).parents[2] / "shared/reference"))


def pytest_runtest_setup(item):
    if item.get_closest_marker("gpu") and jax.default_backend() != "gpu":
        pytest.skip("it needs a GPU: JAX_PLATFORMS=cuda,cpu pytest -m gpu")


@pytest.fixture(autouse=True, scope="session")
def private_cache(tmp_path_factory):
    """Keep compiled programs out of the user's home, in a folder that the workers share."""
    shared = tmp_path_factory.getbasetemp()
    shared = shared.parent if "PYTEST_XDIST_WORKER" in os.environ else shared
    os.environ["UDEJAX_CACHE"] = str(shared / "programs")


@pytest.fixture(autouse=True)
def no_compiling_ahead(monkeypatch):
    """Every core has a test to run, and some tests count compilations."""
    monkeypatch.setattr(host_driver, "_LONG_RUN", math.inf)


@pytest.fixture
def optimised(monkeypatch):
    """udejax compiles as it does for users, here and in child processes."""
    monkeypatch.setenv("XLA_FLAGS", "")
    monkeypatch.setattr(compiling, "_entries", _optimised_programs)
    monkeypatch.setitem(compiling._CPU_OPTIONS, "xla_backend_optimization_level", 3)
    monkeypatch.setitem(compiling._CPU_OPTIONS, "xla_cpu_use_fusion_emitters", True)


@pytest.fixture
def as_accelerator(monkeypatch):
    """Call it to give the CPU the code of an accelerator from then on."""
    return lambda: monkeypatch.setenv(devices.STAND_IN, "1")


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield


@pytest.fixture(scope="session")
def reference():
    if not REFERENCE.is_dir():
        pytest.skip("the outside reference data is absent; set UDEJAX_REFERENCE to its folder")
    return REFERENCE


@pytest.fixture
def ctrl_c():
    """Presses Ctrl-C, and has it handled even if the tests were started in the background."""
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield lambda: os.kill(os.getpid(), signal.SIGINT)
    signal.signal(signal.SIGINT, previous)
