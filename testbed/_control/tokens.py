"""The shared token that admits peers and clients."""

import os
import secrets
from pathlib import Path

from testbed._errors import InputError
from testbed._files import explain, replace_file

TOKEN_VARIABLE = "TESTBED_TOKEN"
_MAX_TOKEN_BYTES = 1024


def new_token() -> str:
    return secrets.token_urlsafe(24)


def read_token(path: Path | None, *, create: bool = False) -> str:
    """From the file if one is named, or else from the environment. Empty means none."""
    if path is None:
        return os.environ.get(TOKEN_VARIABLE, "").strip()
    try:
        if create and not path.exists():
            replace_file(path, f"{new_token()}\n".encode(), mode=0o600)
        with path.open("rb") as file:
            content = file.read(_MAX_TOKEN_BYTES + 1)
    except OSError as error:
        raise InputError(
            f"cannot use the token file ({explain(error)}). The controller makes it if its folder "
            "exists; copy it from there."
        ) from None
    token = content.decode("utf-8-sig", errors="surrogateescape").strip()
    if not token or len(content) > _MAX_TOKEN_BYTES:
        raise InputError(f"{path} must hold a token of 1 to {_MAX_TOKEN_BYTES} bytes. Replace it.")
    return token
