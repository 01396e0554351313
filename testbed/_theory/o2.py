"""O2."""

import math
from collections.abc import Sequence

import numpy as np

from testbed._theory.o1 import node_counts
from testbed._theory.problem import Progress
from testbed._theory.solver import Builder, Floats, Program, solve


def o2_optimum(caches: Sequence[float], progress: Progress | None = None) -> float:
    """The optimum of O2 from the solver alone: no theorem is consulted."""
    if len(caches) == 1:
        return 0.0
    ascending = sorted(caches)
    solution = solve(build_o2(ascending, class_sizes(ascending)), progress, "solving O2")
    assert solution is not None
    return -solution.objective


def class_sizes(ascending: Sequence[float]) -> list[int]:
    """How many peers have each size of cache."""
    return [ascending.count(share) for share in sorted(set(ascending))]


def build_o2(ascending: Sequence[float], sizes: Sequence[int]) -> Program:
    """O2 with one price for each class of neighbouring caches.

    A sender's weights on orders (alpha) matter only through the weight of the orders that begin
    with each set of leaders, and those form a unit flow up the lattice of sets.
    """
    builder = Builder()
    totals = [math.fsum(part) for part in np.split(np.array(ascending), np.cumsum(sizes)[:-1])]
    whole = builder.add_columns(1, -1.0)
    prices = builder.add_columns(len(sizes), totals)
    for sender in range(len(sizes)):
        own = np.arange(len(sizes)) == sender
        pools = np.array(sizes) - own
        counts, strides = node_counts(pools.tolist())
        weights = builder.add_columns(len(counts) - 1)
        leaving = builder.add_rows(len(counts) - 1, np.arange(len(counts) - 1) == 0, equal=True)
        arriving = builder.add_rows(len(counts) - 1, equal=True)
        nodes, added = np.nonzero(counts < pools)
        steps = builder.add_columns(len(nodes))
        builder.put(leaving[nodes], steps, 1.0)
        builder.put(leaving[1:], weights[:-1], -1.0)
        builder.put(arriving[nodes + strides[added] - 1], steps, 1.0)
        builder.put(arriving, weights, -1.0)

        avoided: Floats = np.ones((1, 1))
        for number, size in enumerate(sizes):
            avoided = np.kron(_avoidance(size, number == sender), avoided).astype(float)
        rows = builder.add_rows(len(counts), equal=False)[:, None]
        builder.put(rows, whole, 1.0)
        builder.put(rows, prices, -(counts + own))
        builder.put(rows, weights, -avoided[:, 1:])
    return builder.program()


def _avoidance(size: int, has_sender: bool) -> Floats:
    """At [holders, leaders]: the chance that random leaders from a class include no holder."""
    pool = size - has_sender
    return np.array(
        [
            [math.comb(size - held, led) / math.comb(pool, led) for led in range(pool + 1)]
            for held in range(has_sender, size + 1)
        ]
    )
