"""The sending end of one stream. No I/O: it takes reports and the time, and gives datagrams."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field

import numpy as np

from testbed._delivery.xor import Bytes
from testbed._transport import datagram
from testbed._transport.datagram import BLOCK_DATAGRAMS, HEADER_BYTES, Report, Shape
from testbed._transport.parity import MAX_PARITY, make_parity

# Losses are found at least this often, however wide the window.
_MAX_DATAGRAMS_PER_REPORT = 704


@dataclass(frozen=True, slots=True)
class Batch:
    """Datagrams of one stream. Every row but the last is full."""

    stream: int
    kind: str
    """"source" for first transmissions, "repair" or "poll"."""
    rows: Bytes
    last_bytes: int


@dataclass(slots=True)
class _Follower:
    """What one receiver is known to have."""

    serial: int = 0
    whole_blocks: int = 0
    arrived_at_progress: int = 0
    waited_seconds: float = 0.0


@dataclass(slots=True)
class _Repairs:
    """A block's repairs. A symbol is a source row, or BLOCK_DATAGRAMS plus a parity row."""

    sent: list[tuple[int, int]] = field(default_factory=list)  # serial, symbol
    queued: list[int] = field(default_factory=list)
    parity_used: int = 0
    parity: Bytes | None = None


class Outgoing:
    def __init__(
        self,
        token: int,
        stream: int,
        shape: Shape,
        receivers: Iterable[int],
        read: Callable[[int, int], Bytes],
        use_parity: bool,
    ) -> None:
        self.stream = stream
        self.followers = {receiver: _Follower() for receiver in receivers}
        """The receivers that are not yet known to have everything."""
        self.last_sent_at = 0.0
        self.unanswered_polls = 0
        self._token, self._shape, self._read = token, shape, read
        # For a lone receiver, a copy does as well as parity and needs no decoding.
        self._use_parity = use_parity and len(self.followers) > 1
        self._position = 0
        self._serial = 0
        self._asked_serial = 0
        self._asked_at: dict[int, float] = {}
        self._repairs: dict[int, _Repairs] = {}
        self._queued = 0

    @property
    def backlog_bytes(self) -> int:
        """What is known still to need sending, with headers."""
        if not self.followers:
            return 0
        shape, overhead = self._shape, HEADER_BYTES + datagram.UDP_IP_BYTES
        unsent = max(0, shape.size_bytes - self._position * shape.payload_bytes)
        count = shape.datagrams - self._position + self._queued
        return unsent + self._queued * shape.payload_bytes + count * overhead

    @property
    def can_send(self) -> bool:
        return bool(self.followers) and self._room() > 0 and (self._queued + self._fresh()) > 0

    def _room(self) -> int:
        return self._shape.window - self._serial + min(f.serial for f in self.followers.values())

    def _fresh(self) -> int:
        reach = min(f.whole_blocks for f in self.followers.values()) + self._shape.reach_blocks
        return min(self._shape.datagrams, reach * BLOCK_DATAGRAMS) - self._position

    def send(self, now: float, most: int) -> Batch:
        """Up to `most` datagrams, repairs first. Only when `can_send`."""
        most = min(most, self._room())
        kind = "repair" if self._queued else "source"
        rows = self._repair_rows(most) if self._queued else self._source_rows(most)
        headers = datagram.headers_of(rows)
        headers["serial"] = np.arange(self._serial + 1, self._serial + len(rows) + 1)
        self._serial += len(rows)
        self.last_sent_at, self.unanswered_polls = now, 0
        unasked = self._serial - self._asked_serial
        if unasked >= min(self._shape.window / 2, _MAX_DATAGRAMS_PER_REPORT) or not (
            self._queued or self._fresh()
        ):
            headers["tag"][-1] |= datagram.WANTS_REPORT
            self._asked(now)
        datagram.seal(rows)
        return Batch(self.stream, kind, rows, int(headers["length"][-1]))

    def poll(self, now: float) -> Batch:
        """Ask again for reports, and charge the wait to the receivers that owe one."""
        for receiver in self.late_receivers():
            self.followers[receiver].waited_seconds += now - self.last_sent_at
        self._serial += 1
        self._asked(now)
        self.last_sent_at = now
        self.unanswered_polls += 1
        tag, counts = datagram.POLL | datagram.WANTS_REPORT, (self._position, self._serial)
        size = self._shape.row_bytes
        rows = datagram.bare(size, HEADER_BYTES, self._token, self.stream, tag, *counts)
        return Batch(self.stream, "poll", rows, HEADER_BYTES)

    def late_receivers(self) -> list[int]:
        return [peer for peer, known in self.followers.items() if known.serial < self._asked_serial]

    def _asked(self, now: float) -> None:
        self._asked_serial = self._serial
        self._asked_at[self._serial] = now
        if len(self._asked_at) > 64:
            del self._asked_at[next(iter(self._asked_at))]

    def _blank_rows(self, count: int) -> Bytes:
        rows = np.empty((count, self._shape.row_bytes), dtype=np.uint8)
        tag, length = datagram.VERSION | datagram.SOURCE, self._shape.row_bytes
        datagram.headers_of(rows)[:] = (0, self._token, self.stream, tag, 0, length, 0, 0)
        return rows

    def _fill(self, payloads: Bytes, position: int) -> int:
        """Read one datagram's payload into each row, and return the size of the last."""
        data, width = self._read(*self._shape.stretch(position, len(payloads))), payloads.shape[1]
        full, rest = divmod(len(data), width)
        payloads[:full] = data[: full * width].reshape(full, width)
        if rest:
            payloads[full, :rest] = data[full * width :]
            payloads[full, rest:] = 0
        return int(rest or width)

    def _source_rows(self, most: int) -> Bytes:
        rows = self._blank_rows(min(most, self._fresh()))
        headers = datagram.headers_of(rows)
        headers["length"][-1] = HEADER_BYTES + self._fill(rows[:, HEADER_BYTES:], self._position)
        headers["position"] = np.arange(self._position, self._position + len(rows))
        self._position += len(rows)
        return rows

    def _repair_rows(self, most: int) -> Bytes:
        block, repairs = next(item for item in self._repairs.items() if item[1].queued)
        first, shape = block * BLOCK_DATAGRAMS, self._shape
        # Parity before copies, and copies in order, so that a short datagram comes last.
        repairs.queued.sort(key=lambda symbol: (symbol < BLOCK_DATAGRAMS, symbol))
        symbols, repairs.queued = repairs.queued[:most], repairs.queued[most:]
        self._queued -= len(symbols)
        sources = np.empty((shape.block_datagrams(block), shape.payload_bytes), dtype=np.uint8)
        last_bytes = self._fill(sources, first)
        rows = self._blank_rows(len(symbols))
        for row, (header, symbol) in enumerate(
            zip(datagram.headers_of(rows), symbols, strict=True)
        ):
            repairs.sent.append((self._serial + row + 1, symbol))
            if symbol >= BLOCK_DATAGRAMS:
                if repairs.parity is None:
                    repairs.parity = make_parity(sources)
                rows[row, HEADER_BYTES:] = repairs.parity[symbol - BLOCK_DATAGRAMS]
                header["tag"] = datagram.VERSION | datagram.PARITY
                header["position"], header["repair"] = first, symbol - BLOCK_DATAGRAMS + 1
            else:
                rows[row, HEADER_BYTES:] = sources[symbol]
                header["position"], header["repair"] = first + symbol, len(repairs.sent) % 255 + 1
                if symbol == len(sources) - 1:
                    header["length"] = HEADER_BYTES + last_bytes
        return rows

    def take_report(self, report: Report, now: float) -> float | None:
        """Learn from a report. Returns the round trip that it shows, if any."""
        follower = self.followers.get(report.receiver)
        if follower is None or report.serial < follower.serial:
            return None
        sent_blocks = self._shape.blocks_within(self._position)
        if report.serial > self._serial or report.whole_blocks > sent_blocks:
            raise datagram.BadDatagram("corrupt")
        asked_at = self._asked_at.get(report.serial) if report.serial > follower.serial else None
        step = min(self._shape.window, BLOCK_DATAGRAMS) / 2
        if (
            report.whole_blocks > follower.whole_blocks
            or report.arrived >= follower.arrived_at_progress + step
        ):
            follower.waited_seconds, follower.arrived_at_progress = 0.0, report.arrived
        follower.serial = report.serial
        follower.whole_blocks = max(follower.whole_blocks, report.whole_blocks)
        for block, needed, missing in report.gaps:
            if follower.whole_blocks <= block < sent_blocks:
                self._queue_repairs(block, needed, missing, report.serial)
        if follower.whole_blocks == self._shape.blocks:
            del self.followers[report.receiver]
        if self._repairs:
            self._forget_whole_blocks()
        return None if asked_at is None else now - asked_at

    def drop(self, receiver: int) -> None:
        self.followers.pop(receiver, None)
        self._forget_whole_blocks()

    def _queue_repairs(self, block: int, needed: int, missing: int, serial: int) -> None:
        repairs = self._repairs.setdefault(block, _Repairs())
        sources = self._shape.block_datagrams(block)
        # What the receiver could not yet have seen counts towards its need.
        coming = {symbol for at, symbol in repairs.sent if at > serial}.union(repairs.queued)
        lacking = [row for row in range(sources) if missing >> row & 1]
        needed = min(needed, len(lacking)) - len(coming.intersection(lacking))
        needed -= sum(symbol >= BLOCK_DATAGRAMS for symbol in coming)
        if needed <= 0:
            return
        spare = MAX_PARITY - repairs.parity_used if self._use_parity and sources > 1 else 0
        start = BLOCK_DATAGRAMS + repairs.parity_used
        symbols = [*range(start, start + spare), *(row for row in lacking if row not in coming)]
        repairs.queued += symbols[:needed]
        repairs.parity_used += min(spare, needed)
        self._queued += needed

    def _forget_whole_blocks(self) -> None:
        whole = min((f.whole_blocks for f in self.followers.values()), default=self._shape.blocks)
        for block in [block for block in self._repairs if block < whole]:
            self._queued -= len(self._repairs.pop(block).queued)
