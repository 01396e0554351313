"""The format of datagrams, handled a batch at a time.

A batch is a matrix with one datagram in each row, padded with zeros. Full rows are therefore
already in the shape that segmentation offload sends and receives.
"""

import hashlib
import struct
import zlib
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from testbed._delivery.xor import Bytes
from testbed._topology.limits import MAX_MTU

UDP_IP_BYTES = 28
HEADER = np.dtype(
    [
        ("check", "<u4"),
        ("token", "<u4"),  # drawn anew for each round and each probe
        ("stream", "<u4"),  # in a probe: the sender
        ("tag", "u1"),
        ("repair", "u1"),  # 0 at first; then the number of this repair within its block
        ("length", "<u2"),
        ("position", "<u4"),  # in datagrams; parity: its block's first; poll: all sent so far
        ("serial", "<u4"),  # counts everything that a stream sends, from 1
    ]
)
HEADER_BYTES = HEADER.itemsize
Headers = NDArray[Any]

# A tag is this format's version in the high four bits, a request for a report, and a kind.
VERSION, VERSION_MASK, WANTS_REPORT, KIND_MASK = 0xD0, 0xF0, 0x08, 0x07
SOURCE, PARITY, POLL, REPORT, PROBE_UNICAST, PROBE_MULTICAST = range(6)

# One parity datagram mends any one loss in its block. A longer block needs less parity, but
# decoding takes time cubic in its length.
BLOCK_DATAGRAMS = 64

# The checksum makes three passes over this much while it is in a core's own cache.
_TILE_BYTES = 192 << 10
_KEY = np.frombuffer(hashlib.shake_128(b"d2d-testbed").digest(MAX_MTU), "<u8") | np.uint64(1)


def datagram_bytes(mtu: int) -> int:
    """The size of a full datagram: whole 64-bit words, for the checksum."""
    return (mtu - UDP_IP_BYTES) // 8 * 8


def headers_of(rows: Bytes) -> Headers:
    return rows[:, :HEADER_BYTES].view(HEADER)[:, 0]


def _checksums(rows: Bytes) -> NDArray[np.uint64]:
    """A multilinear hash of each row. It finds accidents, not forgeries."""
    words = rows.view("<u8")
    key, sums = _KEY[: words.shape[1]], np.empty(len(rows), dtype=np.uint64)
    for start in range(0, len(rows), step := _TILE_BYTES // rows.shape[1]):
        tile = words[start : start + step]
        # Without the fold, two flipped top bits would cancel each other.
        folded = tile >> np.uint64(32)
        folded ^= tile
        np.einsum("ij,j->i", folded, key, out=sums[start : start + step])
    return sums >> np.uint64(32)


def seal(rows: Bytes) -> None:
    """Fill in the checksums, which must be zero until then."""
    headers_of(rows)["check"] = _checksums(rows)


def bare(row_bytes: int, length: int, token: int, stream: int, tag: int, *counts: int) -> Bytes:
    """A batch of one sealed datagram without content. `counts` are its position and serial."""
    rows = np.zeros((1, row_bytes), dtype=np.uint8)
    headers_of(rows)[0] = (0, token, stream, VERSION | tag, 0, length, *(counts or (0, 0)))
    seal(rows)
    return rows


def sift(rows: Bytes, lengths: NDArray[np.int64]) -> tuple[Bytes, dict[str, int]]:
    """The intact datagrams of a received batch, and how many others there were, by reason."""
    headers = headers_of(rows)
    claimed = headers["check"].copy()
    headers["check"] = 0
    intact = (_checksums(rows) == claimed) & (headers["length"] == lengths)
    ours = headers["tag"] & VERSION_MASK == VERSION
    intact &= ours & (lengths >= HEADER_BYTES)
    if intact.all():
        return rows, {}
    short = ours & (lengths < np.maximum(headers["length"], HEADER_BYTES))
    reasons = {"stray": ~ours, "truncated": short, "corrupt": ours & ~short & ~intact}
    return rows[intact], {reason: int(found.sum()) for reason, found in reasons.items()}


class BadDatagram(Exception):
    """Its argument is the reason under which the datagram is counted."""


_CRC = struct.Struct("<I")
_REPORT = struct.Struct("<BBIIIII")
_GAP = struct.Struct("<IBQ")
# So many fit in the smallest MTU.
MAX_GAPS = 38


@dataclass(frozen=True, slots=True)
class Report:
    """A receiver's account of a stream, up to the datagram numbered `serial`."""

    receiver: int
    token: int
    stream: int
    serial: int
    arrived: int
    """Datagrams with content that have come. It shows progress within a block."""
    whole_blocks: int
    """Every block below this one is complete."""
    gaps: tuple[tuple[int, int, int], ...]
    """A block, how many more datagrams it needs, and a bit for each source datagram it lacks."""

    def pack(self) -> bytes:
        counts = (self.token, self.stream, self.serial, self.arrived, self.whole_blocks)
        body = _REPORT.pack(VERSION | REPORT, self.receiver, *counts)
        body += b"".join(_GAP.pack(*gap) for gap in self.gaps)
        return body + _CRC.pack(zlib.crc32(body))

    @classmethod
    def unpack(cls, data: bytes) -> "Report":
        if not data or data[0] != VERSION | REPORT:
            raise BadDatagram("stray")
        body = data[: -_CRC.size]
        if len(body) < _REPORT.size or (len(body) - _REPORT.size) % _GAP.size:
            raise BadDatagram("truncated")
        if _CRC.pack(zlib.crc32(body)) != data[-_CRC.size :]:
            raise BadDatagram("corrupt")
        _, receiver, token, stream, serial, arrived, whole_blocks = _REPORT.unpack_from(body)
        gaps = tuple(_GAP.iter_unpack(body[_REPORT.size :]))
        return cls(receiver, token, stream, serial, arrived, whole_blocks, gaps)


class Shape:
    """How a stream of some length divides into datagrams and blocks, and how far it may run."""

    def __init__(self, size_bytes: int, mtu: int, window: int) -> None:
        self.size_bytes = size_bytes
        self.row_bytes = datagram_bytes(mtu)
        self.payload_bytes = self.row_bytes - HEADER_BYTES
        self.datagrams = -(-size_bytes // self.payload_bytes)
        self.blocks = -(-self.datagrams // BLOCK_DATAGRAMS)
        self.window = window
        """The most datagrams that may be on their way, unreported."""
        self.reach_blocks = 8 + 4 * window // BLOCK_DATAGRAMS
        """How far sending may run ahead of an incomplete block. It bounds a receiver's memory."""

    def block_datagrams(self, block: int) -> int:
        return min(BLOCK_DATAGRAMS, self.datagrams - block * BLOCK_DATAGRAMS)

    def stretch(self, position: int, count: int) -> tuple[int, int]:
        """The offset and size in the stream of `count` datagrams."""
        start = position * self.payload_bytes
        return start, min(count * self.payload_bytes, self.size_bytes - start)

    def blocks_within(self, datagrams: int) -> int:
        """How many blocks lie wholly within the first `datagrams`."""
        return self.blocks if datagrams >= self.datagrams else datagrams // BLOCK_DATAGRAMS
