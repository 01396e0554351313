"""Options that are spelled the same wherever they apply."""

import inspect
from collections.abc import Callable
from functools import wraps
from pathlib import Path
from typing import Annotated, Any

import typer

from testbed._errors import InputError
from testbed._topology import Topology, at, load_topology
from testbed._topology.limits import MAX_SEED
from testbed._topology.units import parse_seconds, show

DEFAULT_CONTROLLER = "127.0.0.1:7470"
_MAX_SECONDS = 86_400
Command = Callable[..., Any]


def _text(metavar: str, help: str, *names: str, **more: Any) -> Any:
    return typer.Option(*names, metavar=metavar, help=help, **more)


Json = Annotated[bool, typer.Option("--json", help="Print JSON only; progress goes to stderr.")]
_SCHEME = _text("NAME", "coded, uncoded, equal, exclusive or server.")
Scheme = Annotated[str, _SCHEME]
OptionalScheme = Annotated[str | None, _SCHEME]
Caches = Annotated[str | None, _text("LIST", "Each peer's cache, like 0.2,0.7,0.7,0.7.")]
Seed = Annotated[int | None, _text("N", "Seeds files, demands and losses.", min=0, max=MAX_SEED)]
Survive = Annotated[int | None, _text("N", "Outlive the loss of any N peers.", min=0, max=64)]
Demand = Annotated[
    str,
    _text("LIST", "Per peer a file's name, its number or -; or distinct, uniform, zipf:0.8."),
]
Every = Annotated[str | None, _text("TIME", "Start a round this often, like 2s.")]
Out = Annotated[Path | None, _text("DIR", "Append to DIR/rounds.jsonl, and keep decoded files.")]
Metrics = Annotated[str | None, _text("[HOST:]PORT", "Serve /metrics and /healthz there.")]
Force = Annotated[
    bool, typer.Option("--force", help="Replace files that were edited, or are not ours.")
]
Offload = Annotated[bool, typer.Option(help="Let the kernel cut and join batches of datagrams.")]
ControllerAddress = Annotated[
    str, _text("HOST:PORT", "Where the controller listens.", envvar="TESTBED_CONTROLLER")
]
TokenFile = Annotated[
    Path | None,
    _text("FILE", "Holds the shared token; or set TESTBED_TOKEN.", envvar="TESTBED_TOKEN_FILE"),
]


def _channel(
    rate: Annotated[
        str | None, _text("RATE", "Of the shared channel, like 100Mbit/s.", "--rate")
    ] = None,
    loss: Annotated[str | None, _text("SHARE", "Per datagram and receiver, like 10%.")] = None,
    burst: Annotated[str | None, _text("N", "Mean length of a run of losses.")] = None,
    delay: Annotated[str | None, _text("TIME", "One way, like 5ms.")] = None,
    jitter: Annotated[str | None, _text("TIME", "Delay varies by up to this either way.")] = None,
    duplicate: Annotated[str | None, _text("SHARE", "Datagrams that come twice.")] = None,
) -> dict[str, str]:
    return {key: value for key, value in locals().items() if value is not None}


def from_options(name: str, build: Callable[..., object]) -> Callable[[Command], Command]:
    """Give a command the options of `build`, in place of its parameter `name`."""
    shared = inspect.signature(build).parameters

    def decorate(command: Command) -> Command:
        own = [each for each in inspect.signature(command).parameters.values() if each.name != name]

        @wraps(command)
        def wrapper(**arguments: Any) -> Any:
            built = build(**{key: arguments.pop(key) for key in shared})
            return command(**arguments, **{name: built})

        merged = [each.replace(kind=each.KEYWORD_ONLY) for each in (*own, *shared.values())]
        wrapper.__signature__ = inspect.Signature(merged)  # type: ignore[attr-defined]
        wrapper.__annotations__ = {each.name: each.annotation for each in merged}
        return wrapper

    return decorate


takes_channel = from_options("channel", _channel)


@takes_channel
def _topology(
    channel: dict[str, str],
    source: Annotated[
        str | None,
        typer.Argument(metavar="TOPOLOGY", help="A topology file, or a shipped topology's name."),
    ] = None,
    caches: Caches = None,
    library: Annotated[Path | None, _text("DIR", "A folder of real files.")] = None,
    files: Annotated[int | None, _text("N", "How many files to generate.")] = None,
    file_size: Annotated[str | None, _text("SIZE", "Of each generated file, like 8MiB.")] = None,
    seed: Seed = None,
    survive: Survive = None,
    mtu: Annotated[int | None, _text("BYTES", "The largest IP packet.")] = None,
    deadline: Annotated[str | None, _text("TIME", "For noticing a lost peer.")] = None,
) -> Topology:
    given: dict[str, Any] = locals()
    return load_topology(**given.pop("channel"), **given)


takes_topology = from_options("topology", _topology)


def parse_address(text: str, option: str) -> tuple[str, int]:
    """HOST:PORT, a port alone on loopback, or a host alone at the controller's usual port."""
    default_host, _, default_port = DEFAULT_CONTROLLER.partition(":")
    host, colon, port = text.strip().rpartition(":")
    if not colon and not port.isdecimal():
        host, port = port, default_port
    if (
        not text.strip()
        or ":" in host
        or not port.isdecimal()
        or len(port) > 5
        or int(port) > 65535
    ):
        raise InputError(f"{option}: cannot read {show(text)}. Write it like {DEFAULT_CONTROLLER}.")
    return host or default_host, int(port)


def parse_time(text: str | None, option: str) -> float:
    with at(option):
        seconds = parse_seconds(text or 0)
        if seconds > _MAX_SECONDS:
            raise InputError(f"{show(text)} is past the limit of one day. Use less.")
    return seconds
