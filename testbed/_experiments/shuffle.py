"""A coded MapReduce job on local peers, beside the same job without coding."""

import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path

from blake3 import blake3

from testbed._control import messages
from testbed._controller import JobReport, run_job
from testbed._delivery.mapreduce import JOBS
from testbed._deploy.local import local_network
from testbed._errors import InputError, NetworkError
from testbed._files import claim_folder, explain, replace_file, replacing
from testbed._results.records import RoundReport
from testbed._results.stored import to_json
from testbed._schemes.registry import make_plan
from testbed._theory.plan import Plan
from testbed._theory.problem import problem_of
from testbed._topology import Topology
from testbed._topology.units import format_size, show, suggest

# Peers map and reduce in memory.
MAX_INPUT_BYTES = 1 << 30
SHUFFLE_FILE, SHUFFLE_VERSION = "shuffle.json", 1
# Python's sort does not let a peer send heartbeats. A peer that dies is still noticed at once.
_MIN_DEADLINE_SECONDS = 120.0


@dataclass(frozen=True, kw_only=True)
class ShuffleRun:
    scheme: str
    seconds: float
    predicted_bytes: int
    payload_bytes: int
    padding_bytes: int
    wire_bytes: int
    stored_bytes: tuple[int, ...]
    intermediate_bytes: int
    map_seconds: float
    reduce_seconds: float
    round: RoundReport


@dataclass(frozen=True, kw_only=True)
class ShuffleReport(ShuffleRun):
    job: str
    ok: bool = True
    input_bytes: int
    result: str
    uncoded: ShuffleRun | None
    version: int = SHUFFLE_VERSION


@contextmanager
def _reading() -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(f"cannot read the input ({explain(error)}). Name text files.") from None


def _limited(size_bytes: int) -> int:
    if size_bytes > MAX_INPUT_BYTES:
        raise InputError(
            f"the input is past the limit of {format_size(MAX_INPUT_BYTES)}. Use less."
        )
    return size_bytes


def input_size(paths: Sequence[Path]) -> int:
    with _reading():
        return _limited(sum(path.stat().st_size for path in paths))


def _read_inputs(paths: Sequence[Path]) -> bytes:
    """The files joined. As with sort(1), a last line without a newline gets one."""
    parts, size_bytes = [], 0
    for path in paths:
        with _reading(), path.open("rb") as file:
            last = b"\n"
            while part := file.read(messages.CHUNK_BYTES):
                parts.append(last := part)
                size_bytes = _limited(size_bytes + len(part))  # A pipe has no size beforehand.
        parts.append(b"" if last.endswith(b"\n") else b"\n")
    return b"".join(parts)


def _summary(report: JobReport, plan: Plan, reducers: int) -> ShuffleRun:
    round = report.shuffle
    return ShuffleRun(
        scheme=plan.scheme,
        seconds=round.seconds,
        predicted_bytes=int(plan.load * report.intermediate_bytes / reducers + 0.5),
        payload_bytes=round.payload_bytes,
        padding_bytes=round.padding_bytes,
        wire_bytes=round.wire_bytes,
        stored_bytes=report.stored_bytes,
        intermediate_bytes=report.intermediate_bytes,
        map_seconds=report.map_seconds,
        reduce_seconds=report.reduce_seconds,
        round=round,
    )


async def shuffle_locally(
    topology: Topology,
    scheme: str,
    job: str,
    inputs: Sequence[Path],
    out: Path,
    *,
    compare: bool,
    show_progress: Callable[[messages.Message], None],
) -> ShuffleReport:
    """Writes result.txt and shuffle.json. If `compare`, the job is run again as `uncoded`."""
    if job not in JOBS:
        raise InputError(f"unknown job {show(job)}. {suggest(job, JOBS)}")
    text, result, reducers = _read_inputs(inputs), out / "result.txt", len(topology.peers)
    if result.exists() and any(os.path.samefile(path, result) for path in inputs):
        raise InputError(f"{result} is an input, and would be replaced. Choose another --out.")
    problem = replace(problem_of(topology), file_bytes=len(text) // reducers)
    deadline = max(topology.network.deadline_seconds, _MIN_DEADLINE_SECONDS)
    topology = replace(topology, network=replace(topology.network, deadline_seconds=deadline))
    digests: list[blake3] = []

    async def take(message: messages.Message) -> None:
        if not isinstance(message, messages.Chunk):
            show_progress(message)
            return
        digests[-1].update(message.data)
        if len(digests) == 1:
            file.write(message.data)

    try:
        # Planning can take minutes, so a bad folder is refused before it.
        with claim_folder(out), replacing(result) as file:
            plan = make_plan(problem, scheme, lambda text: show_progress(messages.Progress(text)))
            # Limits on uploads could rule the baseline out, as it sends more.
            baseline = make_plan(replace(problem, max_uploads=()), "uncoded")
            async with local_network(topology, take, server=plan.server) as controller:
                runs = []
                for each in (plan, baseline) if compare and scheme != "uncoded" else (plan,):
                    digests.append(blake3())
                    runs.append(
                        _summary(await run_job(controller, each, job, text, take), each, reducers)
                    )
            if digests[0].digest() != digests[-1].digest():
                raise NetworkError(f"the {scheme} and the uncoded job gave different results")
        report = ShuffleReport(
            **vars(runs[0]),
            job=job,
            input_bytes=len(text),
            result=str(result),
            uncoded=runs[1] if runs[1:] else None,
        )
        replace_file(out / SHUFFLE_FILE, f"{to_json(report)}\n".encode())
    except OSError as error:
        raise InputError(
            f"cannot write the result ({explain(error)}). Choose another --out."
        ) from None
    return report
