"""Streams become each peer's orders: addresses, windows, and spans of its own cache."""

import ipaddress
import secrets
from collections import Counter
from collections.abc import Mapping, Sequence
from functools import cache

from testbed._control import messages
from testbed._control.messages import Address, CachedPiece
from testbed._delivery.cut import Cut, Span
from testbed._delivery.ranges import BytePiece, ByteSignal
from testbed._topology import Link, Network
from testbed._topology.limits import MAX_PEERS
from testbed._transport.sockets import buffered_datagrams

_GROUPS = ipaddress.IPv4Network("239.192.0.0/14")  # for use within one organisation
# More than this in a kernel's queue gains nothing.
_MAX_QUEUED_BYTES = 3 << 20
# What is on its way over an emulated delay waits in the receiver's memory.
_MAX_DELAYED_BYTES = 24 << 20


class Groups:
    """A multicast group for each set of receivers.

    The port is the controller's own and the first address is random, which keeps testbeds apart
    on one machine and on one LAN.
    """

    def __init__(self, port: int) -> None:
        self._port = port
        self._first = secrets.randbelow(_GROUPS.num_addresses)
        self._groups: dict[tuple[int, ...], Address] = {}
        self.for_probes = self._nth(-1)

    def _nth(self, number: int) -> Address:
        return str(_GROUPS[(self._first + number) % _GROUPS.num_addresses]), self._port

    def of(self, receivers: tuple[int, ...]) -> Address:
        if receivers not in self._groups:
            self._groups[receivers] = self._nth(len(self._groups))
        return self._groups[receivers]

    def begin_round(self) -> None:
        """Sets keep their groups from round to round, until random demands have made many."""
        if len(self._groups) > _GROUPS.num_addresses // 4:
            self._groups.clear()


def round_trip_seconds(links: Sequence[Link]) -> float:
    """The longest that the emulation can delay a datagram and its report."""
    return max((2 * link.slowest_seconds + 2 * link.jitter_seconds for link in links), default=0)


def write_orders(
    streams: Mapping[int, ByteSignal],
    cuts: Mapping[int, Cut],
    peers: Mapping[int, messages.Joined],
    groups: Groups,
    network: Network,
    round_trip: float,
    recovery: bool,
) -> dict[int, messages.Orders]:
    @cache
    def cache_starts(file: int, peer: int) -> list[int]:
        return cuts[file].cache_starts(peer)

    def spans(strand: BytePiece, starts: list[int]) -> list[Span]:
        return [(starts[each.segment] + each.start, each.size) for each in strand.extents]

    def operand(strand: BytePiece, peer: int) -> CachedPiece:
        return CachedPiece(strand.file, spans(strand, cache_starts(strand.file, peer)))

    mtu = network.mtu
    room = {
        peer: min(buffered_datagrams(joined.buffer_bytes, mtu), _MAX_QUEUED_BYTES // mtu)
        for peer, joined in peers.items()
    }
    delayed = int(min(2 * (network.rate_bits or 0) / 8 * round_trip, _MAX_DELAYED_BYTES) / mtu)
    # Streams to one set of receivers share a socket at each, so their windows share its buffer.
    sharing = Counter(stream.receivers for stream in streams.values())
    orders = {peer: messages.Orders([], [], recovery) for peer in peers}
    for number, stream in streams.items():
        sender, receivers, size = stream.sender, stream.receivers, stream.size_bytes
        window = max(1, min(room[peer] for peer in receivers) // sharing[receivers]) + delayed
        group = groups.of(receivers) if len(receivers) > 1 else None
        to = group or (peers[receivers[0]].host, peers[receivers[0]].data_port)
        operands = [operand(strand, sender) for strand in stream.pieces]
        orders[sender].sends.append(
            messages.SendOrder(number, size, window, to, receivers, operands)
        )
        for strand in stream.pieces:
            target = spans(strand, cuts[strand.file].starts)
            for peer in strand.receivers:
                known = [operand(other, peer) for other in stream.pieces if other is not strand]
                orders[peer].receives.append(
                    messages.ReceiveOrder(number, size, window, group, sender, known, target)
                )
    for sender, order in orders.items():  # If all began with the same receivers, those would choke.
        order.sends.sort(key=lambda send: sorted((r - sender) % MAX_PEERS for r in send.receivers))
    return orders
