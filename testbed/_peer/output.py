"""The file that a peer rebuilds in a round."""

import os
import sys
import tempfile
from pathlib import Path

import trio

from testbed._control.messages import CHUNK_BYTES, CachedPiece, Wanted
from testbed._delivery.xor import Bytes, Scatter, xor_into
from testbed._peer.cache import Cache, digest_of, map_file, require_space

# A write locks the file, so copying from the cache leaves gaps for what arrives meanwhile.
_COPY_BYTES = 2 << 20


class Output:
    """It has no name on disk, so no name can mislead and no crash can leave it behind."""

    def __init__(self, folder: Path, cache: Cache, wanted: Wanted) -> None:
        listed = cache.files[wanted.file]
        self._cache, self._wanted = cache, wanted
        self._checks = wanted.checks or [(listed.size_bytes, listed.digest)]
        size_bytes = sum(size for size, _ in self._checks)
        require_space(folder, size_bytes, "the requested file")
        self._file = tempfile.TemporaryFile(dir=folder, buffering=0)  # noqa: SIM115
        self._file.truncate(size_bytes)
        if (
            size_bytes and sys.platform == "linux"
        ):  # Writes are quicker, and cannot run out of room.
            os.posix_fallocate(self._file.fileno(), 0, size_bytes)
        self.verified = False

    def close(self) -> None:
        self._file.close()

    def decode(self, known: list[Scatter], target: Scatter, start: int, data: Bytes) -> None:
        """Take a stretch of a stream: cancel the other receivers' pieces, and store our own."""
        xor_into(data, start, self._cache.data, known)
        for place, offset, size in target.locate(start, len(data)):
            self._write(data[place : place + size].data, offset)

    def copy_held(self) -> None:
        """For a worker thread."""
        total = sum(size for _, size in self._wanted.held)
        source = self._cache.scatter(CachedPiece(self._wanted.file, [(0, total)]))
        target = Scatter(self._wanted.held)
        for start in range(0, total, _COPY_BYTES):
            trio.from_thread.check_cancelled()
            _, offset, size = next(source.locate(start, _COPY_BYTES))
            self.decode([], target, start, self._cache.data[offset : offset + size])

    def verify(self) -> None:
        """For a worker thread. It hashes what the file holds, not what was meant for it."""
        content, start = self.content(), 0
        for size, digest in self._checks:
            if digest_of(content[start : start + size]) != digest:
                return
            start += size
        self.verified = True

    def content(self) -> Bytes:
        return map_file(self._file.fileno())

    def replace(self, content: bytes) -> None:
        self._file.truncate(0)
        self._write(memoryview(content), 0)

    def chunk(self, offset: int) -> bytes:
        return os.pread(self._file.fileno(), CHUNK_BYTES, offset)

    def _write(self, data: memoryview, offset: int) -> None:
        while data:
            written = os.pwrite(self._file.fileno(), data, offset)
            data, offset = data[written:], offset + written
