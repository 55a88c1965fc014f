"""One library in a process of its own, running on request: a line of JSON each way."""

import importlib
import json
import subprocess
import sys
import time
from contextlib import ExitStack

import numpy as np


class Worker:
    """A library in its own process, which remembers the values that it gave."""

    def __init__(self, name: str, python: str, stack: ExitStack) -> None:
        command = [python, "-m", "benchmarks.worker", name]
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        self.name, self.values = name, []
        self.process = stack.enter_context(subprocess.Popen(command, **pipes))

    def time(self, seed: int, **setup: object) -> float:
        print(json.dumps({"seed": seed, **setup}), file=self.process.stdin, flush=True)
        reply = self.process.stdout.readline()
        if not reply:
            raise SystemExit(f"The worker for {self.name} stopped; its error is above.")
        elapsed, value = json.loads(reply)
        self.values = [value] if setup else [*self.values, value]
        return elapsed


def serve(name: str) -> None:
    library = importlib.import_module(f"benchmarks.contenders.with_{name}")
    replies, sys.stdout = sys.stdout, sys.stderr
    run = None
    for line in sys.stdin:
        request = json.loads(line)
        if "returns" in request:
            build = getattr(library, request.get("builder", "build"))
            run = build(request["parameters"], np.array(request["returns"]), *request["cell"])
        start = time.perf_counter()
        value = run(request["seed"])
        print(json.dumps([time.perf_counter() - start, value]), file=replies, flush=True)


if __name__ == "__main__":
    serve(sys.argv[1])
