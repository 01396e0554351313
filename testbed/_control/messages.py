"""What a controller and its peers say to each other."""

from collections.abc import Awaitable, Callable
from typing import Annotated

from msgspec import Meta, Struct, field

from testbed._topology import Link

Address = tuple[str, int]
Span = tuple[int, int]
Count = Annotated[int, Meta(ge=0)]
Port = Annotated[int, Meta(ge=1, le=65535)]

# File content and lists of files travel in parts of about this size.
CHUNK_BYTES = 1 << 20
PAYLOAD_KINDS = ("unicast", "multicast")
WIRE_KINDS = (*PAYLOAD_KINDS, "repair", "recovery", "feedback", "header")
# Not charged to the shared channel: the cache's content, the further copies that stand in for a
# multicast under `transport = "unicast"`, and reports that go by way of the base station.
TRAFFIC_KINDS = (*WIRE_KINDS, "placement", "fanout", "relayed")
DISCARD_REASONS = ("stray", "truncated", "corrupt", "stale", "duplicate")


class Message(Struct, tag=True, frozen=True):
    pass


Emit = Callable[[Message], Awaitable[None]]
"""Takes what the user of an operation should see: progress, a report, decoded files."""


class Record(Struct, frozen=True, array_like=True):
    """A part of a message that comes in large numbers."""


# Admission. Each side proves that it knows the token, which never travels.


class Challenge(Message, frozen=True):
    nonce: bytes


class Hello(Message, frozen=True):
    nonce: bytes
    proof: bytes


class Admitted(Message, frozen=True):
    proof: bytes


# Answers to any request.


class Done(Message, frozen=True):
    pass


class Failed(Message, frozen=True):
    reason: str
    bad_input: bool = False


class Chunk(Message, frozen=True):
    data: bytes


class Progress(Message, frozen=True):
    text: str


# A peer's life.


class Tally(Struct):
    """What a peer has counted since it started."""

    traffic_bytes: dict[str, Count] = field(default_factory=lambda: dict.fromkeys(TRAFFIC_KINDS, 0))
    discarded: dict[str, Count] = field(default_factory=lambda: dict.fromkeys(DISCARD_REASONS, 0))
    expected_datagrams: Count = 0
    arrived_datagrams: Count = 0
    cache_bytes: Count = 0
    airtime_seconds: float = 0.0
    """What its datagrams have taken of the emulated channel."""

    def since(self, earlier: "Tally") -> "Tally":
        def less(
            now: dict[str, int], then: dict[str, int], keys: tuple[str, ...]
        ) -> dict[str, int]:
            return {key: now.get(key, 0) - then.get(key, 0) for key in keys}

        return Tally(
            less(self.traffic_bytes, earlier.traffic_bytes, TRAFFIC_KINDS),
            less(self.discarded, earlier.discarded, DISCARD_REASONS),
            self.expected_datagrams - earlier.expected_datagrams,
            self.arrived_datagrams - earlier.arrived_datagrams,
            self.cache_bytes,
            self.airtime_seconds - earlier.airtime_seconds,
        )


class Join(Message, frozen=True):
    name: str


class Welcome(Message, frozen=True):
    mtu: int
    deadline_seconds: float


class Joined(Message, frozen=True):
    host: Annotated[str, Meta(pattern=r"^\d{1,3}(\.\d{1,3}){3}$")]
    data_port: Port
    report_port: Port
    buffer_bytes: Count
    parity: bool
    placement: str | None
    tally: Tally


class Heartbeat(Message, frozen=True):
    tally: Tally


class Pulse(Message, frozen=True):
    """The controller's answer to a heartbeat."""


class Probe(Message, frozen=True):
    """Send one probe to each of `targets` and one to `group`, then say what has been heard."""

    token: int
    index: int
    group: Address
    targets: list[Address]
    loss: float
    """Emulated, for the probes that this peer receives."""


class Heard(Message, frozen=True):
    unicast: list[int]
    multicast: list[int]
    probes: int


# Placement.


class CachedFile(Record, frozen=True):
    name: str
    size_bytes: Count
    digest: str
    held_bytes: Count


class BeginCache(Message, frozen=True):
    placement: Annotated[str, Meta(pattern=r"^[0-9a-f]{32}\Z")]


class ListFiles(Message, frozen=True):
    files: list[CachedFile]


class CommitCache(Message, frozen=True):
    digest: str


class Audit(Message, frozen=True):
    """Check the cache on disk again."""


class Audited(Message, frozen=True):
    placement: str | None
    tally: Tally


# A round.


class CachedPiece(Record, frozen=True):
    """Spans of what the peer holds of one file."""

    file: Count
    spans: list[Span]


class SendOrder(Record, frozen=True):
    stream: int
    size_bytes: int
    window: int
    to: Address
    receivers: tuple[int, ...]
    operands: list[CachedPiece]


class ReceiveOrder(Record, frozen=True):
    stream: int
    size_bytes: int
    window: int
    group: Address | None
    sender: int
    known: list[CachedPiece]
    target: list[Span]
    """Where in the requested file the decoded bytes go."""


class Orders(Message, frozen=True):
    """More streams for the round in hand. They are sent at the next `Start`."""

    sends: list[SendOrder]
    receives: list[ReceiveOrder]
    recovery: bool


class Wanted(Record, frozen=True):
    file: Count
    held: list[Span]
    checks: list[tuple[int, str]] | None = None
    """Sizes and digests of the file's parts, where it has no digest from placement."""


class Prepare(Message, frozen=True):
    token: int
    placement: str
    index: int
    seed: tuple[int, ...]
    wanted: Wanted | None
    report_addresses: list[Address | None]
    link: Link
    rate_bits: float | None
    round_trip_seconds: float
    use_parity: bool


class Start(Message, frozen=True):
    pass


class AskAirtime(Message, frozen=True):
    token: int
    size_bytes: Annotated[int, Meta(ge=1, le=1 << 30)]


class GrantAirtime(Message, frozen=True):
    token: int
    size_bytes: int


class Verdict(Message, frozen=True):
    token: int
    problem: str | None
    """None if the file matches its digest."""


class Stalled(Message, frozen=True):
    token: int
    receivers: list[int]


class Broke(Message, frozen=True):
    """The peer cannot go on with the round."""

    token: int
    problem: str


class Drop(Message, frozen=True):
    """Stop waiting for `departed` as senders or receivers, and for `hopeless` as receivers."""

    departed: list[int]
    hopeless: list[int]


class Dropped(Message, frozen=True):
    written_bytes: list[tuple[int, Count]]
    """Each stream that was given up, and how much of its beginning had arrived."""


class Halt(Message, frozen=True):
    """The round goes on without this peer."""


class Finish(Message, frozen=True):
    pass


class Counted(Message, frozen=True):
    tally: Tally
    waited_seconds: list[tuple[int, float]] = []


class Fetch(Message, frozen=True):
    """Ask for a chunk of the last round's verified file, or of a job's result."""

    offset: Count


# A MapReduce job.


class MapInput(Message, frozen=True):
    job: str
    placement: Annotated[str, Meta(pattern=r"^[0-9a-f]{32}\Z")]
    segment_bytes: list[Count]
    reducers: int
    splitters: list[bytes]


class Mapped(Message, frozen=True):
    values: list[list[tuple[Count, str]]]
    """For each reducer and each segment that was mapped: the size and digest of its values."""


class Reduce(Message, frozen=True):
    job: str
