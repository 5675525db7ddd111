"""Opening FITS files, and finding the array that plays a role in them. Data are read on demand."""

import gzip
import io
import math
import re
import warnings
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits

from helpers.files import InputError
from lensh0.inputs.images.fitslimits import check_structure
from lensh0.inputs.tables.text import MEGABYTE, check_file, check_format

MAX_FITS_BYTES = 256 * MEGABYTE  # of a gzipped file, which has to be expanded in memory
MAX_SIDE = 4096  # of the pixels that are read at once
NOISE_ROLES = ("noise", "variance", "weight", "exposure_map")  # from most to least informative
EXTENSIONS = {
    "image": ("SCI", "SCIENCE", "IMAGE", "FLUX"),
    "noise": ("ERR", "ERROR", "RMS", "SIGMA", "NOISE", "UNCERT", "STDDEV"),
    "variance": ("VAR", "VARIANCE"),
    "weight": ("WHT", "WEIGHT", "IVAR", "INVVAR", "IVM"),
    "exposure_map": ("EXP", "EXPMAP", "EXPOSURE", "EXPTIME"),
    "psf": ("PSF", "PSFIMAGE", "OVERDIST"),
    "mask": ("MASK", "DQ", "FLG", "FLAG", "FLAGS", "BPM"),
}

_GZIP = b"\x1f\x8b"
_OWN_CARDS = re.compile(
    r"SIMPLE|EXTEND|BITPIX|NAXIS\d*|EXT(NAME|VER|TYPE)|BSCALE|BZERO|BLANK|COMMENT|HISTORY|"
)
_WCS_CARDS = re.compile(r"WCSAXES|C(TYPE|RVAL|RPIX|DELT|UNIT|ROTA)\d|(CD|PC|PV|[AB]P?)_?\d_\d+")

Window = tuple[slice, slice]  # rows and columns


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


@dataclass(frozen=True, eq=False)
class Plane:
    """A 2-D array in an open FITS file.

    Attributes:
        hdus, index: the file's HDUs, and which of them holds the array.
        header: its cards, with those that it inherits from the primary header.
        shape: (ny, nx).
        role: what the extension's name says that it is, or "".
        cell: which kernel of a 4-D grid of PSFs is read, as its row and column.
    """

    source: Source
    hdus: fits.HDUList
    index: int
    header: fits.Header
    shape: tuple[int, int]
    role: str
    cell: tuple[int, ...] = ()

    @property
    def label(self) -> str:
        """The file's name with the extension's, for the user."""
        name = self.hdus[self.index].name or self.index
        return self.source.path.name + (f"[{name}]" if self.index else "")

    def read(self, window: Window | None = None) -> np.ndarray:
        """The pixels as float64. With a `window`, no others are read from the disk."""
        rows, columns = window or (slice(0, self.shape[0]), slice(0, self.shape[1]))
        shape = (rows.stop - rows.start, columns.stop - columns.start)
        if max(shape) > MAX_SIDE:
            raise InputError(
                f"{self.source}: {shape[1]} x {shape[0]} pixels is over the limit of {MAX_SIDE} "
                "a side; make a cutout"
            )
        hdu = self.hdus[self.index]
        with _damage(self.source.path):
            if self.cell:
                return np.array(hdu.section[*self.cell, rows, columns], np.float64)
            if shape == self.shape:
                return np.array(hdu.data, dtype=np.float64).reshape(shape)
            return np.array(hdu.section[*[0] * (len(hdu.shape) - 2), rows, columns], np.float64)

    def card(self, *keys: str) -> Any:
        """The value of the first of these cards that has one, or None."""
        for key in keys:
            try:
                value = self.header.get(key)
            except Exception as error:  # astropy parses a card only when it is read
                raise InputError(f"{self.source}: the header's {key} card is damaged") from error
            if value not in (None, ""):
                return value
        return None

    def number(self, key: str, default: float = 0.0) -> float:
        """The number in a card, or the `default` if it holds none."""
        text = str(self.card(key))
        try:
            return float(text)
        except ValueError:
            return default

    def numbers(self, *keys: str) -> dict[str, float]:
        """Those of these cards that hold a finite, positive number."""
        found = {}
        for key in keys:
            value = self.number(key)
            if value > 0 and not 1e-35 < value < 1e35:
                raise InputError(f"{self.source}: the header's {key} is {value:g}, which is absurd")
            if value > 0:
                found[key] = value
        return found

    def sibling(self, *roles: str) -> "Plane | None":
        """The extension of this file and version that is named for the first of these roles."""
        own = self.hdus[self.index]
        with _damage(self.source.path):
            images = {i: hdu for i, hdu in _images(self.hdus).items() if i != self.index}
            for role in roles:
                for i, hdu in images.items():
                    if _role(hdu) == role and (hdu.ver, _chip(hdu)) == (own.ver, _chip(own)):
                        return _plane(replace(self.source, extension=str(i)), self.hdus, i, role)
        return None


def is_fits(data: bytes) -> bool:
    """Whether a file's first bytes are those of a FITS file, gzipped or not."""
    if data.startswith(_GZIP):
        try:
            data = zlib.decompressobj(wbits=31).decompress(data[:MEGABYTE], 16)
        except zlib.error:
            return False
    return data.startswith(b"SIMPLE  =")


def _expanded(path: Path, limit: int, data: bytes | None) -> io.BytesIO:
    """A gzipped file's bytes, never inflated beyond `limit`. `data` may hold it already."""
    if data is None:
        check_file(path, limit)
        data = path.read_bytes()
    # The trailer's size allows an early refusal, but it wraps at 4 GB, so the read is capped too.
    if int.from_bytes(data[-4:], "little") <= limit:
        data = gzip.GzipFile(fileobj=io.BytesIO(data)).read(limit + 1)
        if len(data) <= limit:
            return io.BytesIO(data)
    raise InputError(
        f"{path}: the gzip file is cut short, or expands beyond the limit of {limit // MEGABYTE} "
        "MB; a mosaic must be uncompressed or tile-compressed"
    )


@contextmanager
def _damage(path: Path) -> Iterator[None]:
    """Turn whatever astropy raises for a damaged file into an InputError."""
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except InputError:
        raise
    except Exception as error:  # astropy raises many types
        raise InputError(f"{path}: damaged or truncated FITS file ({error})") from error


def _open(path: Path, limit: int, stack: ExitStack, content: bytes | None = None) -> fits.HDUList:
    if content is None:
        check_file(path, math.inf)
    with _damage(path):
        file: Any = stack.enter_context(path.open("rb") if content is None else io.BytesIO(content))
        if not is_fits(start := file.read(4096)):
            check_format(start, path)
            raise InputError(f"{path}: not a FITS file")
        if start.startswith(_GZIP):
            file = _expanded(path, limit, content)
        check_structure(file, path)
        file.seek(0)
        return stack.enter_context(fits.open(file, memmap=False, lazy_load_hdus=False))


@contextmanager
def open_fits(path: Path, limit: int = MAX_FITS_BYTES) -> Iterator[fits.HDUList]:
    """Yield a file's HDUs with their data unread. Damage met in the block is an InputError."""
    with ExitStack() as stack, _damage(path):
        yield _open(path, limit, stack)


@contextmanager
def open_planes(sources: dict[str, Source]) -> Iterator[dict[str, Plane]]:
    """Yield the array of each role, as named in EXTENSIONS, with each file opened once."""
    with ExitStack() as stack:
        files: dict[Path, fits.HDUList] = {}
        planes = {}
        for role, source in sources.items():
            if source.path not in files:
                files[source.path] = _open(source.path, MAX_FITS_BYTES, stack, source.content)
            hdus = files[source.path]
            with _damage(source.path):
                planes[role] = _plane(source, hdus, _choose(hdus, source, role), role)
        yield planes


def is_image(path: Path) -> bool:
    """Whether a path names a FITS image, as opposed to a catalogue."""
    source = Source.parse(path)
    check_file(file := path if path.exists() else source.path, math.inf)
    with file.open("rb") as stream:
        if not is_fits(stream.read(4096)):
            return False
    with open_fits(file) as hdus:
        labels = (str(v).lower() for hdu in hdus for v in hdu.header["TTYPE*"].values())
        return any(len(hdu.shape) > 1 for hdu in _images(hdus).values()) and "image" not in labels


def _images(hdus: fits.HDUList) -> dict[int, Any]:
    return {i: hdu for i, hdu in enumerate(hdus) if hdu.is_image and hdu.shape}


def _chip(hdu: Any) -> str:
    """The detector in a name such as Euclid's DET11.SCI, or ""."""
    return hdu.name.upper().rpartition(".")[0]


def _role(hdu: Any) -> str:
    """The role that EXTNAME gives an array or else EXTTYPE, which Rubin's files have."""
    names = hdu.name.upper().rpartition(".")[2], str(hdu.header.get("EXTTYPE")).upper()
    return next((role for name in names for role, ns in EXTENSIONS.items() if name in ns), "")


def _plane(source: Source, hdus: fits.HDUList, index: int, role: str) -> Plane:
    shape, header = hdus[index].shape, hdus[index].header.copy()
    stacked = any(n != 1 for n in shape[:-2]) and not (role == "psf" and len(shape) == 4)
    if len(shape) < 2 or stacked or min(shape[-2:]) < 3:
        size = " x ".join(map(str, reversed(shape)))
        raise InputError(f"{source}: expected a 2-D image, found an array of {size} pixels")
    if index and role != "psf":  # the primary header describes the image's pixels, not the PSF's
        inherit = header.get("INHERIT")
        with_wcs = inherit is True and "CTYPE1" not in header
        for card in hdus[0].header.cards:
            key = card.keyword
            wanted = with_wcs if _WCS_CARDS.fullmatch(key) else inherit is not False
            wanted = wanted or key in ("BUNIT", "EXPTIME")
            if wanted and key not in header and not _OWN_CARDS.fullmatch(key):
                header.append(card, end=True)
    return Plane(source, hdus, index, header, shape[-2:], _role(hdus[index]))


def _choose(hdus: fits.HDUList, source: Source, role: str) -> int:
    images = _images(hdus)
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
        # Any map of errors can stand for another, and many tools call any array SCI.
        choices = [(role,), *([(r,) for r in NOISE_ROLES] * (role in NOISE_ROLES)), ("", "image")]
        matches = ([i for i, hdu in images.items() if _role(hdu) in each] for each in choices)
        found = next(filter(None, matches), [])
        if 0 in found and (role == "image" or (role == "psf" and names[0] == "OVERSAMP")):
            found = [0]
    if len(found) != 1:
        listed = ", ".join(f"[{i}] {name}".strip() for i, name in names.items())
        raise InputError(
            f"{source}: cannot tell which extension is the {role}; the file has {listed}. "
            f"Choose one as {source.path.name}[N]"
        )
    return found[0]
