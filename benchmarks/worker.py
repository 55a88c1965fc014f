"""One library in a process of its own, running on request: a line of JSON each way."""

import importlib
import io
import json
import os
import subprocess
import sys
import tarfile
import tempfile
import time
from contextlib import ExitStack
from pathlib import Path

import numpy as np


class Worker:
    """A library in its own process, which remembers the values that it gave."""

    def __init__(
        self, name: str, python: str, stack: ExitStack, cores: int | None = None, **variables: str
    ) -> None:
        """With `cores`, it is confined to so many, and JAX has a device for each.

        The `variables` are added to its environment.
        """
        command = [python, "-m", "benchmarks.worker", name, *([str(cores)] if cores else [])]
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        self.name, self.values = name, []
        self.process = stack.enter_context(
            subprocess.Popen(command, env=os.environ | variables, **pipes)
        )

    def ask(self, seed: int, form: str = "", **setup: object) -> tuple[float, float]:
        """The seconds and value of one run. A setup builds the run, which is kept under `form`."""
        request = {"seed": seed, "form": form, "setup": setup}
        print(json.dumps(request), file=self.process.stdin, flush=True)
        reply = self.process.stdout.readline()
        if not reply:
            raise SystemExit(f"The worker for {self.name} stopped; its error is above.")
        return tuple(json.loads(reply))

    def time(self, seed: int, **setup: object) -> float:
        elapsed, value = self.ask(seed, **setup)
        self.values = [value] if setup else [*self.values, value]
        return elapsed


def source_of(commit: str, stack: ExitStack) -> Path:
    """A folder with that commit's package, to put on a worker's path."""
    root = Path(__file__).parents[1]
    archive = subprocess.run(["git", "archive", commit, "src"], cwd=root, stdout=subprocess.PIPE)
    if archive.returncode:
        raise SystemExit(f"--against needs a commit of this repository, and got {commit!r}.")
    folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(folder, filter="data")
    return folder / "src"


def serve(name: str, cores: str | None = None) -> None:
    if cores is not None:
        os.environ["JAX_NUM_CPU_DEVICES"] = cores
        if hasattr(os, "sched_setaffinity"):
            os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[: int(cores)])
    library = importlib.import_module(f"benchmarks.contenders.with_{name}")
    replies, sys.stdout = sys.stdout, sys.stderr
    runs = {}
    for line in sys.stdin:
        request = json.loads(line)
        if setup := request["setup"]:
            build = getattr(library, setup.get("builder", "build"))
            arguments = setup["parameters"], np.array(setup["data"]), *setup["cell"]
            runs[request["form"]] = build(*arguments, **setup.get("options", {}))
        start = time.perf_counter()
        value = runs[request["form"]](request["seed"])
        print(json.dumps([time.perf_counter() - start, value]), file=replies, flush=True)


if __name__ == "__main__":
    serve(*sys.argv[1:])
