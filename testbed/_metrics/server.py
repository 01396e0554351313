"""The HTTP endpoint of a daemon: /metrics, /healthz and /targets."""

import json
import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any
from wsgiref.simple_server import WSGIRequestHandler, make_server
from wsgiref.types import StartResponse, WSGIEnvironment

from prometheus_client import (
    CollectorRegistry,
    ProcessCollector,
    disable_created_metrics,
    make_wsgi_app,
)
from prometheus_client.exposition import ThreadingWSGIServer
from prometheus_client.registry import Collector

from testbed._errors import InputError
from testbed._files import explain


class _Handler(WSGIRequestHandler):
    timeout = 10

    def log_message(self, format: str, *args: Any) -> None:
        """Scrapes would drown the log."""


class _Server(ThreadingWSGIServer):
    def handle_error(self, request: Any, client_address: Any) -> None:
        """A scraper that goes silent or hangs up is no news."""


@contextmanager
def serve_metrics(
    address: tuple[str, int] | None,
    collectors: Iterable[Collector],
    healthy: Callable[[], bool],
    server: Callable[[], str | None] = lambda: None,
) -> Iterator[None]:
    """`server` names the added server while it is connected.

    Most networks run without one. Prometheus learns of it from /targets, and so never misses it.
    """
    if address is None:
        yield
        return
    disable_created_metrics()  # type: ignore[no-untyped-call]
    registry = CollectorRegistry()
    ProcessCollector(registry=registry)
    for collector in collectors:
        registry.register(collector)
    metrics = make_wsgi_app(registry)

    def application(environ: WSGIEnvironment, respond: StartResponse) -> Iterable[bytes]:
        if environ["PATH_INFO"] == "/healthz":
            status = "200 OK" if healthy() else "503 Service Unavailable"
            respond(status, [("Content-Type", "text/plain")])
            return [status.encode()]
        if environ["PATH_INFO"] == "/targets":
            name = server()
            respond("200 OK", [("Content-Type", "application/json")])
            return [json.dumps([{"targets": [name]}] if name else []).encode()]
        body: Iterable[bytes] = metrics(environ, respond)
        return body

    try:
        listener = make_server(*address, application, _Server, _Handler)
    except OSError as error:
        raise InputError(
            f"cannot serve metrics on {address[0]}:{address[1]} ({explain(error)}). "
            "Choose another address with --metrics."
        ) from None
    threading.Thread(target=listener.serve_forever, args=(0.1,), daemon=True).start()
    try:
        yield
    finally:
        listener.shutdown()
        listener.server_close()
