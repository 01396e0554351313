"""Hosts in network namespaces of our own, joined by a bridge that leads nowhere else."""

import json
import os
import secrets
import shutil
import subprocess

from harness import wait_until

HUB = "controller"


def possible():
    tools = all(shutil.which(tool) for tool in ("ip", "nft", "unshare"))
    if not tools or os.geteuid() != 0:
        return False
    return subprocess.run(["unshare", "--net", "true"], capture_output=True).returncode == 0


class Bridge:
    """The namespace named HUB holds the bridge, and has an address on it too."""

    def __init__(self, names, mtu=1500):
        self.names, self._mtu = list(names), str(mtu)
        self.addresses = {name: f"10.77.0.{n}" for n, name in enumerate([HUB, *names], start=1)}
        tag = secrets.token_hex(3)
        self._spaces = {name: f"d2d-{tag}-{name}" for name in self.addresses}
        self.prefixes = {name: ("ip", "netns", "exec", ns) for name, ns in self._spaces.items()}
        self._made, self._helpers = [], []

    def __enter__(self):
        try:
            for name, space in self._spaces.items():
                subprocess.run(["ip", "netns", "add", space], check=True)
                self._made.append(space)
                if name == HUB:
                    self.run(HUB, "ip link add eth0 type bridge mcast_snooping 0")
                else:
                    self.run(HUB, f"ip link add {name} type veth peer name eth0 netns {space}")
                    self.run(HUB, f"ip link set {name} master eth0 mtu {self._mtu} up")
                self.run(name, f"ip address add {self.addresses[name]}/24 broadcast + dev eth0")
                self.run(name, f"ip link set eth0 mtu {self._mtu} up")
                self.run(name, "ip link set lo up")
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *error):
        for helper in reversed(self._helpers):
            helper.kill()
            helper.wait()
        for space in self._made:
            subprocess.run(["ip", "netns", "delete", space], check=True)

    def run(self, name, command, text=None):
        arguments = [*self.prefixes[name], *command.split()]
        return subprocess.run(arguments, input=text, check=True, text=True, stdout=-1).stdout

    def delay(self, name, milliseconds, folder):
        """Delay the host's link both ways, with VDE's wirefilter, which needs no netem."""
        near, far, own, sock = f"{name}-a", f"{name}-b", f"{name}-br", f"{folder}/{name}.vde"
        self.run(HUB, f"ip link add {own} up type bridge mcast_snooping 0")
        self.run(HUB, f"ip link set {name} master {own}")
        for tap, master in (near, own), (far, "eth0"):
            self.run(HUB, f"ip tuntap add {tap} mode tap")
            self.run(HUB, f"ip link set {tap} master {master} up")
        self._keep_running(f"vde_switch --hub --tap {near} --sock {sock}")
        wait_until(lambda: os.path.exists(f"{sock}/ctl"))
        self._keep_running(f"wirefilter -v {sock}:tap://{far} -d {milliseconds}")

    def _keep_running(self, command):
        quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
        arguments = [*self.prefixes[HUB], *command.split()]
        # Both tools end when their input does.
        self._helpers.append(subprocess.Popen(arguments, stdin=subprocess.PIPE, **quiet))

    def filter(self, name, hook, rule):
        """Replace the host's firewall with one rule."""
        chain = f"chain c {{ type filter hook {hook} priority 0; {rule}\n}}"
        self.run(name, "nft -f -", f"flush ruleset\ntable ip t {{\n{chain}\n}}\n")

    def counted_bytes(self, name):
        listing = json.loads(self.run(name, "nft --json list ruleset"))["nftables"]
        steps = [step for item in listing for step in item.get("rule", {}).get("expr", [])]
        return sum(step["counter"]["bytes"] for step in steps if "counter" in step)
