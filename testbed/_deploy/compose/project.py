"""The files of a project: those that describe its network, and the source of its image."""

import hashlib
import tomllib
from collections.abc import Iterator
from pathlib import Path

import tomli_w
import yaml

from testbed._deploy.compose.names import service_names
from testbed._deploy.compose.services import LIBRARY_MOUNT, METRICS_PORT, compose_text
from testbed._files import shipped
from testbed._topology import Topology, to_document

_HEADING = "# Written by `testbed compose`.\n"


def _read_tree(path: Path, name: str) -> Iterator[tuple[str, bytes]]:
    if not path.is_dir():
        yield name, path.read_bytes()
        return
    for child in sorted(path.iterdir()):
        if child.name not in ("__pycache__", "_data"):
            yield from _read_tree(child, f"{name}/{child.name}")


def _source_files() -> dict[str, bytes]:
    """As much of the repository as a wheel is built from, which is also all that a wheel holds."""
    settings = tomllib.loads(shipped("pyproject.toml").read_text(encoding="utf-8"))
    files = dict(_read_tree(Path(__file__).parents[2], "testbed"))
    for name in settings["tool"]["hatch"]["build"]["targets"]["wheel"]["force-include"]:
        files.update(_read_tree(shipped(name), name))
    return files


def _topology_text(topology: Topology) -> str:
    document = to_document(topology)
    if topology.library.path:
        document["library"] = {"path": LIBRARY_MOUNT}
    return _HEADING + tomli_w.dumps(document)


def _targets_text(topology: Topology) -> str:
    targets = [f"{service}:{METRICS_PORT}" for service in service_names(topology).values()]
    return _HEADING + yaml.safe_dump([{"targets": targets}])


def project_files(topology: Topology, scheme: str) -> dict[str, bytes]:
    """The content of each file, by its path below the project's folder."""
    described = _topology_text(topology).encode()
    digest = hashlib.sha256(described).hexdigest()[:16]
    return _source_files() | {
        "docker/topology.toml": described,
        "docker/prometheus/peers.yml": _targets_text(topology).encode(),
        "compose.yaml": compose_text(topology, scheme, digest).encode(),
    }
