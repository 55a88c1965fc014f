"""A check of the sizes that an Arrow IPC stream claims, before Polars reads it.

Polars reserves memory for what a stream claims, and ends the process if it cannot have it. A stream
is a series of messages, each a FlatBuffers table followed by a body. The positions of the fields
are those of `Message.fbs` in the Arrow format.
"""

import struct
from typing import NamedTuple

from motes.storage import limits

_HEADER_TYPE, _HEADER, _BODY_LENGTH = 1, 2, 3  # These are fields of a Message.
_DICTIONARY_BATCH, _RECORD_BATCH = 2, 3  # These are types of its header.
_DATA = 1  # This is the RecordBatch within a DictionaryBatch.
_LENGTH, _NODES, _BUFFERS, _COMPRESSION, _VARIADIC_COUNTS = range(5)  # Those of a RecordBatch.


def check_sizes(stream: bytes) -> None:
    """Raise a `ValueError` or a `struct.error` if the stream claims more than it holds."""
    rest = memoryview(stream)
    while True:
        marker, size = struct.unpack_from("<iI", rest)
        _require(marker == -1 and size <= len(rest) - 8)
        if size == 0:
            return
        metadata, rest = rest[8 : 8 + size], rest[8 + size :]
        message = _Table(metadata, _read(metadata, "I", 0))
        body_length, kind = message.number(_BODY_LENGTH, "Q"), message.number(_HEADER_TYPE, "B")
        _require(body_length <= len(rest))
        if kind == _RECORD_BATCH:
            _check_batch(message.table(_HEADER), body_length)
        elif kind == _DICTIONARY_BATCH:
            _check_batch(message.table(_HEADER).table(_DATA), body_length)
        rest = rest[body_length:]


def _check_batch(batch: "_Table", body_length: int) -> None:
    # A row takes at least one bit, except in a column of the type Null.
    most_rows = 8 * body_length + limits.ALLOWANCE
    buffers = batch.vector(_BUFFERS, "QQ")
    _require(batch.position(_COMPRESSION) is None)
    _require(batch.number(_LENGTH, "Q") <= most_rows)
    _require(all(nulls <= rows <= most_rows for rows, nulls in batch.vector(_NODES, "QQ")))
    _require(all(offset + length <= body_length for offset, length in buffers))
    _require(sum(count for (count,) in batch.vector(_VARIADIC_COUNTS, "Q")) <= len(buffers))


class _Table(NamedTuple):
    """A FlatBuffers table, whose fields are found by their numbers."""

    buffer: memoryview
    start: int

    def position(self, field: int) -> int | None:
        """Where the field is in the buffer, or None if it is left out."""
        vtable, entry = self.start - _read(self.buffer, "i", self.start), 4 + 2 * field
        if entry >= _read(self.buffer, "H", vtable):
            return None
        offset = _read(self.buffer, "H", vtable + entry)
        return self.start + offset if offset else None

    def number(self, field: int, code: str) -> int:
        position = self.position(field)
        return 0 if position is None else _read(self.buffer, code, position)

    def table(self, field: int) -> "_Table":
        if (position := self.position(field)) is None:
            raise ValueError("the Arrow stream has a message with no contents")
        return _Table(self.buffer, position + _read(self.buffer, "I", position))

    def vector(self, field: int, codes: str) -> list[tuple[int, ...]]:
        if (position := self.position(field)) is None:
            return []
        start, item = position + _read(self.buffer, "I", position), struct.Struct(f"<{codes}")
        end = start + 4 + item.size * _read(self.buffer, "I", start)
        _require(end <= len(self.buffer))
        return list(item.iter_unpack(self.buffer[start + 4 : end]))


def _read(buffer: memoryview, code: str, position: int) -> int:
    _require(position >= 0)
    return struct.unpack_from(f"<{code}", buffer, position)[0]


def _require(is_valid: bool) -> None:
    if not is_valid:
        raise ValueError("the Arrow stream claims more than it holds")
