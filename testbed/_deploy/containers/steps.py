"""The commands that take a written stack to a running one, and away again."""

from testbed._deploy.containers.services import GRAFANA_PORT, image_tag
from testbed._deploy.containers.stack import MACVLAN_NETWORK, STACK_FILE, STACK_NAME, Swarm

Steps = dict[str, list[str]]
"""Shell commands, under what they do and where they are run."""

_MACVLAN_PREFIX = "10.77"


def _image_steps(swarm: Swarm, manager: str) -> Steps:
    others = swarm.nodes[1:] or ["NODE"]
    return {
        f"On {manager}, build the image:": [
            f"docker build -t {image_tag()} -f docker/Dockerfile ."
        ],
        "Copy it to every other node (or push it to a registry, and export TESTBED_IMAGE):": [
            f"docker save {image_tag()} | ssh {node} docker load" for node in others
        ],
    }


def _macvlan_steps(swarm: Swarm, manager: str) -> Steps:
    """Each node hands out addresses by itself, so their ranges must not overlap."""

    def configure(number: int | str) -> list[str]:
        return [
            f"docker network create --config-only --subnet {_MACVLAN_PREFIX}.0.0/16 "
            f"--ip-range {_MACVLAN_PREFIX}.{number}.0/24 -o parent={swarm.macvlan} "
            f"{MACVLAN_NETWORK}-config"
        ]

    steps = {f"Once, on {node}:": configure(n) for n, node in enumerate(swarm.nodes, start=1)}
    return (steps or {"Once on each node, with N = 1, 2, 3 and so on:": configure("N")}) | {
        f"Once, on {manager}, after those:": [
            "docker network create -d macvlan --scope swarm "
            f"--config-from {MACVLAN_NETWORK}-config {MACVLAN_NETWORK}"
        ]
    }


def stack_steps(swarm: Swarm) -> Steps:
    manager = swarm.nodes[0] if swarm.nodes else "the manager"
    task = f"--filter label=com.docker.swarm.service.name={STACK_NAME}_controller"
    steps = _image_steps(swarm, manager) | (_macvlan_steps(swarm, manager) if swarm.macvlan else {})
    steps[f"On {manager}, deploy:"] = [
        f"docker stack deploy --prune --resolve-image never -c {STACK_FILE} {STACK_NAME}"
    ]
    steps["There, once `docker service ls` shows the controller up:"] = [
        f"docker exec $(docker ps -q {task}) testbed round"
    ]
    if not swarm.publish:
        steps[f"No port is published. To see Grafana at http://127.0.0.1:{GRAFANA_PORT}:"] = [
            f"docker run --rm --no-healthcheck --network {STACK_NAME}_visitors "
            f"-p 127.0.0.1:{GRAFANA_PORT}:{GRAFANA_PORT} {image_tag()} "
            f"testbed-forward grafana {GRAFANA_PORT}"
        ]
    volumes = f"docker volume ls -q --filter label=com.docker.stack.namespace={STACK_NAME}"
    steps["To remove it:"] = [f"docker stack rm {STACK_NAME}"]
    steps["Then on each node, to delete caches and results:"] = [f"docker volume rm $({volumes})"]
    return steps
