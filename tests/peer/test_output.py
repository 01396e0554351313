"""No wrong file is accepted, though it is hashed while it arrives."""

import os
from contextlib import closing
from types import SimpleNamespace

import numpy as np
import pytest
from blake3 import blake3

from testbed._control.messages import CachedFile, Wanted
from testbed._delivery.xor import Scatter
from testbed._peer import output as output_module
from testbed._peer.output import Output, Scratch

CONTENT = np.frombuffer(np.random.default_rng(1).bytes(3_000_000), "u1")
HELD = 1_000_000, 1_500_000


@pytest.fixture
def output(tmp_path, monkeypatch):
    listed = CachedFile("file", len(CONTENT), blake3(CONTENT.data).hexdigest(), HELD[1])
    data = CONTENT[HELD[0] : sum(HELD)]
    cache = SimpleNamespace(files=[listed], data=data, scatter=lambda piece: Scatter(piece.spans))
    with closing(Scratch(tmp_path)) as scratch:
        scratch.resize(len(CONTENT)).write(CONTENT.data)  # An earlier round had the same file.
        output = Output(scratch, cache, Wanted(0, [HELD]))
        monkeypatch.delattr(output_module, "map_file")  # On macOS, mapping would flush the file.
        yield output


def store(output, start, stop, flip=0):
    output.decode([], Scatter([(start, stop - start)]), 0, CONTENT[start:stop] ^ flip)
    while output.has_work:
        output.work()


def test_parts_may_come_in_any_order(output):
    for start, stop in (2_500_000, 3_000_000), (0, 10), (500_000, 1_000_000), (10, 500_000):
        store(output, start, stop)
    assert output.conclude() and output.chunk(0) == CONTENT[: 1 << 20].tobytes()


@pytest.mark.parametrize("place", [0, 999_999, 2_999_999])
def test_one_wrong_bit_is_refused_even_where_the_hash_has_passed(output, place):
    store(output, 0, 1_000_000)
    store(output, 2_500_000, 3_000_000)
    store(output, place, place + 1, flip=1)
    assert not output.conclude()


def test_a_file_with_a_gap_is_refused(output):
    store(output, 0, 1_000_000)
    store(output, 2_500_001, 3_000_000)
    assert not output.conclude()


def test_the_scratch_file_shows_what_it_holds_as_its_size_changes(tmp_path):
    with closing(Scratch(tmp_path)) as scratch:
        for number, size in enumerate([0, 50_000, 100, 50_000, 0, 90_000, 90_000]):
            content = CONTENT[number : number + size].tobytes()
            os.pwrite(scratch.resize(size).fileno(), content, 0)
            assert scratch.content().tobytes() == content
