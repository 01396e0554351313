"""A schedule in fractions becomes streams of whole bytes, and gaps in it are covered."""

from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass

from testbed._delivery.cut import Cut, transmitters
from testbed._delivery.records import Schedule, ScheduledPiece
from testbed._theory.plan import Plan


@dataclass(frozen=True, slots=True)
class Extent:
    """Bytes `start` to `start + size` of one segment of a cut."""

    segment: int
    start: int
    size: int


@dataclass(frozen=True, slots=True)
class BytePiece:
    """A lane in bytes: one operand of an XOR."""

    file: int
    receivers: tuple[int, ...]
    extents: tuple[Extent, ...]

    @property
    def size_bytes(self) -> int:
        return sum(extent.size for extent in self.extents)

    def after(self, done_bytes: int) -> list[Extent]:
        """What remains once the first `done_bytes` have arrived."""
        rest = []
        for extent in self.extents:
            skipped = min(done_bytes, extent.size)
            done_bytes -= skipped
            if skipped < extent.size:
                rest.append(Extent(extent.segment, extent.start + skipped, extent.size - skipped))
        return rest


@dataclass(frozen=True, slots=True)
class ByteSignal:
    """A signal in bytes: the XOR of its strands, the shorter ones padded with zeros."""

    sender: int
    pieces: tuple[BytePiece, ...]

    @property
    def receivers(self) -> tuple[int, ...]:
        return tuple(sorted(peer for strand in self.pieces for peer in strand.receivers))

    @property
    def size_bytes(self) -> int:
        return max(strand.size_bytes for strand in self.pieces)

    @property
    def padding_bytes(self) -> float:
        """By how much the stream is longer than its strands are on average."""
        sizes = [strand.size_bytes for strand in self.pieces]
        return max(sizes) - sum(sizes) / len(sizes)


@dataclass(frozen=True)
class Delivery:
    signals: list[ByteSignal]
    lost_bytes: dict[int, int]
    """For each peer that cannot be served: how much of its file no remaining sender holds."""
    predicted_bytes: tuple[float, ...] = ()
    """By sender, from the plan's fractions. Empty for a recovery."""
    predicted_airtime_seconds: tuple[float, ...] | None = None
    """By sender. None on an unlimited channel, and for a recovery."""


@dataclass(slots=True)
class _Need:
    file: int
    receivers: tuple[int, ...]
    holders: frozenset[int]
    segment: int
    start: int
    size: int

    def take(self, size: int) -> BytePiece:
        extent = Extent(self.segment, self.start, size)
        self.start, self.size = self.start + size, self.size - size
        return BytePiece(self.file, self.receivers, (extent,))

    def mixes_with(self, other: "_Need") -> bool:
        return self.holders.issuperset(other.receivers) and other.holders.issuperset(self.receivers)


def to_bytes(
    plan: Plan,
    schedule: Schedule,
    demand: Sequence[int | None],
    cuts: Mapping[int, Cut],
    absent: Collection[int],
) -> Delivery:
    """The streams that carry out `schedule`, with the bytes that rounding left over."""
    streams = []
    for transmission in schedule.signals:
        strands = [_strand(lane, cuts[lane.file]) for lane in transmission.lanes]
        if filled := tuple(strand for strand in strands if strand.extents):
            streams.append(ByteSignal(transmission.sender, filled))
    # A peer that is unserved in fractions may still be served in bytes, if its file is tiny.
    gaps = {
        peer: [
            Extent(segment, 0, cuts[file].sizes[segment])
            for segment in cuts[file].missing(peer)
            if segment >= len(plan.subfiles) or peer in schedule.unserved
        ]
        for peer, file in enumerate(demand)
        if file is not None and peer not in absent
    }
    rest = cover(plan, gaps, demand, cuts, absent)
    served = (_without(stream, rest.lost_bytes) for stream in streams)
    return Delivery(_join([s for s in served if s.pieces], rest.signals), rest.lost_bytes)


def _strand(lane: ScheduledPiece, cut: Cut) -> BytePiece:
    extents = []
    for part in lane.parts:
        size = cut.sizes[part.subfile]
        start, stop = round(part.start * size), round(part.stop * size)
        if stop > start:
            extents.append(Extent(part.subfile, start, stop - start))
    return BytePiece(lane.file, lane.receivers, tuple(extents))


def _without(stream: ByteSignal, peers: Collection[int]) -> ByteSignal:
    if not peers:
        return stream
    strands = (
        BytePiece(strand.file, tuple(p for p in strand.receivers if p not in peers), strand.extents)
        for strand in stream.pieces
    )
    return ByteSignal(stream.sender, tuple(strand for strand in strands if strand.receivers))


def cover(
    plan: Plan,
    gaps: Mapping[int, Iterable[Extent]],
    demand: Sequence[int | None],
    cuts: Mapping[int, Cut],
    absent: Collection[int],
) -> Delivery:
    """Deliver to each peer the `gaps` in its file, XORing greedily where the scheme allows."""
    senders = frozenset(transmitters(plan)).difference(absent)
    if plan.server and len(plan.caches) - 1 in senders:
        senders = frozenset([len(plan.caches) - 1])
    coded = plan.scheme != "uncoded"
    lost: dict[int, int] = defaultdict(int)
    wanted: dict[tuple[int, Extent, int | None], list[int]] = defaultdict(list)
    for peer, extents in gaps.items():
        file = demand[peer]
        assert file is not None
        for extent in extents:
            if senders.isdisjoint(cuts[file].holders(extent.segment)):
                lost[peer] += extent.size
            wanted[file, extent, None if coded else peer].append(peer)
    needs = []
    for (file, extent, _), peers in wanted.items():
        if receivers := tuple(sorted(peer for peer in peers if peer not in lost)):
            holders = frozenset(cuts[file].holders(extent.segment))
            needs.append(_Need(file, receivers, holders, extent.segment, extent.start, extent.size))
    return Delivery(_join([], _mix(needs, senders, plan, coded)), dict(lost))


def _mix(needs: list[_Need], senders: frozenset[int], plan: Plan, coded: bool) -> list[ByteSignal]:
    by_receiver: dict[int, list[_Need]] = defaultdict(list)
    for need in needs if coded else ():
        by_receiver[need.receivers[0]].append(need)
    limited = {peer for peer, limit in enumerate(plan.max_uploads) if limit is not None}
    sent: dict[int, int] = defaultdict(int)
    streams = []
    for need in needs:
        while need.size:
            able = need.holders & senders
            group, able = [need], able - limited or able
            for other in (other for peer in sorted(need.holders) for other in by_receiver[peer]):
                if other.size and able & other.holders and all(map(other.mixes_with, group)):
                    group.append(other)
                    able &= other.holders
            sender = min(able, key=lambda peer: (sent[peer], peer))
            size = min(member.size for member in group)
            sent[sender] += size
            group.sort(key=lambda member: member.receivers)
            streams.append(ByteSignal(sender, tuple(member.take(size) for member in group)))
    return streams


def _join(streams: list[ByteSignal], extras: list[ByteSignal]) -> list[ByteSignal]:
    """Append each extra to a stream with the same sender and strands, where there is one."""

    def shape(stream: ByteSignal) -> object:
        return stream.sender, tuple((strand.file, strand.receivers) for strand in stream.pieces)

    places = {shape(stream): place for place, stream in enumerate(streams)} if extras else {}
    for extra in extras:
        place = places.setdefault(shape(extra), len(streams))
        if place == len(streams):
            streams.append(extra)
        else:
            pairs = zip(streams[place].pieces, extra.pieces, strict=True)
            joined = (BytePiece(a.file, a.receivers, a.extents + b.extents) for a, b in pairs)
            streams[place] = ByteSignal(extra.sender, tuple(joined))
    return streams
