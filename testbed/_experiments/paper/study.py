"""What the paper says, as networks to try and the values that it gives for them.

The formulas are written from the paper and share no code with the planner that they check.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import combinations_with_replacement
from typing import Literal

from testbed._experiments.sweep.quantities import scaled, skewed

EXAMPLES = (0.6, 0.7, 0.8), (0.2, 0.7, 0.7, 0.7)
# The paper's text does not list the values of alpha in its figure.
ALPHAS = 0.4, 0.6, 0.8, 1.0
REGIONS = {
    "I": (0.4, 0.55, 0.65),
    "II": (0.2, 0.6, 0.85),
    "III": (0.7, 0.75, 0.85),
    "IV": (0.45, 0.85, 0.95),
}
MIDDLE_CACHE = 0.6
_SIX = 0.25, 0.25, 0.25, 0.3, 0.35, 1.0
_ALPHA = "\N{GREEK SMALL LETTER ALPHA}"


@dataclass(frozen=True)
class Trial:
    caches: tuple[float, ...]
    scheme: str = "coded"
    paper: float | None = None
    x: float = 0.0
    measure: bool = True


@dataclass(frozen=True)
class Question:
    topic: str
    statement: str
    trials: Sequence[Trial]
    asks: Literal["load", "bound", "gap", "misfit"] = "load"
    """Of the last two, the largest among the trials: from O2, or from the paper's load."""
    note: str | None = None


def _between_corners(total: float, corner: Callable[[int], float]) -> float:
    below = math.floor(total + 1e-12)
    return corner(below) + (total - below) * (corner(below + 1) - corner(below))


def _equal_load(peers: int, total: float) -> float:
    """Theorems 3 and 4."""
    return _between_corners(total, lambda copies: (peers - copies) / copies)


def _server_load(users: int, total: float) -> float:
    """Maddah-Ali and Niesen's, for equal caches."""
    return _between_corners(total, lambda copies: (users - copies) / (1 + copies))


def _scarce_load(caches: Sequence[float], level: int) -> float:
    """Theorem 5, where `level` is l."""
    peers = len(caches)
    smallest = sum((peers - k) * share for k, share in enumerate(caches[:level], start=1))
    return (3 * peers - level - 2) / 2 - smallest - (peers - level) / 2 * sum(caches[level:])


def three_user_load(smallest: float, others: float) -> float:
    """Theorem 7, in which only the sum of the two larger caches matters."""
    total = smallest + others
    return max(3.5 - 1.5 * total, 3 - 2 * smallest - others, 1.5 - total / 2, 1 - smallest)


def _two_user_server_load(one: float, other: float) -> float:
    smaller, larger = sorted((one, other))
    return max(2 - 2 * smaller - larger, 1 - smaller)


def _three(caches: tuple[float, ...], *, measure: bool = True) -> Trial:
    return Trial(caches, paper=three_user_load(caches[0], sum(caches[1:])), measure=measure)


def _along(start: float, stop: float, steps: int, every: int) -> Iterator[tuple[float, bool]]:
    """Places to solve at, and whether to measure at each."""
    for step in range(steps + 1):
        yield round(start + (stop - start) * step / steps, 12), step % every == 0


def tradeoff_name(alpha: float) -> str:
    return f"alpha {alpha:g}"


def curves() -> dict[str, list[Trial]]:
    found: dict[str, list[Trial]] = {}
    for alpha in ALPHAS:
        shape = skewed(4, alpha)  # The curve ends where the largest cache is full.
        found[tradeoff_name(alpha)] = [
            Trial(scaled(shape, x), x=x, measure=measure)
            for x, measure in _along(1, math.fsum(shape), 60, 10)
        ]
    found["regions"] = [_three(caches) for caches in REGIONS.values()]
    totals = list(_along(1, 4, 30, 5))
    found["d2d 4"] = [
        Trial(scaled([1] * 4, x), "coded", _equal_load(4, x), x, m) for x, m in totals
    ]
    found["server 3"] = [
        Trial(scaled([1] * 3, x - 1), "server", _server_load(3, x - 1), x, m) for x, m in totals
    ]
    found["server 4"] = [
        Trial(scaled([1] * 4, x), "server", _server_load(4, x), x, m) for x, m in totals
    ]
    for name, scheme, full in ("d2d full", "coded", (1.0,)), ("server 2", "server", ()):
        found[name] = [
            Trial((x, MIDDLE_CACHE, *full), scheme, _two_user_server_load(x, MIDDLE_CACHE), x, m)
            for x, m in _along(0, 1, 20, 4)
        ]
    return found


def _listed(caches: Sequence[float]) -> str:
    return ", ".join(f"{share:.3g}" for share in caches)


def _load(topic: str, what: str, trial: Trial, note: str | None = None) -> Question:
    return Question(topic, f"{what}, m = {_listed(trial.caches)}", [trial], note=note)


def _examples() -> Iterator[Question]:
    yield _load("Example 1", "D2D", Trial(EXAMPLES[0], paper=0.45))
    yield _load("Example 1", "equal scheme", Trial((0.7, 0.7, 0.7), "equal", 0.45))
    yield _load("Example 2", "D2D", Trial(EXAMPLES[1], paper=1.05))
    yield Question("Example 2", "its bound O2", [Trial(EXAMPLES[1], paper=1.05)], "bound")
    yield _load(
        "Example 2",
        "restricted signals",
        Trial(EXAMPLES[1], "exclusive", 1.6),
        "The restriction is that of the exclusive scheme: a signal from j to T "
        "uses, for receiver i, only the subfile held by exactly j and the rest of T. The optimum "
        "of O1 under that restriction is not the value that the paper quotes.",
    )


def _theorems() -> Iterator[Question]:
    yield _load("Theorem 3", "equal", Trial((0.625,) * 4, paper=_equal_load(4, 2.5)))
    yield _load("Theorem 4", "mild skew", Trial((0.3, 0.35, 0.4, 0.45), paper=_equal_load(4, 1.5)))
    scarce, ample = (0.1, 0.5, 0.55, 0.6), (0.4, 0.85, 0.9, 0.95)
    yield _load("Theorem 5", "small caches", Trial(scarce, paper=_scarce_load(scarce, 1)))
    yield _load("Theorem 6", "large caches", Trial(ample, paper=1 - ample[0]))
    for name, caches in REGIONS.items():
        yield _load("Theorem 7", f"region {name}", _three(caches))
    tenths = (each for each in combinations_with_replacement(range(11), 3) if sum(each) >= 10)
    grid = [_three(tuple(tenth / 10 for tenth in each), measure=False) for each in tenths]
    yield Question("Theorem 7", f"largest error over {len(grid)} networks", grid, "misfit")


def _tradeoff(traced: dict[str, list[Trial]]) -> Iterator[Question]:
    topic = "Discussion A"
    for alpha in ALPHAS:
        trials = traced[tradeoff_name(alpha)]
        yield Question(topic, f"largest O1 - O2, K = 4, {_ALPHA} = {alpha:g}", trials, "gap")
    yield _load(topic, "O1", Trial(_SIX))
    yield Question(topic, "O2 for those six", [Trial(_SIX)], "bound")
    yield Question(
        topic,
        "O1 - O2 for those six",
        [Trial(_SIX)],
        "gap",
        "The paper observes numerically that O1 meets O2 in general. With the six peers in "
        "the table, it does not.",
    )


def _against_server(traced: dict[str, list[Trial]]) -> Iterator[Question]:
    topic, load = "Discussion B1", _server_load(3, 1)
    yield _load(topic, "D2D", Trial((0.5,) * 4, paper=load))
    yield _load(topic, "server", Trial(scaled([1] * 3, 1), "server", load))
    both = traced["d2d 4"] + traced["server 3"]
    yield Question(topic, "largest error of either, total cache 1 to 4", both, "misfit")
    topic, load = "Discussion B2", _server_load(3, 1.5)
    yield _load(topic, "D2D", Trial((0.55, 0.6, 0.65, 0.7), paper=load))
    yield _load(topic, "server", Trial((0.5,) * 3, "server", load))
    topic, load = "Discussion B3", _two_user_server_load(0.2, MIDDLE_CACHE)
    yield _load(topic, "D2D", Trial((0.2, MIDDLE_CACHE, 1.0), paper=load))
    yield _load(topic, "server", Trial((0.2, MIDDLE_CACHE), "server", load))
    both = traced["d2d full"] + traced["server 2"]
    yield Question(topic, "largest error of either, m1 from 0 to 1", both, "misfit")


def questions() -> list[Question]:
    traced = curves()
    return [*_examples(), *_theorems(), *_tradeoff(traced), *_against_server(traced)]
