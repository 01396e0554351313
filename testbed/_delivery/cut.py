"""A placement in fractions becomes whole bytes."""

from collections.abc import Sequence
from functools import lru_cache
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from testbed._theory.plan import Plan

Span = tuple[int, int]
"""An offset and a length, in bytes."""

# Each peer's push cuts every file again. Remembering this many segments takes about 20 MiB.
_REMEMBERED_SEGMENTS = 100_000


class Cut:
    """One file as consecutive segments, each with its holders.

    The first segments are the plan's subfiles, in order. Any others hold the bytes that rounding
    left over. A peer's cache holds its segments of a file joined, in this order.
    """

    def __init__(self, held: NDArray[np.bool_], sizes: Sequence[int] | NDArray[np.int64]) -> None:
        self._held = held
        self._sizes = np.asarray(sizes, dtype=np.int64)
        self.sizes: list[int] = self._sizes.tolist()
        self.starts: list[int] = (np.cumsum(self._sizes) - self._sizes).tolist()
        self.cached_bytes: list[int] = (self._sizes @ held).tolist()

    def holders(self, segment: int) -> list[int]:
        return np.flatnonzero(self._held[segment]).tolist()

    def missing(self, peer: int) -> list[int]:
        """The segments with bytes that `peer` lacks."""
        return np.flatnonzero(~self._held[:, peer] & (self._sizes > 0)).tolist()

    def cache_starts(self, peer: int) -> list[int]:
        """Where each segment that `peer` holds begins among its bytes of this file."""
        sizes = self._sizes * self._held[:, peer]
        starts: list[int] = (np.cumsum(sizes) - sizes).tolist()
        return starts

    def held_spans(self, peer: int) -> list[Span]:
        """The stretches of the file that `peer` holds."""
        spans: list[Span] = []
        for segment in np.flatnonzero(self._held[:, peer] & (self._sizes > 0)).tolist():
            start, size = self.starts[segment], self.sizes[segment]
            if spans and sum(spans[-1]) == start:
                spans[-1] = (spans[-1][0], spans[-1][1] + size)
            else:
                spans.append((start, size))
        return spans


def transmitters(plan: Plan) -> list[int]:
    """The peers that may send at all."""
    limits = plan.max_uploads
    return [peer for peer in range(len(plan.caches)) if peer >= len(limits) or limits[peer] != 0]


class Cutter:
    """Cuts files of any size by one plan. Caches on disk depend on these exact cuts."""

    def __init__(self, plan: Plan) -> None:
        self._caches = np.array(plan.caches)
        self._fractions = np.array([subfile.size for subfile in plan.subfiles])
        self._senders = transmitters(plan)
        self.held = np.zeros((len(plan.subfiles), len(plan.caches)), dtype=np.bool_)
        for row, subfile in zip(self.held, plan.subfiles, strict=True):
            row[list(subfile.holders)] = True
        self._of_size = lru_cache(_REMEMBERED_SEGMENTS // len(plan.subfiles) + 16)(self._cut)

    def cut(self, file: int, size_bytes: int | None = None) -> Cut:
        return self._of_size(file if size_bytes is None else size_bytes)

    def _cut(self, size_bytes: int) -> Cut:
        # The factors undo floating-point noise: 0.07 * 100 must give room for 7 bytes, not 8.
        capacities = np.ceil(self._caches * size_bytes * (1 - 1e-15)).astype(np.int64)
        for slack in (1e-13, -1e-11, -1e-8, -1e-5):
            sizes = np.floor(self._fractions * size_bytes * (1 + slack)).astype(np.int64)
            rooms, left = capacities - sizes @ self.held, size_bytes - int(sizes.sum())
            if left >= 0 and rooms.min() >= 0:
                break
        if left == 0:
            return Cut(self.held, sizes)
        held, tail_sizes = self._share_tail(left, np.clip(rooms, 0, left).tolist())
        return Cut(np.vstack([self.held, held]), [*sizes.tolist(), *tail_sizes])

    def _share_tail(self, left: int, rooms: list[int]) -> tuple[NDArray[np.bool_], list[int]]:
        """Lay the peers' spare rooms end to end around a circle of the `left` bytes.

        Senders go first. Their rooms add up to n * left if every subfile has n holders that
        send, so each byte gets n such holders too, which keeps what `survive` promised.
        """
        if self._senders and (short := left - sum(rooms[peer] for peer in self._senders)) > 0:
            # Only where the caches fall short of 1 by the planner's tolerance.
            rooms[max(self._senders, key=lambda peer: self._caches[peer])] += short
        begins, position = [0] * len(rooms), 0
        for peer in sorted(range(len(rooms)), key=lambda peer: peer not in self._senders):
            begins[peer] = position
            position = (position + rooms[peer]) % left
        edges = sorted({*begins, position, left})
        held = (np.array(edges[:-1])[:, None] - np.array(begins)) % left < np.array(rooms)
        return held, [stop - start for start, stop in pairwise(edges)]
