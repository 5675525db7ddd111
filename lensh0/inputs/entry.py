"""What the catalogue says of one lens, before any of its files is opened."""

import math
from contextlib import suppress
from dataclasses import dataclass, fields, replace
from functools import lru_cache
from pathlib import Path

from helpers.files import digest
from helpers.settings import read_yaml
from lensh0.inputs.images.source import MAX_FITS_BYTES, Source
from lensh0.inputs.kinematics import Dispersions
from lensh0.inputs.tables.convergence import Convergence
from lensh0.inputs.tables.rows import USUAL_KAPPA, USUAL_KAPPA_SCATTER
from lensh0.inputs.tables.text import MEGABYTE, check_file

PIXEL_SCALES = (0.005, 1.0)  # arcsec
MAX_MODEL_BYTES = MEGABYTE
_READ_WHOLE = 4 * MEGABYTE  # of a larger FITS file, only the pixels about the lens are read

Point = tuple[float, float]


@dataclass(frozen=True)
class Companion:
    """A galaxy or group near the lens, as the catalogue lists it.

    Attributes:
        label: "G1" to "G9".
        position: (x, y) in arcsec, where it is seen, in the frame of the quasars' positions.
        theta_E, theta_E_err: its Einstein radius as an isothermal sphere and the error, arcsec.
        z: its redshift. Each of these three is None where the catalogue leaves it out.
    """

    label: str
    position: Point
    theta_E: float | None = None
    theta_E_err: float | None = None
    z: float | None = None


@dataclass(frozen=True)
class Entry:
    """One catalogue row. With an `error`, only `name`, `where` and `band_of` are meaningful.

    Attributes:
        where: the file and the row's number, for messages.
        sources: each role, such as "image" or "psf", with its file.
        positions: of the quasars, (x, y) in arcsec or, if `on_sky`, (RA, Dec) in degrees.
        sky_positions: their (RA, Dec), in a row that gives (x, y) as well.
        centre: the lens's (RA, Dec), which finds it in a mosaic.
        delays, delay_covariance: days, NaN where unmeasured, and days².
        pixel_scale, exposure_time, zero_point: arcsec, s and AB mag, or None for the header's.
        mask_bits: the sum of the mask's bits that mean "bad".
        companions: those labelled in `companions_on_sky` have (RA, Dec) for a position.
        kappa: the distribution of `kappa_samples`, whose moments kappa_ext and its error then are.
        dispersions, r_eff: the lens galaxy's; its half-light radius and the error are in arcsec.
        kinematics_error: why those cannot be read. It fails the lens only where they are used.
        band_of: the name of the lens of which this row is a further image.
        bands: the rows that name this one in `band_of`.
        unused: the labels of the table's columns that are not read.
        model: the lens's model file, if the row names one.
        tables: the files of `kappa` and `dispersions`, which have already been read.
        uneven: how uneven errors were evened, for the user.
        psf_oversampling, psf_kind: the kernel's samples across a pixel, and "optical" or
            "effective"; None and "" for what its header says.
        sky_level: the sky that is left in the image, in its own unit; None to measure it.
        lone: whether it is one image with no catalogue, whose cells are the command's options.
        redshift_errors: the 1σ uncertainties of z_lens and z_source.
        light_curves: the file to measure the delays from, if the row names one.
        curve_labels: the cells curve_A and so on, one for each image.
        kappa_assumed: whether the row has no kappa_ext, and so takes that of published lenses.
    """

    name: str
    where: str
    error: str | None = None
    z_lens: float = math.nan
    z_source: float = math.nan
    sources: tuple[tuple[str, Source], ...] = ()
    positions: tuple[Point, ...] = ()
    on_sky: bool = False
    delays: tuple[float, ...] = ()
    delay_covariance: tuple[tuple[float, ...], ...] = ()
    pixel_scale: float | None = None
    exposure_time: float | None = None
    zero_point: float | None = None
    kappa_ext: float = USUAL_KAPPA
    kappa_ext_err: float = USUAL_KAPPA_SCATTER
    sky_positions: tuple[Point, ...] = ()
    centre: Point | None = None
    mask_bits: int | None = None
    source: str = "quasar"
    companions: tuple[Companion, ...] = ()
    companions_on_sky: tuple[str, ...] = ()
    kappa: Convergence | None = None
    dispersions: Dispersions | None = None
    r_eff: tuple[float, float] | None = None
    kinematics_error: str = ""
    band_of: str = ""
    bands: tuple["Entry", ...] = ()
    unused: tuple[str, ...] = ()
    model: Path | None = None
    tables: tuple[Path, ...] = ()
    uneven: str = ""
    psf_oversampling: float | None = None
    psf_kind: str = ""
    sky_level: float | None = None
    lone: bool = False
    redshift_errors: tuple[float, float] = (0.0, 0.0)
    light_curves: Path | None = None
    curve_labels: tuple[str, ...] = ()
    kappa_assumed: bool = False

    @property
    def image(self) -> Source:
        """The file of the image itself."""
        return dict(self.sources)["image"]

    @property
    def files(self) -> tuple[Path, ...]:
        """Every file that the lens and its bands read, once each."""
        images = (source.path for row in (self, *self.bands) for _, source in row.sources)
        paths = (*images, *model_files(self.model), self.light_curves, *self.tables)
        return tuple(dict.fromkeys(filter(None, paths)))

    def in_memory(self) -> "Entry":
        """With the bytes of its small FITS files, so that its pixels and digest have one origin."""
        contents = {}
        for path in {source.path for _, source in self.sources if source.content is None}:
            with suppress(OSError, ValueError):  # `load` says what is wrong with the file
                check_file(path, _READ_WHOLE)
                contents[path] = path.read_bytes()
        sources = tuple(
            (role, replace(source, content=contents.get(source.path, source.content)))
            for role, source in self.sources
        )
        bands = tuple(band.in_memory() for band in self.bands)
        return replace(self, sources=sources, bands=bands)

    def stamps(self) -> list[tuple[int, ...] | None]:
        """The `file_stamp` of each file that is still to be read from the disk."""
        sources = [source for row in (self, *self.bands) for _, source in row.sources]
        already_read = {source.path for source in sources if source.content is not None}
        already_read.update(self.tables)
        return [file_stamp(path) for path in self.files if path not in already_read]

    def fingerprint(self) -> str:
        """SHA-256 of the parsed values and the files' bytes, wherever row and files stand."""
        values = {field.name: getattr(self, field.name) for field in fields(self)}
        del values["where"], values["unused"], values["tables"]
        values["model"] = list(map(file_digest, model_files(self.model)))
        if self.light_curves:  # messages name the file
            values["light_curves"] = self.light_curves.stem, file_digest(self.light_curves)
        values["sources"] = [
            (role, source.extension, _source_digest(source)) for role, source in self.sources
        ]
        values["bands"] = [band.fingerprint() for band in self.bands]
        return digest(values)


def model_files(model: Path | None) -> tuple[Path, ...]:
    """A model file if there is one, and the file of the earlier solution that it may name."""
    if model is None:
        return ()
    try:
        check_file(model, MAX_MODEL_BYTES)
        return model, model.parent / read_yaml(model)["solution"]
    except (OSError, ValueError, TypeError, KeyError, RecursionError):
        return (model,)  # the fit reports what is wrong with a model file


def _source_digest(source: Source) -> str:
    content = source.content
    return file_digest(source.path) if content is None else digest(content)


def file_stamp(path: Path) -> tuple[int, ...] | None:
    """What any write to a file changes, even one that is undone; None if there is no file."""
    try:
        status = path.stat()
    except (OSError, ValueError):
        return None
    return status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns


def file_digest(path: Path) -> str:
    """SHA-256 of a file, or "unreadable". A mosaic is known by its start, size and date."""
    try:
        check_file(path, math.inf)
        status = path.stat()
        if status.st_size <= _READ_WHOLE:
            return digest(path.read_bytes())
        return _large_digest(path, status.st_size, status.st_mtime_ns, file_stamp(path))
    except (OSError, ValueError):
        return "unreadable"


@lru_cache(maxsize=1024)  # many rows may name one file
def _large_digest(path: Path, size: int, modified: int, stamp: object) -> str:
    with path.open("rb") as file:
        if size <= MAX_FITS_BYTES:
            return digest(file.read())
        return digest(file.read(MEGABYTE), size, modified)
