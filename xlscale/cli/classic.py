"""The size that a classic-format NetCDF file must have, from its header.

The NetCDF library reads whatever lies beyond the end of such a file as zeros, without complaint.
"""

import math
from collections.abc import Iterator
from typing import BinaryIO

# Bytes in one value of each external type, from NC_BYTE = 1 to NC_UINT64 = 11.
_ITEM_SIZES = dict(enumerate((1, 1, 2, 4, 4, 8, 1, 2, 4, 8, 8), start=1))


class _Header:
    """Reads the fields of a CDF-1, CDF-2 or CDF-5 header in their order."""

    def __init__(self, stream: BinaryIO) -> None:
        self.stream = stream
        version = self.integer(4) % 256
        self.count_size = 8 if version == 5 else 4
        self.offset_size = 4 if version == 1 else 8

    def integer(self, size: int) -> int:
        data = self.stream.read(size)
        if len(data) < size:
            raise EOFError("it ends inside its header")
        return int.from_bytes(data, "big")

    def count(self) -> int:
        return self.integer(self.count_size)

    def skip(self, size: int) -> None:
        self.stream.seek(_padded(size), 1)

    def entries(self) -> Iterator[None]:
        """Step through a list of named things, stopping after each name."""
        self.integer(4)
        for _ in range(self.count()):
            self.skip(self.count())
            yield

    def skip_attributes(self) -> None:
        for _ in self.entries():
            self.skip(_ITEM_SIZES[self.integer(4)] * self.count())


def _padded(size: int) -> int:
    return size + -size % 4


def promised_size(stream: BinaryIO) -> int:
    """The byte at which the last value ends, for a stream at the start of a classic file."""
    header = _Header(stream)
    records = header.count()
    lengths = [header.count() for _ in header.entries()]
    header.skip_attributes()
    ends, in_record = [0], []
    for _ in header.entries():
        shape = [lengths[header.count()] for _ in range(header.count())]
        header.skip_attributes()
        size = _ITEM_SIZES[header.integer(4)] * math.prod(filter(None, shape))
        header.count()  # The stored size overflows for large variables.
        begin = header.integer(header.offset_size)
        if shape[:1] == [0]:
            in_record.append((begin, size))
        else:
            ends.append(begin + size)
    # A count with every bit set marks a stream, whose records are whatever the file holds.
    if in_record and 0 < records < 256**header.count_size - 1:
        sizes = [size for _, size in in_record]
        stride = sizes[0] if len(sizes) == 1 else sum(map(_padded, sizes))
        ends += [begin + (records - 1) * stride + size for begin, size in in_record]
    return max(ends)
