"""Files and folders: crash-safe writing, exclusive use, and the data that the package ships."""

import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import BinaryIO

from testbed._errors import InputError


def explain(error: OSError) -> str:
    """An operating system error without Python's "[Errno 28]" dressing."""
    known = error.errno is not None and error.errno > 0
    reason = os.strerror(error.errno or 0) if known else error.strerror or str(error)
    return f"{reason}: {os.fsdecode(error.filename)}" if error.filename else reason


@contextmanager
def replacing(path: Path, mode: int = 0o666, *, sync: bool = True) -> Iterator[BinaryIO]:
    """A file that takes the place of `path` if the block succeeds, and only then."""
    draft = path.with_name(f".{path.name}.testbed-part")
    try:
        with open(draft, "wb", opener=lambda name, flags: os.open(name, flags, mode)) as file:
            yield file
            if sync:
                file.flush()
                os.fsync(file.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def replace_file(path: Path, content: bytes, mode: int = 0o666) -> None:
    with replacing(path, mode) as file:
        file.write(content)


def append_line(path: Path, line: str) -> None:
    """Append to a file of lines. A last line that a crash cut short is left on a line alone."""
    with path.open("a+b") as file:
        if file.tell():
            file.seek(-1, os.SEEK_END)
            if file.read(1) != b"\n":
                file.write(b"\n")
        file.write(line.encode() + b"\n")


def make_folder(folder: Path) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(
            f"cannot make the folder {folder} ({explain(error)}). Choose another."
        ) from None
    if not os.access(folder, os.W_OK | os.X_OK):
        raise InputError(f"cannot write in the folder {folder}. Choose another.")


@contextmanager
def _locked(folder: Path) -> Iterator[None]:
    import fcntl

    descriptor = os.open(folder, os.O_RDONLY)
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        yield
    finally:
        os.close(descriptor)


@contextmanager
def _marked(folder: Path) -> Iterator[None]:
    """Windows cannot lock a folder, but it deletes a temporary file when its process dies."""
    mark = folder / ".testbed-lock"
    descriptor = os.open(mark, os.O_CREAT | os.O_EXCL | getattr(os, "O_TEMPORARY", 0))
    try:
        yield
    finally:
        os.close(descriptor)
        mark.unlink(missing_ok=True)


def is_posix() -> bool:
    """False on Windows, where everything works that needs no daemon."""
    try:
        import fcntl  # noqa: F401
        import resource  # noqa: F401
    except ImportError:
        return False
    return True


@contextmanager
def claim_folder(folder: Path) -> Iterator[None]:
    """Make `folder` and keep other testbed processes out of it. The claim dies with its process."""
    make_folder(folder)
    with ExitStack() as stack:
        try:
            stack.enter_context(_locked(folder) if is_posix() else _marked(folder))
        except (BlockingIOError, FileExistsError):
            raise InputError(
                f"another testbed process is using {folder}. Stop it, or choose another folder."
            ) from None
        yield


def shipped(name: str) -> Path:
    """A file or folder from the repository's top, which a wheel carries inside the package."""
    package = Path(__file__).parent
    packed = package / "_data"
    return (packed if packed.is_dir() else package.parent) / name
