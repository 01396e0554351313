"""Reports: a page and figures from the results in a folder. Nothing is run to make one."""

from collections.abc import Callable
from pathlib import Path

from testbed._errors import InputError
from testbed._experiments.paper import PAPER_FILE
from testbed._experiments.shuffle import SHUFFLE_FILE
from testbed._experiments.sweep import SWEEP_FILE
from testbed._reports.page import Section, write_page
from testbed._reports.paper import paper_section
from testbed._reports.runs import run_section
from testbed._reports.shuffles import shuffle_section
from testbed._reports.sweeps import sweep_section
from testbed._results.rounds import ROUNDS_FILE

_SECTIONS: dict[str, Callable[[Path], Section]] = {
    SWEEP_FILE: sweep_section,
    PAPER_FILE: paper_section,
    SHUFFLE_FILE: shuffle_section,
    ROUNDS_FILE: run_section,
}


def write_report(folder: Path, progress: Callable[[str], None]) -> Path:
    """The page has a section for each kind of result that the folder holds."""
    if not folder.is_dir():
        raise InputError(f"{folder} is not a folder. Name the folder that was given to --out.")
    sections = [read(folder) for name, read in _SECTIONS.items() if (folder / name).exists()]
    if not sections:
        raise InputError(
            f"{folder} holds none of {', '.join(_SECTIONS)}. "
            "Name the folder that was given to --out of sweep, paper, shuffle or run."
        )
    return write_page(folder, sections, progress)
