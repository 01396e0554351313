"""What a sweep can vary: how values are written, and what each does to the base network."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import product

from testbed._errors import InputError
from testbed._topology import Topology, at, limits, load_topology, units, with_channel
from testbed._topology.units import format_rate, format_size, show, suggest

# More values than these cannot be told apart on an axis, or as panels of one figure.
MAX_VALUES = 200
MAX_PANELS = 9
_TOO_MANY = f"there are more values than the limit of {MAX_VALUES}. Use fewer."
# A share this close above 1 is a rounding error.
_ROUNDING = 1e-9


@dataclass(frozen=True)
class Quantity:
    field: str
    """Its name in the results."""
    label: str
    parse: Callable[[object], float]
    write: Callable[[float], str]
    low: float
    high: float
    example: str


def _parse_rate(text: object) -> float:
    rate = units.parse_rate(text)
    if rate is None:
        raise InputError('"unlimited" has no place on an axis. Use a high rate, like 10Gbit/s.')
    return rate


def _plain(value: float) -> str:
    return f"{value:.6g}"


QUANTITIES = {
    "total-cache": Quantity(
        "total_cache", "total cache", units.parse_number, _plain, 0, limits.MAX_PEERS, "1:3:0.25"
    ),
    "alpha": Quantity(
        "alpha", "skew \N{GREEK SMALL LETTER ALPHA}", units.parse_number, _plain, 0, 1, "0.5:1:0.1"
    ),
    "peers": Quantity("peers", "peers", units.parse_count, _plain, 1, limits.MAX_PEERS, "3:6:1"),
    "file-size": Quantity(
        "file_bytes",
        "file size",
        units.parse_size,
        format_size,
        1,
        limits.MAX_FILE_BYTES,
        "64KiB,1MiB",
    ),
    "loss": Quantity(
        "loss", "loss", units.parse_probability, lambda p: f"{p * 100:.6g}%", 0, 1, "0%:20%:5%"
    ),
    "rate": Quantity(
        "rate_bits",
        "rate",
        _parse_rate,
        format_rate,
        limits.MIN_RATE_BITS,
        limits.MAX_RATE_BITS,
        "10Mbit/s,100Mbit/s",
    ),
}


@dataclass(frozen=True)
class Axis:
    name: str
    values: tuple[float, ...]
    """Ascending; in bytes for a size, and bits per second for a rate."""

    @property
    def quantity(self) -> Quantity:
        return QUANTITIES[self.name]


def _values(text: str, quantity: Quantity) -> list[float]:
    if ":" not in text:
        return [quantity.parse(text)]
    if text.count(":") != 2:
        raise InputError(f"cannot read the range {show(text)}. Write START:STOP:STEP.")
    start, stop, step = map(quantity.parse, text.split(":"))
    if step <= 0 or stop < start:
        raise InputError(
            f"the range {show(text)} does not rise. Write START:STOP:STEP, with STOP no less "
            "than START and STEP above 0."
        )
    steps = (stop - start) / step + _ROUNDING
    if steps >= MAX_VALUES:
        raise InputError(_TOO_MANY)
    return [round(start + count * step, 12) for count in range(math.floor(steps) + 1)]


def _parse_axis(text: str) -> Axis:
    name, _, listed = (part.strip() for part in text.partition("="))
    name = name.lower().replace("_", "-")
    if name not in QUANTITIES:
        raise InputError(f"cannot vary {show(name)}. {suggest(name, QUANTITIES)}")
    quantity = QUANTITIES[name]
    with at(f"--vary {name}"):
        if not listed:
            raise InputError(f"no values were given. Write it like {name}={quantity.example}.")
        values = sorted({value for part in listed.split(",") for value in _values(part, quantity)})
        if len(values) > MAX_VALUES:
            raise InputError(_TOO_MANY)
        for value in values:
            if not quantity.low <= value <= quantity.high:
                raise InputError(
                    f"{quantity.write(value)} is past the limit. "
                    f"Use {quantity.write(quantity.low)} to {quantity.write(quantity.high)}."
                )
    return Axis(name, tuple(values))


def parse_axes(texts: Sequence[str]) -> tuple[Axis, ...]:
    """The horizontal axis first, then that of the panels, then what has a single value."""
    if not texts:
        raise InputError(
            "nothing is varied. Add an option like --vary total-cache=1:3:0.25; "
            f"the quantities are {', '.join(QUANTITIES)}."
        )
    axes = sorted(map(_parse_axis, texts), key=lambda axis: len(axis.values) == 1)
    names = [axis.name for axis in axes]
    if twice := next((name for name in names if names.count(name) > 1), None):
        raise InputError(f"{twice} is varied twice. Give all its values in one --vary.")
    if len(axes) > 2 and len(axes[2].values) > 1:
        raise InputError(
            f"a sweep varies at most two quantities. Give {axes[2].name} a single value."
        )
    if len(axes) > 1 and len(axes[1].values) > MAX_PANELS:
        raise InputError(
            f"each value of the second quantity, {axes[1].name}, gets a panel, and the limit is "
            f"{MAX_PANELS}. Use fewer values, or vary it first."
        )
    return tuple(axes)


@dataclass(frozen=True)
class Point:
    number: int
    values: Mapping[str, float]
    topology: Topology
    """With shares above 1 if the values ask for them; no such network can exist."""

    @property
    def obstacle(self) -> str | None:
        largest = max(self.topology.peers, key=lambda peer: peer.cache_share)
        if largest.cache_share <= 1:
            return None
        return (
            f"the cache of {largest.name} would be {largest.cache_share:.6g}, "
            "which is more than the whole library"
        )


def skewed(peers: int, alpha: float) -> list[float]:
    """Shares with m_k = alpha * m_(k+1), of which the last is 1."""
    return [alpha ** (peers - 1 - peer) for peer in range(peers)]


def scaled(shape: Sequence[float], total: float) -> tuple[float, ...]:
    """Shares in the proportions of `shape` that add up to `total`; equal ones if it is all 0."""
    shape = shape if any(shape) else [1.0] * len(shape)
    shares = (share * total / math.fsum(shape) for share in shape)
    return tuple(1.0 if 1 < share < 1 + _ROUNDING else float(f"{share:.15g}") for share in shares)


def _with_library(topology: Topology, files: int, file_bytes: int) -> Topology:
    generated = load_topology(caches=[1], files=files, file_size=file_bytes)
    return replace(topology, library=generated.library)


def _with_peers(base: Topology, count: int) -> Topology:
    peers = (replace(base.peers[n % len(base.peers)], name=f"peer{n + 1}") for n in range(count))
    topology, library = replace(base, peers=tuple(peers)), base.library
    # Where every peer could ask for a different file, it still can.
    if not library.path and len(base.peers) <= library.files < count:
        return _with_library(topology, count, library.mean_file_bytes)
    return topology


def _varied(topology: Topology, values: Mapping[str, float]) -> Topology:
    if "peers" in values:
        topology = _with_peers(topology, int(values["peers"]))
    if "file-size" in values:
        if topology.library.path:
            raise InputError(
                "a folder of real files brings its own sizes, so file-size cannot be varied. "
                "Use generated files: --files 4."
            )
        topology = _with_library(topology, topology.library.files, int(values["file-size"]))
    if "loss" in values:
        topology = with_channel(topology, {"loss": f"{values['loss'] * 100:.15g}%"})
    if "rate" in values:
        topology = with_channel(topology, {"rate": format_rate(values["rate"])})
    if "alpha" in values or "total-cache" in values:
        count, caches = len(topology.peers), topology.caches
        shape = skewed(count, values["alpha"]) if "alpha" in values else caches
        shares = scaled(shape, values.get("total-cache", math.fsum(caches)))
        peers = (replace(p, cache_share=m) for p, m in zip(topology.peers, shares, strict=True))
        topology = replace(topology, peers=tuple(peers))
    return topology


def list_points(base: Topology, axes: Sequence[Axis]) -> list[Point]:
    """Numbered from 1, panel by panel. Stored rows refer to these numbers."""
    slowest_first = axes[::-1]
    points = []
    for number, chosen in enumerate(product(*(axis.values for axis in slowest_first)), start=1):
        values = {axis.name: value for axis, value in zip(slowest_first, chosen, strict=True)}
        points.append(Point(number, values, _varied(base, values)))
    return points
