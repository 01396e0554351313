"""What a scheme decides. Peers are numbered from 0, and sizes are fractions of one file."""

from dataclasses import dataclass


@dataclass(frozen=True, slots=True)
class Subfile:
    """The part of every file that exactly `holders` store (the paper's a_S)."""

    holders: tuple[int, ...]
    size: float


@dataclass(frozen=True, slots=True)
class Piece:
    """What a signal brings to `receiver` from the subfile of `holders` (the paper's u)."""

    receiver: int
    holders: tuple[int, ...]
    size: float


@dataclass(frozen=True, slots=True)
class Signal:
    """One transmission: each receiver's pieces are joined, and the results are XORed."""

    sender: int
    pieces: tuple[Piece, ...]

    @property
    def receivers(self) -> tuple[int, ...]:
        return tuple(sorted({piece.receiver for piece in self.pieces}))

    @property
    def size(self) -> float:
        """The paper's v: the longest of the receivers' shares."""
        shares: dict[int, float] = {}
        for piece in self.pieces:
            shares[piece.receiver] = shares.get(piece.receiver, 0.0) + piece.size
        return max(shares.values(), default=0.0)


@dataclass(frozen=True)
class Plan:
    """A placement, and its delivery when every peer asks for a different file."""

    scheme: str
    caches: tuple[float, ...]
    subfiles: tuple[Subfile, ...]
    signals: tuple[Signal, ...]
    server: bool = False
    """Whether the last peer is an added server, which holds everything and asks for nothing."""
    max_uploads: tuple[float | None, ...] = ()
    """Each peer's limit in files per round; empty if no peer has one."""
    survive: int = 0
    method: str = "given by the caller"
    """How the plan was found, as a phrase for people."""
    optimal: bool = False
    """Whether the load is the least that the scheme's definition allows."""

    @property
    def load(self) -> float:
        return sum(signal.size for signal in self.signals)

    @property
    def uploads(self) -> tuple[float, ...]:
        """What each peer sends in a round, in files."""
        sent = [0.0] * len(self.caches)
        for signal in self.signals:
            sent[signal.sender] += signal.size
        return tuple(sent)
