"""What a sweep asks, and what it finds. These records are the files in its folder."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal

from testbed._errors import InputError
from testbed._experiments.sweep.quantities import QUANTITIES, Axis, parse_axes
from testbed._results.records import RoundReport
from testbed._schemes.registry import SCHEMES
from testbed._topology import Topology, to_document
from testbed._topology.units import show, suggest

SWEEP_VERSION = 1
# A report holds every row in memory.
MAX_ROWS = 20_000


@dataclass(frozen=True, kw_only=True)
class Sweep:
    """Two sweeps that are equal give the same rows, so one can finish the other."""

    version: int = SWEEP_VERSION
    vary: tuple[Axis, ...]
    schemes: tuple[str, ...]
    rounds: int
    """At each point, for each scheme; 0 in theory only."""
    demand: str
    topology: dict[str, Any]
    library_bytes: int
    """Tells when a folder of real files has changed."""

    def __post_init__(self) -> None:
        if not self.vary or not all(a.name in QUANTITIES and a.values for a in self.vary):
            raise ValueError("a sweep varies known quantities")
        if not {"seed", "survive", "library", "network", "peers"} <= set(self.topology):
            raise ValueError("a sweep has a whole topology")

    @property
    def points(self) -> int:
        return math.prod(len(axis.values) for axis in self.vary)


@dataclass(frozen=True, kw_only=True)
class Row:
    """One scheme at one point, and one round of it. docs/experiments.md defines each field."""

    version: int = SWEEP_VERSION
    point: int
    scheme: str
    round: int | None = None
    status: Literal["planned", "measured", "failed", "infeasible"]
    reason: str | None = None
    total_cache: float
    alpha: float | None
    peers: int
    file_bytes: int
    loss: float
    rate_bits: float | None
    caches: tuple[float, ...]
    plan_load: float | None = None
    optimal: bool | None = None
    lower_bound: float | None = None
    demand: str
    seed: int
    release: str
    topology: dict[str, Any] | None
    measured: RoundReport | None = None

    @property
    def key(self) -> tuple[int, str, int]:
        return self.point, self.scheme, self.round or 0


def _parse_schemes(text: str) -> tuple[str, ...]:
    names = [name.strip() for name in text.split(",")]
    for name in names:
        if name not in SCHEMES:
            raise InputError(f"there is no scheme {show(name)}. {suggest(name, SCHEMES)}")
    return tuple(name for name in SCHEMES if name in names)


def define_sweep(
    base: Topology, vary: Sequence[str], schemes: str, rounds: int, demand: str
) -> Sweep:
    sweep = Sweep(
        vary=parse_axes(vary),
        schemes=_parse_schemes(schemes),
        rounds=rounds,
        demand=demand,
        topology=to_document(base),
        library_bytes=base.library.total_bytes,
    )
    if (rows := sweep.points * len(sweep.schemes) * rounds) > MAX_ROWS:
        raise InputError(
            f"this sweep has {rows:,} rounds, and the limit is {MAX_ROWS:,}. "
            "Use fewer values, schemes or rounds."
        )
    return sweep
