"""Keeps the line number of `return redis.call(...)` for error messages.

A tail call to a Lua function discards the caller's frame, and a tail call to a C function does
not. The sandbox's functions stand in for C functions but are written in Lua, so tail calls to them
are turned into plain calls. Only the bytecode tells which calls those are.
"""

import struct

_HEADER_SIZE = 12
_INT, _SIZE, _NUMBER, _INSTRUCTION = (struct.Struct(code) for code in "iNdI")
_BOOLEAN_CONSTANT, _NUMBER_CONSTANT, _STRING_CONSTANT = 1, 3, 4

_MOVE, _GETUPVAL, _GETGLOBAL, _GETTABLE, _SELF = 0, 4, 5, 6, 11
_CALL, _TAILCALL, _SETLIST, _CLOSURE, _VARARG = 28, 29, 34, 36, 37
_MAY_LOAD_A_FUNCTION = frozenset((_MOVE, _GETUPVAL, _GETTABLE, _SELF, _CALL, _CLOSURE, _VARARG))


def keep_callers(bytecode: bytes) -> bytes:
    """`bytecode` has to come from this process's own `string.dump`."""
    chunk = _Chunk(bytecode)
    chunk.visit_function(is_main=True)
    return bytes(chunk.data)


class _Chunk:
    def __init__(self, bytecode: bytes) -> None:
        self.data = bytearray(bytecode)
        self._at = _HEADER_SIZE

    def visit_function(self, *, is_main: bool) -> None:
        self._skip_string()  # The source's name,
        self._at += 2 * _INT.size + 4  # the first and last lines, and four sizes.
        self._visit_code(is_main)
        for _ in range(self._read(_INT)):
            self._skip_constant()
        for _ in range(self._read(_INT)):
            self.visit_function(is_main=False)
        self._skip_debug_information()

    def _visit_code(self, is_main: bool) -> None:
        """Rewrite the tail calls that cannot recurse, and leave the others.

        Those are the calls to globals, which are all built in, and all calls in a main chunk.
        """
        holding_globals: set[int] = set()
        end = self._read(_INT) * _INSTRUCTION.size + self._at
        while self._at < end:
            word = self._read(_INSTRUCTION)
            operation, a, c, b = word & 0x3F, word >> 6 & 0xFF, word >> 14 & 0x1FF, word >> 23
            if operation == _GETGLOBAL:
                holding_globals.add(a)
            elif operation == _TAILCALL and (is_main or a in holding_globals):
                plain_call = word - _TAILCALL + _CALL
                _INSTRUCTION.pack_into(self.data, self._at - _INSTRUCTION.size, plain_call)
            elif operation == _SETLIST and c == 0:
                self._at += _INSTRUCTION.size  # The next word is a number.
            elif operation in _MAY_LOAD_A_FUNCTION and not (operation == _GETTABLE and a == b):
                holding_globals.discard(a)

    def _skip_constant(self) -> None:
        kind = self.data[self._at]
        self._at += 1
        if kind == _STRING_CONSTANT:
            self._skip_string()
        elif kind == _NUMBER_CONSTANT:
            self._at += _NUMBER.size
        elif kind == _BOOLEAN_CONSTANT:
            self._at += 1

    def _skip_debug_information(self) -> None:
        line_count = self._read(_INT)
        self._at += line_count * _INT.size
        for _ in range(self._read(_INT)):  # Locals, with the range in which each lives.
            self._skip_string()
            self._at += 2 * _INT.size
        for _ in range(self._read(_INT)):  # Upvalues.
            self._skip_string()

    def _skip_string(self) -> None:
        size = self._read(_SIZE)
        self._at += size

    def _read(self, layout: struct.Struct) -> int:
        (number,) = layout.unpack_from(self.data, self._at)
        self._at += layout.size
        return int(number)
