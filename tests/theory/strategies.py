"""Seeded hypothesis strategies for cache vectors and limits."""

import math

from hypothesis import HealthCheck, settings
from hypothesis import strategies as st


def seeded(examples):
    return settings(
        max_examples=examples,
        derandomize=True,
        database=None,
        deadline=None,
        suppress_health_check=list(HealthCheck),
    )


@st.composite
def cache_vectors(draw, fewest=2, most=5):
    """Unsorted, with zeros, ones, ties and sums of exactly 1."""
    share = st.one_of(
        st.sampled_from([0.0, 1.0, 0.5, 1 / 3]),
        st.integers(0, 20).map(lambda n: n / 20),
        st.floats(1e-4, 1),
    )
    count = draw(st.integers(fewest, most))
    caches = draw(st.lists(share, min_size=count, max_size=count).filter(any))
    total = math.fsum(caches)
    if total < 1 or draw(st.integers(0, 7)) == 7:
        caches = [share / total for share in caches]
    return tuple(caches)


def upload_limits(count):
    limit = st.sampled_from([None, None, None, 0.0, 0.1, 0.25, 0.5, 1.0])
    return st.one_of(st.just(()), st.tuples(*[limit] * count))
