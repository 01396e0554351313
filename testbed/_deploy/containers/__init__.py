"""A network in containers, with Prometheus and Grafana: for Docker Compose, or for a swarm."""
