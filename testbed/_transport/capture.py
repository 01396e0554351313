"""What one peer keeps of the datagrams that it sends, in a file without a name.

The file is a row of records, one for each batch: a header, then the datagrams end to end.
"""

import os
import socket
import struct
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path

from testbed._transport.pcapng import Packet

# When it was sent, where to, the size of a full datagram, and the size of the batch.
_RECORD = struct.Struct("<Q4sHHI")


class Capture:
    def __init__(self, folder: Path, most_bytes: int) -> None:
        """It stops once it holds more than `most_bytes`, or when the disk is full."""
        self._file = tempfile.TemporaryFile(dir=folder, buffering=0)  # noqa: SIM115
        self._room_bytes, self._size_bytes = most_bytes, 0
        # The time of day may be set back, and the records must stay in order.
        self._epoch_ns = time.time_ns() - time.monotonic_ns()

    def close(self) -> None:
        self._file.close()

    def keep(
        self, to: tuple[str, int], content: memoryview, datagram_bytes: int, sent_ns: int
    ) -> None:
        """`sent_ns` is the monotonic time from before sending: an answer may come at once."""
        if self._size_bytes > self._room_bytes:
            return
        time_ns, host = self._epoch_ns + sent_ns, socket.inet_aton(to[0])
        header = _RECORD.pack(time_ns, host, to[1], datagram_bytes, len(content))
        written = 0
        with suppress(OSError):
            written = os.writev(self._file.fileno(), [header, content])
        if written == len(header) + len(content):
            self._size_bytes += written
        else:
            self._room_bytes = -1

    def chunk(self, offset: int, size_bytes: int) -> bytes:
        size_bytes = max(0, min(size_bytes, self._size_bytes - offset))
        return os.pread(self._file.fileno(), size_bytes, offset)


def read_capture(
    read: Callable[[int], bytes], sender: int, source: tuple[str, int]
) -> Iterator[Packet]:
    """The packets of one peer's file, of which `read` gives the next so many bytes."""
    while len(header := read(_RECORD.size)) == _RECORD.size:
        time_ns, host, port, datagram_bytes, size_bytes = _RECORD.unpack(header)
        content, to = read(size_bytes), (socket.inet_ntoa(host), port)
        if len(content) < size_bytes or not datagram_bytes:
            return
        for start in range(0, size_bytes, datagram_bytes):
            yield Packet(time_ns, sender, source, to, content[start : start + datagram_bytes])
