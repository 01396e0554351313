"""O1 and O2 written out as the paper states them: slow, and independent of the package."""

import math
from itertools import combinations, permutations

from scipy.optimize import linprog
from scipy.sparse import coo_array


def subsets(peers):
    peers = sorted(peers)
    return [frozenset(c) for size in range(1, len(peers) + 1) for c in combinations(peers, size)]


def minimise(costs, equalities, inequalities, free=()):
    """Rows are ({variable: entry}, limit). None if infeasible."""
    names = {name: None for row, _ in [(costs, 0), *equalities, *inequalities] for name in row}
    column = {name: number for number, name in enumerate(names)}

    def matrix(rows):
        cells = [(n, column[name], x) for n, (row, _) in enumerate(rows) for name, x in row.items()]
        at_rows, at_columns, entries = zip(*cells, strict=True)
        shape = len(rows), len(column)
        return coo_array((entries, (at_rows, at_columns)), shape=shape), [b for _, b in rows]

    result = linprog(
        [costs.get(name, 0) for name in column],
        *matrix(inequalities),
        *matrix(equalities),
        bounds=[(None, None) if name in free else (0, None) for name in column],
        method="highs-ipm",
    )
    assert result.status in (0, 2), result.message
    return result.fun if result.status == 0 else None


def literal_o1(caches, *, exclusive=False, max_uploads=(), survive=0, cost=None):
    """Theorem 1, with variables ("a", holders), ("v", sender, receivers) and ("u", ...).

    `cost(sender, receivers)` weighs each signal in the objective, and forbids it if infinite.
    """
    cost = cost or (lambda sender, receivers: 1)
    peers = frozenset(range(len(caches)))
    limits = [math.inf if x is None else x for x in max_uploads or [None] * len(peers)]
    every = subsets(peers)
    equalities = [({("a", holders): 1 for holders in every}, 1)]
    inequalities = [({("a", h): 1 for h in every if k in h}, caches[k]) for k in peers]
    complete = {k: {("a", h): -1 for h in every if k in h} for k in peers}
    redundant = {(k, h): {("a", h): -1} for h in every if len(h) > 1 for k in peers - h}
    costs = {}
    for sender in peers:
        signals = [("v", sender, receivers) for receivers in subsets(peers - {sender})]
        if limits[sender] < math.inf and signals:
            inequalities.append((dict.fromkeys(signals, 1), limits[sender]))
        for signal in signals:
            receivers = signal[2]
            if (weight := cost(sender, receivers)) < math.inf:
                costs[signal] = weight
            else:
                equalities.append(({signal: 1}, 0))
            for receiver in receivers:
                complete[receiver][signal] = -1
                least = receivers - {receiver} | {sender}
                extras = [] if exclusive else subsets(peers - least - {receiver})
                structure = {signal: -1}
                for holders in [least, *(least | extra for extra in extras)]:
                    if len(holders) == 1:
                        structure["a", holders] = 1
                    else:
                        piece = ("u", sender, receivers, holders)
                        structure[piece] = redundant[receiver, holders][piece] = 1
                equalities.append((structure, 0))
    inequalities += [(row, 0) for row in redundant.values()]
    inequalities += [(row, -1) for row in complete.values()]
    for holders in every if survive else ():
        for receiver in peers - holders:
            heard = [k for k in holders if limits[k] > 0 and cost(k, {receiver}) < math.inf]
            if len(heard) <= survive:
                equalities.append(({("a", holders): 1}, 0))
    return minimise(costs, equalities, inequalities)


def literal_o2(caches):
    """Theorem 2. The minimum over senders in gamma becomes one row for each sender."""
    peers = frozenset(range(len(caches)))
    orders = {sender: list(permutations(sorted(peers - {sender}))) for sender in peers}
    equalities = [({(sender, order): 1 for order in orders[sender]}, 1) for sender in peers]
    inequalities = []
    for holders in subsets(peers):
        prices = {"whole": -1} | dict.fromkeys(holders, -1)
        if len(holders) == 1:
            inequalities.append((prices, len(peers) - 1))
            continue
        for sender in holders:
            gamma = {
                (sender, order): -next(n for n, peer in enumerate(order) if peer in holders)
                for order in orders[sender]
            }
            inequalities.append((prices | gamma, 0))
    costs = {"whole": 1} | dict(enumerate(caches))
    return -minimise(costs, equalities, inequalities, free={"whole"})
