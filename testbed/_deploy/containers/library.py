"""Whether a folder of real files will look the same from inside the controller's container."""

import os
import stat
from pathlib import Path

from testbed._errors import InputError
from testbed._topology import list_folder


def _leaves(path: Path, root: Path) -> bool:
    """Whether a chain of links passes through a place that a mount of `root` does not show."""
    while path.is_symlink():
        target = path.readlink()
        steps = os.path.normpath(path.parent.relative_to(root) / target)
        path = (path.parent / target).parent.resolve() / target.name
        if target.is_absolute() or steps.startswith("../") or not path.is_relative_to(root):
            return True
    return False


def _open_to_all(path: Path) -> bool:
    needed = stat.S_IROTH | (stat.S_IXOTH if path.is_dir() else 0)
    return path.stat().st_mode & needed == needed


def library_warnings(library: Path, project: Path) -> list[str]:
    """Raises if the controller would find other files than this machine does."""
    root = library.resolve()
    if any("\ud800" <= character <= "\udfff" for character in str(root)):
        raise InputError(f"the path {root} is not UTF-8, so Compose cannot mount it. Rename it.")
    if project.resolve().is_relative_to(root):
        raise InputError(
            f"{project} is inside the library, so the project's files would be placed too. "
            "Choose another folder with --out."
        )
    files = [root / file.name for file in list_folder(root)]
    if link := next((file for file in files if _leaves(file, root)), None):
        raise InputError(
            f"{link} is a link that a container cannot follow, as it is absolute or leaves the "
            "library. Replace it with a copy or a hard link."
        )
    folders = {each for file in files for each in file.parents if each.is_relative_to(root)}
    if closed := next(
        (path for path in (*sorted(folders), *files) if not _open_to_all(path)), None
    ):
        return [
            f"the controller runs as user 10001, who may be unable to read {closed}. "
            "Open the library to all with chmod -R o+rX."
        ]
    return []
