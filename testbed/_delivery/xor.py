"""XOR encoding and decoding, a stretch of a stream at a time."""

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
        """For each piece of that stretch of the run: its place in it, its offset, its size."""
        edges, position, stop = self._edges, start, min(start + size, self._edges[-1])
        span = bisect_right(edges, start) - 1
        while position < stop:
            end = min(edges[span + 1], stop)
            yield position - start, self._offsets[span] + position - edges[span], end - position
            position, span = end, span + 1


def xor_into(data: Bytes, start: int, cache: Bytes, operands: Iterable[Scatter]) -> None:
    """XOR cached operands into `data`, which begins at byte `start` of its stream."""
    for operand in operands:
        for place, offset, size in operand.locate(start, len(data)):
            data[place : place + size] ^= cache[offset : offset + size]


def encode(cache: Bytes, operands: Sequence[Scatter], start: int, size: int) -> Bytes:
    """A stretch of the XOR of `operands`. It may be a view of `cache`."""
    pieces = list(operands[0].locate(start, size))
    if len(operands) == len(pieces) == 1 and pieces[0][2] == size:
        return cache[pieces[0][1] : pieces[0][1] + size]
    padding = np.zeros(size - sum(length for _, _, length in pieces), dtype=np.uint8)
    data = np.concatenate([*(cache[at : at + length] for _, at, length in pieces), padding])
    xor_into(data, start, cache, operands[1:])
    return data
