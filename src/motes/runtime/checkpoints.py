"""The file from which a long run carries on.

A run is a sequence of stages, each a loop of rounds, and all that lies between them follows from
the arguments. So the latest state of each stage is enough to reach exactly the same end.
"""

import contextlib
import functools
import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from motes.runtime import devices, fingerprints
from motes.storage import archive, atomic, encoding
from motes.storage.archive import StoredFileError

# This counts the changes in the stages of a verb. The first release wrote no such number.
_REVISION = 2


class Stage(NamedTuple):
    """One loop of a run. Files know it by its key, which therefore never changes."""

    key: str
    state: Any


class Work(NamedTuple):
    """What a checkpoint holds."""

    stages: list[Stage]
    result: Any = None
    """What the call returns if it goes no further, if that is known."""
    is_final: bool = False
    """Whether the call ran to its end."""


class Migration(NamedTuple):
    """How a verb reads the checkpoints that the first release wrote for it."""

    convert: Callable[[list[Stage]], Work]
    like: Callable[[], Any] = tuple
    """Gives whatever else holds the classes of the stored states, as in `motes.load`."""
    defaults: Sequence[Mapping[str, Any]] = ({},)
    """What that release may have put for arguments that this call leaves open."""


def checked_path(path: Any) -> Path:
    if not isinstance(path, str | os.PathLike) or not os.fspath(path):
        raise TypeError(f'`checkpoint` must be a path, as in "run.motes", but is {path!r:.60}.')
    path = Path(path).expanduser().absolute()
    if path.is_dir():
        raise ValueError(f"`checkpoint` is the folder {path}. Name a file in it.")
    return path


@contextlib.contextmanager
def alone_at(path: Path) -> Iterator[None]:
    """A context in which no other run can use this checkpoint."""
    with atomic.reserved(path) if devices.is_leader() else contextlib.nullcontext(True) as is_free:
        if not devices.as_leader_finds(is_free):
            raise StoredFileError(
                f"Another run is using the checkpoint {path}, and each would overwrite the other's "
                "work. Wait for it to end, or give `checkpoint` another path."
            )
        yield


def _is_well_formed(header: dict[str, Any]) -> bool:
    def is_stage(stage: Any) -> bool:
        match stage:
            case {"label": str(), "state": _, "arrays": [int(), int()]}:
                return True
        return False

    match header:
        case {"call": dict(call), "installation": str(), "program": str(), "stages": list(stages)}:
            return all(isinstance(text, str) for text in call.values()) and all(
                map(is_stage, stages)
            )
    return False


class Checkpoint:
    """That of one call. Opening it refuses a file that this call cannot use, and leaves it be."""

    def __init__(self, path: Path, verb: str, arguments: Mapping[str, Any]) -> None:
        self.path, self._like = path, arguments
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
        if not _is_well_formed(self._header):
            raise self._refusal("does not follow the format of a checkpoint")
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

    def migrate(self, migration: Migration) -> None:
        """Convert the work of the first release. The file changes only when there is new work."""
        if self._header is None:
            return
        stages = self._header["stages"]
        if stages and stages[0]["state"] is not None:
            self._like = self._like, migration.like()
        if "revision" in self._header:
            return
        calls = map(fingerprints.of_arguments, migration.defaults)
        differences = [fingerprints.first_difference(self._header["call"], one) for one in calls]
        if all(differences):
            raise self._refusal(f"was made by another call: {differences[0]}")
        work = migration.convert([Stage(one["label"], self._decoded(one)) for one in stages])
        contents, self._arrays = _encoded(work)
        self._header |= contents

    def _decoded(self, stage: dict[str, Any], like: Any = None) -> Any:
        arrays = self._arrays[slice(*stage["arrays"])]
        return encoding.decode(stage["state"], arrays, (like, self._like))

    def keys(self) -> list[str]:
        """The keys of the stages that the file held when it was opened."""
        return [] if self._header is None else [one["label"] for one in self._header["stages"]]

    def restored(self, number: int, start: Stage) -> Any:
        """The state in which the stage with this number was left, or else its start."""
        stages = [] if self._header is None else self._header["stages"]
        if number >= len(stages):
            return start.state
        stored = stages[number]
        if stored["label"] != start.key:
            raise self._refusal(f"goes on with {stored['label']}, and this call with {start.key}")
        return self._decoded(stored, start.state)

    @property
    def is_final(self) -> bool:
        return self._header is not None and self._header.get("is_final", False)

    def result(self) -> Any:
        """The result that the file held when it was opened, or None if only its stages give it."""
        if self._header is None:
            return None
        try:
            return encoding.decode(self._header.get("value"), self._arrays, self._like)
        except StoredFileError:
            return None

    def write(self, work: Work) -> None:
        contents, arrays = _encoded(work)
        origin = {"call": self._call, "installation": self._installation, "program": self._program}
        archive.write(self.path, {"kind": "checkpoint"} | origin | contents, arrays)


def _encoded(work: Work) -> tuple[dict[str, Any], list[Any]]:
    stages, (value, arrays) = [], encoding.encode(work.result)
    for key, state in work.stages:
        description, own = encoding.encode(state)
        places = [len(arrays), len(arrays) + len(own)]
        stages.append({"label": key, "state": description, "arrays": places})
        arrays += own
    contents = {"revision": _REVISION, "stages": stages, "value": value, "is_final": work.is_final}
    return contents, arrays
