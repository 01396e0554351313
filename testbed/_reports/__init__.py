"""Reports: a page and figures from saved results. Nothing is run or solved to make one."""

from collections.abc import Callable
from functools import partial
from pathlib import Path

from testbed._errors import InputError
from testbed._reports.page import Section, write_page
from testbed._reports.paper import paper_section
from testbed._reports.runs import Comparison, run_section
from testbed._reports.shuffles import shuffle_section
from testbed._reports.sweeps import sweep_section
from testbed._results.paper import PAPER_FILE
from testbed._results.rounds import ROUNDS_FILE
from testbed._results.shuffles import SHUFFLE_FILE
from testbed._results.sweeps import CSV_FILE, ROWS_FILE, SWEEP_FILE


def write_report(
    source: Path,
    progress: Callable[[str], None] = lambda text: None,
    *,
    compare: Comparison | None = None,
    out: Path | None = None,
    force: bool = False,
) -> Path:
    """A section for each kind of result in the folder `source`, or one for a file of rounds.

    The page goes beside the results, unless `out` names another folder.
    """
    readers: dict[str, Callable[[Path], Section]] = {
        SWEEP_FILE: sweep_section,
        PAPER_FILE: paper_section,
        SHUFFLE_FILE: shuffle_section,
        ROUNDS_FILE: partial(run_section, compare=compare),
    }
    if not source.exists():
        raise InputError(
            f"there is no {source}. Name the folder that was given to --out, or a file of rounds."
        )
    folder = source if source.is_dir() else source.parent
    if source.is_dir() or source.name in (*readers, ROWS_FILE, CSV_FILE):
        sections = [
            read(folder / name) for name, read in readers.items() if (folder / name).exists()
        ]
    else:
        sections = [run_section(source, compare)]
    if not sections:
        raise InputError(
            f"{folder} holds none of {', '.join(readers)}. Name the folder that was given to "
            "--out of sweep, paper, shuffle or run, or a file of rounds."
        )
    return write_page(out or folder, sections, progress, force=force)
