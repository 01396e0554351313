"""The YAML that a compose file and a stack file have in common."""

import re
import sys
from typing import Any

import yaml

from testbed._deploy.containers.services import Service

Table = dict[str, Any]
MERGE = "<<"
"""The key by which a table takes on the entries of one of the file's `x-` tables."""
_ONE_LINE_CHARACTERS = 80


def literal(text: str) -> str:
    """Text that the substitution of variables leaves as it is."""
    return text.replace("$", "$$")


def confinement() -> Table:
    return {
        "init": True,
        "cap_drop": ["ALL"],
        # The name of a service that is down must not be looked up outside.
        "dns": ["127.0.0.1"],
    }


def common_keys(service: Service) -> Table:
    keys = {
        "image": service.image,
        "command": [literal(word) for word in service.command],
        "environment": dict(service.environment),
        "networks": service.networks,
    }
    if service.health_path:
        url = f"http://127.0.0.1:{service.port}{service.health_path}"
        test = ["CMD", "wget", "-q", "-O", "/dev/null", url]
        keys["healthcheck"] = {"test": test, "interval": "5s", "start_period": "2m"}
    return {key: value for key, value in keys.items() if value}


class _Dumper(yaml.SafeDumper):
    """Writes each `x-` table once, and refers to it by its name."""

    def represent(self, data: Table) -> None:
        self._anchors = {id(data[key]): key[2:] for key in data if key.startswith("x-")}
        super().represent(data)

    def ignore_aliases(self, data: object) -> bool:
        return id(data) not in self._anchors

    def generate_anchor(self, node: yaml.Node) -> str:
        (identity,) = (key for key, each in self.represented_objects.items() if each is node)
        return self._anchors[identity]

    def represent_text(self, text: str) -> yaml.Node:
        if text == MERGE:
            return self.represent_scalar("tag:yaml.org,2002:merge", text)
        # Docker's reader takes y and n for true and false, as PyYAML does yes and no.
        style = '"' if text.lower() in ("y", "n") else None
        return self.represent_scalar("tag:yaml.org,2002:str", text, style)

    def represent_items(self, items: list[object]) -> yaml.Node:
        short = len(str(items)) <= _ONE_LINE_CHARACTERS
        return self.represent_sequence("tag:yaml.org,2002:seq", items, flow_style=short)


_Dumper.add_representer(str, _Dumper.represent_text)
_Dumper.add_representer(list, _Dumper.represent_items)


def yaml_text(heading: str, document: Table) -> str:
    text = yaml.dump(document, Dumper=_Dumper, sort_keys=False, width=sys.maxsize)
    # A blank line goes before each section and each service.
    return heading + re.sub(r"^(?=\w|  \S+:\n    <<)", "\n", text, flags=re.MULTILINE)
