"""What users stored with an earlier release opens whole. Never regenerate tests/stored."""

import json
import shutil

import pytest
from harness import ROOT, Daemons, cli

from testbed import InputError, load_topology
from testbed._results.rounds import read_rounds
from testbed._results.stored import to_json
from testbed._topology import Link

V1 = ROOT / "tests/stored/v1"


def test_a_topology_of_version_1():
    topology = load_topology(V1 / "topology.toml")
    assert topology.caches == (1 / 3, *[1404 / 2006] * 3)
    assert topology.link_to("tablet3") == Link(0.02, 2, 0.001, 0.0005, 0.01)
    assert (topology.survive, topology.network.mtu, topology.network.rate_bits) == (1, 1400, 1e9)


def test_rounds_of_version_1():
    (report,) = read_rounds(V1 / "controller")
    stored, read = (
        json.loads((V1 / "controller/rounds.jsonl").read_text()),
        json.loads(to_json(report)),
    )
    for old, new in zip(stored.pop("peers"), read["peers"], strict=True):
        assert old.items() <= new.items()
    assert stored.items() <= read.items()


def test_a_network_of_version_1_resumes_without_a_push(tmp_path):
    shutil.copytree(V1, tmp_path, dirs_exist_ok=True)
    names = load_topology(V1 / "topology.toml").names
    with Daemons(tmp_path, (V1 / "topology.toml").read_text()) as daemons:
        report = daemons.start(names).json("round")
        assert (report["round"], report["outcome"]) == (2, "verified")
        assert not any("placed" in daemons.log(name) for name in ("controller", *names))


@pytest.mark.parametrize("folder", ["controller", "shuffle"])
def test_reports_are_made_from_version_1(tmp_path, folder):
    shutil.copytree(V1 / folder, tmp_path, dirs_exist_ok=True)
    cli("report", tmp_path)
    assert (tmp_path / "report.html").exists() and list(tmp_path.glob("figures/*.svg"))


def test_rounds_of_a_later_version_are_refused(tmp_path):
    (tmp_path / "rounds.jsonl").write_text('{"version": 2}\n')
    with pytest.raises(InputError, match="Upgrade"):
        list(read_rounds(tmp_path))
