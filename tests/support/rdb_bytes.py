"""RDB files and DUMP payloads put together by hand, without the server's own writer."""

import struct

from redistrio.formats.rdb.format import crc64


def length(number):
    if number < 2**6:
        return bytes([number])
    if number < 2**14:
        return struct.pack(">H", 0x4000 | number)
    return struct.pack(">BI", 0x80, number) if number < 2**32 else struct.pack(">BQ", 0x81, number)


def strings(*items):
    return b"".join(length(len(item)) + item for item in items)


def payload(code, body, version=10):
    data = bytes([code]) + body + struct.pack("<H", version)
    return data + struct.pack("<Q", crc64(data))


def record(code, key, body):
    return bytes([code]) + strings(key) + body


def rdb_file(*records, version=10):
    data = b"REDIS%04d%b\xff" % (version, b"".join(records))
    return data + struct.pack("<Q", crc64(data)) if version >= 5 else data


def intset(width, *numbers):
    packed = [number.to_bytes(width, "little", signed=True) for number in numbers]
    return struct.pack("<II", width, len(numbers)) + b"".join(packed)


def zipmap(*pairs, spare=0):
    body = b"".join(
        _size(len(field)) + field + _size(len(value)) + bytes([spare]) + value + b"?" * spare
        for field, value in pairs
    )
    return b"%c%b\xff" % (min(len(pairs), 254), body)


def ziplist(*items):
    body = entry = b""
    for item in items:
        entry = _size(len(entry)) + _ziplist_item(item)
        body += entry
    end = 10 + len(body)
    return struct.pack("<IIH", end + 1, end - len(entry), len(items)) + body + b"\xff"


def _size(size):
    return bytes([size]) if size < 254 else struct.pack("<BI", 254, size)


def _ziplist_item(item):
    if isinstance(item, bytes):
        return strings(item)
    if 0 <= item <= 12:
        return bytes([0xF1 + item])
    first, width = next(
        (first, width)
        for first, width in ((0xFE, 1), (0xC0, 2), (0xF0, 3), (0xD0, 4), (0xE0, 8))
        if -(2 ** (8 * width - 1)) <= item < 2 ** (8 * width - 1)
    )
    return bytes([first]) + item.to_bytes(width, "little", signed=True)
