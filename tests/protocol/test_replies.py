"""Long arrays of short strings are encoded by a path of their own."""

from hypothesis import given, settings
from hypothesis import strategies as st

from redistrio.protocol.replies import OK, Pairs, encode

strings = st.sampled_from([b"", b"a", b"\r\n", b"x" * 255, b"x" * 256])
others = st.sampled_from([None, 7, 1.5, "text", OK, [], [b"a"], (), {b"a": b"b"}, Pairs([])])


@settings(derandomize=True, deadline=None, database=None)
@given(st.lists(strings, max_size=8), st.lists(strings | others, max_size=3), st.booleans())
def test_an_array_is_its_count_and_its_elements(head, tail, resp3):
    items = head + tail
    expected = b"*%d\r\n" % len(items) + b"".join(encode(item, resp3) for item in items)
    assert encode(items, resp3) == expected
