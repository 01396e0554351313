"""All the streams that one peer sends in a round: whose turn it is, and when to ask again."""

import math
from collections import defaultdict, deque
from collections.abc import Iterable

from testbed._transport.datagram import Report
from testbed._transport.outgoing import Batch, Outgoing

# Large enough that the work in Python for each burst hardly counts.
_BURST_BYTES = 1 << 20
# Reports from all open streams fit in the smallest common receive buffer.
_MAX_OPEN_RECEIVERS = 192
# How much later than usual a report may be. On a clean link, a late one means a busy machine. Once
# there has been loss, it more likely means more loss, and waiting would leave the channel idle.
_CLEAN_SLACK_SECONDS, _LOSSY_SLACK_SECONDS = 0.02, 0.003
# At 40% loss each way, fifty polls in a row go unanswered once in five billion waits.
_POLLS_BEFORE_STALL = 50


class Sender:
    """Streams go in order, as in the paper's Algorithm 1. One that waits lets the next begin."""

    def __init__(
        self, wire_row_bytes: int, round_trip_seconds: float, stall_seconds: float
    ) -> None:
        """`round_trip_seconds` is a first guess, which reports then correct."""
        self.backlog_bytes = 0
        self.stalled: set[int] = set()
        """Receivers that kept a stream waiting for `stall_seconds`, with no progress in any."""
        self.waited_seconds: dict[int, float] = defaultdict(float)
        """For how long each receiver was overdue with a report."""
        self.deadline = math.inf
        """When `polls` next has work."""
        self._wire_row_bytes, self._stall_seconds = wire_row_bytes, stall_seconds
        self._round_trip, self._variation = round_trip_seconds, round_trip_seconds / 4
        self._measured = False
        self._slack_seconds = _CLEAN_SLACK_SECONDS
        self._waiting: deque[Outgoing] = deque()
        self._open: dict[int, Outgoing] = {}
        self._ready: dict[int, Outgoing] = {}
        self._open_receivers = 0
        self._progress_at: dict[int, float] = defaultdict(lambda: -math.inf)
        self._charged_until: dict[int, float] = defaultdict(lambda: -math.inf)

    def expect_loss(self) -> None:
        self._slack_seconds = _LOSSY_SLACK_SECONDS

    def add(self, streams: Iterable[Outgoing]) -> None:
        for stream in streams:
            self._waiting.append(stream)
            self.backlog_bytes += stream.backlog_bytes

    @property
    def can_send(self) -> bool:
        return bool(self._ready or (self._waiting and self._open_receivers < _MAX_OPEN_RECEIVERS))

    def send(self, now: float, budget_bytes: float) -> Batch | None:
        """The next burst that is allowed. It exceeds the budget by less than a datagram."""
        if budget_bytes <= 0 or not self.can_send:
            return None
        if self._ready:
            stream = next(iter(self._ready.values()))
        else:
            stream = self._waiting.popleft()
            self._open[stream.stream] = stream
            self._open_receivers += len(stream.followers)
        before = stream.backlog_bytes, len(stream.followers)
        burst = stream.send(now, math.ceil(min(budget_bytes, _BURST_BYTES) / self._wire_row_bytes))
        self._review(stream, *before)
        return burst

    def take_report(self, report: Report, now: float) -> None:
        if (stream := self._open.get(report.stream)) is None:
            return
        before = stream.backlog_bytes, len(stream.followers)
        if report.gaps:
            self.expect_loss()
        follower = stream.followers.get(report.receiver)
        sample = stream.take_report(report, now)
        if follower and not follower.waited_seconds:
            self._progress_at[report.receiver] = now
        if sample is not None and self._measured:  # the estimator of RFC 6298
            self._variation += (abs(sample - self._round_trip) - self._variation) / 4
            self._round_trip += (sample - self._round_trip) / 8
        elif sample is not None:
            self._round_trip, self._variation, self._measured = sample, sample / 2, True
        self._review(stream, *before)

    def polls(self, now: float) -> list[Batch]:
        if now < self.deadline:
            return []
        self.deadline, bursts = math.inf, []
        for stream in self._open.values():
            if stream.stream in self._ready:
                continue
            if now >= self._poll_at(stream):
                for peer in stream.late_receivers():
                    since = max(stream.last_sent_at, self._charged_until[peer])
                    self.waited_seconds[peer] += now - since
                    self._charged_until[peer] = now
                bursts.append(stream.poll(now))
                limit = self._stall_seconds + 8 * self._round_trip
                self.stalled.update(
                    peer
                    for peer, known in stream.followers.items()
                    if min(known.waited_seconds, now - self._progress_at[peer]) > limit
                )
            self.deadline = min(self.deadline, self._poll_at(stream))
        return bursts

    def drop(self, receiver: int) -> None:
        """Stop waiting for a receiver, and stop sending what nobody else needs."""
        self.stalled.discard(receiver)
        for stream in list(self._open.values()):
            before = stream.backlog_bytes, len(stream.followers)
            stream.drop(receiver)
            self._review(stream, *before)
        for stream in self._waiting:
            self.backlog_bytes -= stream.backlog_bytes
            stream.drop(receiver)
            self.backlog_bytes += stream.backlog_bytes
        self._waiting = deque(stream for stream in self._waiting if stream.followers)

    def _poll_at(self, stream: Outgoing) -> float:
        timeout = self._round_trip + max(4 * self._variation, self._slack_seconds)
        longest = max(timeout, self._stall_seconds / _POLLS_BEFORE_STALL)
        return stream.last_sent_at + min(timeout * 1.3 ** min(stream.unanswered_polls, 30), longest)

    def _review(self, stream: Outgoing, backlog_before: int, receivers_before: int) -> None:
        self.backlog_bytes += stream.backlog_bytes - backlog_before
        self._open_receivers += len(stream.followers) - receivers_before
        if stream.can_send:
            self._ready[stream.stream] = stream
            return
        self._ready.pop(stream.stream, None)
        if stream.followers:
            self.deadline = min(self.deadline, self._poll_at(stream))
        else:
            del self._open[stream.stream]
