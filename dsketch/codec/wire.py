"""Fields of a header: written by `Writer`, read back with bounds checks by `Reader`."""

import math
import struct

import numpy as np

from dsketch.errors import FormatError


class Writer:
    def __init__(self) -> None:
        self.data = bytearray()

    def number(self, *values: int) -> None:
        """Write unsigned integers, seven bits a byte, the lowest first."""
        append = self.data.append
        for value in map(int, values):
            while value >= 0x80:
                append(value & 0x7F | 0x80)
                value >>= 7
            append(value)

    def signed(self, *values: int) -> None:
        """Write integers of either sign as the unsigned ones 0, 1, 2, 3 for 0, -1, 1, -2."""
        self.number(*[2 * value if value >= 0 else -2 * value - 1 for value in values])

    def real(self, *values: float) -> None:
        """Write float64 numbers, highest byte first and without the zeros at their end."""
        for value in values:
            self.sized(struct.pack(">d", value).rstrip(b"\0"))

    def raw(self, data: bytes) -> None:
        self.data += data

    def sized(self, data: bytes) -> None:
        self.number(len(data))
        self.data += data

    def array(self, values: np.ndarray) -> None:
        self.data += values.astype(values.dtype.newbyteorder("<")).tobytes()

    def bytes(self) -> bytes:
        return bytes(self.data)


class Reader:
    def __init__(self, data: bytes) -> None:
        self._data, self._position = data, 0
        self.is_version_1 = False

    @property
    def left(self) -> int:
        return len(self._data) - self._position

    def number(self, maximum: int, what: str) -> int:
        value = 0
        for shift in range(0, 70, 7):
            byte = self.raw(1)[0]
            value |= (byte & 0x7F) << shift
            if byte < 0x80:
                break
        if value > maximum:
            raise FormatError(f"its header claims {value} for {what}, where at most {maximum} is possible")
        return value

    def signed(self, largest: int, what: str) -> int:
        value = self.number(2 * largest, what)
        return -(value + 1 >> 1) if value & 1 else value >> 1

    def real(self) -> float:
        if self.is_version_1:
            (value,) = struct.unpack("<d", self.raw(8))
        else:
            (value,) = struct.unpack(">d", self.raw(self.number(8, "a number's bytes")).ljust(8, b"\0"))
        if not math.isfinite(value):
            raise FormatError("its header holds a number that is not finite")
        return value

    def raw(self, count: int) -> bytes:
        if count > self.left:
            raise FormatError("it ends too early")
        self._position += count
        return self._data[self._position - count : self._position]

    def sized(self) -> bytes:
        return self.raw(self.number(self.left, "a section's length"))

    def array(self, count: int, dtype: np.dtype | type) -> np.ndarray:
        kind = np.dtype(dtype)
        return np.frombuffer(self.raw(count * kind.itemsize), kind.newbyteorder("<")).astype(kind)
