"""Reed-Solomon parity for one block, from PyECLib's ISA-L back end."""

from collections.abc import Mapping
from functools import cache
from typing import Any

import numpy as np

from testbed._delivery.xor import Bytes

# A block that needs more repairs than this gets the rest as plain copies.
MAX_PARITY = 64


def available() -> bool:
    """Asking also loads the library, so that no round's time includes that."""
    try:
        _code(2, 8)
    except ImportError:
        return False
    return True


@cache
def _code(sources: int, payload_bytes: int) -> tuple[Any, list[bytes]]:
    """The coder, and the prefix that it wants before each fragment.

    Prefixes depend on the block's shape alone, so they need not travel.
    """
    from pyeclib.ec_iface import ECDriver

    driver = ECDriver(k=sources, m=MAX_PARITY, ec_type="isa_l_rs_cauchy")
    fragments = driver.encode(bytes(sources * payload_bytes))
    return driver, [fragment[:-payload_bytes] for fragment in fragments]


def make_parity(block: Bytes) -> Bytes:
    """MAX_PARITY rows for a block with one source datagram's payload in each row."""
    sources, payload_bytes = block.shape
    fragments = _code(sources, payload_bytes)[0].encode(block.tobytes())
    joined = b"".join(fragment[-payload_bytes:] for fragment in fragments[sources:])
    return np.frombuffer(joined, np.uint8).reshape(MAX_PARITY, payload_bytes)


def mend(block: Bytes, missing: int, parity: Mapping[int, bytes]) -> None:
    """Fill in the rows of `block` whose bits are set in `missing`."""
    sources, payload_bytes = block.shape
    driver, prefixes = _code(sources, payload_bytes)
    held = [
        prefixes[row] + block[row].tobytes() for row in range(sources) if not missing >> row & 1
    ]
    held += [prefixes[sources + number] + payload for number, payload in parity.items()]
    block[:] = np.frombuffer(driver.decode(held[:sources]), np.uint8).reshape(block.shape)
