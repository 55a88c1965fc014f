import contextlib
import gc
import importlib
import os
import warnings
from pathlib import Path

import hypothesis
import jax
import pandas as pd
import pytest

from motes.native import machine, settings
from motes.numerics import platform
from motes.runtime import threads

# Compilation is most of this suite's time, so keep it between tests, workers and runs.
jax.config.update("jax_compilation_cache_dir", str(Path(__file__).parents[1] / ".cache" / "jax"))
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)

# With a core each, workers do not lose time to XLA's threads spinning on one another's.
if (worker := os.environ.get("PYTEST_XDIST_WORKER")) and hasattr(os, "sched_setaffinity"):
    cores = sorted(os.sched_getaffinity(0))
    os.sched_setaffinity(0, {cores[int(worker.removeprefix("gw")) % len(cores)]})
    # A fit still shares its runs between threads, as it does on a user's machine.
    threads.allowed_cores = lambda: 2

hypothesis.settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, max_examples=25
)
hypothesis.settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption(
        "--kernels",
        choices=("cpu", "accelerator"),
        help="run this form of every kernel, whatever the device",
    )
    parser.addoption("--processor", choices=machine.LEVELS, help="build native code for this one")


@pytest.hookimpl(optionalhook=True)
def pytest_xdist_setupnodes():
    """ArviZ writes a file at its first import of the day, and two workers would race to do so."""
    with warnings.catch_warnings(action="ignore", category=FutureWarning):
        importlib.import_module("arviz")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if (mark := item.get_closest_marker("slow_but")) and item.callspec.id not in mark.args:
            item.add_marker("slow")


@pytest.fixture(scope="session", autouse=True)
def _kernels(request):
    form = request.config.getoption("--kernels")
    with platform.forced(form) if form else contextlib.nullcontext():
        yield


@pytest.fixture(scope="session", autouse=True)
def _processor(request):
    level = request.config.getoption("--processor")
    with settings.forced(level=level) if level else contextlib.nullcontext():
        yield


@pytest.fixture(autouse=True)
def _release_programs():
    """Each compiled kernel maps memory. Linux allows 65,530 maps, and beyond that XLA crashes."""
    yield
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > 25_000:
        jax.clear_caches()
        gc.collect()


@pytest.fixture(scope="session")
def reference():
    """Reads one of the reference series by name."""

    def read(name):
        if name == "nile":
            from statsmodels.datasets import nile

            return nile.load_pandas().data
        path = Path(os.environ.get("MOTES_REFERENCE_DATA", "/nonexistent")) / f"{name}.csv"
        if not path.exists():
            pytest.skip(f"set MOTES_REFERENCE_DATA to a folder that holds {name}.csv")
        return pd.read_csv(path)

    return read


@pytest.fixture
def float64():
    with jax.enable_x64(True):
        yield


@pytest.fixture(params=["float32", "float64"])
def precision(request):
    with jax.enable_x64(request.param == "float64"):
        yield request.param


@pytest.fixture
def key():
    return jax.random.key(0)
