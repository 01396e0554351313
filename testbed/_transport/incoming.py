"""The receiving end of one stream. No I/O: it takes datagrams, and gives bytes and reports."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from itertools import islice, pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

from testbed._delivery.xor import Bytes
from testbed._transport import datagram, parity
from testbed._transport.datagram import BLOCK_DATAGRAMS, HEADER_BYTES, Headers, Report, Shape


def runs(values: NDArray[Any]) -> Iterator[tuple[int, int, int]]:
    """Each run of equal values: the value, its start and its stop."""
    changes = ((values[1:] != values[:-1]).nonzero()[0] + 1).tolist()
    for start, stop in pairwise([0, *changes, len(values)]):
        yield int(values[start]), start, stop


@dataclass(slots=True)
class _Block:
    payloads: Bytes
    missing: int
    parity: dict[int, bytes] = field(default_factory=dict)

    @property
    def needed(self) -> int:
        return self.missing.bit_count() - len(self.parity)


@dataclass(frozen=True, slots=True)
class Question:
    """A sender's request for a report."""

    serial: int
    sent_blocks: int
    saw_gap: bool


class Incoming:
    """`write` gets each stretch of whole blocks once, with its offset, and may change the data."""

    def __init__(
        self,
        token: int,
        stream: int,
        receiver: int,
        shape: Shape,
        write: Callable[[int, Bytes], None],
    ) -> None:
        self.stream = stream
        self.serial = 0
        """The highest seen: how many datagrams are known to have been sent."""
        self.arrived = 0
        """How many of those came, not counting duplicates."""
        self._token, self._receiver, self._shape, self._write = token, receiver, shape, write
        self._whole_blocks = 0
        self._whole_beyond: set[int] = set()
        self._partial: dict[int, _Block] = {}
        self._sent_datagrams = 0
        self._polls = 0
        self._holes = np.empty(0, dtype=np.int64)
        """Recent serials that have not come, by which a late datagram is told from a duplicate."""

    @property
    def complete(self) -> bool:
        return self._whole_blocks == self._shape.blocks

    @property
    def whole_bytes(self) -> int:
        """The length of the stream's beginning that has been written."""
        return self._shape.stretch(0, self._whole_blocks * BLOCK_DATAGRAMS)[1]

    def receive(self, rows: Bytes, discard: Callable[[str, int], None]) -> Question | None:
        """Take intact datagrams of this stream."""
        headers, count = datagram.headers_of(rows), len(rows)
        serial, position = int(headers["serial"][0]), int(headers["position"][0])
        if (
            serial == self.serial + 1
            and position + count <= self._limit()
            and _counts_up(headers["serial"])
            and _counts_up(headers["position"])
            and not (headers["tag"] & datagram.KIND_MASK).any()
        ):
            self.serial, self.arrived = self.serial + count, self.arrived + count
            self._sent_datagrams = max(self._sent_datagrams, position + count)
            self._take_run(position, rows[:, HEADER_BYTES:])
        else:
            rows = self._keep_new(rows, discard)
            headers = datagram.headers_of(rows)
            self._take_scattered(rows, headers)
        if not (headers["tag"] & datagram.WANTS_REPORT).any():
            return None
        sent_blocks = self._shape.blocks_within(self._sent_datagrams)
        return Question(self.serial, sent_blocks, self._whole_blocks < sent_blocks)

    def report(self, question: Question) -> Report:
        blocks = range(self._whole_blocks, question.sent_blocks)
        gaps = (self._gap(block) for block in blocks if block not in self._whole_beyond)
        return Report(
            self._receiver,
            self._token,
            self.stream,
            question.serial,
            self.arrived - self._polls,
            self._whole_blocks,
            tuple(islice(gaps, datagram.MAX_GAPS)),
        )

    def _gap(self, block: int) -> tuple[int, int, int]:
        if partial := self._partial.get(block):
            return block, partial.needed, partial.missing
        sources = self._shape.block_datagrams(block)
        return block, sources, (1 << sources) - 1

    def _limit(self) -> int:
        """The first position that an honest sender cannot have reached."""
        reach = (self._whole_blocks + self._shape.reach_blocks) * BLOCK_DATAGRAMS
        return min(self._shape.datagrams, reach)

    def _keep_new(self, rows: Bytes, discard: Callable[[str, int], None]) -> Bytes:
        headers = datagram.headers_of(rows)
        kinds = headers["tag"] & datagram.KIND_MASK
        repair, position = headers["repair"], headers["position"]
        sound = np.where(
            kinds == datagram.POLL, position <= self._limit(), position < self._limit()
        )
        sound &= (kinds != datagram.PARITY) | ((repair >= 1) & (repair <= parity.MAX_PARITY))
        places = (sound & (kinds <= datagram.POLL)).nonzero()[0]
        serials, firsts = np.unique(headers["serial"][places].astype(np.int64), return_index=True)
        new = (serials > self.serial) | np.isin(serials, self._holes, assume_unique=True)
        discard("corrupt", len(rows) - len(places))
        discard("duplicate", len(places) - int(new.sum()))
        if new.any():
            highest = max(self.serial, int(serials[-1]))
            oldest = highest - 4 * self._shape.window - 1024
            skipped = np.arange(max(self.serial + 1, oldest), highest)
            holes = np.concatenate([self._holes[self._holes >= oldest], skipped])
            self._holes = holes[~np.isin(holes, serials, assume_unique=True)]
            self.serial, self.arrived = highest, self.arrived + int(new.sum())
        kept: Bytes = rows[places[firsts[new]]]
        return kept

    def _take_run(self, position: int, payloads: Bytes) -> None:
        """Consecutive source datagrams, the usual case: whole blocks pass straight through."""
        while len(payloads):
            block, row = divmod(position, BLOCK_DATAGRAMS)
            blocks = self._shape.blocks_within(position + len(payloads)) - block
            if row == 0 and blocks and block == self._whole_blocks and self._untouched():
                count = min(blocks * BLOCK_DATAGRAMS, len(payloads))
                self._finish(block, blocks, payloads[:count].copy())
            else:
                count = min(BLOCK_DATAGRAMS - row, len(payloads))
                if partial := self._open(block):
                    partial.payloads[row : row + count] = payloads[:count]
                    partial.missing &= ~(((1 << count) - 1) << row)
                    self._finish_if_whole(block, partial)
            position, payloads = position + count, payloads[count:]

    def _untouched(self) -> bool:
        return not self._partial and not self._whole_beyond

    def _take_scattered(self, rows: Bytes, headers: Headers) -> None:
        if not len(rows):
            return
        kinds, positions = headers["tag"] & datagram.KIND_MASK, headers["position"]
        self._polls += int((kinds == datagram.POLL).sum())
        sent = int((positions + (kinds == datagram.SOURCE)).max())
        self._sent_datagrams = max(self._sent_datagrams, sent)
        for block, start, stop in runs(positions // BLOCK_DATAGRAMS):
            if (kinds[start:stop] == datagram.POLL).all() or not (partial := self._open(block)):
                continue
            sources = start + (kinds[start:stop] == datagram.SOURCE).nonzero()[0]
            places = positions[sources] % BLOCK_DATAGRAMS
            partial.payloads[places] = rows[sources, HEADER_BYTES:]
            partial.missing &= ~int(np.bitwise_or.reduce(np.uint64(1) << places))
            for row in (start + (kinds[start:stop] == datagram.PARITY).nonzero()[0]).tolist():
                partial.parity[int(headers["repair"][row]) - 1] = rows[row, HEADER_BYTES:].tobytes()
            self._finish_if_whole(block, partial)

    def _open(self, block: int) -> _Block | None:
        """The block's state, unless it is whole already."""
        if block < self._whole_blocks or block in self._whole_beyond:
            return None
        if block not in self._partial:
            sources = self._shape.block_datagrams(block)
            payloads = np.empty((sources, self._shape.payload_bytes), dtype=np.uint8)
            self._partial[block] = _Block(payloads, (1 << sources) - 1)
        return self._partial[block]

    def _finish_if_whole(self, block: int, partial: _Block) -> None:
        if partial.needed <= 0:
            if partial.missing:
                parity.mend(partial.payloads, partial.missing, partial.parity)
            del self._partial[block]
            self._finish(block, 1, partial.payloads)

    def _finish(self, block: int, blocks: int, payloads: Bytes) -> None:
        start, size = self._shape.stretch(block * BLOCK_DATAGRAMS, len(payloads))
        self._write(start, payloads.reshape(-1)[:size])
        self._whole_beyond.update(range(block, block + blocks))
        while self._whole_blocks in self._whole_beyond:
            self._whole_beyond.remove(self._whole_blocks)
            self._whole_blocks += 1


def _counts_up(values: NDArray[Any]) -> bool:
    return len(values) == 1 or bool((values[1:] - values[:-1] == 1).all())
