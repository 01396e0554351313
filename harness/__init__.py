"""Driving the product as its users do, with real processes. Tests and benchmarks share this."""

import json
import os
import signal
import socket
import subprocess
import sys
import time
from pathlib import Path

ROOT = Path(__file__).parent.parent
TESTBED = [sys.executable, "-m", "testbed"]


def require(available, reason):
    """Skip a test that this machine cannot run; in CI, fail it."""
    import pytest  # Benchmarks do without it.

    if not available:
        (pytest.fail if os.environ.get("CI") else pytest.skip)(reason)


def cli(*arguments, status=0, prefix=(), timeout=120, **options):
    command = [*prefix, *TESTBED, *map(str, arguments)]
    done = subprocess.run(command, capture_output=True, text=True, timeout=timeout, **options)
    assert "Traceback" not in done.stderr, done.stderr
    assert status is None or done.returncode == status, done.stdout + done.stderr
    return done


def cli_json(*arguments, **options):
    """The objects that a command prints with --json."""
    return [json.loads(line) for line in cli(*arguments, "--json", **options).stdout.splitlines()]


def wait_until(condition, seconds=30):
    give_up_at = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < give_up_at, "gave up waiting"
        time.sleep(0.05)
    return result


def free_port():
    with socket.socket() as sock:
        sock.bind(("127.0.0.1", 0))
        return sock.getsockname()[1]


def result_of(client):
    """The one object that a command started with `Daemons.begin` prints."""
    out, err = client.communicate(timeout=90)
    assert out and "Traceback" not in err, err
    report = json.loads(out)
    assert client.returncode == (0 if report["ok"] else 1)
    return report


def peers_toml(caches, *, top="", library='file_size = "1 MiB"', network=""):
    peers = "".join(f"[[peers]]\ncache = {cache}\n" for cache in caches)
    return f"{top}\n[library]\n{library}\n[network]\n{network}\n{peers}"


def peer_names(count):
    return [f"peer{number}" for number in range(1, count + 1)]


def verified(report):
    return [peer["name"] for peer in report["peers"] if peer["verified"]]


def children_of(pid):
    return [int(each) for each in Path(f"/proc/{pid}/task/{pid}/children").read_text().split()]


class Daemons:
    """A controller and its peers, each a process that a test may stop, kill or start again."""

    def __init__(self, folder, topology, host="127.0.0.1", prefixes=None, peer_options=()):
        self.folder = Path(folder)
        self.folder.mkdir(parents=True, exist_ok=True)
        self.topology = self.folder / "topology.toml"
        self.topology.write_text(topology)
        self.token_file = self.folder / "token"
        self.host, self.port = host, free_port()
        self.processes = {}
        self._prefixes, self._peer_options = prefixes or {}, peer_options
        self._reach = "--controller", f"{host}:{self.port}", "--token-file", self.token_file

    def __enter__(self):
        return self

    def __exit__(self, *error):
        for name in list(self.processes):
            self.kill(name)
        for log in self.folder.glob("*.log"):
            assert "Traceback" not in log.read_text(), log.read_text()

    def _spawn(self, name, *arguments, prefix=()):
        command = [*self._prefixes.get(name, ()), *prefix, *TESTBED, *map(str, arguments)]
        with (self.folder / f"{name}.log").open("a") as log:
            self.processes[name] = subprocess.Popen(command, stdout=log, stderr=log)

    def start_controller(self, *options):
        listen = "--listen", f"{self.host}:{self.port}", "--token-file", self.token_file
        out = "--out", self.folder / "controller"
        self._spawn("controller", "controller", self.topology, *listen, *out, *options)

    def start_peer(self, name, *options, prefix=()):
        cache = "--cache-dir", self.folder / name
        arguments = "peer", "--name", name, *self._reach, *cache, *self._peer_options, *options
        self._spawn(name, *arguments, prefix=prefix)

    def start(self, names):
        self.start_controller()
        for name in names:
            self.start_peer(name)
        self.wait_ready()
        return self

    def send_signal(self, name, number):
        self.processes[name].send_signal(number)

    def kill(self, name, number=signal.SIGKILL):
        process = self.processes.pop(name)
        process.send_signal(number)
        return process.wait(30)

    def log(self, name):
        return (self.folder / f"{name}.log").read_text()

    def cli(self, *arguments, **options):
        return cli(*arguments, *self._reach, prefix=self._prefixes.get("controller", ()), **options)

    def json(self, *arguments, **options):
        return json.loads(self.cli(*arguments, "--json", **options).stdout)

    def begin(self, *arguments):
        """Start a client command without waiting for it."""
        command = [*TESTBED, *map(str, (*arguments, *self._reach, "--json"))]
        prefix = self._prefixes.get("controller", ())
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
        return subprocess.Popen([*prefix, *command], text=True, **pipes)

    def begin_round(self, *options):
        """Returns once a round of a second or more is well under way."""
        client = self.begin("round", *options)
        assert any(line.startswith("round") for line in client.stderr)
        time.sleep(0.5)
        return client

    def status(self):
        """None until the controller answers."""
        done = self.cli("status", "--json", status=None)
        return json.loads(done.stdout) if done.returncode == 0 else None

    def wait_ready(self):
        wait_until(lambda: (status := self.status()) and status["ready"], 60)
