"""The file that holds anything stored: a zip of one JSON entry and some `.npy` arrays."""

import json
import math
import os
import zipfile
from collections.abc import Sequence
from typing import Any, BinaryIO

import numpy as np

from motes.numerics.capacity import capacity
from motes.storage import limits
from motes.storage.atomic import replacing

FORMAT = 1
"""Raised whenever an earlier release would misread a file. Every earlier format stays readable."""

_NAME = "motes"
_HEADER = "motes.json"
# A zip begins with its first entry's signature, and has that entry's name 30 bytes in.
_SIGNATURE, _NAME_OFFSET = b"PK\x03\x04", 30
_REPLACE = "Restore it from a copy, or delete it and run what wrote it again."


class StoredFileError(ValueError):
    """A file cannot be loaded. It has not been changed."""


class NewerFormatError(StoredFileError):
    """A file is whole, and a later release wrote it."""


def write(
    path: str | os.PathLike[str], header: dict[str, Any], arrays: Sequence[np.ndarray]
) -> None:
    """Put a whole new file at `path`, or raise and leave what was there."""
    contents = {"format": _NAME, "version": FORMAT, "num_arrays": len(arrays), "header": header}
    text = json.dumps(contents, allow_nan=False, separators=(",", ":"))
    if fault := _excess(len(text), len(arrays)):
        raise ValueError(f"{path} was not written, since it {fault}. Save the value in pieces.")
    with replacing(path) as file, zipfile.ZipFile(file, "w") as archive:
        # A bare ZipInfo has a fixed date, so the same contents give the same bytes.
        archive.writestr(zipfile.ZipInfo(_HEADER), text)
        for place, array in enumerate(arrays):
            with archive.open(zipfile.ZipInfo(_entry(place)), "w", force_zip64=True) as entry:
                np.lib.format.write_array(entry, np.asarray(array), allow_pickle=False)


def read(path: str | os.PathLike[str]) -> tuple[dict[str, Any], list[np.ndarray]]:
    """The header and the arrays, once every checksum has been verified."""
    return _read(path, with_arrays=True)


def read_header(path: str | os.PathLike[str]) -> dict[str, Any]:
    """The header alone, at a cost that does not grow with the arrays."""
    return _read(path, with_arrays=False)[0]


def _excess(header_bytes: int, num_arrays: int) -> str | None:
    if header_bytes > limits.HEADER_BYTES:
        return f"has a header of {header_bytes:,} bytes, and the limit is {limits.HEADER_BYTES:,}"
    if num_arrays > limits.NUM_ARRAYS:
        return f"has {num_arrays:,} arrays, and the limit is {limits.NUM_ARRAYS:,}"
    return None


def _entry(place: int) -> str:
    return f"arrays/{place}.npy"


def _read(
    path: str | os.PathLike[str], *, with_arrays: bool
) -> tuple[dict[str, Any], list[np.ndarray]]:
    with open(os.path.expanduser(path), "rb") as file:
        opening = file.read(_NAME_OFFSET + len(_HEADER))
        if not opening:
            raise StoredFileError(f"{path} is empty. {_REPLACE}")
        try:
            return _unpack(file, path, with_arrays)
        except StoredFileError:
            raise
        except Exception as error:  # zipfile has a different one for each field that is damaged.
            is_stub = len(opening) < _NAME_OFFSET + len(_HEADER)
            if opening.endswith(_HEADER.encode()) or (is_stub and opening[:4] in _SIGNATURE):
                raise StoredFileError(
                    f"{path} is damaged or cut short ({error}). {_REPLACE}"
                ) from error
            raise _foreign(path) from error


def _foreign(path: str | os.PathLike[str]) -> StoredFileError:
    return StoredFileError(
        f"{path} is not a motes file, or its beginning is damaged. Give the path of a file that "
        "motes wrote."
    )


def _unpack(
    file: BinaryIO, path: str | os.PathLike[str], with_arrays: bool
) -> tuple[dict[str, Any], list[np.ndarray]]:
    size = os.fstat(file.fileno()).st_size
    if with_arrays and size > capacity():
        raise StoredFileError(
            f"{path} has {size / 1e9:,.1f} GB, and this device has {capacity() / 1e9:,.1f}. "
            "Load it on a larger one."
        )
    with zipfile.ZipFile(file) as archive:
        entries = archive.infolist()
        # motes compresses nothing, so no entry can be larger than its share of the file.
        if sum(entry.file_size for entry in entries) > size + limits.ALLOWANCE:
            raise zipfile.BadZipFile("its entries claim to be larger than the file")
        if fault := _excess(archive.getinfo(_HEADER).file_size, len(entries) - 1):
            raise StoredFileError(f"{path} {fault}. {_REPLACE}")
        contents = json.loads(archive.read(_HEADER))
        if not isinstance(contents, dict) or contents["format"] != _NAME:
            raise _foreign(path)
        if contents["version"] > FORMAT:
            raise NewerFormatError(
                f"{path} is in format {contents['version']}, and this release of motes knows "
                f"formats up to {FORMAT}. Upgrade motes."
            )
        if not isinstance(contents["header"], dict):
            raise zipfile.BadZipFile("its header is no JSON object")
        if not with_arrays:
            return contents["header"], []
        if damaged := archive.testzip():
            raise zipfile.BadZipFile(f"{damaged} fails its checksum")
        places = range(contents["num_arrays"])
        return contents["header"], [_array(archive, _entry(place)) for place in places]


def _array(archive: zipfile.ZipFile, name: str) -> np.ndarray:
    """NumPy allocates what an array's own header asks for, so that is compared with the entry."""
    with archive.open(name) as entry:
        is_first = np.lib.format.read_magic(entry) == (1, 0)
        reader = "read_array_header_1_0" if is_first else "read_array_header_2_0"
        shape, _, dtype = getattr(np.lib.format, reader)(entry)
        held = archive.getinfo(name).file_size - entry.tell()
        # An array with an empty axis, or of items with no size, holds nothing whatever its shape.
        extent = math.prod(max(length, 1) for length in shape)
        most = 2**31 if dtype.itemsize else limits.ALLOWANCE
        is_sized = math.prod(shape) * dtype.itemsize == held and extent <= max(held, most)
        if not (is_sized or dtype.hasobject):
            raise zipfile.BadZipFile(f"{name} claims the shape {shape}, and holds {held:,} bytes")
    with archive.open(name) as entry:
        return np.lib.format.read_array(entry, allow_pickle=False)
