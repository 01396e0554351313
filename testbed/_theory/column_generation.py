"""The exact optimum of O1: in one solve for a few peers, and by column generation for more.

Textbook column generation stalls on O1, because the prices of a restricted program are far from
unique and nearly every choice of them undervalues some column. So the prices come from a small
relaxation instead, in which the largest caches are pooled and holder sets that are too dear to
store are delivered free. Those prices are feasible for the whole of O1, which makes their value a
lower bound. The columns that they price at zero form the restricted program. Once its optimum
meets the bound, it is the optimum of O1. Until then, fewer peers are pooled.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from testbed._theory.drafts import Draft
from testbed._theory.o1 import (
    Classes,
    Lattice,
    alike,
    build_lattice,
    count_nodes,
    fewest_nodes,
    node_counts,
    read_draft,
)
from testbed._theory.problem import Problem, Progress
from testbed._theory.solver import Flags, Floats, Program, solve, solve_watched

# The program has K 2**(K-1) rows, and the hardest inputs take about five times longer per peer.
EXACT_PEERS = 14
DIRECT_PEERS = 8
# Coarse prices are cheap and seldom met, so they only guide the next ones. An attempt to meet them
# starts once the pooled lattice has this share of the nodes.
ATTEMPT_SHARE = 1 / 12
# A load counts as optimal within this share of its lower bound.
CERTIFIED_GAP = 1e-7
# Interior-point prices are inexact, so reduced costs up to this count as zero.
ZERO_COST = 1e-4
# A holder set stays in the relaxation until its caches cost this much more than a whole file.
PRICE_MARGIN = 0.15


@dataclass(frozen=True)
class Prices:
    """A dual solution, by peer."""

    value: float
    flows: Floats
    """At [holders, receiver]."""
    whole: float
    caches: Floats
    uploads: Floats


def solve_exactly(
    problem: Problem, progress: Progress | None = None, *, exclusive: bool = False
) -> Draft | None:
    """None if the program is infeasible."""
    count = len(problem.caches)
    lattice = build_lattice(problem, [[peer] for peer in range(count)], exclusive=exclusive)
    if count > DIRECT_PEERS and not exclusive:
        prices = None
        for classes in _refinements(problem):
            if (prices := _relax(problem, classes, prices, progress)) is None:
                return None
            if count_nodes(map(len, classes)) < ATTEMPT_SHARE * fewest_nodes(problem):
                continue
            if (values := _meet(lattice, prices, progress)) is not None:
                method = "the linear program O1, by column generation"
                return read_draft(lattice, values, count, method)
    solution = solve(lattice.program, progress, "solving O1")
    if solution is None:
        return None
    return read_draft(lattice, solution.values, count, "the linear program O1")


def o1_optimum(problem: Problem, progress: Progress | None = None) -> float:
    """The optimum of a feasible O1 from the solver alone: no theorem is consulted."""
    if fewest_nodes(problem) <= 2**DIRECT_PEERS:
        solution = solve(build_lattice(problem, alike(problem)).program, progress, "solving O1")
        assert solution is not None
        return solution.objective
    prices = None
    for classes in _refinements(problem):
        prices = _relax(problem, classes, prices, progress)
    assert prices is not None
    # Further digits of an interior point are noise.
    return round(prices.value, 7)


def least_stretch(problem: Problem, *, exclusive: bool = False) -> float | None:
    """The least factor by which all upload limits must grow for O1 to be feasible, if any does."""
    lattice = build_lattice(problem, alike(problem), exclusive=exclusive)
    program, rows = lattice.program, lattice.upload_rows[lattice.upload_rows >= 0]
    growth = replace(
        program,
        costs=np.append(np.zeros(len(program.costs)), 1.0),
        rows=np.append(program.rows, rows),
        columns=np.append(program.columns, np.full(len(rows), len(program.costs))),
        entries=np.append(program.entries, -program.limits[rows]),
    )
    solution = solve(growth)
    return 1 + solution.objective if solution else None


def _refinements(problem: Problem) -> Iterator[Classes]:
    """Ever finer classes. The small caches decide the load, so they are told apart first."""
    finest, limits, nodes = alike(problem), problem.limits, 0
    for apart in range(len(finest)):
        pools: dict[tuple[bool, ...], list[int]] = {}
        for peer in (peer for peers in finest[apart:] for peer in peers):
            share, limit = problem.caches[peer], limits[peer]
            kind = share == 0, share == 1, limit == 0, limit == math.inf
            pools.setdefault(kind, []).append(peer)
        classes = [*finest[:apart], *pools.values()]
        grown = count_nodes(map(len, classes))
        if grown >= max(2 * nodes, 100) and 1.5 * grown < fewest_nodes(problem):
            nodes = grown
            yield classes
    yield finest


def _relax(
    problem: Problem, classes: Classes, guess: Prices | None, progress: Progress | None
) -> Prices | None:
    """Optimal prices of O1 with these classes pooled, or None if even that is infeasible."""
    lattice = build_lattice(problem, classes)
    program, flow_rows = lattice.program, lattice.flow_rows
    counts, strides = node_counts([len(peers) for peers in classes])
    kept = np.ones(len(counts), dtype=bool)
    if guess:
        cost = counts @ [-guess.caches[list(peers)].mean() for peers in classes]
        kept = cost < guess.whole * (1 + PRICE_MARGIN)
    while True:
        rows = np.ones(len(program.limits), dtype=bool)
        rows[flow_rows[(flow_rows >= 0) & ~kept[:, None]]] = False
        columns = program.columns_within(rows)
        columns[: len(lattice.subfiles)] = True
        task = f"bounding O1 with {len(classes)} classes of peers"
        solution = solve_watched(program.restricted(rows, columns), progress, task, vertex=False)
        if solution is None:
            return None
        # The last place answers for the row number -1.
        found = np.zeros(len(rows) + 1)
        found[:-1][rows] = solution.prices
        whole, caches = float(found[lattice.whole_row]), found[lattice.cache_rows]
        delivered_free = solution.values[: len(lattice.subfiles)][~kept[lattice.subfiles]].sum()
        affordable = counts @ -caches < whole * (1 + PRICE_MARGIN) + ZERO_COST
        if delivered_free < CERTIFIED_GAP or kept[affordable].all():
            break
        kept = kept | affordable

    class_of = np.empty(len(problem.caches), dtype=np.int64)
    for number, peers in enumerate(classes):
        class_of[list(peers)] = number
    nodes = node_counts([1] * len(class_of))[0] @ strides[class_of]
    return Prices(
        solution.objective,
        np.maximum(found[flow_rows[nodes][:, class_of]], 0.0),
        whole,
        np.minimum(caches[class_of], 0.0),
        np.minimum(found[lattice.upload_rows[class_of]], 0.0),
    )


def _meet(lattice: Lattice, prices: Prices, progress: Progress | None) -> Floats | None:
    """A solution of O1 whose load equals the value of these prices, if there is one."""
    program = lattice.program
    by_row = np.zeros(len(program.limits) + 1)
    by_row[lattice.flow_rows] = prices.flows
    by_row[lattice.upload_rows] = prices.uploads
    by_row[lattice.cache_rows] = prices.caches
    by_row[lattice.whole_row] = prices.whole
    reduced = program.reduced_costs(by_row[:-1])
    columns = _usable(program, reduced < ZERO_COST, lattice.whole_row)
    if not columns[: len(lattice.subfiles)].any():
        return None
    restricted = program.restricted(program.rows_of(columns), columns)
    solution = solve(restricted, progress, f"looking for a plan with load {prices.value:.6g}")
    if solution is None:
        return None
    # No optimum has more than 1 file in subfiles, K in signals or K**2 in steps, which limits what
    # prices that are infeasible by rounding can hide.
    count = len(prices.caches)
    kinds = np.split(reduced, np.cumsum([len(lattice.subfiles), len(lattice.signals)]))
    hidden = sum(kind.min(initial=0.0) * count**power for power, kind in enumerate(kinds))
    if solution.objective - (by_row[:-1] @ program.limits + hidden) > CERTIFIED_GAP * max(
        solution.objective, 1.0
    ):
        return None
    values = np.zeros(len(columns))
    values[columns] = solution.values
    return values


def _usable(program: Program, columns: Flags, flow_count: int) -> Flags:
    """Drop the columns that put flow where it cannot go on, or take it where none arrives."""
    while True:
        live = columns[program.columns]
        arriving = np.bincount(program.rows[live & (program.entries < 0)], None, len(program.equal))
        leaving = np.bincount(program.rows[live & (program.entries > 0)], None, len(program.equal))
        passable = (arriving > 0) & (leaving > 0)
        passable[flow_count:] = True
        fewer = columns & program.columns_within(passable)
        if fewer.sum() == columns.sum():
            return columns
        columns = fewer
