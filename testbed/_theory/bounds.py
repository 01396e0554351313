"""Lower bounds on the load of any delivery over an uncoded placement."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from testbed._theory.lattice import node_counts
from testbed._theory.problem import Problem, Progress, require_library, validated
from testbed._theory.solver import Builder, Floats, Program, solve, solve_watched
from testbed._theory.theorems import closed_forms
from testbed._topology.limits import MAX_PEERS

# The largest lattices of holder sets to solve: 2**K nodes if all K caches differ.
EXACT_NODES = 2**10
POOLED_NODES = 400
QUICK_NODES = 2**5


@dataclass(frozen=True)
class Bound:
    value: float
    method: str
    """How the value was found, as a phrase for people."""


def lower_bound(
    caches: Sequence[float], *, quick: bool = False, progress: Progress | None = None
) -> Bound:
    """The optimum of O2 where that is affordable, and a feasible point of O2 elsewhere."""
    ascending = sorted(validated(Problem(tuple(caches)), MAX_PEERS + 1).caches)
    require_library(ascending)
    if ascending[0] == 1 or len(ascending) == 1:
        return Bound(0.0, "every peer holds everything")
    if forms := closed_forms(ascending):
        return Bound(forms[0].load, f"O2, in the closed form of Theorem {forms[0].theorem}")
    sizes = [ascending.count(share) for share in sorted(set(ascending))]
    if _nodes(sizes) <= (QUICK_NODES if quick else EXACT_NODES):
        return Bound(_solve_o2(ascending, sizes, quick, progress), "O2")
    ordered = Bound(ordered_bound(ascending), "O2 with the smallest caches ordered first")
    if quick:
        return ordered
    pooled = _solve_o2(ascending, _pooled_sizes(ascending, POOLED_NODES), quick, progress)
    if pooled > ordered.value + 1e-9:
        return Bound(pooled, "O2 with similar caches averaged")
    return ordered


def _nodes(sizes: Sequence[int]) -> int:
    return math.prod(size + 1 for size in sizes)


def ordered_bound(ascending: Sequence[float]) -> float:
    """O2 where every order starts with the few smallest caches and is random after them.

    The other peers share one price for their caches (the paper's lambda). A price of zero gives
    the cut-set bound, and no leading peers gives the bound of Theorem 4.
    """
    count, best = len(ascending), 0.0
    for leading in range(count):
        rest = count - leading
        holders = np.arange(1, rest + 1)
        price = np.append(rest / (holders * (holders + 1.0)), 0.0)
        whole = (leading + rest / holders - 1 + price[:, None] * holders).min(axis=1)
        value, cheapest = whole - price * math.fsum(ascending[leading:]), price
        for peer in reversed(range(leading)):
            own = np.maximum(np.maximum(whole - peer - cheapest, whole - (count - 1)), 0.0)
            value, cheapest = value - own * ascending[peer], np.minimum(cheapest, own)
        best = max(best, float(value.max()))
    return best


def _pooled_sizes(ascending: Sequence[float], most_nodes: int) -> list[int]:
    """Cut sorted caches into classes, each time where that evens them out most for its cost."""
    # The load is most sensitive to the small caches.
    weights = np.log(np.array(ascending) + 1 / len(ascending))
    cuts = [0, len(ascending)]

    def spread(trial: list[int]) -> float:
        return sum(float(part.var()) * len(part) for part in np.split(weights, trial[1:-1]))

    while True:
        trials = [sorted([*cuts, cut]) for cut in range(len(ascending)) if cut not in cuts]
        nodes, now = _nodes(np.diff(cuts).tolist()), spread(cuts)
        scored = [
            ((now - spread(trial)) / math.log(grown / nodes), trial)
            for trial in trials
            if (grown := _nodes(np.diff(trial).tolist())) <= most_nodes
        ]
        if not scored:
            return [int(size) for size in np.diff(cuts)]
        cuts = max(scored)[1]


def _solve_o2(
    ascending: Sequence[float], sizes: Sequence[int], quick: bool, progress: Progress | None
) -> float:
    # Importing scipy takes longer than a quick bound may.
    solution = (solve_watched if quick else solve)(_o2(ascending, sizes), progress, "solving O2")
    assert solution is not None
    return -solution.objective


def _avoidance(size: int, has_sender: bool) -> Floats:
    """At [holders, leaders]: the chance that random leaders from a class include no holder."""
    pool = size - has_sender
    return np.array(
        [
            [math.comb(size - held, led) / math.comb(pool, led) for led in range(pool + 1)]
            for held in range(has_sender, size + 1)
        ]
    )


def _o2(ascending: Sequence[float], sizes: Sequence[int]) -> Program:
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
