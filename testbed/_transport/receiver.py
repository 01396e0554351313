"""All the streams that one peer receives in a round, and the reports that it owes."""

import math
from collections import deque
from collections.abc import Callable, Iterable

from testbed._delivery.xor import Bytes
from testbed._transport.datagram import Report, headers_of
from testbed._transport.incoming import Incoming, Question, runs


class Receiver:
    def __init__(self, settle_seconds: float, discard: Callable[[str, int], None]) -> None:
        """A gap is reported only after `settle_seconds`, in case its datagrams are merely late."""
        self.unfinished: dict[int, Incoming] = {}
        self.expected_datagrams = 0
        self.arrived_datagrams = 0
        self._settle_seconds, self._discard = settle_seconds, discard
        self._streams: dict[int, Incoming] = {}
        self._abandoned: set[int] = set()
        self._answers: list[Report] = []
        self._settling: deque[tuple[float, Incoming, Question]] = deque()

    def add(self, streams: Iterable[Incoming]) -> None:
        for stream in streams:
            self._streams[stream.stream] = self.unfinished[stream.stream] = stream

    def abandon(self, stream_id: int) -> int:
        """Give up an unfinished stream. Returns the length of its beginning that was written."""
        del self._streams[stream_id]
        self._abandoned.add(stream_id)
        return self.unfinished.pop(stream_id).whole_bytes

    def receive(self, rows: Bytes, now: float) -> None:
        """Take a batch of intact datagrams of this round."""
        for stream_id, start, stop in runs(headers_of(rows)["stream"]):
            if (stream := self._streams.get(stream_id)) is None:
                self._discard("stale" if stream_id in self._abandoned else "stray", stop - start)
                continue
            serial, arrived = stream.serial, stream.arrived
            question = stream.receive(rows[start:stop], self._discard)
            self.expected_datagrams += stream.serial - serial
            self.arrived_datagrams += stream.arrived - arrived
            if stream.complete and stream_id in self.unfinished:
                del self.unfinished[stream_id]
                question = Question(stream.serial, 0, saw_gap=False)
            if question and question.saw_gap:
                self._settling.append((now + self._settle_seconds, stream, question))
            elif question:
                self._answers.append(stream.report(question))

    @property
    def deadline(self) -> float:
        """When `reports` next has work."""
        return self._settling[0][0] if self._settling else math.inf

    def reports(self, now: float) -> list[Report]:
        reports, self._answers = self._answers, []
        while self.deadline <= now:
            _, stream, question = self._settling.popleft()
            if stream.stream in self.unfinished:
                reports.append(stream.report(question))
        return reports
