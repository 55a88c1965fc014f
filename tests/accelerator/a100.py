"""Compiling for an A100 with none present. As a script, it prints the manual's table of counts.

XLA's CUDA compiler is a package that needs no driver. It would take over any process that can
import it, so it is installed apart, and only a process of its own sees it.
"""

import json
import os
import subprocess
import sys
import tempfile
from importlib import metadata
from pathlib import Path

from tests.accelerator.hlo import Program

ROOT = Path(__file__).parents[2]
PARTICLES = 10_000
_FLAGS = "--xla_gpu_autotune_level=0 --xla_gpu_enable_cub_radix_sort=false"


def _install(folder, *names):
    pip = [sys.executable, "-m", "pip", "install", "--quiet", "--no-deps", "--target", str(folder)]
    subprocess.run([*pip, *names], check=True)


def _version_in(folder):
    (plugin,) = metadata.distributions(name="jax-cuda13-plugin", path=[str(folder)])
    return plugin.version


def _compiler():
    version = metadata.version("jaxlib")
    folder = ROOT / ".cache" / f"cuda-{version}-{sys.implementation.cache_tag}"
    if not folder.exists():
        folder.parent.mkdir(exist_ok=True)
        with tempfile.TemporaryDirectory(dir=folder.parent) as scratch:
            # The second package has the names of cuSOLVER's calls, which the first must know.
            new = Path(scratch, "new")
            _install(new, *(f"jax-cuda13-{part}<={version}" for part in ("pjrt", "plugin")))
            # They may be published later than jaxlib, and work only with their own version of it.
            if (older := _version_in(new)) != version:
                _install(new, f"jax=={older}", f"jaxlib=={older}")
            if not folder.exists():  # Another worker may have been quicker.
                new.rename(folder)
    return folder


def compiled(*names):
    """The program of each of these `calls.CALLS`."""
    path = os.pathsep.join(filter(None, [str(_compiler()), os.environ.get("PYTHONPATH")]))
    settings = {"PYTHONPATH": path, "JAX_PLATFORMS": "cpu", "XLA_FLAGS": _FLAGS}
    command = [sys.executable, "-m", "tests.accelerator.a100", *names]
    done = subprocess.run(
        command, cwd=ROOT, env=os.environ | settings, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr[-4000:]
    return list(map(Program, json.loads(done.stdout)))


def _text(name):
    import equinox as eqx
    import jax
    from jax.experimental import topologies

    from motes.numerics import platform
    from motes.runtime import memory
    from tests.accelerator.calls import CALLS

    def arrays(key):
        return jax.tree.leaves(eqx.filter(CALLS[name](PARTICLES, key), eqx.is_array))

    memory.capacity = lambda: 1e12
    target = Path(__file__).with_suffix(".txtpb").read_text()
    topology = topologies.get_topology_desc(platform="cuda", topology="1x1x1", target_config=target)
    device = jax.sharding.SingleDeviceSharding(topology.devices[0])
    key = jax.ShapeDtypeStruct((), jax.random.key(0).dtype, sharding=device)
    with platform.forced("accelerator"):  # As on a machine whose default device is a GPU.
        return jax.jit(arrays).lower(key).compile().as_text()


def _print_table():
    from tests.accelerator.calls import HEADLINES, ROWS

    print(f"JAX {_version_in(_compiler())}, {PARTICLES:,} particles\n")
    print("| Call | Kernels and copies in a row | Waits in a row |\n| --- | --- | --- |")
    for name, program in zip(HEADLINES, compiled(*HEADLINES), strict=True):
        rows = [loop for loop in program.loop().inner if loop.turns == ROWS]
        kernels, waits = ", ".join(str(row.launches()) for row in rows), [r.waits() for r in rows]
        print(f"| {name} | {kernels} | {sum(waits)} |")


if __name__ == "__main__":
    print(json.dumps(list(map(_text, sys.argv[1:])))) if sys.argv[1:] else _print_table()
