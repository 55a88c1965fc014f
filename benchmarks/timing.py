"""What the benchmarks share: one model and series, and fair timing on a noisy machine."""

import os
import platform
import re
import time
from collections.abc import Callable, Hashable, Mapping, Sequence
from importlib import metadata
from pathlib import Path

import jax
import numpy as np

PARAMETERS = [-0.1956, 0.9836, 0.1834]
"""The maximum of the volatility model on the S&P 500."""


def seconds(run: Callable[[int], object], seed: int = 0) -> float:
    """The time of one call, until what it returns has been computed."""
    start = time.perf_counter()
    jax.block_until_ready(run(seed))
    return time.perf_counter() - start


def interleave(timers: Mapping[Hashable, Callable[[int], float]], rounds: int) -> dict:
    """Each timer's median over rounds in which all take a turn, so that drift hits all alike."""
    times = [[timer(seed) for timer in timers.values()] for seed in range(1, rounds + 1)]
    return dict(zip(timers, np.median(times, 0), strict=True))


def working_bytes(lowered: jax.stages.Lowered) -> int:
    """What XLA sets aside for a program's work, and the largest frame of its native calls."""
    text = lowered.as_text()
    frames = re.findall(r"plan = dense<\[\d+, (\d+)", text)
    assert len(frames) == text.count("custom_call @motes_native")
    return lowered.compile().memory_analysis().temp_size_in_bytes + max(map(int, frames), default=0)


def print_table(title: str, rows: Sequence[Sequence[object]]) -> None:
    """A Markdown table, whose first row is its heading."""
    lines = [rows[0], ["---"] * len(rows[0]), *rows[1:]]
    print(f"\n{title}\n", *(f"| {' | '.join(map(str, line))} |" for line in lines), sep="\n")


def print_verdict(claim: str, holds: bool) -> None:
    print(f"{'met' if holds else 'MISSED'}: {claim}", flush=True)


def describe_machine() -> str:
    """The processor, the device that JAX runs on, and the versions. It starts JAX's backend."""
    processor = platform.processor()
    if (info := Path("/proc/cpuinfo")).exists():
        names = (line for line in info.read_text().splitlines() if line.startswith("model name"))
        processor = next(names, processor).partition(":")[2].strip()
    versions = f"Python {platform.python_version()}, JAX {metadata.version('jax')}"
    first = jax.devices()[0]
    device = "the CPU" if first.platform == "cpu" else f"{jax.device_count()} x {first.device_kind}"
    return f"{os.cpu_count()} cores of {processor}; JAX on {device}; {versions}"
