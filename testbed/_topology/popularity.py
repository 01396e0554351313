"""What placement should expect of the demand."""

import math

from testbed._topology.demand import parse_law, zipf_weights
from testbed._topology.model import Popularity, Topology


def expected_popularity(topology: Topology, demand: str = "distinct") -> Popularity | None:
    """That of `topology.popularity`, or else of its trace, or else of a random `demand`."""
    told = topology.popularity
    if isinstance(told, Popularity):
        return told
    exponent = parse_law(told if isinstance(told, str) else demand)
    if exponent is None:
        return None
    weights = zipf_weights(exponent, topology.library.files)
    total = math.fsum(weights)
    description = f"Zipf with exponent {exponent:g}" if exponent else "uniform"
    return Popularity(tuple(weight / total for weight in weights), description)
