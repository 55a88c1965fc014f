"""How many bytes the default device can hold."""

import functools
import math
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax


def capacity() -> float:
    """Bytes on the default device; for a CPU, the machine's or the least of its control groups'."""
    chosen = jax.default_device.value
    is_device = chosen is not None and not isinstance(chosen, str)
    return _capacity_of(chosen if is_device else jax.local_devices(backend=chosen)[0])


@functools.cache
def _capacity_of(device: Any) -> float:
    statistics = device.memory_stats() or {}
    if "bytes_limit" in statistics:
        return statistics["bytes_limit"]
    limits = [math.inf, *group_limits(Path("/proc/self/cgroup"), Path("/sys/fs/cgroup"))]
    if "SC_PHYS_PAGES" in getattr(os, "sysconf_names", ()):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    return min(limits)


def group_limits(membership: Path, mount: Path) -> Iterator[int]:
    """The limits of the process's control group and of all above it, as Slurm nests them."""
    lines = membership.read_text().splitlines() if os.access(membership, os.R_OK) else []
    for line in [*lines, "0::/", "0:memory:/"]:
        _, controllers, group = line.split(":", 2)
        if controllers and "memory" not in controllers.split(","):
            continue
        top = mount / "memory" if controllers else mount
        name = "memory.limit_in_bytes" if controllers else "memory.max"
        own = Path(group.lstrip("/"))
        for path in (top / folder / name for folder in (own, *own.parents)):
            if os.access(path, os.R_OK) and (text := path.read_text().strip()).isdigit():
                yield int(text)
