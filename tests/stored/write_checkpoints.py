"""Write the files in `format_1/checkpoints/` with the code of the release.

    git archive 2488072 src | tar -x -C "$RELEASE"
    PYTHONPATH="$RELEASE/src" python -m tests.stored.write_checkpoints [case ...]

A case gets `<case>.finished.motes`, `<case>.result.motes`, and a `<case>.cut_<place>.motes` for
each place at which it is cut. A case that has its result is never written again.
"""

import collections
import functools
import sys
import tempfile
import warnings
from pathlib import Path
from unittest import mock

import jax
import numpy as np

import motes
from motes.runtime import batch_runs, spreading, watch
from tests.stored import fits, runs
from tests.stored.files import FOLDER


def record(name, call):
    """Make the call, and give its result and what Ctrl-C would leave after each round, by stage."""
    files = collections.defaultdict(list)

    def reached(self, *arguments, real=watch.Watch.reached):
        real(self, *arguments)
        if self._checkpoint is not None:
            self.keep()
            files[self._stages[-1].label.lower()].append(path.read_bytes())

    with (
        tempfile.TemporaryDirectory() as folder,
        mock.patch.object(watch.Watch, "reached", reached),
    ):
        path = Path(folder) / "run.motes"
        result = call(checkpoint=path)
        (FOLDER / f"{name}.finished.motes").write_bytes(path.read_bytes())
    print(name, {stage: len(rounds) for stage, rounds in files.items()}, flush=True)
    return result, files


def write_fit(name):
    call = functools.partial((fits.OFFLINE | fits.ONLINE | fits.BATCHES)[name], 1)
    if name == "profile":
        call = functools.partial(call, estimate=motes.load(FOLDER / "kalman.result.motes"))
    if name in fits.BATCHES:  # Each round takes one fit, as it does where the fits are large.
        with mock.patch.object(spreading.Member, "width", return_value=1):
            result, files = record(name, call)
    else:
        result, files = record(name, call)
    for stage, rounds in files.items():
        # An offline search is cut early, so that most of the way to the maximum is still to go.
        count = min(len(rounds) // 2, 2) if name in fits.OFFLINE else len(rounds) // 2
        (FOLDER / f"{name}.cut_{stage}.motes").write_bytes(rounds[max(count, 1) - 1])
    motes.save(FOLDER / f"{name}.result.motes", result)


def write_run(name):
    run = runs.RUNS[name]
    result, files = record(name, functools.partial(run.call, key=jax.random.key(0)))
    [rounds] = files.values()
    (FOLDER / f"{name}.cut_midway.motes").write_bytes(rounds[len(rounds) // 2 - 1])
    if name in runs.WITH_WARM_UP:
        (FOLDER / f"{name}.cut_warm_up.motes").write_bytes(rounds[len(rounds) // 8])
    estimates = [run.estimate(run.call(key=jax.random.key(seed))) for seed in range(100, 130)]
    spread = float(np.std(estimates, ddof=1))
    print(f"  exact {run.exact:.3f}, mean {np.mean(estimates):.3f}, spread {spread:.3f}")
    motes.save(FOLDER / f"{name}.result.motes", {"result": result, "spread": spread})


if __name__ == "__main__":
    assert "key" not in watch.Stage._fields, "Put the release's code on PYTHONPATH."
    warnings.simplefilter("ignore", motes.MonteCarloWarning)  # These runs are short.
    batch_runs._WORK_PER_ROUND = 1  # Each round of a batch takes one chunk.
    FOLDER.mkdir(exist_ok=True)
    for name in sys.argv[1:] or [*fits.OFFLINE, *fits.ONLINE, *fits.BATCHES, *runs.RUNS]:
        if not (FOLDER / f"{name}.result.motes").exists():
            (write_run if name in runs.RUNS else write_fit)(name)
