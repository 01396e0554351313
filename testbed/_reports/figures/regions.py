"""The four regions of three users, in the plane of m1 and m2 + m3."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from numpy.typing import NDArray

from testbed._reports.figures.canvas import INK, WIDE_INCHES

Floats = NDArray[np.float64]

# Each region's corners, the place of its label, and its colour. The regions meet where the total
# is 2 and m2 + m3 = 1 + m1; their outer edges are a total of 1, equal caches, and full ones.
_REGIONS = {
    "I": ([(0, 1), (1 / 3, 2 / 3), (2 / 3, 4 / 3), (0.5, 1.5)], (0.28, 0.96), "#cfe4f5"),
    "II": ([(0, 1), (0.5, 1.5), (0, 2)], (0.1, 1.67), "#fbe1c1"),
    "III": ([(0.5, 1.5), (2 / 3, 4 / 3), (1, 2)], (0.6, 1.5), "#cdebdc"),
    "IV": ([(0, 2), (0.5, 1.5), (1, 2)], (0.62, 1.88), "#f4d8e7"),
}
_FORMULAS = {
    "I": "7/2 - 3/2 (m₁ + m₂ + m₃)",
    "II": "3 - 2m₁ - m₂ - m₃",
    "III": "3/2 - 1/2 (m₁ + m₂ + m₃)",
    "IV": "1 - m₁",
}
_CONTOUR = "#707070"
_LEVELS = [0.25, 0.5, 0.75, 1, 1.25, 1.5, 1.75]


def _load(smallest: Floats, others: Floats) -> Floats:
    """The largest of `_FORMULAS`."""
    total = smallest + others
    loads = 3.5 - 1.5 * total, 3 - smallest - total, 1.5 - total / 2, 1 - smallest
    return np.asarray(np.max(loads, axis=0))


@dataclass(frozen=True)
class RegionMap:
    measured: Sequence[tuple[tuple[float, ...], float]]
    """Caches in ascending order, and the load measured with them."""

    def __call__(self, figure: Figure) -> None:
        figure.set_size_inches(WIDE_INCHES, 3.8)
        axes = figure.subplots()
        for name, (corners, (x, y), colour) in _REGIONS.items():
            label = f"{name}: {_FORMULAS[name]}".replace("-", "\N{MINUS SIGN}")
            axes.fill(*zip(*corners, strict=True), fc=colour, ec=INK, lw=0.7, label=label)
            axes.text(x, y, name, size=12, weight="bold", ha="center", va="center")
        smallest, others = np.meshgrid(np.linspace(0, 1, 301), np.linspace(0.6, 2, 421))
        possible = (others >= 2 * smallest - 1e-9) & (smallest + others >= 1 - 1e-9)
        loads = np.where(possible, _load(smallest, others), np.nan)
        axes.contour(smallest, others, loads, _LEVELS, colors=_CONTOUR, linewidths=0.6)
        # Every contour ends on the edge where the caches are equal, and is labelled there.
        equal = np.linspace(1, 1 / 3, 201)
        shares = np.interp(_LEVELS, _load(equal, 2 * equal), equal)
        for level, share in zip(_LEVELS, shares, strict=True):
            axes.text(share + 0.01, 2 * share, f"{level:g}", size=7, color=_CONTOUR, va="top")
        handles, _ = axes.get_legend_handles_labels()
        handles.append(Line2D([], [], color=_CONTOUR, linewidth=0.6, label="contour of the load"))
        for number, (caches, load) in enumerate(self.measured):
            place = caches[0], sum(caches[1:])
            marks = axes.plot(*place, "o", color=INK, mfc="white", label="measured load")
            value = axes.annotate(f"{load:.3f}", place, (0, -11), textcoords="offset points")
            value.set(size=8, ha="center", va="center", bbox={"fc": "white", "lw": 0, "pad": 1})
            if number == 0:
                handles += marks
        axes.set(xlim=(0, 1), ylim=(0.6, 2), xlabel="smallest cache, m₁")
        axes.set_ylabel("the other two, m₂ + m₃")
        figure.legend(handles=handles, loc="outside right center", title="Load by Theorem 7")
