"""Starting and stopping other processes that run `jobs`. As a script, it is one of them."""

import contextlib
import json
import os
import signal
import socket
import struct
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parents[2]
ISOLATED = ("unshare", "--map-root-user", "--net", "--uts")
"""A network of its own, with nothing in it but loopback."""
_COORDINATOR = "127.0.0.1:7654"


def _command(role, **settings):
    return [sys.executable, "-m", "tests.runtime.processes", role, json.dumps(settings)]


@contextlib.contextmanager
def started(role, *, prefix=(), **settings):
    """A process that is killed on leaving, with any that it started."""
    command, pipes = [*prefix, *_command(role, **settings)], subprocess.PIPE
    with subprocess.Popen(
        command, cwd=ROOT, stdout=pipes, stderr=subprocess.STDOUT, text=True, start_new_session=True
    ) as process:
        try:
            yield process
        finally:
            with contextlib.suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)


def wait(process):
    printed = process.communicate(timeout=900)[0]
    assert process.returncode == 0, printed[-4000:]


def _jax(devices=1):
    import jax

    jax.config.update("jax_compilation_cache_dir", str(ROOT / ".cache" / "jax"))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    jax.config.update("jax_num_cpu_devices", devices)
    return jax


def work(names, output, devices=1, number=None):
    """Save what each job gave, and the number of devices that shared any of its work."""
    jax = _jax(devices)
    if number is not None:
        jax.config.update("jax_cpu_collectives_implementation", "gloo")
        jax.distributed.initialize(_COORDINATOR, 2, number, coordinator_bind_address=_COORDINATOR)

    import motes
    from tests.runtime import jobs

    def noting(*arguments, real=jax.shard_map, **keywords):
        shared_by.append(jax.device_count())
        return real(*arguments, **keywords)

    jax.shard_map, found = noting, {}
    for name, options in names.items():
        shared_by = [1]
        found[name] = jobs.run(name, **options), max(shared_by)
    motes.save(output, found)


def pair(names, output):
    """Two hosts. This must be `ISOLATED`."""
    import fcntl

    assert [name for _, name in socket.if_nameindex() if name.startswith(("e", "w"))] == []
    with socket.socket() as handle:  # SIOCSIFFLAGS, with IFF_UP.
        fcntl.ioctl(handle, 0x8914, struct.pack("16sh22x", b"lo", 1))
    socket.sethostname("localhost")  # Gloo finds its address from this.
    hosts = [
        subprocess.Popen(_command("work", names=names, output=f"{output}.{number}", number=number))
        for number in range(2)
    ]
    for _ in hosts:
        if os.wait()[1]:
            sys.exit("A host failed.")


def victim(name, checkpoint, *, lives, tears=False):
    """A job that is killed: so many seconds after its second write, or midway through the third."""
    import threading

    import numpy as np

    _jax()
    from motes.runtime import watch
    from motes.storage import archive
    from tests.runtime import jobs

    def die():
        os.kill(os.getpid(), signal.SIGKILL)

    def tearing(file, array, **options):
        file.write(array.tobytes()[: array.nbytes // 2])
        die()

    def counted(*arguments, real=archive.write):
        real(*arguments)
        writes.append(None)
        if len(writes) == 2 and tears:
            np.lib.format.write_array = tearing
        elif len(writes) == 2:
            threading.Timer(lives, die).start()

    archive.write, watch._WORK_PER_WRITE, writes = counted, 0, []
    jobs.run(name, checkpoint=checkpoint)


if __name__ == "__main__":
    {"work": work, "pair": pair, "victim": victim}[sys.argv[1]](**json.loads(sys.argv[2]))
