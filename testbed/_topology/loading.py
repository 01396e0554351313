"""Finding, decoding and reading topology files."""

import codecs
import os
import re
import tomllib
from collections.abc import Iterable
from contextlib import nullcontext
from pathlib import Path
from typing import Any

from testbed._errors import InputError
from testbed._files import explain, shipped
from testbed._topology.changes import with_caches, with_channel
from testbed._topology.document import from_document
from testbed._topology.keys import at
from testbed._topology.limits import MAX_TOPOLOGY_BYTES
from testbed._topology.model import Topology
from testbed._topology.units import format_size, show, suggest

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_SYNTAX_HINTS = (
    (r"^\s*```", "Remove the Markdown fence around the file."),
    ("[\u2018\u2019\u201c\u201d]", 'Replace the curly quotes with straight ones (").'),
    (r"=\s*\d+,\d", "Use a decimal point, not a comma."),
    (r"=\s*\.\d", "Put a 0 before the decimal point."),
    (r"=\s*[\d.]+\s*[%/A-Za-z]|=\s*[A-Za-z]", 'Put text and units in quotes, like "20%".'),
    (r"^\s*\[peers\]", "Write [[peers]], with double brackets, before each peer."),
    (r'".*\\', "Use forward slashes in a path, or put it in single quotes."),
    (r"[^\x00-\x7f]", "Retype the line: it has an unusual space or sign outside quotes."),
)


def shipped_topologies() -> dict[str, Path]:
    return {path.stem: path for path in sorted(shipped("topologies").glob("*.toml"))}


def _find(source: str | os.PathLike[str]) -> Path:
    path, examples = Path(source), shipped_topologies()
    if os.path.exists(path) and not (path.is_dir() and str(path) in examples):
        return path
    if path.parent in (Path(), Path("topologies")) and path.name.removesuffix(".toml") in examples:
        return examples[path.stem]
    raise InputError(
        f"there is no topology file {show(str(source))}, and no shipped topology of that name. "
        + suggest(path.stem, examples)
    )


def _decode(content: bytes) -> str:
    encoding = next((name for mark, name in _MARKS if content.startswith(mark)), "utf-8")
    if encoding == "utf-8" and b"\0" in content[:2]:
        encoding = "utf-16-be" if content[0] == 0 else "utf-16-le"
    try:
        text = content.decode(encoding)
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        raise InputError(
            f"line {line} is not {encoding.upper()} text. Save the file as UTF-8."
        ) from None
    return re.sub(r"\r+\n|\r", "\n", text.lstrip("\ufeff").rstrip("\x1a"))


def _read(path: Path) -> dict[str, Any]:
    try:
        with path.open("rb") as file:
            content = file.read(MAX_TOPOLOGY_BYTES + 1)
    except OSError as error:
        raise InputError(f"cannot read it ({explain(error)}). Name a TOML file.") from None
    if len(content) > MAX_TOPOLOGY_BYTES:
        raise InputError(
            f"it is larger than the limit of {format_size(MAX_TOPOLOGY_BYTES)} for a topology. "
            "Is it the right file?"
        )
    text = _decode(content)
    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        found = re.search(r"at line (\d+)", str(error))
        line = text.split("\n")[int(found[1]) - 1] if found else text.rstrip().split("\n")[-1]
        hints = (hint for pattern, hint in _SYNTAX_HINTS if re.search(pattern, line[:200]))
        raise InputError(
            f"not valid TOML: {error}: {show(line.strip())}. {next(hints, 'Correct that line.')}"
        ) from None


def split_list(values: str | Iterable[object]) -> list[object]:
    return list(values.split(",") if isinstance(values, str) else values)


def load_topology(
    source: str | os.PathLike[str] | None = None,
    *,
    caches: str | Iterable[float | str] | None = None,
    library: str | os.PathLike[str] | None = None,
    files: int | None = None,
    file_size: int | str | None = None,
    seed: int | None = None,
    survive: int | None = None,
    rate: str | None = None,
    loss: float | str | None = None,
    burst: float | str | None = None,
    delay: str | None = None,
    jitter: str | None = None,
    duplicate: float | str | None = None,
    mtu: int | None = None,
    deadline: str | None = None,
    radio: str | None = None,
    multicast_rate: str | None = None,
    transport: str | None = None,
) -> Topology:
    """Read a topology file or a shipped topology's name, or make a topology from `caches` alone.

    The other arguments override the keys of the same names, and take the same spellings.
    """

    def given(**values: object) -> dict[str, Any]:
        return {key: value for key, value in values.items() if value is not None}

    path = None if source is None else _find(source)
    if path is None and caches is None:
        raise InputError(
            "no network was given. Name a topology file or a shipped topology "
            f"({', '.join(shipped_topologies())}), or give caches: --caches 0.2,0.7,0.7,0.7."
        )
    with at(path) if path else nullcontext():
        document = _read(path) if path else {}
        if path is None and caches is not None:
            document["peers"] = [{"cache": cache} for cache in split_list(caches)]
        generated = given(files=files, file_size=file_size)
        if library is not None:
            document["library"] = {"path": os.path.abspath(library), **generated}
        elif generated and isinstance(table := document.setdefault("library", {}), dict):
            table.pop("path", None)
            table.update(generated)
        document.update(given(seed=seed, survive=survive))
        topology = from_document(document, path.parent if path else Path())
    if path and caches is not None:
        topology = with_caches(topology, split_list(caches))
    channel = given(loss=loss, burst=burst, delay=delay, jitter=jitter, duplicate=duplicate)
    channel |= given(radio=radio, multicast_rate=multicast_rate, transport=transport)
    return with_channel(topology, channel | given(rate=rate, mtu=mtu, deadline=deadline))
