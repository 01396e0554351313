"""The delivery of one actual demand, in fractions of subfiles."""

from dataclasses import dataclass


@dataclass(frozen=True, slots=True)
class Part:
    """A stretch of `Plan.subfiles[subfile]`, whose ends are at 0.0 and 1.0."""

    subfile: int
    start: float
    stop: float


@dataclass(frozen=True, slots=True)
class ScheduledPiece:
    """One operand of an XOR: parts of `file`, joined, for receivers that all asked for it."""

    file: int
    receivers: tuple[int, ...]
    parts: tuple[Part, ...]


@dataclass(frozen=True, slots=True)
class ScheduledSignal:
    """The XOR of `lanes`. The sender holds them all, and each receiver all but its own."""

    sender: int
    lanes: tuple[ScheduledPiece, ...]


@dataclass(frozen=True)
class Schedule:
    """The delivery of one actual demand.

    For each served peer and each subfile that it lacks, the parts that reach it tile 0.0 to 1.0
    exactly: each stop is the very float at which the next part starts.
    """

    signals: tuple[ScheduledSignal, ...]
    predicted_bytes: tuple[float, ...]
    """By sender, before rounding."""
    unserved: dict[int, str]
    """Peers whose request cannot be met and that are sent nothing, each with the reason."""
