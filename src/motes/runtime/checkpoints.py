"""The file from which a long run carries on.

A run is a sequence of stages, each a loop of rounds, and all that lies between them follows from
the arguments. So the latest state of each stage is enough to reach exactly the same end.
"""

import functools
import os
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from motes.runtime import archive, devices, encoding, fingerprints
from motes.runtime.archive import StoredFileError


class Stage(NamedTuple):
    """One loop of a run. Files know it by its key, which therefore never changes."""

    key: str
    state: Any


def checked_path(path: Any) -> Path:
    if not isinstance(path, str | os.PathLike) or not os.fspath(path):
        raise TypeError(f'`checkpoint` must be a path, as in "run.motes", but is {path!r:.60}.')
    path = Path(path).expanduser().absolute()
    if path.is_dir():
        raise ValueError(f"`checkpoint` is the folder {path}. Name a file in it.")
    return path


class Checkpoint:
    """That of one call. Opening it refuses a file that this call cannot use, and leaves it be."""

    def __init__(self, path: Path, verb: str, arguments: Mapping[str, Any]) -> None:
        self.path, self._arguments = path, arguments
        self._call = {"verb": verb} | fingerprints.of_arguments(arguments)
        self._header, self._arrays = archive.read(path) if path.exists() else (None, [])
        if devices.spans_processes() and fingerprints.differences_between_processes(
            fingerprints.of_arguments({"file": [self._header, *self._arrays]}), ["file"]
        ):
            raise StoredFileError(
                f"The processes do not all find the same checkpoint at {path}. Put it on a file "
                "system that they share, or copy that of process 0 to every host."
            )
        if self._header is None:
            return
        if self._header.get("kind") != "checkpoint":
            raise self._refusal("holds something that was saved, and is no checkpoint")
        if difference := fingerprints.first_difference(self._header["call"], self._call):
            raise self._refusal(f"was made by another call: {difference}")

    def _refusal(self, cause: str) -> StoredFileError:
        return StoredFileError(
            f"{self.path} {cause}. It has been left as it is. To carry on from a checkpoint, make "
            "the call that wrote it; to start afresh, give `checkpoint` another path."
        )

    @functools.cached_property
    def _installation(self) -> str:
        return fingerprints.of_installation()

    def recognize(self, program: Callable[[], Any]) -> None:
        """Take note of the traced program of the first round, and refuse a file from another."""
        with devices.alone():
            self._program = fingerprints.of_program(program())
        header = self._header
        if header is None or header["installation"] != self._installation:
            return
        if header["program"] != self._program:
            raise self._refusal(
                "was made by another call: the code of a function or of the model has changed, or "
                "data or a setting that it closes over"
            )

    def restored(self, number: int, start: Stage) -> Any:
        """The state in which the stage with this number was left, or else its start."""
        stages = [] if self._header is None else self._header["stages"]
        if number >= len(stages):
            return start.state
        stored = stages[number]
        if stored["label"] != start.key:
            raise self._refusal(f"goes on with {stored['label']}, and this call with {start.key}")
        arrays = self._arrays[slice(*stored["arrays"])]
        return encoding.decode(stored["state"], arrays, (start.state, self._arguments))

    def write(self, stages: list[Stage]) -> None:
        described, arrays = [], list[np.ndarray]()
        for key, state in stages:
            description, own = encoding.encode(state)
            places = [len(arrays), len(arrays) + len(own)]
            described.append({"label": key, "state": description, "arrays": places})
            arrays += own
        origin = {"call": self._call, "installation": self._installation, "program": self._program}
        archive.write(self.path, {"kind": "checkpoint", **origin, "stages": described}, arrays)
