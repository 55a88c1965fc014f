"""Saving models, states and results to a file, and loading them."""

import os
from typing import Any

from motes.storage import archive
from motes.storage.archive import NewerFormatError, StoredFileError
from motes.storage.encoding import decode, encode


def save(path: str | os.PathLike[str], value: Any) -> None:
    """Write a model, a state, a result or data to a file, for `motes.load`.

    The write is atomic: if it fails or is interrupted, any file that was at `path` is still whole.
    Arrays keep every bit, and results keep their row labels. Code is not saved: a class or a
    function is stored by its name.

    Args:
        path: The file, by convention ending in `.motes`. Missing folders are made. An existing file
            is replaced, unless it is a checkpoint or comes from a newer format.
        value: Any of those, or arrays, numbers and text, or lists, tuples and dicts of them all.
    """
    if not isinstance(path, str | os.PathLike) and isinstance(value, str | os.PathLike):
        raise TypeError("The path comes first: motes.save(path, value).")
    _require_path(path)
    description, arrays = encode(value)
    if _kind_at(path) == "checkpoint":
        raise FileExistsError(
            f"{path} is the checkpoint of a run, which saving would destroy. Choose another path, "
            "or delete it first."
        )
    archive.write(path, {"kind": "value", "value": description}, arrays)


def load(path: str | os.PathLike[str], like: Any = None) -> Any:
    """Read what `motes.save` wrote, in this or any earlier release.

    The checkpoint of a fit gives its `FitResult` so far.

    Nothing is unpickled, and no module or function that the file names is imported or called. A
    model is rebuilt from its fields, without its `__init__`, so define or import its class first.

    Args:
        path: The file. It is only read.
        like: An object, or a tuple of them, that holds what the file has only by name: functions,
            distributions of other libraries, and classes that are defined inside a function or
            have moved. Usually it is the model, with any parameter values. The error says when
            it is needed.

    Raises:
        ValueError: If the file is damaged, is of a newer format, holds float64 while JAX is in
            float32, or names something that cannot be found.
    """
    if not isinstance(path, str | os.PathLike) and isinstance(like, str | os.PathLike):
        raise TypeError("The path comes first: motes.load(path, like=model).")
    _require_path(path)
    header, arrays = archive.read(path)
    if header.get("kind") != "value" and header.get("value") is None:
        raise StoredFileError(
            f"{path} is the checkpoint of a run, not a saved value. To carry on or get the result, "
            "make the same call again with this path as `checkpoint=`."
        )
    try:
        return decode(header["value"], arrays, like)
    except StoredFileError as error:
        raise StoredFileError(f"Could not load {path}. {error}") from error.__cause__


def _require_path(path: Any) -> None:
    if not isinstance(path, str | os.PathLike):
        raise TypeError(
            f"`path` must be a string or a pathlib.Path, but got {type(path).__name__}. Give the "
            "file's name."
        )


def _kind_at(path: str | os.PathLike[str]) -> str | None:
    """What the file to be replaced holds, if it is one of ours."""
    if not os.path.isfile(os.path.expanduser(path)):
        return None
    try:
        return archive.read_header(path).get("kind")
    except NewerFormatError as error:
        raise FileExistsError(
            f"{path} was written by a newer release of motes, and may be a checkpoint. Choose "
            "another path, or delete it first."
        ) from error
    except (StoredFileError, OSError):
        return None
