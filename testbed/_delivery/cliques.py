"""Finding needs that one XOR can serve together: greedily, or by a small linear program."""

import math
from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from testbed._delivery.demands import Burst, Need, Situation
from testbed._theory.drafts import members
from testbed._theory.solver import Builder, Floats, Solution, solve_watched

# These keep a schedule within about a second. With more needs, each is sent by itself.
GREEDY_NEEDS = 12_000
# The program has a row for each peer and each subfile that it lacks. It is solved once for every
# round of new columns, and the rows times the rounds stay within the budget.
PROGRAM_ROWS = 1_500
PROGRAM_BUDGET = 3_000
MOST_ROUNDS = 10
# Sending a byte above a limit costs as much as sending this many within one.
EXCESS_COST = 1_000.0

Clique = tuple[int, ...]


class Matcher:
    """Two needs fit one XOR if each one's receivers hold the other, and a sender holds both."""

    def __init__(self, situation: Situation, needs: Sequence[Need]) -> None:
        self._holders = [situation.holders[need.subfile] for need in needs]
        self._senders = situation.senders
        self._needs = needs
        # A server may be bit 64. It receives nothing, and is the only sender while it can send.
        word, served = 2**64 - 1, situation.senders >> 64
        self._holder_words = np.array([mask & word for mask in self._holders], dtype=np.uint64)
        self._receiver_words = np.array([need.receivers for need in needs], dtype=np.uint64)
        self._sender_words = np.array(
            [1 if served else mask & situation.senders for mask in self._holders], dtype=np.uint64
        )
        self._held_by = {
            peer: np.flatnonzero(self._holder_words & np.uint64(1 << peer))
            for peer in situation.files
        }

    def grow(self, seed: int, worth: Floats) -> Clique:
        """Add needs of positive worth to `seed`, preferring those that leave room for more."""
        clique = [seed]
        fitting = self._held_by[self._needs[seed].receivers.bit_length() - 1]
        fitting = fitting[worth[fitting] > 0]
        holders, senders = self._holder_words[seed], self._sender_words[seed]
        while fitting.size:
            receivers = self._receiver_words[clique[-1]]
            fitting = fitting[
                (self._holder_words[fitting] & receivers == receivers)
                & (self._receiver_words[fitting] & ~holders == 0)
                & (self._sender_words[fitting] & senders != 0)
            ]
            if fitting.size:
                room = np.bitwise_count(self._holder_words[fitting] & holders)
                best = int(fitting[np.argmax(worth[fitting] * room)])
                clique.append(best)
                holders = holders & self._holder_words[best]
                senders = senders & self._sender_words[best]
        return tuple(sorted(clique))

    def senders(self, clique: Clique) -> int:
        senders = self._senders
        for number in clique:
            senders &= self._holders[number]
        return senders


def plain_bursts(
    situation: Situation, amounts: Iterable[tuple[Need, float]], sent: list[float]
) -> list[Burst]:
    """Send each need by itself, starting with those that have the least choice of sender."""
    able = [holders & situation.senders for holders in situation.holders]
    return [
        Burst(sender, (need,), share)
        for need, size in sorted(amounts, key=lambda item: able[item[0].subfile].bit_count())
        for sender, share in situation.share_out(able[need.subfile], size, sent)
    ]


def greedy_bursts(
    situation: Situation, amounts: dict[Need, float], sent: list[float]
) -> list[Burst]:
    """XOR each need with whatever still fits it. This never costs more than `plain_bursts`."""
    if len(amounts) > GREEDY_NEEDS:
        return plain_bursts(situation, amounts.items(), sent)
    needs = sorted(amounts, key=lambda need: situation.holders[need.subfile].bit_count())
    matcher, left = Matcher(situation, needs), [amounts[need] for need in needs]
    unserved = np.ones(len(needs))
    bursts = []
    for seed in range(len(needs)):
        while unserved[seed]:
            clique = matcher.grow(seed, unserved)
            size, joined = min(left[number] for number in clique), tuple(needs[n] for n in clique)
            for sender, share in situation.share_out(matcher.senders(clique), size, sent):
                bursts.append(Burst(sender, joined, share))
            for number in clique:
                left[number] -= size
                unserved[number] = left[number] > 1e-9 * amounts[needs[number]]
    return bursts


def optimised_bursts(
    situation: Situation, known: Iterable[tuple[Need, ...]], *, coded: bool
) -> list[Burst]:
    """The cheapest mix of single needs, the `known` XORs, and XORs that the prices suggest."""
    shared = situation.shared_needs(-1)
    single = [need._replace(receivers=1 << to) for need in shared for to in members(need.receivers)]
    needs = list(dict.fromkeys([*single, *(shared if coded else ())]))
    number_of = {need: number for number, need in enumerate(needs)}
    rows = [
        [number_of[need._replace(receivers=1 << to)] for to in members(need.receivers)]
        for need in needs
    ]
    matcher = Matcher(situation, needs)
    cliques: dict[Clique, None] = dict.fromkeys((number,) for number in range(len(needs)))
    cliques.update(dict.fromkeys(tuple(sorted(number_of[n] for n in xor)) for xor in known))
    sizes = np.array([situation.need_bytes(need) for need in single]) / situation.largest_bytes

    for rounds_left in reversed(range(min(PROGRAM_BUDGET // len(single), MOST_ROUNDS))):
        columns = list(_with_senders(situation, matcher, cliques))
        solution = _cheapest_cover(situation, sizes, rows, columns)
        if not rounds_left or not coded:
            break
        prices = (-solution.prices).tolist()
        worth = np.array([sum(prices[row] for row in own) for own in rows])
        grown = (matcher.grow(seed, worth) for seed in np.flatnonzero(worth > 1e-9).tolist())
        fresh = [c for c in grown if c not in cliques and worth[list(c)].sum() > 1 + 1e-6]
        if not fresh:
            break
        cliques.update(dict.fromkeys(fresh))

    sent = [0.0] * len(situation.limits)
    return [
        Burst(sender, tuple(needs[number] for number in clique), share)
        for (clique, senders), size in zip(columns, solution.values.tolist(), strict=False)
        if size > 1e-13
        for sender, share in situation.share_out(senders, size * situation.largest_bytes, sent)
    ]


def _with_senders(
    situation: Situation, matcher: Matcher, cliques: Iterable[Clique]
) -> Iterator[tuple[Clique, int]]:
    """One column for all of a clique's senders without a limit, or else one for each sender."""
    free = sum(1 << peer for peer, limit in enumerate(situation.limits) if limit == math.inf)
    for clique in cliques:
        senders = matcher.senders(clique)
        if senders & free:
            yield clique, senders & free
        else:
            yield from ((clique, 1 << sender) for sender in members(senders))


def _cheapest_cover(
    situation: Situation,
    sizes: Floats,
    rows: Sequence[Sequence[int]],
    columns: Sequence[tuple[Clique, int]],
) -> Solution:
    builder = Builder()
    builder.add_rows(len(sizes), -sizes, equal=False)
    builder.add_columns(len(columns), 1.0)
    places = [(row, n) for n, (clique, _) in enumerate(columns) for k in clique for row in rows[k]]
    builder.put([row for row, _ in places], [column for _, column in places], -1.0)
    for peer, limit in enumerate(situation.limits):
        if 0 < limit < math.inf:
            row = builder.add_rows(1, limit / situation.largest_bytes, equal=False)
            builder.put(
                row, [n for n, (_, senders) in enumerate(columns) if senders == 1 << peer], 1
            )
            builder.put(row, builder.add_columns(1, EXCESS_COST), -1.0)
    solution = solve_watched(builder.program())
    assert solution is not None
    return solution
