"""Bit strings, most significant bit first, with the Exp-Golomb codes of H.264 and H.265."""

from __future__ import annotations

from onboard.errors import StreamError

_MAX_PREFIX = 70


class BitWriter:
    def __init__(self) -> None:
        self._done = bytearray()
        self._pending = 0
        self._pending_bits = 0

    def __len__(self) -> int:
        return len(self._done) * 8 + self._pending_bits

    def bits(self, value: int, count: int) -> None:
        if value >> count:
            raise ValueError(f"{value} does not fit in {count} bits")
        whole, self._pending_bits = divmod(self._pending_bits + count, 8)
        joined = self._pending << count | int(value)
        self._done += (joined >> self._pending_bits).to_bytes(whole, "big")
        self._pending = joined & (1 << self._pending_bits) - 1

    def flag(self, value: bool) -> None:
        self.bits(int(value), 1)

    def unsigned(self, value: int, order: int = 0) -> None:
        """An Exp-Golomb code. A higher order suits larger values."""
        shifted = int(value) + (1 << order)
        self.bits(shifted, 2 * shifted.bit_length() - 1 - order)

    def signed(self, value: int, order: int = 0) -> None:
        self.unsigned(2 * int(value) - 1 if value > 0 else -2 * int(value), order)

    def getvalue(self) -> bytes:
        """The bits so far, filled to a whole byte with zeros."""
        last = bytes([self._pending << 8 - self._pending_bits]) if self._pending_bits else b""
        return bytes(self._done) + last


class BitReader:
    """Reads what `BitWriter` wrote, and raises `StreamError` past the end."""

    def __init__(self, data: bytes) -> None:
        self._data = data
        self.position = 0

    def bits(self, count: int) -> int:
        end = self.position + count
        if end > len(self._data) * 8:
            raise StreamError("the coded data ends too early")
        window = int.from_bytes(self._data[self.position // 8 : (end + 7) // 8], "big")
        self.position = end
        return window >> -end % 8 & (1 << count) - 1

    def flag(self) -> bool:
        return bool(self.bits(1))

    def unsigned(self, order: int = 0) -> int:
        start, ahead = self.position, min(_MAX_PREFIX + 1, len(self._data) * 8 - self.position)
        zeros = ahead - self.bits(ahead).bit_length()
        if zeros > _MAX_PREFIX:
            raise StreamError("the coded data holds a number that is too large")
        self.position = start + zeros
        return self.bits(zeros + order + 1) - (1 << order)

    def signed(self, order: int = 0) -> int:
        folded = self.unsigned(order)
        return (folded + 1) // 2 if folded % 2 else -(folded // 2)

    def rest(self) -> bytes:
        """Everything from the next whole byte on."""
        return self._data[(self.position + 7) // 8 :]
