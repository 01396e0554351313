"""What a user should know before trusting a plan."""

from testbed._theory import overhead
from testbed._theory.plan import Plan
from testbed._topology import Topology


def plan_warnings(plan: Plan, topology: Topology) -> list[str]:
    return overhead.plan_warnings(plan, topology.library.mean_file_bytes, topology.network.mtu)
