"""Between a `Topology` and the keys and values of a topology file."""

from dataclasses import replace
from pathlib import Path
from typing import Any

from testbed._errors import InputError
from testbed._topology import limits, units
from testbed._topology.keys import (
    FORMAT_VERSION,
    TOP_KEYS,
    Table,
    at,
    checked_table,
    read_key,
    within,
)
from testbed._topology.library import read_library, write_library
from testbed._topology.links import list_links, read_links, write_links
from testbed._topology.model import Network, Topology
from testbed._topology.network import read_network, write_network
from testbed._topology.peers import list_peers, read_peer, write_peer


def from_document(document: Table, base: Path) -> Topology:
    """Validate a topology file's content. The paths in it are relative to `base`."""
    version = read_key(document, "version", units.parse_count, FORMAT_VERSION)
    if version != FORMAT_VERSION:
        raise InputError(
            f"this is a topology of version {version}, and this release reads version "
            f"{FORMAT_VERSION}. Upgrade d2d-testbed."
        )
    top = checked_table(document, TOP_KEYS)
    entries = list_peers(top.get("peers"))
    with at("network"):
        network = read_network(top.get("network", {}), Network())
    with at("library"):
        library = read_library(top.get("library", {}), len(entries), base)
    topology = Topology(
        peers=tuple(read_peer(entry, library, None) for entry in entries),
        library=library,
        network=network,
        seed=read_key(top, "seed", within(units.parse_count, 0, limits.MAX_SEED), 1),
        survive=read_key(top, "survive", within(units.parse_count, 0, limits.MAX_PEERS), 0),
    )
    return replace(topology, links=read_links(list_links(top.get("links", [])), topology))


def to_document(topology: Topology) -> dict[str, Any]:
    """The content of a topology file that reads back as `topology`."""
    document = {
        "version": FORMAT_VERSION,
        "seed": topology.seed,
        "survive": topology.survive,
        "library": write_library(topology),
        "network": write_network(topology.network),
        "peers": [write_peer(peer) for peer in topology.peers],
    }
    if topology.links:
        document["links"] = write_links(topology)
    return document
