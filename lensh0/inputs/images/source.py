"""Where a FITS image lies, before it is opened."""

import re
import zlib
from dataclasses import dataclass, field
from pathlib import Path

from lensh0.inputs.tables.text import MEGABYTE

MAX_FITS_BYTES = 256 * MEGABYTE  # of a gzipped file, which has to be expanded in memory
NOISE_ROLES = ("noise", "variance", "weight", "exposure_map")  # from most to least informative
GZIP = b"\x1f\x8b"


@dataclass(frozen=True)
class Source:
    """A FITS file, and the extension in it ("1", "SCI" or "SCI,2") if the user chose one.

    A file in memory has its bytes as `content`, and then `path` only names it in messages.
    """

    path: Path
    extension: str = ""
    content: bytes | None = field(default=None, repr=False)

    @classmethod
    def parse(cls, path: Path) -> "Source":
        """Split `file.fits[EXT]`."""
        match = re.fullmatch(r"(.+)\[([^\[\]]+)\]", path.name)
        if match is None or not match[1].strip(". "):
            return cls(path)
        return cls(path.parent / match[1].rstrip(), match[2].strip().upper())

    def same_file(self, other: "Source") -> bool:
        """Whether both are in one file, which must exist."""
        if self.content is None and other.content is None:
            return self.path.samefile(other.path)
        return self.content == other.content

    def __str__(self) -> str:
        return f"{self.path}[{self.extension}]" if self.extension else str(self.path)


def is_fits(data: bytes) -> bool:
    """Whether a file's first bytes are those of a FITS file, gzipped or not."""
    if data.startswith(GZIP):
        try:
            data = zlib.decompressobj(wbits=31).decompress(data[:MEGABYTE], 16)
        except zlib.error:
            return False
    return data.startswith(b"SIMPLE  =")
