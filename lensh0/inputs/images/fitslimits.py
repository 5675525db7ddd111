"""Refusing a FITS file whose headers declare more than it can hold.

astropy and wcslib loop over, and allocate for, the sizes that a header states. So the headers are
walked here first, by the block structure of the FITS standard (version 4.0, sections 3 and 4.4).
"""

import io
import math
import re
from pathlib import Path
from typing import BinaryIO

from helpers.files import InputError

MAX_EXTENSIONS = 1000
MAX_HEADER_BLOCKS = 4000  # of a whole file, at 36 cards each
MAX_TILE_PIXELS = 2**25  # a compressed tile is expanded whole

_BLOCK = 2880
_COUNTS = {"NAXIS": 9, "ZNAXIS": 9, "WCSAXES": 9, "TFIELDS": 999, "_ORDER": 20}  # and their limits
_SIZE = re.compile(
    rb" *(BITPIX|[PG]COUNT|Z?NAXIS\d*|ZTILE\d|TFIELDS|WCSAXES|[AB]P?_ORDER) *= *'? *"
    rb"([-+]?\d+\.?\d*(?:E[-+]?\d\d?)?)",
    re.IGNORECASE,
)


def check_structure(file: BinaryIO, path: Path) -> None:
    """Raise an InputError unless each header's sizes are sane and its data are in the file."""
    length, start, blocks = file.seek(0, io.SEEK_END), 0, 0
    for _ in range(MAX_EXTENSIONS + 2):
        file.seek(min(start, length))
        sizes: dict[str, int] = {}
        ended = False
        while not ended:
            block = file.read(_BLOCK)
            if len(block) < 80 or not block.strip(b"\0"):
                return
            start, blocks = start + _BLOCK, blocks + 1
            if blocks > MAX_HEADER_BLOCKS:
                raise InputError(f"{path}: damaged FITS file, whose header has no end")
            for card in (block[i : i + 80] for i in range(0, len(block), 80)):
                if ended := card[:8] == b"END     ":
                    break
                if match := _SIZE.match(card):
                    key, value = match[1].decode().upper(), int(float(match[2]))
                    _check_count(path, key, value)
                    if sizes.setdefault(key, value) != value:
                        raise InputError(f"{path}: damaged FITS file, with two values of {key}")
        size = _data_bytes(path, sizes, max(length - start, 0))
        start += -(-size // _BLOCK) * _BLOCK
    raise InputError(f"{path}: more than the limit of {MAX_EXTENSIONS} extensions")


def _check_count(path: Path, key: str, value: int) -> None:
    limit = _COUNTS.get(key.lstrip("ABP") if key.endswith("_ORDER") else key, 2**40)
    if key != "BITPIX" and not 0 <= value <= limit:
        raise InputError(f"{path}: the header declares {key} = {value}, outside 0 to {limit}")


def _data_bytes(path: Path, sizes: dict[str, int], room: int) -> int:
    """The length of one HDU's data, which must fit in the `room` bytes after its header."""
    shape = [sizes.get(f"NAXIS{axis + 1}", 0) for axis in range(sizes.get("NAXIS", 0))]
    items = (math.prod(shape) if shape else 0) + sizes.get("PCOUNT", 0)
    size = abs(sizes.get("BITPIX", 8)) // 8 * sizes.get("GCOUNT", 1) * items
    if size > room:
        raise InputError(
            f"{path}: truncated FITS file: a header declares {' x '.join(map(str, shape))} "
            f"values in {size:,} bytes, but only {room:,} follow"
        )
    tile = [sizes.get("ZTILE1", sizes.get("ZNAXIS1", 1))]
    tile += [sizes.get(f"ZTILE{axis}", 1) for axis in range(2, 10)]
    if math.prod(tile) > MAX_TILE_PIXELS:
        raise InputError(
            f"{path}: the header declares compressed tiles of {math.prod(tile):,} pixels, over "
            f"the limit of {MAX_TILE_PIXELS:,}; unpack the file"
        )
    return size
