"""O1 in compact form: each receiver's missing bytes flow down the lattice of holder sets.

A subfile enters a receiver's flow at its set of holders. Flow may step to a set with one holder
fewer, which leaves that holder's copy unused. It ends in a signal, at the set made of the sender
and the other receivers.

Peers may be pooled into classes. A node then counts the holders in each class, and a class has
one cache and one upload limit, the sums of its members'. That relaxes O1, and loses nothing if
the members are alike. With one peer in each class, a node's number is its bit mask.
"""

import math
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from testbed._theory.drafts import Draft, mask_of, members, take
from testbed._theory.problem import Problem
from testbed._theory.solver import Builder, Floats, Indices, Program

Classes = Sequence[Sequence[int]]


@dataclass(frozen=True)
class Lattice:
    """The program, with the meaning of its columns: subfiles, then signals, then steps."""

    program: Program
    subfiles: Indices
    """The holders."""
    signals: Indices
    """Rows of (sender, the sender with the receivers)."""
    steps: Indices
    """Rows of (receiver, holders, the holder dropped)."""
    flow_rows: Indices
    """The row of each [node, receiver], or -1. These rows come first."""
    whole_row: int
    cache_rows: Indices
    upload_rows: Indices
    """By class, or -1."""


def alike(problem: Problem) -> list[list[int]]:
    """The classes of peers that are interchangeable, from the smallest cache."""
    classes: dict[tuple[float, float], list[int]] = {}
    for peer, kind in enumerate(zip(problem.caches, problem.limits, strict=True)):
        classes.setdefault(kind, []).append(peer)
    return [classes[kind] for kind in sorted(classes)]


def count_nodes(sizes: Iterable[int]) -> int:
    """The size of the lattice for classes with so many peers each: 2**K if none is pooled."""
    return math.prod(size + 1 for size in sizes)


def fewest_nodes(problem: Problem) -> int:
    """The size of the smallest lattice that is still exact."""
    return count_nodes(map(len, alike(problem)))


def node_counts(sizes: Sequence[int]) -> tuple[Indices, Indices]:
    """How many of each class every node has, and what one more of a class adds to its number."""
    radices = np.array(sizes, dtype=np.int64) + 1
    strides = np.cumprod(radices) // radices
    return np.arange(radices.prod())[:, None] // strides % radices, strides


def build_lattice(problem: Problem, classes: Classes, *, exclusive: bool = False) -> Lattice:
    """Members of a class must agree in whether they may send, and in being empty or full."""
    sizes = np.array([len(peers) for peers in classes])
    caches = np.array([math.fsum(problem.caches[peer] for peer in peers) for peers in classes])
    limits = np.array([sum(problem.limits[peer] for peer in peers) for peers in classes])
    counts, strides = node_counts(sizes.tolist())
    able = (limits > 0) & (caches > 0)
    # A full peer loses nothing by holding every subfile, and then it can send every signal.
    full = (caches == sizes) & (not exclusive)
    senders = able
    if (servers := np.flatnonzero(full & np.isinf(limits))).size:
        senders = np.arange(len(sizes)) == servers[-1]
    usable = (counts[:, caches == 0] == 0).all(axis=1) & counts[:, senders].any(axis=1)
    lasting = (counts[:, able].sum(axis=1) > problem.survive) | (counts == sizes).all(axis=1)

    builder = Builder()
    lacking = (sizes - counts) * usable[:, None] * ~full
    row_at = np.full(counts.shape, -1)
    row_at[lacking > 0] = builder.add_rows(int(np.count_nonzero(lacking)), equal=True)

    subfiles = np.flatnonzero(usable & lasting & (counts == sizes)[:, full].all(axis=1))
    columns = builder.add_columns(len(subfiles))[:, None]
    builder.put(row_at[subfiles], columns, -lacking[subfiles])
    whole_row = int(builder.add_rows(1, 1.0, equal=True)[0])
    builder.put(whole_row, columns, 1.0)
    # Caches that fall short by rounding alone must not make the program infeasible.
    stretch = max(1.0, (problem.survive + 1) / max(caches[able].sum(), 0.5))
    # A full cache gets slack, or its row would repeat the one above and leave both prices open.
    cache_rows = builder.add_rows(len(sizes), caches * stretch + full, equal=False)
    builder.put(cache_rows, columns, counts[subfiles])

    upload_rows = np.full(len(sizes), -1)
    signals = []
    for sender in np.flatnonzero(senders):
        nodes = np.flatnonzero((counts[:, sender] > 0) & (counts.sum(axis=1) > 1))
        receivers = counts[nodes] - (np.arange(len(sizes)) == sender)
        rows = row_at[np.maximum(nodes[:, None] - strides, 0), np.arange(len(sizes))]
        valid = ((rows >= 0) | (receivers == 0)).all(axis=1)
        columns = builder.add_columns(int(valid.sum()), 1.0)[:, None]
        builder.put(rows[valid], columns, receivers[valid])
        if np.isfinite(limits[sender]):
            (upload_rows[sender],) = builder.add_rows(1, limits[sender], equal=False)
            builder.put(upload_rows[sender], columns, 1.0)
        signals.append(np.column_stack([np.full(len(columns), sender), nodes[valid]]))

    steps = [np.empty((0, 3), dtype=np.int64)]
    for dropped in range(0 if exclusive else len(sizes)):
        nodes = np.flatnonzero(counts[:, dropped] > 0)
        nodes = nodes[usable[nodes - strides[dropped]]]
        places, receiver = np.nonzero(lacking[nodes])
        nodes, columns = nodes[places], builder.add_columns(len(places))
        builder.put(row_at[nodes, receiver], columns, 1.0)
        builder.put(row_at[nodes - strides[dropped], receiver], columns, -1.0)
        steps.append(np.column_stack([receiver, nodes, np.full(len(nodes), dropped)]))
    return Lattice(
        builder.program(),
        subfiles,
        np.concatenate(signals),
        np.concatenate(steps),
        row_at,
        whole_row,
        cache_rows,
        upload_rows,
    )


def read_draft(lattice: Lattice, values: Floats, count: int, method: str) -> Draft:
    """Follow each receiver's flow from the top down, to learn which subfiles feed each signal."""
    sizes, sent, stepped = np.split(
        values, np.cumsum([len(lattice.subfiles), len(lattice.signals)])
    )
    draft = Draft(method, optimal=True)
    stock: dict[tuple[int, int], list[tuple[int, float]]] = defaultdict(list)
    for holders, size in zip(lattice.subfiles[sizes > 0].tolist(), sizes[sizes > 0], strict=True):
        draft.subfiles[holders] = float(size)
        for receiver in members(mask_of(range(count)) & ~holders):
            stock[receiver, holders].append((holders, float(size)))
    steps = zip(lattice.steps[stepped > 0].tolist(), stepped[stepped > 0].tolist(), strict=True)
    for (receiver, node, dropped), size in sorted(steps, key=lambda step: -step[0][1]):
        stock[receiver, node ^ 1 << dropped] += take(stock[receiver, node], size)
    signals = zip(lattice.signals[sent > 0].tolist(), sent[sent > 0].tolist(), strict=True)
    for (sender, node), size in signals:
        receivers = node ^ 1 << sender
        draft.signals[sender, receivers] = [
            (receiver, holders, share)
            for receiver in members(receivers)
            for holders, share in take(stock[receiver, node ^ 1 << receiver], size)
        ]
    return draft
