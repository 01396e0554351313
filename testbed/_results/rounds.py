"""Saved rounds: one JSON object a line, only ever appended to."""

import json
import logging
from collections.abc import Iterator
from pathlib import Path

import msgspec

from testbed._errors import InputError
from testbed._files import append_line, explain
from testbed._results.records import RESULTS_VERSION, RoundReport
from testbed._results.stored import to_json

ROUNDS_FILE = "rounds.jsonl"
_log = logging.getLogger(__name__)


def save_round(folder: Path, report: RoundReport) -> None:
    try:
        append_line(folder / ROUNDS_FILE, to_json(report))
    except OSError as error:
        raise InputError(
            f"cannot save round {report.round} in {folder} ({explain(error)}). Make room there."
        ) from None


def read_rounds(folder: Path) -> Iterator[RoundReport]:
    """A line that is not a round, such as one that a crash cut short, is skipped with a warning."""
    path = folder / ROUNDS_FILE
    if not path.exists():
        return
    try:
        with path.open("rb") as file:
            for number, line in enumerate(file, start=1):
                if line.strip() and (report := _parse(line, f"{path}, line {number}")):
                    yield report
    except OSError as error:
        raise InputError(f"cannot read the saved rounds ({explain(error)}).") from None


def _parse(line: bytes, place: str) -> RoundReport | None:
    try:
        content = json.loads(line)
        if content["version"] <= RESULTS_VERSION:
            return msgspec.convert(content, RoundReport)
    except (ValueError, LookupError, TypeError, RecursionError, msgspec.MsgspecError):
        _log.warning("%s is not a whole round, and is skipped", place)
        return None
    raise InputError(f"{place} was written by a later release. Upgrade d2d-testbed.")
