"""Checksums of every byte of a file, which are tested before HDF5 sees those bytes.

HDF5 has none for text, for plain arrays or for its index of chunks, and can crash if those are damaged. Ours
are a CRC-32 for each block of the file, so reading a few modes tests only their blocks. They follow the end
of the HDF5 content, where other readers never look. HDF5 cuts them off when a program edits the file.
"""

import io
import os
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

_BLOCK = 2**14  # bytes
_CHECKSUM = 4  # bytes
_BLOCKS_AT_ONCE = 64
# Our files start with a superblock of version 2, which has the address of the content's end in these bytes.
_START = b"\x89HDF\r\n\x1a\n\x02\x08\x08"
_END_ADDRESS = slice(28, 36)
_left_to_hdf5 = ContextVar("left_to_hdf5", default=False)


@contextmanager
def left_to_hdf5() -> Iterator[None]:
    """Save time while chunks are read that have checksums of HDF5's own, by testing only their ends.

    The index of the chunks is still tested, since its pieces are smaller than a block.
    """
    token = _left_to_hdf5.set(True)
    try:
        yield
    finally:
        _left_to_hdf5.reset(token)


def append_checksums(file: io.FileIO) -> None:
    """Add the checksums to a file that HDF5 has written and closed."""
    file.seek(0)
    parts = iter(lambda: file.read(_BLOCKS_AT_ONCE * _BLOCK), b"")
    file.write(b"".join(_checksums(memoryview(part)) for part in parts))


def _checksums(content: memoryview) -> bytes:
    blocks = (content[start : start + _BLOCK] for start in range(0, len(content), _BLOCK))
    return b"".join(zlib.crc32(block).to_bytes(_CHECKSUM, "little") for block in blocks)


class CheckedFile(io.BufferedReader):
    """A file for HDF5 to read, which raises a ValueError in place of giving it damaged bytes.

    It serves only a file that `has_checksums`. It keeps its first error, which HDF5 may pass over.
    """

    def __init__(self, path: str | os.PathLike[str]) -> None:
        super().__init__(io.FileIO(path))
        self._error: Exception | None = None
        self._blocks: dict[int, memoryview] = {}
        self._end = 0

    def has_checksums(self) -> bool:
        """Whether anything follows the HDF5 content. Call this before HDF5 reads."""
        head = self._bytes(0, _END_ADDRESS.stop)
        self._end = int.from_bytes(head[_END_ADDRESS], "little")
        return head.startswith(_START) and self.seek(0, os.SEEK_END) > self._end

    def raise_error(self) -> None:
        """Raise the error that was kept, if there is one, and forget it.

        Its traceback leads to HDF5's objects, which hold this one. Python cannot collect such a cycle, and
        HDF5 would crash on it when the process ends.
        """
        error = self._error
        self._error = None
        if error:
            raise error

    def readinto(self, buffer: Any) -> int:
        target = memoryview(buffer).cast("B")
        try:
            self._fill(target, self.tell())
        except (OSError, ValueError) as error:
            self._error = self._error or error
            raise
        return len(target)

    def _fill(self, target: memoryview, position: int) -> None:
        while target and position < self._end:
            number, offset = divmod(position, _BLOCK)
            if offset or len(target) < _BLOCK or position + _BLOCK > self._end:
                part = self._block(number)[offset : offset + len(target)]
                size = len(part)
                target[:size] = part
            else:  # whole blocks go straight to their place
                size = _BLOCK * min(len(target) // _BLOCK, (self._end - position) // _BLOCK, _BLOCKS_AT_ONCE)
                self._read_blocks(number, target[:size], test=not _left_to_hdf5.get())
            target = target[size:]
            position += size
        target[:] = bytes(len(target))

    def _block(self, number: int) -> memoryview:
        """One block. A few are kept, because HDF5 reads its metadata in many small pieces."""
        if number not in self._blocks:
            if len(self._blocks) == _BLOCKS_AT_ONCE:
                self._blocks.clear()
            block = memoryview(bytearray(min(_BLOCK, self._end - number * _BLOCK)))
            self._read_blocks(number, block, test=True)
            self._blocks[number] = block
        return self._blocks[number]

    def _read_blocks(self, first: int, target: memoryview, *, test: bool) -> None:
        self.seek(first * _BLOCK)
        super().readinto(target)
        if test and (found := _checksums(target)) != self._bytes(self._end + first * _CHECKSUM, len(found)):
            raise ValueError(f"a checksum fails at or after byte {first * _BLOCK:,}")

    def _bytes(self, start: int, count: int) -> bytes:
        self.seek(start)
        return self.read(count)
