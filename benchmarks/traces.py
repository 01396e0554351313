"""How fast traces are read, and whether ten times the lines take ten times as long.

Name any of log, ratings and sheet to measure only those.
"""

import gzip
import os
import random
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from datetime import UTC, datetime
from multiprocessing import get_context
from pathlib import Path

from common import row, status_kib

from testbed import InputError, load_topology
from testbed._topology import expected_popularity, list_library, replay
from testbed._topology.limits import MAX_TRACE_LINES

OBJECTS, CLIENTS, START = 10_000, 5_000, 1_431_857_103


def requests(count: int) -> zip:
    """Clients, Zipf-distributed objects, and times that are mostly but not wholly in order."""
    generator = random.Random(1)
    weights = [1 / rank for rank in range(1, OBJECTS + 1)]
    return zip(
        generator.choices(range(CLIENTS), k=count),
        generator.choices(range(OBJECTS), weights, k=count),
        (START + line // 3 + generator.randrange(60) for line in range(count)),
        strict=True,
    )


def write_log(path: Path, count: int) -> None:
    with gzip.open(path, "wt", compresslevel=1) as file:
        for client, item, at in requests(count):
            file.write(
                f"10.0.{client // 256}.{client % 256} - - "
                f"[{datetime.fromtimestamp(at, UTC):%d/%b/%Y:%H:%M:%S %z}] "
                f'"GET /videos/{item}.mp4 HTTP/1.1" 200 {1000 + item} "-" "Mozilla/5.0"\n'
            )


def write_ratings(path: Path, count: int) -> None:
    """Sorted by user, so that all of it must be put in time order."""
    with path.open("w") as file:
        file.write("userId,movieId,rating,timestamp\n")
        file.writelines(f"{user},{item},3.5,{at}\n" for user, item, at in sorted(requests(count)))


def write_sheet(path: Path, count: int) -> None:
    with path.open("w", encoding="utf-16") as file:
        file.write("Requests\n\nTime;Client;Object;Size (kB)\n")
        for client, item, at in requests(count):
            moment = datetime.fromtimestamp(at, UTC).isoformat()
            file.write(f"{moment};client {client};vidéo {item};{item},5\n")


def read(path: Path) -> tuple[float, int, int]:
    """CPU seconds from the file to its popularity and rounds, the requests, and the peak KiB."""
    import numpy  # noqa: F401  Its loading would flatter the ratio of long to short.

    began = time.process_time()
    topology = load_topology(caches=[0.25] * 8, trace=path)
    expected_popularity(topology)
    replayed = replay(topology, [file.name for file in list_library(topology)])
    return time.process_time() - began, replayed.requests, status_kib(os.getpid(), "VmHWM")


def measure(path: Path, count: int, runs: int) -> tuple[float, int]:
    """The least time of several fresh processes, and their peak memory."""
    with ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1) as pool:
        results = list(pool.map(read, [path] * runs))
    assert all(replayed == count for _, replayed, _ in results)
    return min(seconds for seconds, _, _ in results), max(peak for _, _, peak in results)


def refusal(path: Path) -> None:
    path.write_bytes(b"object\n" + b"a\n" * MAX_TRACE_LINES)
    began = time.process_time()
    try:
        load_topology(caches=[1], trace=path)
    except InputError:
        seconds = time.process_time() - began
        row("Refusing one line more than the limit", f"{seconds:.2f} s", "< 2 s", seconds < 2)
    else:
        raise AssertionError("a trace past the limit was read")


def main() -> None:
    forms = {
        "log": ("Combined Log Format, gzipped", write_log),
        "ratings": ("Ratings in CSV, sorted by user", write_ratings),
        "sheet": ("A UTF-16 sheet with ISO times and decimal commas", write_sheet),
    }
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "trace")
        for title, write in (forms[name] for name in sys.argv[1:] or forms):
            print(title)
            write(path, 100_000)
            short, _ = measure(path, 100_000, runs=3)
            write(path, 1_000_000)
            long, peak = measure(path, 1_000_000, runs=2)
            figure = f"{long:.1f} s, {peak / 1024:.0f} MiB"
            row("  a million lines: CPU time, peak memory", figure, "< 10 s", long < 10)
            row("  over the time of 100,000", f"{long / short:.1f}", "<= 12", long <= 12 * short)
        refusal(path)


if __name__ == "__main__":
    main()
