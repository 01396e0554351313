"""Values as a notebook has them."""

from decimal import Decimal
from fractions import Fraction
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from testbed import InputError, load_topology
from testbed._topology import demand_text, draw_demand, to_document


@pytest.mark.parametrize(
    "caches",
    [
        np.array([0.2, 0.7, 1], dtype=np.float32),
        np.array([0.2, 0.7, 1], dtype=np.float16),
        pd.Series([0.2, 0.7, 1], index=list("abc")),
        np.array(["20%", "0.7", "1"]),
        (Fraction(1, 5), Decimal("0.7"), np.uint8(1)),
        [np.array(0.2, dtype=np.float32), np.longdouble("0.7"), 1],
    ],
)
def test_any_sequence_of_any_numbers_gives_plain_caches(caches):
    for topology in (load_topology(caches=caches), load_topology("three-peers", caches=caches)):
        assert [(type(share), share) for share in topology.caches] == [
            (float, 0.2),
            (float, 0.7),
            (float, 1),
        ]


def test_every_numeric_argument_takes_numpy_values():
    plain = {"files": 3, "file_size": 1000, "seed": 2**62 + 1, "survive": 1, "mtu": 1400}
    shares = {"loss": 0.1, "burst": 2.5, "duplicate": 0.01}
    numpy = {key: np.int64(value) for key, value in plain.items()}
    numpy |= {key: np.float32(value) for key, value in shares.items()}
    numpy["files"] = np.float64(3)
    assert repr(to_document(load_topology("example2", **numpy))) == repr(
        to_document(load_topology("example2", **plain, **shares))
    )


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"caches": [np.float32("nan")]}, "cannot read nan"),
        ({"caches": [np.float32(-0.5)]}, "-0.5 is negative"),
        ({"caches": [np.True_]}, "cannot read"),
        ({"caches": [1j]}, "cannot read"),
        ({"caches": [Fraction(10**400)]}, "cannot read"),
        ({"caches": np.ones((2, 2))}, "cannot read"),
        ({"caches": {0.5, 0.7}}, "not a list"),
        ({"caches": [1], "files": np.float32(2.5)}, "2.5 is not a whole number"),
        ({"caches": [1], "library": 5}, "not a path"),
    ],
)
def test_what_is_no_such_number_is_refused(options, words):
    with pytest.raises(InputError, match=words):
        load_topology(**options)


NAMES = ["2", "a,b", ' "c"\n', "uniform", "./d", "#1"]


@pytest.mark.parametrize(
    ("demand", "files"),
    [
        ([1, 2, 2], [0, 1, 1]),
        (np.array([1, 2, 2]), [0, 1, 1]),
        (np.array([1.0, 6.0]), [0, 5]),
        (range(1, 3), [0, 1]),
        ((None, "-", Path("a,b")), [None, None, 1]),
        (NAMES, [0, 1, 2, 3, 4, 5]),
        (["uniform"], [3]),
        ("distinct", [0, 1]),
    ],
)
def test_a_demand_may_be_a_sequence_of_numbers_names_and_none(demand, files):
    assert draw_demand(demand_text(demand), len(files), NAMES, 1, 1) == files


@pytest.mark.parametrize(
    ("demand", "words"),
    [
        ([0, 1], "Numbers run from 1 to 6"),
        ([-1, 1], "Numbers run from 1 to 6"),
        ([1.5, 1], "1.5 in the demand is not a file"),
        ([True, 1], "true in the demand is not a file"),
        (["a,c", 1], "unknown file 'a,c' in the demand. Did you mean 'a,b'"),
        ([], "0 entries for 2 peers"),
        ({"peer1": 1}, "an entry for each peer"),
        (3, "an entry for each peer"),
    ],
)
def test_a_bad_demand_names_the_entry(demand, words):
    with pytest.raises(InputError, match=words):
        draw_demand(demand_text(demand), 2, NAMES, 1, 1)
