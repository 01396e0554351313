"""The control protocol's parser and admission."""

import msgpack
import pytest
import trio
from hypothesis import given, settings
from hypothesis import strategies as st

from testbed import InputError
from testbed._control import messages
from testbed._control.connection import Connection, Disconnected, connect, pack, unpack
from testbed._tasks import background

SAMPLE = messages.ListFiles([messages.CachedFile("caf\udce9/\n", 10, "ab", 3)])


def test_names_that_are_not_utf8_survive():
    assert unpack(pack(SAMPLE)[8:]) == SAMPLE


def parses_or_is_refused(body):
    try:
        return isinstance(unpack(body), messages.Message)
    except Disconnected as error:
        return "malformed" in str(error)


@settings(max_examples=300)
@given(st.binary(max_size=20), st.integers(0, 60), st.integers(0, 5))
def test_mutated_frames(insert, place, removed):
    body = pack(SAMPLE)[8:]
    assert parses_or_is_refused(body[:place] + insert + body[place + removed :])


_ANY = st.recursive(
    st.none()
    | st.integers(-5, 2**64 - 1)
    | st.floats()
    | st.text(max_size=4)
    | st.binary(max_size=4),
    lambda inner: (
        st.lists(inner, max_size=4) | st.dictionaries(st.text(max_size=3), inner, max_size=2)
    ),
    max_leaves=6,
)


@settings(max_examples=300)
@given(st.sampled_from(messages.Message.__subclasses__()), st.data())
def test_any_message_with_any_values(kind, data):
    fields = {name: data.draw(_ANY) for name in kind.__struct_fields__}
    assert parses_or_is_refused(msgpack.packb({"type": kind.__name__, **fields}))


@pytest.mark.parametrize("body", [b"\x91" * 100_000, b"\xdd\xff\xff\xff\xff", b"\x81\x90\x01"])
def test_deep_huge_and_unhashable(body):
    with pytest.raises(Disconnected):
        unpack(body)


@pytest.mark.parametrize("name", ["../x", "0" * 32 + "\n", "/etc/" + "0" * 27])
def test_a_placement_name_cannot_be_a_path(name):
    with pytest.raises(Disconnected):
        unpack(pack(messages.BeginCache(name))[8:])


async def test_a_caller_does_not_trust_a_controller_without_the_token():
    heard = []

    async def impostor(stream):
        connection = Connection(stream)
        await connection.send(messages.Challenge(bytes(16)))
        heard.append(await connection.receive())
        await connection.send(messages.Admitted(heard[0].proof))

    listeners = await trio.open_tcp_listeners(0, host="127.0.0.1")
    async with background() as nursery:
        nursery.start_soon(trio.serve_listeners, impostor, listeners)
        with pytest.raises(InputError, match="does not know the token"):
            await connect(listeners[0].socket.getsockname(), "secret")
    assert b"secret" not in pack(heard[0])
