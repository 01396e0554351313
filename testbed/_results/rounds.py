"""Saved rounds: one JSON object a line, only ever appended to."""

from collections.abc import Iterator
from pathlib import Path

from testbed._errors import InputError
from testbed._files import append_line, explain
from testbed._results.records import RESULTS_VERSION, RoundReport
from testbed._results.stored import Format, to_json

ROUNDS_FILE = "rounds.jsonl"
ROUND = Format(RoundReport, RESULTS_VERSION, "round")


def save_round(folder: Path, report: RoundReport) -> None:
    try:
        append_line(folder / ROUNDS_FILE, to_json(report))
    except OSError as error:
        raise InputError(
            f"cannot save round {report.round} in {folder} ({explain(error)}). Make room there."
        ) from None


def read_rounds(folder: Path) -> Iterator[RoundReport]:
    return ROUND.read_lines(folder / ROUNDS_FILE)
