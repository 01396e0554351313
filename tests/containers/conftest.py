import os
import sys

import pytest
from containers.stack import Stack
from harness import ROOT, require
from harness.standins import VARIABLES, base_images, named_images, remove_images, run, succeeds


@pytest.fixture(scope="session")
def images():
    require(succeeds("docker", "info"), "needs a running Docker engine")
    require(
        named_images() or succeeds("apt-cache", "show", "prometheus"),
        f"needs Debian's package lists (apt-get update), or images in {', '.join(VARIABLES)}",
    )
    with base_images() as images:
        yield images


@pytest.fixture(scope="session")
def make_stack(images):
    """The projects' images stay until the end, so that each build reuses the last one's layers."""
    require(succeeds("docker", "compose", "version"), "needs Compose v2; see .ci/compose-v2")
    stacks = []

    def make(folder, **options):
        stacks.append(Stack(folder, images, **options))
        return stacks[-1]

    yield make
    remove_images(*(stack.name for stack in stacks))


@pytest.fixture(scope="session")
def promtool(images):
    """Runs promtool, with the configuration where Prometheus finds it and this folder as /tests."""
    mounts = [
        f"--volume={ROOT / 'docker/prometheus'}:/etc/prometheus:ro",
        f"--volume={ROOT / 'tests/containers'}:/tests:ro",
    ]
    options = "--rm", "--interactive", "--network=none", "--tmpfs=/tmp", "--entrypoint=promtool"
    command = "docker", "run", *options, *mounts, images["TESTBED_PROMETHEUS_IMAGE"]
    return lambda *arguments, text="": run(*command, *arguments, input=text)


@pytest.fixture(scope="session")
def installed(tmp_path_factory):
    """Runs `testbed` from an installed wheel, away from the checkout."""
    folder = tmp_path_factory.mktemp("wheel")
    run(sys.executable, "-m", "pip", "install", "--no-deps", "--target", folder, ROOT)
    options = {"cwd": folder, "env": os.environ | {"PYTHONPATH": str(folder)}}
    found = run(sys.executable, "-c", "import testbed; print(testbed.__file__)", **options)
    assert found.startswith(str(folder))
    return lambda *arguments: run(sys.executable, "-m", "testbed", *arguments, **options)
