"""Line and bar charts. Theory is a line or a pale bar; a marker is always a measurement."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from statistics import fmean

from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullLocator

from testbed._reports.figures.canvas import BOUND, INK, NARROW_INCHES, WIDE_INCHES, Look

# Values that span this factor are worth a logarithmic axis.
WIDE_SPAN = 16
_MOST_TICKS = 7
_FAILED = "#c00000"


@dataclass(frozen=True)
class Series:
    label: str
    look: Look
    theory: Sequence[tuple[float, float | None]] = ()
    """None leaves a gap in the line."""
    measured: Sequence[tuple[float, Sequence[float]]] = ()
    """The values of the rounds at each place."""


@dataclass(frozen=True)
class Panel:
    title: str
    series: Sequence[Series]
    failed: Sequence[float] = ()
    """The places at which a round failed."""


@dataclass(frozen=True)
class Scale:
    label: str
    values: Sequence[float] = ()
    """The places that must be in view, ascending."""
    write: Callable[[float], str] = lambda value: f"{value:.10g}"
    whole: bool = False
    logarithmic: bool = False


def _grid(figure: Figure, panels: int, height: float, *, share: bool = True) -> list[Axes]:
    columns = 2 if panels in (2, 4) else min(panels, 3)
    rows = math.ceil(panels / columns)
    figure.set_size_inches(NARROW_INCHES if panels == 1 else WIDE_INCHES, 0.8 + height * rows)
    grid = list(figure.subplots(rows, columns, sharey=share, squeeze=False).flat)
    for unused in grid[panels:]:
        unused.remove()
    return grid[:panels]


def _label_y(grid: Sequence[Axes], label: str) -> None:
    for axes in grid:
        if (place := axes.get_subplotspec()) and place.is_first_col():
            axes.set_ylabel(label)


def _legend(figure: Figure, handles: dict[str, Artist], title: str | None = None) -> None:
    inches = [0.55 + 0.062 * len(label) for label in handles]

    def width(rows: int) -> float:
        return sum(max(inches[top : top + rows]) for top in range(0, len(inches), rows))

    rows = next((n for n in range(1, len(inches)) if width(n) < figure.get_figwidth()), len(inches))
    figure.legend(
        list(handles.values()),
        list(handles),
        loc="outside upper center",
        ncols=math.ceil(len(handles) / rows),
        title=title,
        handlelength=2.8,
        columnspacing=1.4,
    )


def _spread(axes: Axes, measured: Sequence[tuple[float, Sequence[float]]], look: Look) -> None:
    """The mean, and a bar from the least to the greatest."""
    for place, values in measured:
        if min(values) < max(values):
            ends = [min(values), max(values)]
            axes.plot([place] * 2, ends, color=look.colour, linewidth=0.8, marker="_", markersize=4)
    axes.plot(
        [place for place, _ in measured],
        [fmean(values) for _, values in measured],
        linestyle="none",
        marker=look.marker,
        markersize=5.5 if len(measured) <= 40 else 2.5,
        markerfacecolor="none",
        color=look.colour,
        clip_on=False,
        zorder=4,
    )


def _line(axes: Axes, series: Series) -> None:
    look, loads = series.look, [None, *(value for _, value in series.theory), None]
    axes.plot(
        [place for place, _ in series.theory],
        [math.nan if value is None else value for _, value in series.theory],
        color=look.colour,
        linestyle=look.dashes,
        linewidth=look.width,
        solid_capstyle="round",
        # A value without neighbours has no line through it, and gets a dash.
        marker="_",
        markersize=14,
        markeredgewidth=look.width,
        markevery=[loads[n] is None and loads[n + 2] is None for n in range(len(series.theory))],
        zorder=1.9 if look.width >= BOUND.width else 2,
    )


def _apply(axes: Axes, scale: Scale) -> None:
    values = scale.values
    if scale.logarithmic:
        axes.set_xscale("log")
        axes.xaxis.set_minor_locator(NullLocator())
        ticks, apart = [values[0]], (values[-1] / values[0]) ** (1 / _MOST_TICKS)
        for value in values:
            ticks += [value] * (value >= ticks[-1] * apart)
        axes.set_xticks(ticks)
    elif len(values) == 1:
        axes.set_xticks(values)
    else:
        steps = [1, 2, 5, 10]
        axes.xaxis.set_major_locator(MaxNLocator(_MOST_TICKS, steps=steps, integer=scale.whole))
    axes.update_datalim([(value, 0) for value in values], updatey=False)
    axes.autoscale_view()
    axes.xaxis.set_major_formatter(FuncFormatter(lambda value, _: scale.write(round(value, 12))))
    axes.set_xlabel(scale.label)


@dataclass(frozen=True)
class LineChart:
    x: Scale
    y_label: str
    panels: Sequence[Panel]
    theory_name: str = "theory"

    def __call__(self, figure: Figure) -> None:
        grid = _grid(figure, len(self.panels), 2.8 if len(self.panels) == 1 else 2.4)
        for axes, panel in zip(grid, self.panels, strict=True):
            self._draw(axes, panel)
        every = [series for panel in self.panels for series in panel.series]
        values = [value for each in every for _, value in each.theory if value is not None]
        values += [value for each in every for _, rounds in each.measured for value in rounds]
        least, most = min(values, default=0), max(values, default=0)
        if self.x.logarithmic and 0 < WIDE_SPAN * least <= most:
            grid[0].set(yscale="log", ylim=(least / 1.3, most * 1.3))
            grid[0].yaxis.set_major_locator(LogLocator(subs=[1, 3] if most < 1e3 * least else [1]))
            grid[0].yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
            grid[0].yaxis.set_minor_locator(NullLocator())
        else:
            grid[0].set_ylim(0, 1.06 * most or 1)
        _label_y(grid, self.y_label)
        self._explain(figure, every)

    def _draw(self, axes: Axes, panel: Panel) -> None:
        for series in panel.series:
            if series.theory:
                _line(axes, series)
            if series.measured:
                _spread(axes, series.measured, series.look)
        if panel.failed:
            along_the_foot = axes.get_xaxis_transform()
            heights = [0.04] * len(panel.failed)
            axes.plot(panel.failed, heights, "x", color=_FAILED, transform=along_the_foot)
        _apply(axes, self.x)
        axes.set_title(panel.title)
        axes.grid(visible=True)

    def _explain(self, figure: Figure, every: Sequence[Series]) -> None:
        lined = {each.label for each in every if any(y is not None for _, y in each.theory)}
        marked = {each.label for each in every if each.measured}
        handles: dict[str, Artist] = {
            each.label: Line2D(
                [],
                [],
                color=each.look.colour,
                linestyle=each.look.dashes if each.label in lined else "none",
                linewidth=each.look.width,
                marker=each.look.marker if each.label in marked else "none",
                markersize=5.5,
                markerfacecolor="none",
            )
            for each in every
            if each.label in lined | marked
        }
        if any(panel.failed for panel in self.panels):
            handles["failed round"] = Line2D([], [], color=_FAILED, marker="x", linestyle="none")
        repeated = any(len(values) > 1 for each in every for _, values in each.measured)
        key = [f"lines: {self.theory_name}"] * bool(lined)
        key += ["points: measured" + " (mean and range)" * repeated] * bool(marked)
        if handles:
            _legend(figure, handles, "; ".join(key))


@dataclass(frozen=True)
class Layer:
    label: str
    colour: str
    heights: Sequence[float]


@dataclass(frozen=True)
class Bars:
    title: str
    names: Sequence[str]
    layers: Sequence[Layer]
    """Stacked from the bottom up."""
    measured: Sequence[tuple[float, Sequence[float]]] = ()
    """Points to set against the bars, which are numbered from 0."""


@dataclass(frozen=True)
class BarChart:
    x_label: str
    y_label: str
    panels: Sequence[Bars]

    def __call__(self, figure: Figure) -> None:
        grid = _grid(figure, len(self.panels), 2.3)
        handles: dict[str, Artist] = {}
        for axes, panel in zip(grid, self.panels, strict=True):
            places, tops = range(len(panel.names)), [0.0] * len(panel.names)
            for layer in (layer for layer in panel.layers if any(layer.heights)):
                axes.bar(places, layer.heights, 0.7, tops, color=layer.colour)
                tops = [top + height for top, height in zip(tops, layer.heights, strict=True)]
                handles[layer.label] = Patch(color=layer.colour)
            if panel.measured:
                _spread(axes, panel.measured, Look(INK))
                handles["measured"] = Line2D(
                    [], [], color=INK, marker="o", markerfacecolor="none", linestyle="none"
                )
            self._name_bars(axes, panel.names)
            axes.set(title=panel.title, xlabel=self.x_label)
            axes.grid(visible=True, axis="y")
        grid[0].set_ylim(0, 1.08 * max(1e-3, *(axes.dataLim.ymax for axes in grid)))
        _label_y(grid, self.y_label)
        if handles:
            _legend(figure, handles)

    def _name_bars(self, axes: Axes, names: Sequence[str]) -> None:
        letters = {1: 56, 2: 42, 4: 42}.get(len(self.panels), 26)
        every = math.ceil(len(names) / (letters // 3))
        shown = names[::every]
        crowded = len(shown) * (max(map(len, shown)) + 1) > letters
        axes.set_xticks(range(0, len(names), every), shown)
        if crowded:
            for label in axes.get_xticklabels():
                label.set(rotation=45, horizontalalignment="right", rotation_mode="anchor")
        margin = 0.6 + max(0, 3 - len(names)) / 2
        axes.set_xlim(-margin, len(names) - 1 + margin)
