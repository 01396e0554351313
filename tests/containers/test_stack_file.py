"""`testbed stack`, without a Docker engine."""

import pytest
import yaml
from containers.stack import printed_commands
from harness import ROOT, cli

from testbed._topology import load_topology

PEERS = ["peer1", "peer2", "peer3", "peer4"]


def write(folder, *arguments):
    done = cli("stack", *arguments, "--out", folder)
    return yaml.safe_load((folder / "stack.yaml").read_text()), done


def constraints(stack):
    placements = {name: each["deploy"].get("placement") for name, each in stack["services"].items()}
    return {name: each["constraints"][0] for name, each in placements.items() if each}


@pytest.fixture(scope="module")
def example2(tmp_path_factory):
    folder = tmp_path_factory.mktemp("stack")
    return folder, *write(folder, "example2")


def test_it_has_the_services_of_compose_with_the_same_commands(example2):
    _, stack, _ = example2
    compose = yaml.safe_load((ROOT / "compose.yaml").read_text())["services"]
    assert list(stack["services"]) == list(compose)
    for name, service in stack["services"].items():
        assert [service.get(key) for key in ("image", "command")] == [
            compose[name].get(key) for key in ("image", "command")
        ]
    assert stack["services"]["server"]["deploy"]["replicas"] == 0


def test_the_default_is_unicast_on_an_overlay_and_the_command_says_so(example2):
    folder, stack, done = example2
    network = load_topology(folder / "docker/topology.toml").network
    assert (network.transport, network.mtu) == ("unicast", 1450)
    assert stack["networks"]["data"]["driver"] == "overlay"
    assert "unicast with MTU 1450" in done.stdout
    assert any(line.startswith("docker save") for line in printed_commands(done.stdout))


@pytest.mark.parametrize(("mtu", "lan_mtu"), [(1410, "1460"), (8950, "9000")])
def test_the_overlay_follows_the_mtu(tmp_path, mtu, lan_mtu):
    stack, _ = write(tmp_path, "example2", "--mtu", mtu)
    assert load_topology(tmp_path / "docker/topology.toml").network.mtu == mtu
    assert stack["networks"]["data"]["driver_opts"] == {"com.docker.network.driver.mtu": lan_mtu}


def test_a_macvlan_keeps_multicast_and_gives_each_node_its_own_addresses(tmp_path):
    stack, done = write(tmp_path, "example2", "--macvlan=eno1", "--nodes=a,b,c")
    assert load_topology(tmp_path / "docker/topology.toml") == load_topology("example2")
    assert stack["networks"]["data"]["external"]
    lines = [line.split() for line in printed_commands(done.stdout) if "parent=eno1" in line]
    assert len({words[words.index("--ip-range") + 1] for words in lines}) == 3


def test_nothing_is_published_unless_asked(example2, tmp_path):
    assert not any("ports" in each for each in example2[1]["services"].values())
    stack, done = write(tmp_path, "example2", "--publish")
    published = {name for name, each in stack["services"].items() if "ports" in each}
    assert published == {"controller", "prometheus", "grafana"}
    assert "anyone on the LAN" in done.stderr


def test_the_token_is_a_private_secret_that_outlives_a_rewrite(tmp_path):
    stack, _ = write(tmp_path, "example2")
    token = (tmp_path / stack["secrets"]["token"]["file"]).read_bytes()
    assert (tmp_path / "token").stat().st_mode & 0o077 == 0
    holders = [f for f in tmp_path.rglob("*") if f.is_file() and token.strip() in f.read_bytes()]
    assert holders == [tmp_path / "token"]
    given = {name for name, each in stack["services"].items() if "secrets" in each}
    assert given == {"controller", *PEERS, "server"}
    again, _ = write(tmp_path, "example2", "--loss=1%")
    assert (tmp_path / "token").read_bytes() == token
    # A swarm refuses to change a config, so the new topology needs a name of its own.
    (new,) = again["configs"].keys() - stack["configs"].keys()
    assert again["configs"][new] == {"file": "./docker/topology.toml"}


def test_peers_go_to_their_pins_and_the_others_even_the_nodes_out(tmp_path):
    pins = ['node = "b"', 'node = "b"', "", "", "", ""]
    (tmp_path / "net.toml").write_text("".join(f"[[peers]]\ncache = 0.5\n{p}\n" for p in pins))
    stack, _ = write(tmp_path / "dealt", tmp_path / "net.toml", "--nodes", "a,b,c")
    nodes = {name: each.split(" == ")[1] for name, each in constraints(stack).items()}
    assert [nodes[f"peer{number}"] for number in range(1, 7)] == list("bbcaca")
    assert {nodes[name] for name in ("controller", "prometheus", "grafana")} == {"a"}
    stack, _ = write(tmp_path / "free", tmp_path / "net.toml")
    assert {name: each for name, each in constraints(stack).items() if "peer" in name} == {
        "peer1": "node.hostname == b",
        "peer2": "node.hostname == b",
    }
    refused = cli("stack", tmp_path / "net.toml", "--nodes=a,c", "--out", tmp_path, status=2)
    assert "peer1" in refused.stderr and "--nodes" in refused.stderr


@pytest.mark.parametrize(
    ("option", "advice"),
    [
        ("--transport=multicast", "--macvlan eth0"),
        ("--nodes=a;b", "docker node ls"),
        ("--macvlan=eth0 $(x)", "--macvlan eth0"),
        ("--macvlan=", "--macvlan eth0"),
    ],
)
def test_bad_options_are_refused_before_anything_is_written(tmp_path, option, advice):
    assert advice in cli("stack", "example2", option, "--out", tmp_path / "out", status=2).stderr
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(("requests", "mounted"), [(100, False), (100_000, True)])
def test_a_trace_travels_as_a_config_unless_it_is_too_large(tmp_path, requests, mounted):
    lines = "".join(f"u{n % 7},o{n % 5}\n" for n in range(requests))
    (tmp_path / "my log.csv").write_text(f"client,object\n{lines}")
    stack, done = write(tmp_path / "out", "example2", "--trace", tmp_path / "my log.csv")
    controller = stack["services"]["controller"]
    given = controller["volumes"][-1] if mounted else controller["configs"][-1]
    assert given["target"] == "/etc/testbed/traces/trace/my_log.csv"
    assert ("node must have" in done.stdout) == mounted
    written = load_topology(tmp_path / "out/docker/topology.toml")
    assert len(written.trace.requests.wanted) == requests
