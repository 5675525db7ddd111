"""Opening FITS files, and finding the array that plays a role in them. Data are read on demand."""

import gzip
import io
import math
import re
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from astropy.io import fits

from helpers.files import InputError
from lensh0.inputs.images.source import GZIP, MAX_FITS_BYTES, NOISE_ROLES, Source, is_fits
from lensh0.inputs.tables.numbers import number_or_nan
from lensh0.inputs.tables.text import MEGABYTE, check_file, check_format

MAX_SIDE = 4096  # of the pixels that are read at once
EXTENSIONS = {
    "image": ("SCI", "SCIENCE", "IMAGE", "FLUX"),
    "noise": ("ERR", "ERROR", "RMS", "SIGMA", "NOISE", "UNCERT", "STDDEV"),
    "variance": ("VAR", "VARIANCE"),
    "weight": ("WHT", "WEIGHT", "IVAR", "INVVAR", "IVM"),
    "exposure_map": ("EXP", "EXPMAP", "EXPOSURE", "EXPTIME"),
    "psf": ("PSF", "PSFIMAGE", "OVERDIST"),
    "mask": ("MASK", "DQ", "FLG", "FLAG", "FLAGS", "BPM"),
}

_MAX_HEADER_BLOCKS = 4000  # of a whole file, at 36 cards each
_MAX_TILE_PIXELS = 2**25  # a compressed tile is expanded whole
# The greatest value of each card that astropy or wcslib loops over, or allocates for.
_CARD_LIMITS = {
    re.compile(r"Z?NAXIS|WCSAXES"): 9,
    re.compile(r"[AB]P?_ORDER"): 20,
    re.compile(r"TFIELDS"): 999,
    re.compile(r"Z?NAXIS\d+|ZTILE\d|[PG]COUNT"): 2**40,
}
_BLOCK = 2880  # bytes
_END_CARD = re.compile(rb"(.{80})*?END {5}", re.DOTALL)
_OWN_CARDS = re.compile(
    r"SIMPLE|EXTEND|BITPIX|NAXIS\d*|EXT(NAME|VER|TYPE)|BSCALE|BZERO|BLANK|COMMENT|HISTORY|"
)
_WCS_CARDS = re.compile(r"WCSAXES|C(TYPE|RVAL|RPIX|DELT|UNIT|ROTA)\d|(CD|PC|PV|[AB]P?)_?\d_\d+")

Window = tuple[slice, slice]  # rows and columns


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
        if self.index == 0:
            return self.source.path.name
        return f"{self.source.path.name}[{self.hdus[self.index].name or self.index}]"

    @property
    def centre(self) -> np.ndarray:
        """The zero-based pixel (x, y) at the middle of the array."""
        return (np.array(self.shape[::-1]) - 1) / 2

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
            if shape == self.shape and not self.cell:
                return np.array(hdu.data, dtype=np.float64).reshape(shape)
            leading = self.cell or (0,) * (len(hdu.shape) - 2)
            return np.array(hdu.section[*leading, rows, columns], np.float64)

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
        this = self.hdus[self.index]
        with _damage(self.source.path):
            images = {i: hdu for i, hdu in _images(self.hdus).items() if i != self.index}
            for role in roles:
                for i, hdu in images.items():
                    if _role(hdu) == role and (hdu.ver, _chip(hdu)) == (this.ver, _chip(this)):
                        return _plane(replace(self.source, extension=str(i)), self.hdus, i, role)
        return None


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


def _check_sizes(file: BinaryIO, path: Path) -> None:
    """Refuse headers that never end or declare absurd sizes, which astropy would trust."""
    length = file.seek(0, io.SEEK_END)
    file.seek(0)
    blocks = []
    for _ in range(_MAX_HEADER_BLOCKS):
        blocks.append(file.read(_BLOCK))
        if not blocks[-1].strip(b"\0"):
            return
        if _END_CARD.match(blocks[-1]):
            header = fits.Header.fromstring(b"".join(blocks))
            _check_header(header, length - file.tell(), path)
            file.seek(header.data_size_padded, io.SEEK_CUR)
            blocks = []
    raise InputError(f"{path}: the headers have no end within {36 * _MAX_HEADER_BLOCKS:,} cards")


def _check_header(header: fits.Header, room: int, path: Path) -> None:
    """`room` is the number of bytes in the file after the header."""
    for card in header.cards:
        for pattern, limit in _CARD_LIMITS.items():
            if pattern.fullmatch(card.keyword):
                value = number_or_nan(str(card.value))
                if value < 0 or value > limit:
                    raise InputError(
                        f"{path}: the header declares {card.keyword} = {card.value}, outside 0 to "
                        f"{limit}"
                    )
    if header.data_size > room:
        shape = " x ".join(map(str, header["NAXIS?*"].values()))
        raise InputError(
            f"{path}: truncated FITS file: a header declares {shape} values in "
            f"{header.data_size:,} bytes, but only {room:,} follow"
        )
    tile = int(header.get("ZTILE1", header.get("ZNAXIS1", 1)))
    tile *= math.prod(int(header.get(f"ZTILE{axis}", 1)) for axis in range(2, 10))
    if tile > _MAX_TILE_PIXELS:
        raise InputError(
            f"{path}: the header declares compressed tiles of {tile:,} pixels, over the limit of "
            f"{_MAX_TILE_PIXELS:,}; unpack the file"
        )


def _open(path: Path, limit: int, stack: ExitStack, content: bytes | None = None) -> fits.HDUList:
    if content is None:
        check_file(path, math.inf)
    with _damage(path):
        file: Any = stack.enter_context(path.open("rb") if content is None else io.BytesIO(content))
        start = file.read(4096)
        if not is_fits(start):
            check_format(start, path)
            raise InputError(f"{path}: not a FITS file")
        if start.startswith(GZIP):
            file = _expanded(path, limit, content)
        _check_sizes(file, path)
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
    file = path if path.exists() else Source.parse(path).path
    check_file(file, math.inf)
    with file.open("rb") as stream:
        if not is_fits(stream.read(4096)):
            return False
    with open_fits(file) as hdus:
        has_image = any(len(hdu.shape) > 1 for hdu in _images(hdus).values())
        columns = [str(name).lower() for hdu in hdus for name in hdu.header["TTYPE*"].values()]
        return has_image and "image" not in columns


def _images(hdus: fits.HDUList) -> dict[int, Any]:
    return {i: hdu for i, hdu in enumerate(hdus) if hdu.is_image and hdu.shape}


def _chip(hdu: Any) -> str:
    """The detector in a name such as Euclid's DET11.SCI, or ""."""
    return hdu.name.upper().rpartition(".")[0]


def _role(hdu: Any) -> str:
    """The role that EXTNAME gives an array or else EXTTYPE, which Rubin's files have."""
    for name in (hdu.name.upper().rpartition(".")[2], str(hdu.header.get("EXTTYPE")).upper()):
        for role, names in EXTENSIONS.items():
            if name in names:
                return role
    return ""


def _plane(source: Source, hdus: fits.HDUList, index: int, role: str) -> Plane:
    shape = hdus[index].shape
    is_psf_grid = role == "psf" and len(shape) == 4
    is_cube = any(n != 1 for n in shape[:-2]) and not is_psf_grid
    if len(shape) < 2 or is_cube or min(shape[-2:]) < 3:
        size = " x ".join(map(str, reversed(shape)))
        raise InputError(f"{source}: expected a 2-D image, found an array of {size} pixels")
    header = hdus[index].header.copy()
    if index and role != "psf":  # the primary header describes the image's pixels, not the PSF's
        _inherit(header, hdus[0].header)
    return Plane(source, hdus, index, header, shape[-2:], _role(hdus[index]))


def _inherit(header: fits.Header, primary: fits.Header) -> None:
    """Add the cards of the primary header that hold for an extension, as its INHERIT allows."""
    inherit = header.get("INHERIT")
    inherits_wcs = inherit is True and "CTYPE1" not in header
    for card in primary.cards:
        key = card.keyword
        if _WCS_CARDS.fullmatch(key):
            wanted = inherits_wcs
        else:
            wanted = inherit is not False or key in ("BUNIT", "EXPTIME")
        if wanted and key not in header and not _OWN_CARDS.fullmatch(key):
            header.append(card, end=True)


def _by_extension(images: dict[int, Any], extension: str) -> list[int]:
    """The indices of the arrays that "1", "SCI" or "SCI,2" names."""
    wanted = extension.replace(" ", "")
    found = []
    for index, hdu in images.items():
        name = hdu.name.upper()
        if wanted in (str(index), name.replace(" ", ""), f"{name},{hdu.ver}"):
            found.append(index)
    return found


def _by_role(images: dict[int, Any], role: str) -> list[int]:
    """The indices of the arrays that are likeliest to play a role."""
    preferences: list[tuple[str, ...]] = [(role,)]
    if role in NOISE_ROLES:  # any map of errors can stand for another
        preferences += [(other,) for other in NOISE_ROLES]
    preferences.append(("", "image"))  # many tools call any array SCI
    for roles in preferences:
        found = [index for index, hdu in images.items() if _role(hdu) in roles]
        if 0 in found:
            is_oversampled_psf = role == "psf" and images[0].name.upper() == "OVERSAMP"
            if role == "image" or is_oversampled_psf:
                return [0]
        if found:
            return found
    return []


def _choose(hdus: fits.HDUList, source: Source, role: str) -> int:
    images = _images(hdus)
    if not images:
        raise InputError(f"{source}: the file holds no image")
    found = _by_extension(images, source.extension) if source.extension else _by_role(images, role)
    if len(found) != 1:
        listed = ", ".join(f"[{i}] {hdu.name.upper()}".strip() for i, hdu in images.items())
        raise InputError(
            f"{source}: cannot tell which extension is the {role}; the file has {listed}. "
            f"Choose one as {source.path.name}[N]"
        )
    return found[0]
