"""The filter of volatility.c, which GCC builds for this processor."""

import ctypes
import functools
import subprocess
import tempfile
from collections.abc import Callable
from pathlib import Path

import numpy as np

FLAGS = ("-O3", "-march=native", "-shared", "-fPIC", "-Wno-psabi")


@functools.cache
def _filter() -> Callable[..., float]:
    with tempfile.TemporaryDirectory() as folder:
        source, library = Path(__file__).with_name("volatility.c"), f"{folder}/volatility.so"
        subprocess.run(["gcc", *FLAGS, source, "-o", library, "-lm"], check=True)
        run = ctypes.CDLL(library).log_likelihood
    floats, whole = np.ctypeslib.ndpointer(np.float32, flags="C"), ctypes.c_int
    run.argtypes = floats, floats, whole, whole, ctypes.c_float, ctypes.c_uint64
    run.restype = ctypes.c_double
    return run


def build(
    parameters: list[float],
    returns: np.ndarray,
    num_particles: int,
    adaptive: bool,
    model: str = "",
) -> Callable[[int], float]:
    given = np.float32(parameters), np.float32(returns), len(returns), num_particles
    return functools.partial(_filter(), *given, 0.5 if adaptive else 1.0)
