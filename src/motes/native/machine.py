"""The processor that programs are built for, and whether this platform is served."""

import contextlib
import functools
import math
import os
import platform
import sys
from importlib.util import find_spec
from pathlib import Path
from typing import NamedTuple


class Processor(NamedTuple):
    """In LLVM's names."""

    name: str
    features: str
    register: int
    """Bytes in a vector register."""


LEVELS = {
    "x86-64": Processor("x86-64", "", 16),
    "avx2": Processor("x86-64-v3", "", 32),
    "avx512": Processor("x86-64-v4", "", 64),
}
"""Plainer processors, whose code this one may also run."""


def why_not_served() -> str | None:
    if (sys.platform, platform.machine()) != ("linux", "x86_64"):
        return f"a platform that has not been tested ({sys.platform} on {platform.machine()})"
    if find_spec("llvmlite") is None:
        return "a missing package: install llvmlite"
    return None


@functools.cache
def host() -> Processor:
    from llvmlite import binding

    features = binding.get_host_cpu_features()
    register = 64 if features.get("avx512dq") else 32 if features.get("avx2") else 16
    return Processor(binding.get_host_cpu_name(), features.flatten(), register)


def allowed_cores() -> int:
    """How many cores this process may be scheduled on."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def count_of_cores() -> int:
    """The cores that this process may use, within its container's quota."""
    count = allowed_cores()
    with contextlib.suppress(OSError, ValueError):
        quota, period = map(int, Path("/sys/fs/cgroup/cpu.max").read_text().split())
        count = min(count, math.ceil(quota / period))
    return count
