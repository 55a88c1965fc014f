"""One library in a process of its own, running filters on request: a line of JSON each way."""

import importlib
import json
import sys
import time

import numpy as np


def serve(name: str) -> None:
    build = importlib.import_module(f"benchmarks.contenders.with_{name}").build
    replies, sys.stdout = sys.stdout, sys.stderr
    run = None
    for line in sys.stdin:
        request = json.loads(line)
        if "returns" in request:
            run = build(request["parameters"], np.array(request["returns"]), *request["cell"])
        start = time.perf_counter()
        value = run(request["seed"])
        print(json.dumps([time.perf_counter() - start, value]), file=replies, flush=True)


if __name__ == "__main__":
    serve(sys.argv[1])
