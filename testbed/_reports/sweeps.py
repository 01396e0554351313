"""The report of a sweep."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import groupby
from pathlib import Path
from statistics import fmean

from testbed._experiments.sweep import CSV_FILE, Axis, Row, Sweep, read_rows, read_sweep
from testbed._reports import rounds as common
from testbed._reports.figures.canvas import BOUND
from testbed._reports.figures.charts import WIDE_SPAN, BarChart, LineChart, Panel, Scale, Series
from testbed._reports.page import Exhibit, Section, Table
from testbed._results.records import RoundReport
from testbed._text import counted, decimal
from testbed._topology.units import format_size, parse_probability

_AXIS_LABELS = {
    "total-cache": "total cache (libraries)",
    "alpha": "skew \N{GREEK SMALL LETTER ALPHA} (1 is equal caches)",
    "rate": "rate (Mbit/s)",
}


@dataclass(frozen=True)
class _Cell:
    """One scheme at one point."""

    rows: Sequence[Row]

    @property
    def row(self) -> Row:
        return self.rows[0]

    @property
    def rounds(self) -> list[RoundReport]:
        return [row.measured for row in self.rows if row.status == "measured" and row.measured]

    @property
    def failures(self) -> int:
        return sum(row.status == "failed" for row in self.rows)

    def least_wire_load(self) -> float | None:
        """With loss p, a byte is sent 1 / (1 - p) times on average before it arrives."""
        row, rounds = self.row, self.rounds
        if row.plan_load is None or row.topology is None:
            return None
        loss = min(
            parse_probability(peer["loss"]) if "loss" in peer else row.loss
            for peer in row.topology["peers"]
        )
        load = fmean(each.predicted_load for each in rounds) if rounds else row.plan_load
        return load / (1 - loss) if loss < 1 else None

    def least_seconds(self) -> float | None:
        load, row, rounds = self.least_wire_load(), self.row, self.rounds
        size = fmean(each.mean_file_bytes for each in rounds) if rounds else row.file_bytes
        return None if load is None or not row.rate_bits else 8 * load * size / row.rate_bits


def _cells(rows: Sequence[Row]) -> list[_Cell]:
    return [_Cell(list(group)) for _, group in groupby(rows, lambda row: row.key[:2])]


def _varied(sweep: Sweep) -> list[Axis]:
    return [sweep.vary[0], *(axis for axis in sweep.vary[1:] if len(axis.values) > 1)]


def _place(sweep: Sweep, row: Row) -> list[str]:
    """The point's values as text."""
    return [axis.quantity.write(getattr(row, axis.quantity.field)) for axis in _varied(sweep)]


def results_table(sweep: Sweep, rows: Sequence[Row]) -> Table:
    def line(cell: _Cell) -> list[str]:
        row, rounds = cell.row, cell.rounds
        measured = [
            common.spread([each.predicted_load for each in rounds]),
            common.spread([each.measured_load for each in rounds]),
            common.spread([each.seconds for each in rounds], 3),
        ]
        notes = ["infeasible"] * (row.status == "infeasible")
        notes += ["not known to be optimal"] * (row.optimal is False)
        notes += [f"{cell.failures} of {len(cell.rows)} failed"] * bool(cell.failures)
        return [
            *(str(row.point), *_place(sweep, row), row.scheme),
            *(decimal(row.lower_bound), decimal(row.plan_load)),
            *measured[first_column:],
            "; ".join(notes),
        ]

    first_column = 3 if not sweep.rounds else 0 if _demand_matters(rows) else 1
    headings = [
        *(">point", *(f">{axis.name}" for axis in _varied(sweep)), "scheme", ">bound", ">plan"),
        *(">predicted", ">measured", ">seconds")[first_column:],
        "",
    ]
    note = f"Loads are in files per round. {CSV_FILE} has every row in full."
    return Table("Results", headings, [line(cell) for cell in _cells(rows)], note)


def _demand_matters(rows: Sequence[Row]) -> bool:
    rounds = (row.measured for row in rows if row.status == "measured" and row.measured)
    return any(abs(each.predicted_load - each.plan_load) > 1e-6 for each in rounds)


class _Figures:
    def __init__(self, sweep: Sweep, rows: Sequence[Row]) -> None:
        self._sweep, self._rows = sweep, rows
        self._axis, *second = _varied(sweep)
        self._titles = [
            f"{axis.quantity.label} = {axis.quantity.write(value)}"
            for axis in second
            for value in axis.values
        ] or [""]
        self._cells = {cell.row.key[:2]: cell for cell in _cells(rows)}
        values = self._axis.values
        self._scale = Scale(
            _AXIS_LABELS.get(self._axis.name, self._axis.quantity.label),
            values,
            (lambda rate: f"{rate / 1e6:g}")
            if self._axis.name == "rate"
            else self._axis.quantity.write,
            whole=self._axis.name == "peers",
            logarithmic=self._axis.name == "file-size"
            or (self._axis.name == "rate" and values[-1] >= WIDE_SPAN * values[0]),
        )

    def _along(self, panel: int, scheme: str) -> list[tuple[float, _Cell | None]]:
        """An unfinished sweep lacks some cells."""
        values = self._axis.values
        numbered = enumerate(values, start=panel * len(values) + 1)
        return [(value, self._cells.get((point, scheme))) for point, value in numbered]

    def _bound(self, panel: int) -> Series:
        """That of delivery among the peers, which does not bind a server."""
        known = {
            value: cell.row.lower_bound
            for scheme in self._sweep.schemes
            for value, cell in self._along(panel, scheme)
            if scheme != "server" and cell and cell.row.lower_bound is not None
        }
        return Series("D2D lower bound", BOUND, [(x, known.get(x)) for x in self._axis.values])

    def _panels(
        self,
        theory: Callable[[_Cell], float | None],
        measure: Callable[[RoundReport], float],
        *,
        bound: bool = False,
    ) -> list[Panel]:
        panels = []
        for number, title in enumerate(self._titles):
            series, failed = [], set()
            for scheme in self._sweep.schemes:
                along = self._along(number, scheme)
                line = [(x, theory(cell) if cell else None) for x, cell in along]
                points = [(x, [*map(measure, c.rounds)]) for x, c in along if c and c.rounds]
                series.append(Series(scheme, common.SCHEME_LOOKS[scheme], line, points))
                failed |= {x for x, cell in along if cell and cell.failures}
            panels.append(Panel(title, series + [self._bound(number)] * bound, sorted(failed)))
        return panels

    def load(self) -> Exhibit:
        panels = self._panels(lambda c: c.row.plan_load, lambda r: r.measured_load, bound=True)
        caption = (
            "Lines join the loads of the plans at the swept values, and stop where a scheme is "
            "infeasible. The lower bound holds for any delivery among the peers over an "
            "uncoded placement, but not for a server."
        )
        if self._sweep.rounds:
            caption += " Points are payload bytes counted at the sockets, over the size of a file."
        if matters := _demand_matters(self._rows):
            caption += (
                " The lines and the bound are for peers that all ask for different files of one "
                "size. These rounds did not, so the table gives their own prediction."
            )
        name = "theory for distinct demands" if matters else "theory"
        return Exhibit(
            "load", "Load", LineChart(self._scale, common.LOAD_LABEL, panels, name), caption
        )

    def wire(self) -> Exhibit:
        panels = self._panels(
            _Cell.least_wire_load,
            lambda each: each.wire_bytes / each.mean_file_bytes if each.mean_file_bytes else 0.0,
        )
        chart = LineChart(self._scale, "on the wire (files per round)", panels, "floor in theory")
        caption = (
            "Every byte of delivery, with headers, feedback and repair. A line is the floor for "
            "its scheme: the predicted load over 1 - p, where p is the least loss of any peer."
        )
        return Exhibit("wire", "Bytes on the wire", chart, caption)

    def time(self) -> Exhibit:
        panels = self._panels(_Cell.least_seconds, lambda each: each.seconds)
        chart = LineChart(self._scale, "time of a round (s)", panels, "floor in theory")
        caption = "From the start signal until the last peer has verified its file. " + (
            "A line is the floor for its scheme: the airtime of the predicted bytes, over 1 - p."
            if any(row.rate_bits for row in self._rows)
            else "The rate is unlimited, so these times depend on the machine that ran the sweep."
        )
        return Exhibit("time", "Time", chart, caption)

    def overheads(self) -> Iterator[Exhibit]:
        names = [self._scale.write(value) for value in self._axis.values]
        for number, title in enumerate(self._titles):
            panels = []
            for scheme in self._sweep.schemes:
                groups = [cell.rounds if cell else [] for _, cell in self._along(number, scheme)]
                panels += [common.overhead_bars(scheme, names, groups)] * any(groups)
            if panels:
                yield Exhibit(
                    f"overhead-{number + 1}" if title else "overhead",
                    "Where the overhead went" + f", {title}" * bool(title),
                    BarChart(self._scale.label, common.OVERHEAD_LABEL, panels),
                    f"{common.OVERHEAD_CAPTION} There is no bar where no payload was measured.",
                )


def _exhibits(sweep: Sweep, rows: Sequence[Row]) -> Iterator[Exhibit]:
    if all(row.plan_load is None for row in rows):
        return
    figures, varied = _Figures(sweep, rows), {axis.name for axis in _varied(sweep)}
    measured = any(row.status == "measured" for row in rows)
    yield figures.load()
    if any(row.loss for row in rows) or (measured and varied & {"loss", "file-size"}):
        yield figures.wire()
    if any(row.rate_bits for row in rows) or (measured and varied & {"loss", "file-size"}):
        yield figures.time()
    yield from figures.overheads()


def summary(sweep: Sweep, rows: Sequence[Row]) -> str:
    cells = _cells(rows)
    rounds = [each for cell in cells for each in cell.rounds]
    text = f"{counted(sweep.points, 'point')} and {counted(len(sweep.schemes), 'scheme')}"
    text += f": {counted(len(rounds), 'round')} verified" if sweep.rounds else " in theory only"
    for status in ("failed", "infeasible"):
        if count := sum(row.status == status for row in rows):
            text += f", {count:,} {status}"
    text += "."
    if rounds:
        worst = max(abs(each.measured_load - each.predicted_load) for each in rounds)
        text += f" Measured and predicted loads differ by at most {worst:.2g} files."
    whole = sum(not cell.row.round or len(cell.rows) >= sweep.rounds for cell in cells)
    if whole < sweep.points * len(sweep.schemes):
        text += " This sweep is unfinished: run its command again to resume it."
    return text


def _setup(sweep: Sweep, rows: Sequence[Row]) -> Table:
    base = sweep.topology
    library = base["library"]
    lines = [
        *([f"--vary {a.name}", ", ".join(map(a.quantity.write, a.values))] for a in sweep.vary),
        ["base peers", "; ".join(map(common.settings, base["peers"]))],
        [
            "base library",
            f"{format_size(sweep.library_bytes)} in "
            + (library.get("path") or counted(library["files"], "generated file")),
        ],
        ["base network", common.settings(base["network"])],
        *[["survive", str(base["survive"])]] * bool(base["survive"]),
        *[["rounds", f"{sweep.rounds} each, demand {sweep.demand}"]] * bool(sweep.rounds),
        ["seed", str(base["seed"])],
        ["release", ", ".join(sorted({row.release for row in rows}))],
    ]
    note = "To repeat a point, give its file in points/ to testbed run, with its scheme and demand."
    return Table("Setup", ["setting", "value"], lines, note)


def sweep_section(folder: Path) -> Section:
    sweep = read_sweep(folder)
    rows, varied = read_rows(folder, sweep), _varied(sweep)
    where = [">point", *(f">{axis.name}" for axis in varied), "scheme"]

    def place(row: Row) -> list[str]:
        return [str(row.point), *_place(sweep, row), row.scheme]

    counts = [[*place(c.row), *common.byte_cells(c.rounds)] for c in _cells(rows) if c.rounds]
    marked = [
        [*place(row), f"round {row.round} failed" if row.round else row.status, row.reason]
        for row in rows
        if row.reason
    ]
    return Section(
        f"Sweep of {' and '.join(axis.quantity.label for axis in varied)}",
        [
            summary(sweep, rows),
            *_exhibits(sweep, rows),
            _setup(sweep, rows),
            results_table(sweep, rows),
            Table("Bytes", [*where, *common.BYTE_HEADINGS], counts, common.BYTES_NOTE),
            Table("Infeasible points and failed rounds", [*where, "what", "why"], marked),
        ],
    )
