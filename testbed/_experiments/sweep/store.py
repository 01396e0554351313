"""A sweep's folder. Rows are only ever appended, so whatever a crash leaves can be resumed."""

import csv
import io
import json
import logging
import os
from collections.abc import Iterable
from pathlib import Path

import tomli_w

from testbed._errors import InputError
from testbed._experiments.sweep.records import SWEEP_VERSION, Row, Sweep
from testbed._files import append_line, make_folder, replace_file
from testbed._results.stored import Format, to_json
from testbed._text import printable

SWEEP_FILE = "sweep.json"
CSV_FILE = "points.csv"
_ROWS_FILE = "points.jsonl"
_TOPOLOGIES = "points"
_ROW = Format(Row, SWEEP_VERSION, "row")
_log = logging.getLogger(__name__)

_ASKED_BY = {
    "vary": "--vary",
    "schemes": "--scheme",
    "rounds": "--rounds or --theory-only",
    "demand": "--demand",
    "topology": "the topology or seed",
    "library_bytes": "the library's size",
}
_POINT_COLUMNS = (
    *("point", "scheme", "round", "status", "total_cache", "alpha", "peers", "file_bytes", "loss"),
    *("rate_bits", "plan_load", "optimal", "lower_bound"),
)
_ROUND_COLUMNS = (
    *("predicted_load", "measured_load", "seconds", "predicted_bytes", "payload_bytes"),
    *("padding_bytes", "repair_bytes", "recovery_bytes", "feedback_bytes", "header_bytes"),
    *("wire_bytes", "loss_seen"),
)
_ORIGIN_COLUMNS = ("reason", "caches", "demand", "seed", "release", "version", "topology")


def read_sweep(folder: Path) -> Sweep:
    return Format(Sweep, SWEEP_VERSION, "sweep").read(folder / SWEEP_FILE)


def read_rows(folder: Path, sweep: Sweep) -> list[Row]:
    """By point, scheme and round. A damaged line is skipped with a warning."""
    path, rows = folder / _ROWS_FILE, {}
    for number, line in enumerate(path.read_bytes().splitlines() if path.exists() else (), start=1):
        place = f"{path}, line {number}"
        row = _ROW.parse(line, place)
        if row and row.scheme in sweep.schemes and 1 <= row.point <= sweep.points:
            rows[row.key] = row
        elif line.strip():
            _log.warning("%s is not a whole row of this sweep, and is skipped", place)
    return sorted(rows.values(), key=lambda r: (r.point, sweep.schemes.index(r.scheme), r.key))


def begin(folder: Path, sweep: Sweep) -> list[Row]:
    """Take a claimed folder for `sweep`, and return the rows that it holds already."""
    if not (folder / SWEEP_FILE).exists():
        for name in (_ROWS_FILE, CSV_FILE, _TOPOLOGIES):
            if (folder / name).exists():
                raise InputError(
                    f"{folder} holds {name}, but no {SWEEP_FILE} that says what it is. "
                    "Choose another --out."
                )
        replace_file(folder / SWEEP_FILE, f"{to_json(sweep)}\n".encode())
    saved = read_sweep(folder)
    if changed := [by for key, by in _ASKED_BY.items() if vars(saved)[key] != vars(sweep)[key]]:
        raise InputError(
            f"{folder} holds a different sweep: it differs in {' and in '.join(changed)}. "
            f"Choose another --out, or resume it with the options in {folder / SWEEP_FILE}."
        )
    _drop_torn_line(folder / _ROWS_FILE)
    return read_rows(folder, sweep)


def _drop_torn_line(path: Path) -> None:
    """Other programs read this file too, and would stop at half a line."""
    content = path.read_bytes() if path.exists() else b""
    tail = content.rpartition(b"\n")[2]
    if tail and not _ROW.parse(tail, path):
        os.truncate(path, len(content) - len(tail))


def save_row(folder: Path, row: Row) -> None:
    topology = folder / _TOPOLOGIES / f"{row.point:04}.toml"
    if row.topology and not topology.exists():
        make_folder(topology.parent)
        replace_file(topology, tomli_w.dumps(row.topology).encode(errors="backslashreplace"))
    append_line(folder / _ROWS_FILE, to_json(row))


def _cell(value: object) -> object:
    if isinstance(value, str):
        # A spreadsheet would take these for the start of a formula.
        return "'" * value.lstrip().startswith(("=", "+", "-", "@")) + printable(value)
    return json.dumps(value) if isinstance(value, bool | tuple | dict) else value


def write_csv(folder: Path, rows: Iterable[Row]) -> None:
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow((*_POINT_COLUMNS, *_ROUND_COLUMNS, *_ORIGIN_COLUMNS))
    for row in rows:
        # The counts of a failed round are left out, so that no average takes them in.
        counts = vars(row.measured) if row.status == "measured" and row.measured else {}
        values = (
            *(getattr(row, name) for name in _POINT_COLUMNS),
            *(counts.get(name) for name in _ROUND_COLUMNS),
            *(getattr(row, name) for name in _ORIGIN_COLUMNS),
        )
        writer.writerow(map(_cell, values))
    replace_file(folder / CSV_FILE, text.getvalue().encode())
