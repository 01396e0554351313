"""What a client asks of a controller, and the answers."""

from typing import Annotated

from msgspec import Meta, field

from testbed._control.messages import Count, Message
from testbed._results.records import CheckReport, PlacementReport, RoundReport, Status

MAX_WAIT_SECONDS = 86_400
Wait = Annotated[float, Meta(ge=0, le=MAX_WAIT_SECONDS)]


class AskStatus(Message, frozen=True):
    pass


class AskCheck(Message, frozen=True):
    pass


class AskPlace(Message, frozen=True):
    scheme: str | None = None
    caches: str | None = None
    survive: Count | None = None
    wait_seconds: Wait = 0


class AskRound(Message, frozen=True):
    demand: str = "distinct"
    seed: Count | None = None
    keep_files: bool = False
    wait_seconds: Wait = 0
    channel: dict[str, str] = field(default_factory=dict)
    """Keys of [network] that differ in this round alone."""


class AskChannel(Message, frozen=True):
    settings: dict[str, str]
    peer: str | None


class FileBegins(Message, frozen=True):
    """`Chunk`s of a decoded file follow."""

    round: Count
    peer: str
    file: str
    size_bytes: Count
    digest: str


class StatusIs(Message, frozen=True):
    status: Status


class Checked(Message, frozen=True):
    report: CheckReport


class Placed(Message, frozen=True):
    report: PlacementReport


class RoundOver(Message, frozen=True):
    report: RoundReport
