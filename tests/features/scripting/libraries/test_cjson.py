import itertools
import json
import random

import pytest

from tests.features.scripting.libraries.samples import (
    NOT_NUMBERS,
    NUMBERS,
    damaged,
    random_document,
)
from tests.features.scripting.libraries.twins import returning

DECODE = returning("cjson.decode(ARGV[1])")
STRICT_DECODE = "local c = cjson.new() c.decode_invalid_numbers(false) " + returning(
    "c.decode(ARGV[1])"
)
NESTED = "local t = {} for _ = 2, tonumber(ARGV[1]) do t = {t} end "
SETTINGS = [
    *("encode_sparse_array", "encode_max_depth", "decode_max_depth", "encode_number_precision"),
    *("encode_keep_buffer", "encode_invalid_numbers", "decode_invalid_numbers"),
]


def test_null(both):
    assert both("return cjson.decode('null') == cjson.null") == b"true"
    both.evaluate("type(cjson.null)", "tostring(cjson.null)", "cjson.new().null == cjson.null")


def test_encoding_scalars(both):
    both.evaluate(*(f"cjson.encode({value})" for value in NUMBERS + NOT_NUMBERS))
    for code in range(256):
        both(returning("cjson.encode({[ARGV[1]] = 'a' .. ARGV[1]})"), bytes([code]))


def test_encoding_tables(both):
    tables = [
        *("{{}}", "{1, 'a', false, cjson.null}", "{1, nil, 3}", "{[10] = 1}", "{[11] = 1}"),
        *("{1, 2, 3, 4, 5, [12] = 1}", "{1, 2, 3, 4, 5, [13] = 1}", "{[0] = 1}", "{[-1] = 1}"),
        *("{[1.5] = 1}", "{1, 2, x = 3}", "{a = 1, b = {c = {}}, d = 'e'}", "{[true] = 1}"),
        *("{[{}] = 1}", "{[cjson.null] = 1}", "{f = type}", "{[1/0] = 1}", "{[2^31 - 1] = 1}"),
        *("{[2^31] = 1}", "{[1700000000000] = 1}", "{coroutine.create(function() end)}"),
    ]
    both.evaluate(*(f"cjson.encode({table})" for table in tables))


def test_decoding_words(both):
    starts = ["", "-", "+", "0", "-0", "1", "01", "0x", "-0X1f", ".", "1.", "-.5", "inf", "-INF"]
    starts += ["Infinity", "infinit", "nan", "-NaN", "+nan", "nan()", "nan(", "true", "tru", "null"]
    ends = ["", "x", "5", ".", ".5", "e", "e5", "E+5", "e-", "e999", "p2", "p", "-1", " 1", "false"]
    for start, end in itertools.product(starts, ends):
        both(DECODE, f"[{start}{end}]".encode())
        both(STRICT_DECODE, f"{start}{end}".encode())


def test_decoding_strings(both):
    codes = ["0000", "007f", "0080", "07FF", "0800", "d7ff", "d800", "dbff", "dc00", "DFFF", "e000"]
    codes += ["ffff", "12", "12g4"]
    for first, second in itertools.product(codes, codes):
        both(DECODE, f'"a\\u{first}\\u{second}"'.encode())
    for code in range(256):
        for template in (b"%c", b'"%c"', b'"\\%c"', b"[1,%c2]", b'{"%c" :1}'):
            both(DECODE, template % code)


def test_every_token_in_every_place(both):
    places = ["", "1 ", "[", "[1 ", "[1,", "{", '{"a"', '{"a":', '{"a":1 ', '{"a":1,']
    tokens = ["", "{", "}", "[", "]", ":", ",", '"s"', '"s', '"\\', "2", "-", "false", "null", "?"]
    for place, token, space in itertools.product(places, tokens, ["", " \r\n\t"]):
        both(DECODE, f"{place}{space}{token}".encode())


def test_random_documents(both):
    rng = random.Random(1)
    for _ in range(300):
        document = random_document(rng)
        assert not both(DECODE, document).startswith(b"error")
        json.loads(both(returning("cjson.encode(cjson.decode(ARGV[1]))"), document)[1:-1])
        both(DECODE, damaged(rng, document, b'{}[]:,"\\u0-.ex \0'))


def test_arguments(both):
    both.evaluate("cjson.encode()", "cjson.encode(1, 2)", "cjson.decode()", "cjson.decode('1', 2)")
    both.evaluate(*(f"cjson.decode({value})" for value in [*NOT_NUMBERS, "1.5"]))


@pytest.mark.parametrize("name", SETTINGS)
def test_reading_and_changing_a_setting(both, name):
    values = ["", "false", "'on'", "'off'", "'null'", "0", "1", "14.9", "15", "-1", "2^31"]
    values += ["2^32 + 5", "1/0", "1, 2", "true, 3, 4", "nil, nil, 0", "true, -1", "true, 1, {}"]
    for arguments in [*values, *NOT_NUMBERS, "1, 2, 3, 4"]:
        both.evaluate(f"cjson.new().{name}({arguments})")
        both(f"local c = cjson.new() pcall(c.{name}, {arguments or 'nil'}) return c.{name}()")


@pytest.mark.parametrize(
    "setting",
    [
        *("encode_sparse_array(true)", "encode_sparse_array(false, 0)", "encode_max_depth(1)"),
        *("encode_sparse_array(true, 1, 0)", "encode_sparse_array(false, 2, 20)"),
        *("encode_number_precision(3)", "encode_keep_buffer(false)", "decode_max_depth(1)"),
        *("encode_invalid_numbers(true)", "encode_invalid_numbers('null')"),
    ],
)
def test_effects_of_a_setting(both, setting):
    values = ["{[20] = 1}", "{[21] = 1}", "{1, nil, 3}", "{{}}", "{1/3, 123456}", "{[1/0] = 1}"]
    calls = [f"encode({value})" for value in [*values, "{1/0, -1/0, 0/0}"]] + ["decode('[ {}]')"]
    for call, library in itertools.product(calls, ["c", "cjson"]):
        both(f"local c = cjson.new() c.{setting} " + returning(f"{library}.{call}"))


def test_default_depth_limits(both):
    for depth in (1000, 1001):
        both(NESTED + returning("cjson.encode(t)"), b"%d" % depth)
        both("return #cjson.decode(ARGV[1])", b"[" * depth + b"]" * depth)
        both(DECODE, b'{"a":' * depth)
    both("local t = {} t.a, t.b = t, t cjson.encode(t)")


def test_nesting_is_limited_whatever_the_settings(ours):
    lax = "cjson.encode_max_depth(1e9) cjson.decode_max_depth(1e9) "
    assert ours(lax + NESTED + "return #cjson.decode(cjson.encode(t))", 4000) == b"1"
    assert b"excessive nesting (4001)" in ours(lax + "local t = {} t.t = t cjson.encode(t)")
    assert b"data structures (4001) at character 4001" in ours(lax + DECODE, b"[" * 1_000_000)


def test_holes_are_limited_whatever_the_settings(ours):
    outcome = ours("cjson.encode_sparse_array(false, 0) cjson.encode({[2e9] = 1})")
    assert b"excessively sparse array" in outcome


def test_a_huge_index_never_hides_other_entries(ours):
    encoded = ours("return cjson.encode({[2^40] = 1, [2] = 2, [2^41] = 3, [5] = 4})")
    assert sorted(json.loads(encoded[1:-1]).values()) == [1, 2, 3, 4]


def test_settings_end_with_the_script(ours):
    read = "return " + ", ".join(f"{{cjson.{name}()}}" for name in SETTINGS)
    defaults = ours(read)
    assert ours("cjson.encode_number_precision(2) return cjson.encode(1/3)") == b'"0.33"'
    assert ours(read) == defaults
    assert ours("cjson.encode_sparse_array(true, -1)").startswith(b"error")
    assert ours(read) == defaults
