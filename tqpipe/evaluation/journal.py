"""An append-only log of one stage's likelihood calls, from which an interrupted stage is replayed.

A record is a header (magic with the format's version; rows, dimensions, outputs), the rows' numbers in
the stage's sequence of calls, their parameters, their values, and a CRC-32 of all that, little-endian.
A reader skips a torn or damaged record and picks up at the next sound one, so nothing is ever rewritten.
"""

import os
import struct
import time
import warnings
import zlib
from collections.abc import Iterator
from contextlib import suppress
from io import FileIO
from pathlib import Path

import numpy as np

from tqpipe.arrays import Array

_MAGIC = b"TQJ1"
_HEADER = struct.Struct("<4sIII")
_CHECKSUM = struct.Struct("<I")
# Each record reaches the operating system at once, so this matters only if the whole machine goes down.
_SYNC_SECONDS = 3.0


class Journal:
    def __init__(self, path: Path) -> None:
        self.path = path
        self._numbers, self._x, self._values = _read(path)
        self._file: FileIO | None = None
        self._writable = True
        self._synced = time.monotonic()

    def recall(self, first: int, x: Array) -> tuple[Array, Array]:
        """The rows of `x`, which are calls `first` onwards, that were made before; and their values."""
        low, high = np.searchsorted(self._numbers, [first, first + len(x)])
        rows = self._numbers[low:high] - first
        if not len(rows) or self._x.shape[1] != x.shape[1]:
            return rows[:0], self._values[:0]
        same = (self._x[low:high] == x[rows]).all(axis=1)
        return rows[same], self._values[low:high][same]

    def append(self, numbers: Array, x: Array, values: Array) -> None:
        """Log finished calls. If the disk refuses, say so once and let the run go on."""
        if not self._writable:
            return
        header = _HEADER.pack(_MAGIC, len(x), x.shape[1], values.shape[1])
        parts = np.asarray(numbers, "<i8"), np.asarray(x, "<f8"), np.asarray(values, "<f8")
        record = header + b"".join(part.tobytes() for part in parts)
        try:
            self._write(record + _CHECKSUM.pack(zlib.crc32(record)))
        except OSError as error:
            self._writable = False
            warnings.warn(
                f"Cannot write the journal {self.path} ({error.strerror or error}). The run goes on, but "
                "if it is interrupted, this stage's further calls are lost. Free some space or choose "
                "another cache.",
                stacklevel=2,
            )

    def close(self) -> None:
        if self._file is not None:
            with suppress(OSError):
                self._file.close()

    def _write(self, record: bytes) -> None:
        if self._file is None:
            self.path.parent.mkdir(parents=True, exist_ok=True)
            self._file = FileIO(self.path, "a")
        rest = memoryview(record)
        while rest:
            rest = rest[self._file.write(rest) :]
        if time.monotonic() - self._synced > _SYNC_SECONDS:
            os.fsync(self._file.fileno())
            self._synced = time.monotonic()


def read_journal(path: Path) -> tuple[Array, Array]:
    """The parameters (n, d) and values (n, outputs) in a journal, in order; no rows if there is none."""
    return _read(path)[1:]


def _read(path: Path) -> tuple[Array, Array, Array]:
    try:
        records = list(_records(path.read_bytes()))
    except OSError:
        records = []
    if not records:
        return np.empty(0, dtype=int), np.empty((0, 0)), np.empty((0, 0))
    # Newest first, so that a call which had to be made again replaces the older one.
    widths = [part.shape[1:] for part in records[-1]]
    alike = [record for record in reversed(records) if [part.shape[1:] for part in record] == widths]
    numbers, x, values = (np.concatenate(column) for column in zip(*alike, strict=True))
    numbers, newest = np.unique(numbers, return_index=True)
    return numbers, x[newest], values[newest]


def _records(data: bytes) -> Iterator[tuple[Array, Array, Array]]:
    start = data.find(_MAGIC)
    while 0 <= start <= len(data) - _HEADER.size:
        _, rows, ndim, outputs = _HEADER.unpack_from(data, start)
        body = start + _HEADER.size
        end = body + 8 * rows * (1 + ndim + outputs)
        whole = end + _CHECKSUM.size <= len(data)
        if not (whole and _CHECKSUM.unpack_from(data, end)[0] == zlib.crc32(memoryview(data)[start:end])):
            start = data.find(_MAGIC, start + 1)
            continue
        floats = np.frombuffer(data, "<f8", rows * (ndim + outputs), body + 8 * rows)
        x, values = floats[: rows * ndim], floats[rows * ndim :]
        yield np.frombuffer(data, "<i8", rows, body), x.reshape(rows, ndim), values.reshape(rows, outputs)
        start = data.find(_MAGIC, end + _CHECKSUM.size)
