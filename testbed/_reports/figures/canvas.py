"""The look that all figures share, and turning a drawing into a file's bytes."""

import io
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import matplotlib.style
from matplotlib.figure import Figure

Drawing = Callable[[Figure], None]
# The width of a page of two columns, and of a little more than one of them.
WIDE_INCHES = 7.0
NARROW_INCHES = 4.6
INK = "#222222"
# Okabe and Ito's colours, which stay apart for colour-blind readers.
BLUE, VERMILION, GREEN, PURPLE, ORANGE, SKY = (
    "#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9"
)  # fmt: skip

_SETTINGS: dict[str, Any] = {
    "font.size": 8.5,
    "font.sans-serif": ["DejaVu Sans", "Verdana", "Arial"],
    "axes.titlesize": 9,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.axisbelow": True,
    "grid.color": "#e8e8e8",
    "grid.linewidth": 0.6,
    "legend.frameon": False,
    "legend.fontsize": 8,
    "legend.title_fontsize": 8,
    "savefig.dpi": 200,
    # A dollar sign in a name is not the start of a formula.
    "text.parse_math": False,
    # Publishers refuse the default, Type 3 fonts.
    "pdf.fonttype": 42,
    "svg.fonttype": "none",
    # With no dates either, the same results give the same bytes.
    "svg.hashsalt": "d2d-testbed",
}
_UNDATED: dict[str, dict[str, None]] = {"svg": {"Date": None}, "pdf": {"CreationDate": None}}


@dataclass(frozen=True)
class Look:
    """Series differ in dashes and markers too, for printing in grey."""

    colour: str
    dashes: Literal["-", "--", "-.", ":"] | tuple[float, tuple[float, ...]] = "-"
    marker: str = "o"
    width: float = 1.3


LOOKS = (
    Look(BLUE, "-", "o"),
    Look(VERMILION, "--", "s"),
    Look(GREEN, "-.", "^"),
    Look(PURPLE, ":", "D", 1.7),
    Look(ORANGE, (0, (8, 2)), "v"),
)
# Wide and pale, so that it shows beneath a scheme that meets it.
BOUND = Look("#cfcfcf", width=5.0)


def render(drawing: Drawing, formats: Sequence[str]) -> list[bytes]:
    """On white, whatever the user's matplotlibrc says."""
    with matplotlib.style.context(["default", _SETTINGS]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from|Matplotlib currently does not")
        figure = Figure(layout="constrained")
        drawing(figure)
        files = [io.BytesIO() for _ in formats]
        for file, name in zip(files, formats, strict=True):
            figure.savefig(file, format=name, metadata=_UNDATED.get(name))
    return [file.getvalue() for file in files]
