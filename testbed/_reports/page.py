"""The parts of a report, and writing them as one HTML file that needs no other."""

import base64
import html
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from testbed._errors import InputError
from testbed._files import explain, make_folder, replace_file
from testbed._reports.figures.canvas import Drawing, render
from testbed._results.stored import release
from testbed._text import printable

FIGURES_FOLDER = "figures"
_PAGE_FILE = "report.html"
# Longer tables are for a spreadsheet.
_MAX_ROWS = 1000
_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #222; background: #fff;
       max-width: 64rem; margin: 2rem auto; padding: 0 1rem; overflow-wrap: break-word }
h1 { font-size: 1.5rem; line-height: 1.25 } h2 { font-size: 1.1rem; margin: 2.2rem 0 .4rem }
figure { margin: 0 } img { max-width: 100%; zoom: 1.25 }
figcaption, footer, .note { color: #555; font-size: .9rem; max-width: 52rem }
footer { margin-top: 3rem } .scroll { overflow-x: auto }
table { border-collapse: collapse; font-size: .85rem; font-variant-numeric: tabular-nums }
th, td { padding: .2rem .6rem; text-align: left; vertical-align: top;
         border-bottom: 1px solid #e4e4e4 }
th { border-bottom-color: #888; vertical-align: bottom }
.number { text-align: right }
"""


@dataclass(frozen=True)
class Table:
    title: str
    headings: Sequence[str]
    """One that begins with > is that of a column of numbers."""
    rows: Sequence[Sequence[str]]
    note: str = ""


@dataclass(frozen=True)
class Exhibit:
    name: str
    """Of its files."""
    title: str
    drawing: Drawing
    caption: str


@dataclass(frozen=True)
class Section:
    title: str
    parts: Sequence[str | Table | Exhibit]


def _text(text: str) -> str:
    return html.escape(printable(text))


def _table(table: Table) -> Iterator[str]:
    kinds = [' class="number"' * heading.startswith(">") for heading in table.headings]

    def line(tag: str, cells: Sequence[str]) -> str:
        pairs = zip(kinds, cells, strict=True)
        return f"<tr>{''.join(f'<{tag}{kind}>{_text(cell)}</{tag}>' for kind, cell in pairs)}</tr>"

    yield f'<h2>{_text(table.title)}</h2><div class="scroll"><table>'
    yield line("th", [heading.lstrip(">") for heading in table.headings])
    yield from (line("td", row) for row in table.rows[:_MAX_ROWS])
    yield "</table></div>"
    if len(table.rows) > _MAX_ROWS:
        yield f"<p>{len(table.rows) - _MAX_ROWS:,} more rows are in the folder's data files.</p>"
    if table.note:
        yield f'<p class="note">{_text(table.note)}</p>'


def _exhibit(exhibit: Exhibit, folder: Path) -> str:
    svg, pdf = render(exhibit.drawing, ["svg", "pdf"])
    make_folder(folder / FIGURES_FOLDER)
    stem = f"{FIGURES_FOLDER}/{exhibit.name}"
    replace_file(folder / f"{stem}.svg", svg)
    replace_file(folder / f"{stem}.pdf", pdf)
    title, source = _text(exhibit.title), base64.b64encode(svg).decode()
    return (
        f'<h2>{title}</h2><figure><img alt="{title}" src="data:image/svg+xml;base64,{source}">'
        f"<figcaption>{_text(exhibit.caption)} Saved as {stem}.svg and .pdf.</figcaption></figure>"
    )


def write_page(folder: Path, sections: Sequence[Section], progress: Callable[[str], None]) -> Path:
    lines = [
        '<!doctype html><html lang="en"><head><meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f"<title>{_text(sections[0].title)}</title><style>{_STYLE}</style></head><body>",
    ]
    make_folder(folder)
    try:
        for section in sections:
            lines.append(f"<h1>{_text(section.title)}</h1>")
            for part in section.parts:
                if isinstance(part, Exhibit):
                    progress(f"drawing {part.name}")
                    lines.append(_exhibit(part, folder))
                elif isinstance(part, Table):
                    lines += _table(part) if part.rows else ()
                else:
                    lines.append(f"<p>{_text(part)}</p>")
        lines.append(f"<footer>Drawn by d2d-testbed {_text(release())}.</footer></body></html>\n")
        replace_file(folder / _PAGE_FILE, "\n".join(lines).encode())
    except OSError as error:
        raise InputError(
            f"cannot write the report ({explain(error)}). The results are safe: "
            "put that right, and run `testbed report` on the folder."
        ) from None
    return folder / _PAGE_FILE
