"""A topology with one thing changed, as options, sweeps and a running controller need it."""

from collections.abc import Sequence
from dataclasses import replace

from testbed._errors import InputError
from testbed._topology.keys import IMPAIRMENT_KEYS, Table, at
from testbed._topology.links import SETTING_KEYS, find_pair, read_settings
from testbed._topology.model import Topology
from testbed._topology.network import check_radio_has, read_impairments, read_network
from testbed._topology.peers import parse_cache, parse_coordinate
from testbed._topology.units import show, suggest


def with_caches(topology: Topology, caches: Sequence[object]) -> Topology:
    """The same peers with other caches."""
    if len(caches) != len(topology.peers):
        raise InputError(
            f"{len(caches)} caches were given for {len(topology.peers)} peers. "
            f"Give one each for {', '.join(topology.names)}."
        )
    peers = []
    for peer, cache in zip(topology.peers, caches, strict=True):
        with at(f"cache of {peer.name}"):
            peers.append(replace(peer, cache_share=parse_cache(cache, topology.library)))
    return replace(topology, peers=tuple(peers))


def with_channel(topology: Topology, settings: Table, peer_name: str | None = None) -> Topology:
    """The topology with some keys of [network], or of the way to one peer, set anew."""
    if peer_name is None:
        network = read_network(settings, topology.network)
        for (sender, receiver), fields in topology.links.items():
            if "rate_bits" in fields:
                with at(f"the link from {sender} to {receiver}"):
                    check_radio_has(network.radio, fields["rate_bits"])
        return replace(topology, network=network)
    if peer_name not in topology.names:
        raise InputError(
            f"there is no peer {show(peer_name)}. {suggest(peer_name, topology.names)}"
        )
    if shared := sorted(set(settings) - set(IMPAIRMENT_KEYS)):
        raise InputError(f"{shared[0]} belongs to the whole network. Set it without naming a peer.")
    changes = read_impairments(settings)
    peers = tuple(
        replace(peer, link_overrides=peer.link_overrides | changes)
        if peer.name == peer_name
        else peer
        for peer in topology.peers
    )
    return replace(topology, peers=peers)


def with_link(topology: Topology, sender: str, receiver: str, settings: Table) -> Topology:
    """The topology with some keys of the link from `sender` to `receiver` set anew."""
    pair = find_pair(topology, sender, receiver)
    if shared := sorted(set(settings) - set(SETTING_KEYS)):
        raise InputError(f"{shared[0]} belongs to the whole network. Set it without naming a link.")
    fields = topology.links.get(pair, {}) | read_settings(settings, topology.network.radio)
    return replace(topology, links=topology.links | {pair: fields})


def with_spread(topology: Topology, factor: float) -> Topology:
    """The topology with every position multiplied by `factor`."""
    placed = sum(peer.position is not None for peer in topology.peers)
    if placed < 2 or topology.network.radio is None:
        raise InputError(
            "spread moves the peers of a radio network apart, so it needs a radio and positions. "
            "Give the topology both, or start from wifi-room."
        )
    peers = []
    for peer in topology.peers:
        if peer.position is not None:
            x, y = (parse_coordinate(round(metres * factor, 9)) for metres in peer.position)
            peer = replace(peer, position=(x, y))
        peers.append(peer)
    return replace(topology, peers=tuple(peers))
