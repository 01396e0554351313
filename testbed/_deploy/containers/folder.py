"""Writing a project into a folder that may hold an earlier one, or a user's own files."""

import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path

from testbed._errors import InputError
from testbed._files import claim_folder, explain
from testbed._results.folder import OutputFolder

_RECORD_FILE = ".testbed-compose.json"


@contextmanager
def project_folder(path: Path, *, force: bool) -> Iterator[OutputFolder]:
    # The containers run as other users, and must read their files whatever the user's umask.
    umask = os.umask(0o022)
    try:
        with claim_folder(path):
            yield OutputFolder(path, force=force, record_file=_RECORD_FILE)
    except OSError as error:
        raise InputError(
            f"cannot write the project ({explain(error)}). Choose another folder with --out."
        ) from None
    finally:
        os.umask(umask)


def replace_project(folder: OutputFolder, files: Mapping[str, bytes]) -> None:
    folder.write(files)
    # What only an earlier release had would otherwise be built into the image.
    folder.remove([name for name in folder.names if name not in files])
