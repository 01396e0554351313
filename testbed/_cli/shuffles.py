"""Showing a MapReduce job's report."""

from collections.abc import Callable

from testbed._cli.terminal import say, table
from testbed._experiments.shuffle import ShuffleReport, ShuffleRun
from testbed._topology.units import format_size

_ROWS: dict[str, Callable[[ShuffleRun], str]] = {
    "intermediate bytes": lambda run: f"{run.intermediate_bytes:,}",
    "predicted bytes": lambda run: f"{run.predicted_bytes:,}",
    "payload bytes": lambda run: f"{run.payload_bytes:,}",
    "  of which padding": lambda run: f"{run.padding_bytes:,}",
    "wire bytes": lambda run: f"{run.wire_bytes:,}",
    "map seconds": lambda run: f"{run.map_seconds:.3f}",
    "shuffle seconds": lambda run: f"{run.seconds:.3f}",
    "reduce seconds": lambda run: f"{run.reduce_seconds:.3f}",
}


def show_shuffle(report: ShuffleReport) -> None:
    runs = [report, report.uncoded] if report.uncoded else [report]
    say(f"{report.job} of {format_size(report.input_bytes)}: the result is {report.result}", "bold")
    rows = ([label, *map(cell, runs)] for label, cell in _ROWS.items())
    table(["", *(f">{run.scheme}" for run in runs)], rows)
    say()
    if report.predicted_bytes:
        say(f"Payload is {report.payload_bytes / report.predicted_bytes:.4f} times the prediction.")
    if report.uncoded and report.uncoded.payload_bytes:
        size = report.payload_bytes / report.uncoded.payload_bytes
        time = report.seconds / report.uncoded.seconds
        say(f"The shuffle took {size:.2f} of the bytes and {time:.2f} of the time of uncoded.")
