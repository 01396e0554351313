"""XOR encoding and decoding, a stretch of a signal at a time."""

from bisect import bisect_right
from collections.abc import Iterable, Iterator, Sequence
from itertools import accumulate

import numpy as np
from numpy.typing import NDArray

from testbed._delivery.cut import Span

Bytes = NDArray[np.uint8]


class Scatter:
    """Spans of a cache or a file, seen as one run of bytes."""

    def __init__(self, spans: Sequence[Span], base: int = 0) -> None:
        self._offsets = [base + offset for offset, _ in spans]
        self._edges = [0, *accumulate(size for _, size in spans)]

    def locate(self, start: int, size: int) -> Iterator[tuple[int, int, int]]:
        """For each part of that stretch of the run: its place in it, its offset, its size."""
        edges, position, stop = self._edges, start, min(start + size, self._edges[-1])
        span = bisect_right(edges, start) - 1
        while position < stop:
            end = min(edges[span + 1], stop)
            yield position - start, self._offsets[span] + position - edges[span], end - position
            position, span = end, span + 1


def xor_into(data: Bytes, start: int, cache: Bytes, pieces: Iterable[Scatter]) -> None:
    """XOR cached pieces into `data`, which begins at byte `start` of its signal."""
    for piece in pieces:
        for place, offset, size in piece.locate(start, len(data)):
            data[place : place + size] ^= cache[offset : offset + size]


def encode(cache: Bytes, pieces: Sequence[Scatter], start: int, size: int) -> Bytes:
    """A stretch of the XOR of `pieces`, the shorter ones padded. It may be a view of `cache`."""
    parts = [cache[at : at + length] for _, at, length in pieces[0].locate(start, size)]
    if len(parts) == 1 and len(parts[0]) == size:
        return decode(cache, pieces[1:], start, parts[0])
    padding = np.zeros(size - sum(len(part) for part in parts), dtype=np.uint8)
    data = np.concatenate([*parts, padding])
    xor_into(data, start, cache, pieces[1:])
    return data


def decode(cache: Bytes, known: Sequence[Scatter], start: int, data: Bytes) -> Bytes:
    """As `xor_into`, but `data` stays as it is."""
    if not known:
        return data
    decoded, end = np.empty_like(data), 0
    for place, offset, size in known[0].locate(start, len(data)):
        end = place + size
        np.bitwise_xor(data[place:end], cache[offset : offset + size], out=decoded[place:end])
    decoded[end:] = data[end:]
    xor_into(decoded, start, cache, known[1:])
    return decoded
