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
  image: ${TESTBED_IMAGE:-d2d-testbed:0.1.0}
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
    TESTBED_CONTROLLER: controller:7470

services:
  controller:
    <<: *daemon
    build:
      context: .
      dockerfile: docker/Dockerfile
      args:
        PYTHON_IMAGE: ${TESTBED_PYTHON_IMAGE:-python:3.11.14-slim-bookworm}
    command:
      - testbed
      - controller
      - /etc/testbed/topology.toml
      - --scheme=coded
      - --listen=0.0.0.0:7470
      - --metrics=0.0.0.0:9470
      - --out=/var/lib/testbed/controller
    labels:
      # Makes `up` restart the controller once another topology has been written here.
      d2d-testbed.topology: "9841fc6d94524bee"
    networks: [control]
    ports: ["127.0.0.1:${TESTBED_CONTROLLER_PORT:-7470}:7470"]
    volumes:
      - token:/run/testbed
      - results:/var/lib/testbed
      - ./docker/topology.toml:/etc/testbed/topology.toml:ro

  "peer1":
    <<: *peer
    command:
      - testbed
      - peer
      - "--name=peer1"
      - --address=other
      - --metrics=0.0.0.0:9470
      - --cache-dir=/var/lib/testbed/cache
    volumes: ["token:/run/testbed:ro", "cache-peer1:/var/lib/testbed"]

  "peer2":
    <<: *peer
    command:
      - testbed
      - peer
      - "--name=peer2"
      - --address=other
      - --metrics=0.0.0.0:9470
      - --cache-dir=/var/lib/testbed/cache
    volumes: ["token:/run/testbed:ro", "cache-peer2:/var/lib/testbed"]

  "peer3":
    <<: *peer
    command:
      - testbed
      - peer
      - "--name=peer3"
      - --address=other
      - --metrics=0.0.0.0:9470
      - --cache-dir=/var/lib/testbed/cache
    volumes: ["token:/run/testbed:ro", "cache-peer3:/var/lib/testbed"]

  "server":
    <<: *peer
    profiles: [server]
    command:
      - testbed
      - peer
      - "--name=server"
      - --address=other
      - --metrics=0.0.0.0:9470
      - --cache-dir=/var/lib/testbed/cache
    volumes: ["token:/run/testbed:ro", "cache-server:/var/lib/testbed"]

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

networks:
  control: {}
  # For the peers alone. The host has no address on it, so nothing is routed in or out.
  # `internal: true` will not do: its firewall rules drop multicast between the containers.
  data:
    driver_opts:
      com.docker.network.bridge.inhibit_ipv4: "true"
      com.docker.network.bridge.enable_ip_masquerade: "false"
      com.docker.network.driver.mtu: "1500"

volumes:
  token: {}
  results: {}
  prometheus: {}
  grafana: {}
  cache-peer1: {}
  cache-peer2: {}
  cache-peer3: {}
  cache-server: {}
