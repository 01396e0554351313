"""A program that was written against a release keeps working."""

from harness import ROOT
from release.surface import surface


def test_nothing_that_was_released_has_gone(tmp_path):
    released = set((ROOT / "tests/stored/v1/interface.txt").read_text().splitlines())
    assert len(released) > 800
    assert sorted(released - surface(tmp_path)) == []
