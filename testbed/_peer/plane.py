"""The task that moves a peer's datagrams, and counts them where they leave."""

import math
from collections import Counter, deque
from collections.abc import Callable
from random import random

import trio

from testbed._control import messages
from testbed._delivery.xor import Bytes
from testbed._errors import NetworkError
from testbed._files import explain
from testbed._peer.round import Round
from testbed._transport import datagram
from testbed._transport.datagram import HEADER_BYTES, UDP_IP_BYTES, BadDatagram, Report
from testbed._transport.outgoing import Batch
from testbed._transport.sockets import Sockets

# Sending pauses after this much, to let reports and other peers' data in.
_TURN_BYTES = 1 << 20
_TURN_BURSTS = 32
_PROBE_SECONDS = 0.02


class DataPlane:
    def __init__(
        self,
        sockets: Sockets,
        mtu: int,
        tally: messages.Tally,
        post: Callable[[messages.Message], None],
    ) -> None:
        self.round: Round | None = None
        self.waited_seconds: dict[int, float] = {}
        """By receiver, in the round that began last."""
        self._sockets, self._tally, self._post = sockets, tally, post
        self._row_bytes = datagram.datagram_bytes(mtu)
        self._turn = trio.Lock()
        self._idle = trio.CancelScope()
        self._past_tokens: deque[int] = deque(maxlen=64)
        self._told_stalled: set[int] = set()
        self._probe: messages.Probe | None = None
        self._heard: dict[int, Counter[int]] = {}

    def discard(self, reason: str, count: int) -> None:
        self._tally.discarded[reason] += count

    def wake(self) -> None:
        """Call after changing the round from outside."""
        self._idle.cancel()

    def begin(self, round: Round) -> None:
        self.round, self._told_stalled = round, set()
        self.waited_seconds = round.sender.waited_seconds

    async def end(self) -> None:
        """After this, nothing more is sent or counted for the round."""
        async with self._turn:
            if self.round:
                await self._take_turn(send=False)
            self._retire()

    def _retire(self) -> None:
        if self.round:
            self._past_tokens.append(self.round.token)
        self.round = None

    async def run(self) -> None:
        while True:
            async with self._turn:
                await self._take_turn(send=True)
                self._idle = trio.CancelScope(
                    deadline=self.round.deadline if self.round else math.inf
                )
            if self._idle.deadline > trio.current_time():
                with self._idle:
                    await self._sockets.wait_readable()

    async def _take_turn(self, *, send: bool) -> None:
        try:
            self._receive()
            if send and self.round:
                await self._send(self.round)
        except (OSError, NetworkError) as error:
            assert self.round
            problem = explain(error) if isinstance(error, OSError) else str(error)
            self._post(messages.Broke(self.round.token, problem))
            self._retire()

    def _receive(self) -> None:
        rows, lengths, packed = self._sockets.receive()
        token = self.round.token if self.round else -1
        if len(rows):
            rows, bad = datagram.sift(rows, lengths)
            for reason, count in bad.items():
                self.discard(reason, count)
            ours = datagram.headers_of(rows)["token"] == token
            if not ours.all():
                self._take_others(rows[~ours])
                rows = rows[ours]
        reports = []
        for data in packed:
            try:
                report = Report.unpack(data)
                if report.token != token:
                    raise BadDatagram(self._why_not_ours(report.token))
                reports.append(report)
            except BadDatagram as error:
                self.discard(str(error), 1)
        if self.round:
            receiver = self.round.receiver
            expected, arrived = receiver.expected_datagrams, receiver.arrived_datagrams
            self.round.receive(rows, reports, trio.current_time())
            self._tally.expected_datagrams += receiver.expected_datagrams - expected
            self._tally.arrived_datagrams += receiver.arrived_datagrams - arrived

    def _why_not_ours(self, token: int) -> str:
        return "stale" if token in self._past_tokens else "stray"

    def _take_others(self, rows: Bytes) -> None:
        for token, sender, tag in datagram.headers_of(rows)[["token", "stream", "tag"]].tolist():
            kind = tag & datagram.KIND_MASK
            if kind not in (datagram.PROBE_UNICAST, datagram.PROBE_MULTICAST):
                self.discard(self._why_not_ours(token), 1)
            elif self._probe and token == self._probe.token and random() >= self._probe.loss:
                self._heard[kind][sender] += 1

    async def _send(self, round: Round) -> None:
        now, sender, airtime = trio.current_time(), round.sender, round.airtime
        for report in round.receiver.reports(now):
            packed = report.pack()
            if self._sockets.send_report(packed, round.report_to[report.stream]):
                self._tally.traffic_bytes["feedback"] += len(packed) + UDP_IP_BYTES
                self._charge(round, len(packed) + UDP_IP_BYTES)
        for poll in sender.polls(now):
            await self._transmit(round, poll)
        left = _TURN_BYTES
        for _ in range(_TURN_BURSTS):
            if left <= 0 or not (burst := sender.send(trio.current_time(), airtime.credit_bytes)):
                break
            await self._transmit(round, burst)
            left -= burst.rows.size
        for size_bytes in airtime.requests(sender.backlog_bytes):
            self._post(messages.AskAirtime(round.token, size_bytes))
        if stalled := sender.stalled - self._told_stalled:
            self._told_stalled |= stalled
            self._post(messages.Stalled(round.token, sorted(stalled)))

    def _charge(self, round: Round, wire_bytes: int) -> None:
        round.airtime.credit_bytes -= wire_bytes
        if round.rate_bits:
            self._tally.airtime_seconds += 8 * wire_bytes / round.rate_bits

    async def _transmit(self, round: Round, burst: Batch) -> None:
        to, payload_kind = round.routes[burst.stream]
        sent = await self._sockets.send(burst.rows, burst.last_bytes, to)
        short = self._row_bytes - burst.last_bytes if sent == len(burst.rows) else 0
        wire_bytes = sent * (self._row_bytes + UDP_IP_BYTES) - short
        self._charge(round, wire_bytes)
        traffic = self._tally.traffic_bytes
        if burst.kind == "poll":
            traffic["feedback"] += wire_bytes
        else:
            header_bytes = sent * (HEADER_BYTES + UDP_IP_BYTES)
            traffic["header"] += header_bytes
            traffic[payload_kind if burst.kind == "source" else "repair"] += (
                wire_bytes - header_bytes
            )

    async def probe(self, probe: messages.Probe) -> messages.Heard:
        """Probes are of full size, so that they find a path that is too narrow as well."""
        if not self._probe or self._probe.token != probe.token:
            self._heard = {datagram.PROBE_UNICAST: Counter(), datagram.PROBE_MULTICAST: Counter()}
            self._sockets.join([probe.group])
        self._probe = probe
        if probe.targets:
            paths = [(datagram.PROBE_UNICAST, target) for target in probe.targets]
            async with self._turn:
                for kind, to in (*paths, (datagram.PROBE_MULTICAST, probe.group)):
                    size = self._row_bytes
                    rows = datagram.bare(size, size, probe.token, probe.index, kind)
                    await self._sockets.send(rows, size, to)
            await trio.sleep(_PROBE_SECONDS)
        unicast, multicast = self._heard.values()
        return messages.Heard(sorted(unicast), sorted(multicast), unicast.total())
