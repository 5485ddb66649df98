"""Many UDP datagrams in one call, by Linux's recvmmsg, which Python lacks. It is about a tenth faster."""

import ctypes
import errno
import functools
import mmap
import os
import socket
import sys
from collections.abc import Iterator
from itertools import accumulate

import numpy as np
from numpy.typing import NDArray

from sketchd.formats.datagrams import Datagrams, Sender
from sketchd.ingest.sources.listeners.senders import plain_host
from sketchd.model.batch import Bytes
from sketchd.native.copying import WORD_PAIR, copy_text
from sketchd.native.jit import borrowing_kernel

SLOTS = 64
SLOT_BYTES = 64 << 10  # No UDP datagram is larger. A slot takes memory only where it is written to.
SPARE_BYTES = SLOTS * SLOT_BYTES + WORD_PAIR

_NAME_BYTES = 28  # A sockaddr_in6. A sockaddr_in is shorter.
_VECTOR = np.dtype([("base", np.uintp), ("length", np.uintp)])
_HEADER = np.dtype(
    [
        ("name", np.uintp),
        ("name_length", np.uint32),
        ("vectors", np.uintp),
        ("vector_count", np.uintp),
        ("control", np.uintp),
        ("control_length", np.uintp),
        ("flags", np.int32),
    ],
    align=True,
)
_MESSAGE = np.dtype([("header", _HEADER), ("length", np.uint32)], align=True)


class BulkReader:
    @staticmethod
    def suits(bound: socket.socket) -> bool:
        return sys.platform == "linux" and bound.family in (socket.AF_INET, socket.AF_INET6)

    def __init__(self, bound: socket.socket) -> None:
        self._socket = bound
        self._receive = ctypes.CDLL(None, use_errno=True).recvmmsg
        self._slots = np.frombuffer(mmap.mmap(-1, SLOTS * SLOT_BYTES, access=mmap.ACCESS_COPY), np.uint8)
        self._vectors = np.zeros(SLOTS, _VECTOR)
        self._vectors["base"] = self._slots.ctypes.data + SLOT_BYTES * np.arange(SLOTS)
        self._vectors["length"] = SLOT_BYTES
        self._messages = np.zeros(SLOTS, _MESSAGE)
        self._messages["header"]["vectors"] = self._vectors.ctypes.data + _VECTOR.itemsize * np.arange(SLOTS)
        self._messages["header"]["vector_count"] = 1
        self._names = np.zeros(SLOTS * _NAME_BYTES, np.uint8)
        self._messages["header"]["name"] = self._names.ctypes.data + _NAME_BYTES * np.arange(SLOTS)
        self._messages["header"]["name_length"] = _NAME_BYTES
        self._senders = bytearray()
        self._address = ctypes.c_void_p(self._messages.ctypes.data)
        self._likely_bytes = SLOT_BYTES

    def datagrams(self, enough: int, most: int) -> Iterator[memoryview]:
        """About `enough` bytes of those that wait, and `most` at most. Each is good until the next."""
        slots = self._slots.data
        for sizes in self._fillings(enough, most):
            for slot, size in enumerate(sizes):
                yield slots[slot * SLOT_BYTES : slot * SLOT_BYTES + size]

    def packed(self, buffer: Bytes, enough: int, most: int) -> Datagrams:
        """The same, end to end in a buffer that has `SPARE_BYTES` more than `enough`."""
        all_sizes, end = [], 0
        for sizes in self._fillings(enough, most):
            end = _pack(self._slots, self._messages, len(sizes), buffer, end)
            all_sizes += sizes
        names = np.frombuffer(bytes(self._senders), f"V{_NAME_BYTES}").tolist()
        return Datagrams(buffer[:end], list(accumulate(all_sizes)), list(map(_sender_named, names)))

    def sender(self, number: int) -> Sender:
        """Of one of the latest `datagrams`. They stay bytes until then, as few are ever asked for."""
        return _sender_named(bytes(self._senders[number * _NAME_BYTES :][:_NAME_BYTES]))

    def _fillings(self, enough: int, most: int) -> Iterator[list[int]]:
        """The sizes in the slots, each time that they are filled."""
        self._senders.clear()
        while enough > 0 and most > 0:
            wanted = min(SLOTS, most, enough // self._likely_bytes + 1)
            sizes = self._fill_slots(wanted)
            self._senders += self._names.data[: len(sizes) * _NAME_BYTES]
            yield sizes
            if sizes:
                self._likely_bytes = max(sizes) + 1
            if len(sizes) < wanted:
                return
            enough, most = enough - sum(sizes), most - wanted

    def _fill_slots(self, wanted: int) -> list[int]:
        count = self._receive(self._socket.fileno(), self._address, wanted, socket.MSG_DONTWAIT, None)
        if count < 0 and (code := ctypes.get_errno()) not in (errno.EAGAIN, errno.EINTR):
            raise OSError(code, os.strerror(code))
        sizes: list[int] = self._messages["length"][: max(count, 0)].tolist()
        return sizes


@functools.lru_cache(maxsize=4096)
def _sender_named(name: bytes) -> Sender:
    family = int.from_bytes(name[:2], sys.byteorder)
    host = socket.inet_ntop(family, name[4:8] if family == socket.AF_INET else name[8:24])
    return plain_host(host), int.from_bytes(name[2:4], "big")


def warm_up() -> None:
    _pack(np.empty(0, np.uint8), np.empty(0, _MESSAGE), 0, np.empty(0, np.uint8), 0)


@borrowing_kernel
def _pack(slots: Bytes, messages: NDArray[np.void], count: int, buffer: Bytes, end: int) -> int:
    for slot in range(count):
        size = np.int64(messages[slot]["length"]).item()
        copy_text(slots, slot * SLOT_BYTES, size, buffer, end)
        end += size
    return end
