"""One peer's state in one round: its orders, joined to the transport and the emulated channel."""

from collections.abc import Callable
from functools import partial

import numpy as np
import trio

from testbed._control import messages
from testbed._delivery.xor import Bytes, Scatter, encode
from testbed._peer.cache import Cache
from testbed._peer.output import Output
from testbed._topology import Link
from testbed._transport import datagram
from testbed._transport.datagram import Report, Shape
from testbed._transport.emulation import Airtime, Impairment, identities
from testbed._transport.incoming import Incoming
from testbed._transport.outgoing import Outgoing
from testbed._transport.receiver import Receiver
from testbed._transport.sender import Sender

# Even a clean link may swap neighbouring datagrams.
_MIN_SETTLE_SECONDS = 0.002


class Round:
    def __init__(
        self,
        prepare: messages.Prepare,
        welcome: messages.Welcome,
        cache: Cache,
        output: Output | None,
        discard: Callable[[str, int], None],
    ) -> None:
        self.token = prepare.token
        self.rate_bits = prepare.rate_bits
        self.started = trio.Event()
        self.assembled = trio.Event()
        self.routes: dict[int, tuple[messages.Address, str]] = {}
        """For each stream that this peer sends: where to, and how its payload is counted."""
        self.report_to: dict[int, messages.Address] = {}
        wire_row_bytes = datagram.datagram_bytes(welcome.mtu) + datagram.UDP_IP_BYTES
        link = prepare.link
        self.sender = Sender(
            wire_row_bytes, prepare.round_trip_seconds, welcome.deadline_seconds / 2
        )
        if link.loss:
            self.sender.expect_loss()
        self.receiver = Receiver(2 * link.jitter_seconds + _MIN_SETTLE_SECONDS, discard)
        self.airtime = Airtime(prepare.rate_bits, wire_row_bytes)
        self._prepare, self._mtu, self._cache, self._output = prepare, welcome.mtu, cache, output
        self._discard = discard
        self._clean = link == Link()
        self._data_path = Impairment(link, (*prepare.seed, 0))
        self._report_path = Impairment(link, (*prepare.seed, 1))
        self._unstarted: list[Outgoing] = []
        self._senders: dict[int, int] = {}
        self._awaiting_orders = True
        self._hopeless = False

    def take_orders(self, orders: messages.Orders) -> None:
        cache, token = self._cache, self.token
        for send in orders.sends:
            kind = "unicast" if len(send.receivers) == 1 else "multicast"
            self.routes[send.stream] = send.to, "recovery" if orders.recovery else kind
            read = partial(encode, cache.data, [cache.scatter(each) for each in send.operands])
            shape = Shape(send.size_bytes, self._mtu, send.window)
            self._unstarted.append(
                Outgoing(token, send.stream, shape, send.receivers, read, self._prepare.use_parity)
            )
        for order in orders.receives:
            address = self._prepare.report_addresses[order.sender]
            assert self._output and address
            self._senders[order.stream], self.report_to[order.stream] = order.sender, address
            known = [cache.scatter(each) for each in order.known]
            write = partial(self._output.decode, known, Scatter(order.target))
            shape = Shape(order.size_bytes, self._mtu, order.window)
            self.receiver.add([Incoming(token, order.stream, self._prepare.index, shape, write)])

    def start(self) -> None:
        self.sender.add(self._unstarted)
        self._unstarted, self._awaiting_orders = [], False
        self.started.set()

    def drop(self, drop: messages.Drop) -> messages.Dropped:
        for peer in (*drop.departed, *drop.hopeless):
            self.sender.drop(peer)
        self._hopeless |= self._prepare.index in drop.hopeless
        given_up = [
            stream
            for stream in self.receiver.unfinished
            if self._hopeless or self._senders[stream] in drop.departed
        ]
        self._awaiting_orders |= bool(given_up)
        return messages.Dropped([(stream, self.receiver.abandon(stream)) for stream in given_up])

    def receive(self, rows: Bytes, reports: list[Report], now: float) -> None:
        """Take this round's intact datagrams, if any, and those that the channel held until now."""
        if not self._clean:
            if len(rows):
                self._data_path.put(rows, now, identities(datagram.headers_of(rows)))
            if reports:
                self._report_path.put(np.array(reports, dtype=object), now)
            rows, reports = self._data_path.take(now), self._report_path.take(now).tolist()
        if len(rows):
            self.receiver.receive(rows, now)
        for report in reports:
            try:
                self.sender.take_report(report, now)
            except datagram.BadDatagram as bad:
                self._discard(str(bad), 1)
        if not (self.receiver.unfinished or self._awaiting_orders or self._hopeless):
            self.assembled.set()

    @property
    def deadline(self) -> float:
        """When there is next something to do, if nothing arrives."""
        if self.sender.can_send and self.airtime.credit_bytes > 0:
            return 0.0
        parts = (self.sender, self.receiver, self._data_path, self._report_path)
        return min(part.deadline for part in parts)
