"""Peers' names are free text. Their services' names are also host names, so they are not."""

import re
import unicodedata
from itertools import count

from testbed._topology import Topology

_RESERVED = frozenset({"controller", "prometheus", "grafana", "localhost"})
# Leaves room, within a host name's 63 characters, for a prefix and a number.
_MAX_LENGTH = 48


def _simplify(name: str) -> str:
    letters = unicodedata.normalize("NFKD", name).encode("ascii", "ignore").decode().lower()
    simple = re.sub(r"[^a-z0-9]+", "-", letters)[:_MAX_LENGTH].strip("-")
    # Resolvers take a number for an address, and Compose takes x-anything for an extension.
    if not simple[:1].isalpha() or f"{simple}-".startswith("x-") or simple in _RESERVED:
        return f"peer-{simple}".rstrip("-")
    return simple


def service_names(topology: Topology) -> dict[str, str]:
    """The service of each peer, and lastly of the server. A name that can stay as it is, does."""
    members = topology.members(server=True)
    services = {name: _simplify(name) for name in members}
    taken = {name for name in members if services[name] == name}
    for name, stem in services.items():
        if stem != name:
            choices = (stem if number == 1 else f"{stem}-{number}" for number in count(1))
            services[name] = next(choice for choice in choices if choice not in taken)
            taken.add(services[name])
    return services
