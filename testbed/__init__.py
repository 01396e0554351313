"""Device-to-device coded caching over real sockets.

The names in `__all__` are the whole public interface; docs/python.md describes them.
"""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from testbed._api import (
        SCHEMES,
        Bound,
        ClosedForm,
        InputError,
        NetworkError,
        PeerReport,
        Piece,
        Plan,
        RoundReport,
        Scheme,
        Signal,
        Subfile,
        Topology,
        baselines,
        check_plan,
        closed_forms,
        load_topology,
        lower_bound,
        plan,
        read_rounds,
        register_scheme,
        run,
        sweep,
    )

__all__ = [
    "SCHEMES",
    "Bound",
    "ClosedForm",
    "InputError",
    "NetworkError",
    "PeerReport",
    "Piece",
    "Plan",
    "RoundReport",
    "Scheme",
    "Signal",
    "Subfile",
    "Topology",
    "baselines",
    "check_plan",
    "closed_forms",
    "load_topology",
    "lower_bound",
    "plan",
    "read_rounds",
    "register_scheme",
    "run",
    "sweep",
]

if not TYPE_CHECKING:
    # Loaded on first use, so that a peer process or `testbed --help` does not pay for it.
    def __getattr__(name: str) -> object:
        if name not in __all__:
            raise AttributeError(f"module 'testbed' has no attribute {name!r}")
        return getattr(import_module("testbed._api"), name)

    def __dir__() -> list[str]:
        return __all__
