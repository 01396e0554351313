"""The text of compose.yaml. It keeps to what both Compose v2 and docker-compose 1.29 read."""

import sys
from importlib.metadata import version

import yaml

from testbed._deploy.compose.names import service_names
from testbed._topology import Topology

LIBRARY_MOUNT = "/library"
METRICS_PORT = 9470
_CONTROL_PORT = 7470


def _literal(text: str) -> str:
    """A scalar that neither YAML nor Compose's substitution of variables changes."""
    escaped = text.replace("$", "$$")
    return yaml.safe_dump(escaped, default_style='"', width=sys.maxsize).strip()


def _shared() -> str:
    return f"""\
# Written by `testbed compose`. Put changes of your own in compose.override.yaml.
#
#   docker compose up -d
#   docker compose exec controller testbed round
#   docker compose --profile server down -v

x-confined: &confined
  init: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]

x-daemon: &daemon
  <<: *confined
  # The controller alone builds the image: services that build one tag at once can collide.
  image: ${{TESTBED_IMAGE:-d2d-testbed:{version("d2d-testbed")}}}
  pull_policy: never
  read_only: true
  tmpfs: [/tmp]
  # The name of a service that is down must not be looked up outside.
  dns: [127.0.0.1]

x-peer: &peer
  <<: *daemon
  depends_on: [controller]
  networks: [control, data]
  environment:
    TESTBED_CONTROLLER: controller:{_CONTROL_PORT}
"""


def _controller(topology: Topology, scheme: str, topology_digest: str) -> str:
    text = f"""\
  controller:
    <<: *daemon
    build:
      context: .
      dockerfile: docker/Dockerfile
      args:
        PYTHON_IMAGE: ${{TESTBED_PYTHON_IMAGE:-python:3.11.14-slim-bookworm}}
    command:
      - testbed
      - controller
      - /etc/testbed/topology.toml
      - --scheme={scheme}
      - --listen=0.0.0.0:{_CONTROL_PORT}
      - --metrics=0.0.0.0:{METRICS_PORT}
      - --out=/var/lib/testbed/controller
    labels:
      # Makes `up` restart the controller once another topology has been written here.
      d2d-testbed.topology: "{topology_digest}"
    networks: [control]
    ports: ["127.0.0.1:${{TESTBED_CONTROLLER_PORT:-{_CONTROL_PORT}}}:{_CONTROL_PORT}"]
    volumes:
      - token:/run/testbed
      - results:/var/lib/testbed
      - ./docker/topology.toml:/etc/testbed/topology.toml:ro
"""
    if topology.library.path:
        text += f"""\
      - type: bind
        source: {_literal(str(topology.library.path.resolve()))}
        target: {LIBRARY_MOUNT}
        read_only: true
"""
    return text


def _peer(name: str, service: str, *, optional: bool) -> str:
    profiles = "    profiles: [server]\n" if optional else ""
    # Quoted, as YAML would read a service named no or null as something else.
    return f"""\
  "{service}":
    <<: *peer
{profiles}\
    command:
      - testbed
      - peer
      - {_literal(f"--name={name}")}
      - --address=other
      - --metrics=0.0.0.0:{METRICS_PORT}
      - --cache-dir=/var/lib/testbed/cache
    volumes: ["token:/run/testbed:ro", "cache-{service}:/var/lib/testbed"]
"""


_MONITORING = """\
  prometheus:
    <<: *confined
    image: ${TESTBED_PROMETHEUS_IMAGE:-prom/prometheus:v3.14.0}
    command:
      - --config.file=/etc/prometheus/prometheus.yml
      - --storage.tsdb.path=/prometheus
    dns: [127.0.0.1]
    networks: [control]
    ports: ["127.0.0.1:${TESTBED_PROMETHEUS_PORT:-9090}:9090"]
    volumes:
      - prometheus:/prometheus
      - ./docker/prometheus:/etc/prometheus:ro
    healthcheck:
      test: [CMD, wget, -q, -O, /dev/null, "http://127.0.0.1:9090/-/ready"]
      interval: 5s
      start_period: 1m

  grafana:
    <<: *confined
    image: ${TESTBED_GRAFANA_IMAGE:-grafana/grafana:13.2.0}
    environment:
      # Anyone who reaches the port may look. There is no account, and so no password.
      GF_AUTH_ANONYMOUS_ENABLED: "true"
      GF_AUTH_ANONYMOUS_ORG_ROLE: Viewer
      GF_AUTH_DISABLE_LOGIN_FORM: "true"
      GF_SECURITY_DISABLE_INITIAL_ADMIN_CREATION: "true"
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /etc/grafana/dashboards/overview.json
      # Grafana would replace its Prometheus plugin at start, and lose it if the download failed.
      GF_PLUGINS_PREINSTALL_DISABLED: "true"
      GF_ANALYTICS_REPORTING_ENABLED: "false"
      GF_ANALYTICS_CHECK_FOR_UPDATES: "false"
    networks: [control]
    ports: ["127.0.0.1:${TESTBED_GRAFANA_PORT:-3000}:3000"]
    volumes:
      - grafana:/var/lib/grafana
      - ./docker/grafana/datasources:/etc/grafana/provisioning/datasources:ro
      - ./docker/grafana/dashboards:/etc/grafana/provisioning/dashboards:ro
      - ./dashboards:/etc/grafana/dashboards:ro
    healthcheck:
      test: [CMD, wget, -q, -O, /dev/null, "http://127.0.0.1:3000/api/health"]
      interval: 5s
      start_period: 2m
"""


def _networks(mtu: int) -> str:
    return f"""\
networks:
  control: {{}}
  # For the peers alone. The host has no address on it, so nothing is routed in or out.
  # `internal: true` will not do: its firewall rules drop multicast between the containers.
  data:
    driver_opts:
      com.docker.network.bridge.inhibit_ipv4: "true"
      com.docker.network.bridge.enable_ip_masquerade: "false"
      com.docker.network.driver.mtu: "{max(mtu, 1500)}"
"""


def compose_text(topology: Topology, scheme: str, topology_digest: str) -> str:
    services = service_names(topology)
    needed = topology.members(server=scheme == "server")
    caches = (f"cache-{service}" for service in services.values())
    volumes = ("token", "results", "prometheus", "grafana", *caches)
    return "\n".join(
        [
            _shared(),
            "services:\n" + _controller(topology, scheme, topology_digest),
            *(_peer(name, each, optional=name not in needed) for name, each in services.items()),
            _MONITORING,
            _networks(topology.network.mtu),
            "volumes:\n" + "".join(f"  {volume}: {{}}\n" for volume in volumes),
        ]
    )
