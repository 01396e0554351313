"""What every kind of report says about a group of measured rounds."""

from collections.abc import Mapping, Sequence
from statistics import fmean

from testbed._reports.figures.canvas import BLUE, GREEN, LOOKS, ORANGE, VERMILION
from testbed._reports.figures.charts import Bars, Layer
from testbed._results.records import RoundReport
from testbed._schemes.registry import SCHEMES
from testbed._text import decimal

SCHEME_LOOKS = dict(zip(SCHEMES, LOOKS, strict=True))
LOAD_LABEL = "load (files per round)"
OVERHEAD_LABEL = "overhead (% of payload)"
OVERHEAD_CAPTION = (
    "Bytes on the wire beyond the payload, as counted at the sockets: headers (the testbed's, "
    "UDP's and IP's), the receivers' feedback, repair of losses, and recovery after a peer left."
)
BYTE_HEADINGS = (">payload", ">padding", ">headers", ">feedback", ">repair", ">wire")
BYTES_NOTE = "Bytes are means over the rounds. Padding is part of the payload."
_OVERHEADS = (
    ("headers", "header_bytes", BLUE),
    ("feedback", "feedback_bytes", ORANGE),
    ("repair", "repair_bytes", VERMILION),
    ("recovery", "recovery_bytes", GREEN),
)


def overhead_bars(
    title: str, names: Sequence[str], groups: Sequence[Sequence[RoundReport]]
) -> Bars:
    def percent(rounds: Sequence[RoundReport], field: str) -> float:
        payload_bytes = sum(each.payload_bytes for each in rounds)
        extra_bytes: int = sum(getattr(each, field) for each in rounds)
        return 100 * extra_bytes / payload_bytes if payload_bytes else 0.0

    layers = [
        Layer(label, colour, [percent(rounds, field) for rounds in groups])
        for label, field, colour in _OVERHEADS
    ]
    return Bars(title, names, layers)


def byte_cells(rounds: Sequence[RoundReport]) -> list[str]:
    fields = "payload", "padding", "header", "feedback", "repair", "wire"
    return [f"{fmean(getattr(each, f'{name}_bytes') for each in rounds):,.0f}" for name in fields]


def spread(values: Sequence[float], places: int = 4) -> str:
    """The mean, and the range if it shows at that precision."""
    if not values:
        return "-"
    mean, least, most = (decimal(pick(values), places) for pick in (fmean, min, max))
    return mean if least == most else f"{mean} ({least} to {most})"


def settings(table: Mapping[str, object]) -> str:
    return ", ".join(f"{key} {value}" for key, value in table.items())
