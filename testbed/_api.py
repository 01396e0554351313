"""The Python interface. Wherever it takes a network, a list of cache shares will do."""

import os
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path

from testbed._deploy.local import run_locally
from testbed._errors import InputError, NetworkError
from testbed._results.records import PeerReport, RoundReport
from testbed._schemes import registry
from testbed._schemes.registry import SCHEMES
from testbed._theory import bounds, theorems
from testbed._theory.bounds import Bound
from testbed._theory.checks import check_plan
from testbed._theory.plan import Piece, Plan, Signal, Subfile
from testbed._theory.problem import problem_of
from testbed._theory.theorems import ClosedForm
from testbed._topology import Topology, load_topology

__all__ = [
    "SCHEMES",
    "Bound",
    "ClosedForm",
    "InputError",
    "NetworkError",
    "PeerReport",
    "Piece",
    "Plan",
    "RoundReport",
    "Signal",
    "Subfile",
    "Topology",
    "check_plan",
    "load_topology",
]

_Network = Topology | Iterable[float]


def _topology(network: _Network) -> Topology:
    return network if isinstance(network, Topology) else load_topology(caches=network)


def plan(network: _Network, scheme: str = "coded") -> Plan:
    """The placement and delivery of one of `SCHEMES`, checked against the paper's constraints."""
    return registry.make_plan(problem_of(_topology(network)), scheme)


def lower_bound(network: _Network) -> Bound:
    """A load that no scheme with uncoded placement can beat: the paper's O2, where it is solved."""
    return bounds.lower_bound(_topology(network).caches)


def baselines(network: _Network) -> dict[str, float | None]:
    """The loads of the other schemes; None where one does not exist or is too large to solve."""
    return registry.baselines(problem_of(_topology(network)))


def closed_forms(network: _Network) -> tuple[ClosedForm, ...]:
    """Those of the paper's Theorems 3 to 7 that apply."""
    return theorems.closed_forms(_topology(network).caches)


def run(
    network: _Network,
    scheme: str | Plan = "coded",
    *,
    rounds: int = 1,
    demand: str = "distinct",
    out: str | os.PathLike[str] | None = None,
) -> list[RoundReport]:
    """Start a process for each peer, place, run rounds over sockets, and stop.

    `scheme` may be a plan of your own. A round that fails is returned with `ok` false.
    """
    topology = _topology(network)

    def solve() -> Plan:
        return _vetted(scheme, topology) if isinstance(scheme, Plan) else plan(topology, scheme)

    folder = None if out is None else Path(out)
    return run_locally(topology, solve, rounds=rounds, demand=demand, out=folder)


def _vetted(own: Plan, topology: Topology) -> Plan:
    caches = (*topology.caches, 1.0) if own.server else topology.caches
    pairs = zip(own.caches, caches, strict=False)
    if len(own.caches) != len(caches) or any(abs(ours - its) > 1e-9 for ours, its in pairs):
        raise InputError(
            f"the plan is for the caches {tuple(own.caches)}, but the network has {caches}. "
            "Make the plan for this network."
        )
    # Limits in the topology bind a plan that states none of its own.
    limits = problem_of(topology).max_uploads
    limits += (None,) if limits and own.server else ()
    own = replace(
        own, max_uploads=own.max_uploads or limits, survive=own.survive or topology.survive
    )
    check_plan(own)
    return own
