"""What the operating system knows of how busy this process has been."""

import time
from contextlib import suppress
from pathlib import Path


def spent_seconds() -> tuple[float, float]:
    """The time that it has run, and the time that it was ready to but had no core."""
    queued = 0.0
    with suppress(OSError, ValueError, IndexError):  # Only Linux has this file.
        queued = int(Path("/proc/self/schedstat").read_bytes().split()[1]) / 1e9
    return time.process_time(), queued
