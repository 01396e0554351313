"""The file that a peer rebuilds in a round."""

import heapq
import os
import sys
import tempfile
from collections import deque
from pathlib import Path
from typing import BinaryIO

from blake3 import blake3

from testbed._control.messages import CHUNK_BYTES, CachedPiece, Wanted
from testbed._delivery.xor import Bytes, Scatter, decode
from testbed._peer.cache import Cache, map_file, require_space

# Copying and hashing go in steps of about a millisecond, between batches of datagrams.
_STEP_BYTES = 2 << 20
# A system call takes as long as copying this much.
_CALL_BYTES = 8 << 10


class Scratch:
    """A file that has no name, so that no name can mislead and no crash can leave it behind.

    One serves round after round, since writing over pages is quicker than getting new ones, and
    reading them is quicker if they are mapped already.
    """

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self._file: BinaryIO | None = None
        self._mapped: Bytes | None = None

    def close(self) -> None:
        if self._file:
            self._file.close()
        self._file = self._mapped = None

    def resize(self, size_bytes: int) -> BinaryIO:
        self._file = self._file or tempfile.TemporaryFile(dir=self.folder, buffering=0)  # noqa: SIM115
        more_bytes = size_bytes - os.fstat(self._file.fileno()).st_size
        require_space(self.folder, more_bytes, "the requested file")
        self._file.truncate(size_bytes)
        if size_bytes and sys.platform == "linux":
            # Writes are then quicker, and cannot run out of room.
            os.posix_fallocate(self._file.fileno(), 0, size_bytes)
        return self._file

    def content(self) -> Bytes:
        """A view of the file at its present size."""
        assert self._file
        size_bytes = os.fstat(self._file.fileno()).st_size
        if self._mapped is None or len(self._mapped) < size_bytes:
            self._mapped = map_file(self._file.fileno())
        return self._mapped[:size_bytes]


class Output:
    """It is hashed from its beginning as far as it has no gap, while the rest is still arriving.

    What is hashed is what the file holds, not what was meant for it. Whatever has not been written
    in this round is a gap, so the bytes of an earlier round can never pass for this one's.
    """

    def __init__(self, scratch: Scratch, cache: Cache, wanted: Wanted) -> None:
        listed = cache.files[wanted.file]
        self.verified = False
        self._cache = cache
        self._checks = wanted.checks or [(listed.size_bytes, listed.digest)]
        self._size_bytes = sum(size for size, _ in self._checks)
        self._file = scratch.resize(self._size_bytes)
        # Mapped before the round starts, since on macOS mapping flushes the file to disk.
        self.content = scratch.content()
        self._held = Scatter(wanted.held)
        self._held_bytes, self._copied_bytes = sum(size for _, size in wanted.held), 0
        self._held_source = cache.scatter(CachedPiece(wanted.file, [(0, self._held_bytes)]))
        self._gapless_bytes = 0
        self._beyond: list[tuple[int, int]] = []
        """A heap of the starts and ends of what has been written past the first gap."""
        self._begin_hashing()

    def _begin_hashing(self) -> None:
        self._unchecked = deque(self._checks)
        self._hasher, self._hashed_bytes, self._checked_bytes = blake3(), 0, 0
        self._intact, self.verified = True, False

    def decode(self, known: list[Scatter], target: Scatter, start: int, data: Bytes) -> None:
        """Take a stretch of a signal: cancel the other receivers' pieces, and store our own."""
        data = decode(self._cache.data, known, start, data)
        for place, offset, size in target.locate(start, len(data)):
            self._store(data[place : place + size], offset)

    @property
    def has_work(self) -> bool:
        return self._hashed_bytes < self._gapless_bytes or self._copied_bytes < self._held_bytes

    def work(self) -> None:
        """One step of hashing, or else of copying what the cache holds of the file."""
        if self._hashed_bytes < self._gapless_bytes:
            self._hash(min(self._gapless_bytes, self._hashed_bytes + _STEP_BYTES))
            return
        start, spent_bytes = self._copied_bytes, 0
        _, source, _ = next(self._held_source.locate(start, 1))
        for place, offset, size in self._held.locate(start, _STEP_BYTES):
            self._store(self._cache.data[source + place : source + place + size], offset)
            self._copied_bytes += size
            if (spent_bytes := spent_bytes + size + _CALL_BYTES) >= _STEP_BYTES:
                break

    def conclude(self) -> bool:
        """Whether the file is the right one, once all has arrived and there is no work left."""
        self._hash(self._gapless_bytes)
        self.verified = self._intact and not self._unchecked
        return self.verified

    def _hash(self, until: int) -> None:
        while self._unchecked:
            size, digest = self._unchecked[0]
            stop = min(until, self._checked_bytes + size)
            self._hasher.update(self.content[self._hashed_bytes : stop].data)
            self._hashed_bytes = stop
            if stop < self._checked_bytes + size:
                return
            self._intact = self._intact and self._hasher.hexdigest() == digest
            self._unchecked.popleft()
            self._hasher, self._checked_bytes = blake3(), stop

    def _store(self, data: Bytes, offset: int) -> None:
        if offset < self._hashed_bytes:  # The digest must cover the bytes that stay.
            self._begin_hashing()
        self._write(data.data, offset)
        heapq.heappush(self._beyond, (offset, min(offset + len(data), self._size_bytes)))
        while self._beyond and self._beyond[0][0] <= self._gapless_bytes:
            self._gapless_bytes = max(self._gapless_bytes, heapq.heappop(self._beyond)[1])

    def replace(self, content: bytes) -> None:
        self.content = self.content[:0].copy()
        self._file.truncate(0)
        self._write(memoryview(content), 0)

    def chunk(self, offset: int) -> bytes:
        return os.pread(self._file.fileno(), CHUNK_BYTES, offset)

    def _write(self, data: memoryview, offset: int) -> None:
        while data:
            written = os.pwrite(self._file.fileno(), data, offset)
            data, offset = data[written:], offset + written
