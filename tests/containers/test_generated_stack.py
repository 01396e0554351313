"""Eight awkwardly named peers and real files, in a project that an installed wheel wrote."""

import json
import random

import pytest
import tomli_w
from blake3 import blake3
from containers.panels import shown
from harness import wait_until
from harness.standins import run
from harness.swarm import PAYLOAD

VICTIM, VICTIM_SERVICE = "$HOME ${x}: 100%", "home-x-100"
CACHES = {
    "controller": 0.3,
    "grafana": 0.3,
    "server": 0.3,
    "no": 0.3,
    "1e3": 0.4,
    'Zoë\'s "tv" #1': 0.4,
    "手机 📱": 0.5,
    VICTIM: 0.8,
}
FILES = {f"clip {n}.bin": random.Random(n).randbytes(1_000_000 + 1001 * n) for n in range(8)}


@pytest.fixture(scope="module")
def stack(make_stack, installed, tmp_path_factory):
    folder = tmp_path_factory.mktemp("eight")
    library = folder / "my $files: é"
    library.mkdir()
    library.chmod(0o755)
    for name, content in FILES.items():
        (library / name).write_bytes(content)
        (library / name).chmod(0o644)
    topology = {
        "survive": 1,
        "library": {"path": library.name},
        "network": {"deadline": "4 s", "mtu": 9000},
        "peers": [{"name": name, "cache": cache} for name, cache in CACHES.items()],
    }
    (folder / "eight.toml").write_text(tomli_w.dumps(topology), encoding="utf-8")
    installed("compose", folder / "eight.toml", "--out", folder / "project")
    with make_stack(folder / "project") as stack:
        stack.up()
        yield stack


def test_rounds_verify_and_prometheus_counts_the_same_bytes(stack):
    reports = stack.rounds("--rounds=2") + stack.rounds("--demand=uniform", "--loss=3%")
    for report in reports:
        assert report["outcome"] == "verified"
        assert report["payload_bytes"] == pytest.approx(report["predicted_bytes"], rel=1e-3)
        for peer in report["peers"]:
            assert peer["digest"] == blake3(FILES[peer["file"]]).hexdigest()
    stack.wait_for_scrape()
    assert stack.value(PAYLOAD) == sum(report["payload_bytes"] for report in reports)
    assert stack.query(f"{PAYLOAD} by (peer)", "peer") == {
        name: sum(report["peers"][number]["payload_bytes"] for report in reports)
        for number, name in enumerate(CACHES)
    }


def test_the_controller_alone_has_the_library_and_cannot_change_it(stack):
    binds = {
        (service, mount["Destination"], mount["RW"])
        for service, container in stack.containers().items()
        for mount in container["Mounts"]
        if "my $files" in mount["Source"]
    }
    assert binds == {("controller", "/library", False)}


@pytest.mark.parametrize(
    ("fault", "mend"),
    [
        ("kill", "start"),
        ("pause", "unpause"),
        ("network disconnect {project}_data", "network connect {project}_data"),
        (
            "network disconnect {project}_control",
            "network connect --alias={service} {project}_control",
        ),
    ],
    ids=["kill", "pause", "disconnect data", "disconnect control"],
)
def test_a_peer_is_lost_in_mid_round_and_returns(stack, fault, mend):
    container = stack.containers()[VICTIM_SERVICE]["Id"]

    def docker(command):
        run(
            "docker", *command.format(project=stack.name, service=VICTIM_SERVICE).split(), container
        )

    (whole,) = stack.rounds()
    stack.wait_for_scrape()
    pushed = stack.query('testbed_traffic_bytes_total{kind="placement"}', "peer")
    six_seconds = f"--rate={whole['wire_bytes'] * 8 // 6000}kbit/s"
    with stack.begin_round(six_seconds) as client:
        assert any(": sent " in line for line in client.stderr)
        docker(fault)
        try:
            output, errors = client.communicate(timeout=90)
            assert client.returncode == 0, errors
            wait_until(lambda: any(a["labels"].get("peer") == VICTIM for a in stack.alerts()))
            assert shown(stack, "Peers") == {name: name != VICTIM for name in CACHES}
            wait_until(lambda: not shown(stack, "Saving over uncoded"))
        finally:
            docker(mend)
    report = json.loads(output)
    assert (report["outcome"], report["absent"]) == ("degraded", [VICTIM])
    assert all(peer["verified"] for peer in report["peers"][:-1])  # It may have had its own file.
    assert 0 < report["peers"][-1]["payload_bytes"] < whole["peers"][-1]["payload_bytes"]
    assert report["recovery_bytes"] > 0

    stack.wait_ready()
    assert stack.rounds()[0]["outcome"] == "verified"
    stack.wait_for_scrape()
    pushed |= {VICTIM: 0} if fault == "kill" else {}  # A new process counts from 0.
    assert stack.query('testbed_traffic_bytes_total{kind="placement"}', "peer") == pushed
    wait_until(lambda: not stack.alerts(), 10)
