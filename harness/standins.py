"""Stand-ins for the official images, for machines that can reach no image registry.

They hold Debian's Python and Prometheus, with the official images' paths and users, and like the
official one this Python has no bytecode for its library. There is no Grafana among Debian's
packages: its stand-in is a web server that answers the health check.
"""

import os
import secrets
import shutil
import subprocess
import sys
import tempfile
import tomllib
from contextlib import contextmanager
from pathlib import Path

from harness import ROOT

VARIABLES = [f"TESTBED_{each}_IMAGE" for each in ("PYTHON", "PROMETHEUS", "GRAFANA")]
_PACKAGES = ["base-files", "busybox", "coreutils", "dash", "findutils", "python-is-python3"]
_PACKAGES += ["libstdc++6", "python3-pip"]

_PYTHON = """
FROM scratch
ENV PATH=/usr/local/bin:/usr/bin:/bin
COPY root /
RUN chmod 1777 /tmp && ln -s "$(command -v busybox)" /usr/bin/wget \\
    && printf '[global]\\nno-index = true\\nfind-links = /wheels\\n' > /etc/pip.conf \\
    && python -m compileall -q -j 0 /usr/lib/python3/dist-packages/pip \\
    && find /usr/lib/python3.*/ -name __pycache__ -prune -exec rm -r {} +
"""
_PROMETHEUS = """
FROM {python}
COPY usr/bin /bin
COPY usr/share/prometheus /usr/share/prometheus
RUN install -d -o 65534 -g 65534 /prometheus
USER 65534
WORKDIR /prometheus
VOLUME /prometheus
ENTRYPOINT ["/bin/prometheus"]
"""
_GRAFANA = """
FROM {python}
RUN install -d -o 472 /var/lib/grafana /srv/api && touch /srv/api/health
USER 472
ENTRYPOINT ["python", "-m", "http.server", "--directory", "/srv", "3000"]
"""


def run(*command, **options):
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, **options)
    assert done.returncode == 0, f"{command}\n{done.stdout}{done.stderr}"
    return done.stdout


def succeeds(*command):
    found = shutil.which(command[0])
    return bool(found) and subprocess.run(command, capture_output=True).returncode == 0


def unique_name():
    return f"testbed-test-{secrets.token_hex(4)}"


def remove_images(*tags):
    for tag in tags:
        if succeeds("docker", "image", "inspect", tag):
            run("docker", "image", "rm", tag)


def _unpack(archives, into):
    """Unpacking runs none of a package's scripts, so nothing starts on this machine."""
    into.mkdir(parents=True)
    for archive in sorted(archives.glob("*.deb")):
        run("dpkg-deb", "--extract", archive, into)


def _fetch_with_dependencies(packages, archives):
    (archives / "partial").mkdir(parents=True)
    settings = [
        "Dir::State::status=/dev/null",
        f"Dir::Cache={archives}",
        f"Dir::Cache::archives={archives}",
        "Debug::NoLocking=true",
    ]
    options = [f"--option={setting}" for setting in settings]
    run(
        "apt-get",
        "install",
        "-y",
        "--download-only",
        "--no-install-recommends",
        *options,
        *packages,
    )


def _fetch_wheels(root):
    """The project's Dockerfile runs pip as it is; the stand-in's pip.conf points it at these."""
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())
    needed = project["project"]["dependencies"] + project["build-system"]["requires"]
    python = (root / "usr/bin/python3").readlink().name.removeprefix("python")
    options = "--only-binary=:all:", f"--python-version={python}", f"--dest={root / 'wheels'}"
    run(sys.executable, "-m", "pip", "download", *options, *needed)


def _build(tag, dockerfile, context):
    context.mkdir(exist_ok=True)
    (context / "Dockerfile").write_text(dockerfile)
    run("docker", "build", "--force-rm", "--network=none", "--tag", tag, context)


def _build_standins(folder, python, prometheus, grafana):
    """Build the three images under these tags, with `folder` for scratch."""
    _fetch_with_dependencies(_PACKAGES, folder / "archives")
    _unpack(folder / "archives", folder / "python/root")
    _fetch_wheels(folder / "python/root")
    _build(python, _PYTHON, folder / "python")
    run("apt-get", "download", "prometheus", cwd=folder)
    _unpack(folder, folder / "prometheus")
    _build(prometheus, _PROMETHEUS.format(python=python), folder / "prometheus")
    _build(grafana, _GRAFANA.format(python=python), folder / "grafana")


def named_images():
    """Images that the environment names, all three or none."""
    named = {variable: os.environ.get(variable) for variable in VARIABLES}
    return named if all(named.values()) else None


@contextmanager
def base_images():
    """The variables that choose the base images: the environment's own, or else stand-ins."""
    if named := named_images():
        yield named
        return
    tags = [unique_name() for _ in VARIABLES]
    try:
        with tempfile.TemporaryDirectory() as scratch:
            _build_standins(Path(scratch), *tags)
        yield dict(zip(VARIABLES, tags, strict=True))
    finally:
        remove_images(*reversed(tags))


@contextmanager
def daemon_image(images):
    """The tag of the project's own image, built from the checkout."""
    tag, base = unique_name(), f"--build-arg=PYTHON_IMAGE={images['TESTBED_PYTHON_IMAGE']}"
    try:
        run("docker", "build", base, "-t", tag, "-f", "docker/Dockerfile", ".", cwd=ROOT)
        yield tag
    finally:
        remove_images(tag)
