"""Verify a file's bytes before HDF5 reads them.

HDF5 has no checksum on attributes or text, and can loop for ever on a damaged heap. It ignores
whatever follows its own data, so a saved file ends with the SHA-256 digest of all before it.
"""

import hashlib
import mmap
import struct
from pathlib import Path

_MARK = b"\npmjive-sha256:"
_SEAL = len(_MARK) + 2 * hashlib.sha256().digest_size
_HEAP = b"GCOL\x01\0\0\0"


class Damaged(ValueError):
    """The file is not as it was written."""


def seal(path: Path) -> None:
    with path.open("rb+") as file:
        digest = hashlib.file_digest(file, "sha256").hexdigest()
        file.write(_MARK + digest.encode())


def verify(path: Path) -> bool:
    """Whether the file is sealed; formats 1 and 2 are not. Raises `Damaged`."""
    with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as data:
        if not data[-_SEAL:].startswith(_MARK):
            _walk_heaps(data)
            return False
        with memoryview(data) as view:
            digest = hashlib.sha256(view[:-_SEAL]).hexdigest()
        if data[-_SEAL:] != _MARK + digest.encode():
            raise Damaged
        return True


def _walk_heaps(data: mmap.mmap) -> None:
    """Step through the objects of each global heap as HDF5 will, which needs every step to advance.

    An object has a 16-byte header with its number and size. Number 0 is the free space at the
    heap's end, whose size includes its header (HDF5 file format specification, level 1E).
    """
    end = 0
    while (start := data.find(_HEAP, end)) >= 0:
        at = start + 16
        end = start + int.from_bytes(data[start + 8 : start + 16], "little")
        if not at <= end <= len(data):
            raise Damaged
        while at + 16 <= end:
            number, size = struct.unpack_from("<H6xQ", data, at)
            at += 16 + (size + 7) // 8 * 8 if number else size
            if at > end or not (number or size):
                raise Damaged
