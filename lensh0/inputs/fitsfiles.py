"""Opening FITS files within size limits, and finding the image that plays a role in them."""

import gzip
import io
import itertools
import re
import warnings
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits

from helpers.files import InputError
from lensh0.inputs.text import MEGABYTE, check_file

MAX_FITS_BYTES = 256 * MEGABYTE
MAX_SIDE = 4096
MAX_EXTENSIONS = 200

_GZIP = b"\x1f\x8b"
_EXTENSIONS = {
    "image": ("SCI", "SCIENCE", "IMAGE"),
    "noise": ("ERR", "ERROR", "RMS", "SIGMA", "NOISE"),
    "weight": ("WHT", "WEIGHT", "IVAR", "INVVAR"),
    "psf": ("PSF",),
    "mask": ("MASK", "DQ"),
    "variance": ("VAR", "VARIANCE"),
}


@dataclass(frozen=True)
class Source:
    """A FITS file, and the extension in it ("1", "SCI" or "SCI,2") if the user chose one."""

    path: Path
    extension: str = ""

    @classmethod
    def parse(cls, path: Path) -> "Source":
        """Split `file.fits[EXT]`."""
        match = re.fullmatch(r"(.+)\[([^\[\]]+)\]", path.name)
        if match is None or not match[1].strip(". "):
            return cls(path)
        return cls(path.parent / match[1].rstrip(), match[2].strip().upper())

    def __str__(self) -> str:
        return f"{self.path}[{self.extension}]" if self.extension else str(self.path)


@dataclass(frozen=True)
class Plane:
    """A 2-D float64 array, its header over the primary one, and its index in the file."""

    source: Source
    data: np.ndarray
    header: fits.Header
    index: int


def is_fits(data: bytes) -> bool:
    """Whether a file's first bytes are those of a FITS file, gzipped or not."""
    if data.startswith(_GZIP):
        try:
            data = zlib.decompressobj(wbits=31).decompress(data[:MEGABYTE], 16)
        except zlib.error:
            return False
    return data.startswith(b"SIMPLE  =")


def _contents(path: Path, limit: int) -> bytes:
    """The file's bytes, never inflated beyond `limit`."""
    data = path.read_bytes()
    if not is_fits(data):
        raise InputError(f"{path}: not a FITS file")
    if not data.startswith(_GZIP):
        return data
    # The trailer's size allows an early refusal, but it wraps at 4 GB, so the read is capped too.
    if int.from_bytes(data[-4:], "little") <= limit:
        data = gzip.GzipFile(fileobj=io.BytesIO(data)).read(limit + 1)
        if len(data) <= limit:
            return data
    raise InputError(
        f"{path}: the gzip file is cut short, or expands beyond the limit of {limit // MEGABYTE} MB"
    )


@contextmanager
def open_fits(path: Path, limit: int = MAX_FITS_BYTES) -> Iterator[list[Any]]:
    """Yield a file's HDUs with their data unread. Damage met in the block is an InputError."""
    check_file(path, limit)
    try:
        with (
            warnings.catch_warnings(action="ignore"),
            fits.open(io.BytesIO(_contents(path, limit))) as hdus,
        ):
            found = list(itertools.islice(hdus, MAX_EXTENSIONS + 2))
            if len(found) > MAX_EXTENSIONS + 1:
                raise InputError(f"{path}: more than the limit of {MAX_EXTENSIONS} extensions")
            yield found
    except InputError:
        raise
    except Exception as error:  # astropy raises many types for a damaged file
        raise InputError(f"{path}: damaged or truncated FITS file ({error})") from error


def read_plane(source: Source, role: str) -> Plane:
    """The array for a `role`: "image", "noise", "weight", "psf" or "mask"."""
    with open_fits(source.path) as hdus:
        index = _choose(hdus, source, role)
        shape = hdus[index].shape
        size = " x ".join(map(str, reversed(shape)))
        if len(shape) < 2 or any(n != 1 for n in shape[:-2]) or min(shape[-2:]) < 3:
            raise InputError(f"{source}: expected a 2-D image, found an array of {size} pixels")
        if max(shape) > MAX_SIDE:
            raise InputError(
                f"{source}: {size} pixels is over the limit of {MAX_SIDE} a side; make a cutout"
            )
        header = hdus[index].header.copy()
        for key in ("BUNIT", "EXPTIME"):
            if key not in header and key in hdus[0].header:
                header[key] = hdus[0].header[key]
        data = np.array(hdus[index].data, dtype=np.float64).reshape(shape[-2:])
    return Plane(source, data, header, index)


def _choose(hdus: list[Any], source: Source, role: str) -> int:
    images = {i: hdu for i, hdu in enumerate(hdus) if hdu.is_image and hdu.shape}
    if not images:
        raise InputError(f"{source}: the file holds no image")
    names = {i: hdu.name.upper() for i, hdu in images.items()}
    if source.extension:
        wanted = source.extension.replace(" ", "")
        found = [
            i
            for i, name in names.items()
            if wanted in (str(i), name.replace(" ", ""), f"{name},{images[i].ver}")
        ]
    else:
        found = [i for i, name in names.items() if name in _EXTENSIONS[role]]
        if not found:
            # Many tools call any array SCI, so only the other roles' names rule an array out.
            taken = {n for other, ns in _EXTENSIONS.items() if other != "image" for n in ns}
            found = [i for i, name in names.items() if name not in taken]
            found = [0] if role == "image" and 0 in found else found
    if len(found) != 1:
        listed = ", ".join(f"[{i}] {name}".strip() for i, name in names.items())
        raise InputError(
            f"{source}: cannot tell which extension is the {role}; the file has {listed}. "
            f"Choose one as {source.path.name}[N]"
        )
    return found[0]
