"""One lens's pixels and measurements, read from its files into the project's units."""

from dataclasses import dataclass, field

import numpy as np

from helpers.files import InputError
from lensh0.inputs import headers
from lensh0.inputs.catalogue import LABELS, PIXEL_SCALES, ZERO_POINT, Entry
from lensh0.inputs.fitsfiles import Plane, read_plane
from lensh0.inputs.kernels import centred_kernel
from lensh0.inputs.noise import estimate_noise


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
    position: tuple[float, float]
    theta_E: float | None = None
    theta_E_err: float | None = None
    z: float | None = None


@dataclass(frozen=True, eq=False)
class Observation:
    """A lens as observed. x runs along columns and y along rows.

    Attributes:
        image: (ny, nx), e-/s at zero point 25.9463.
        noise: (ny, nx), 1σ in the same unit; infinite at masked pixels.
        psf: odd, square, centred and of unit sum, at `pixel_scale`; None if not given.
        pixel_scale: arcsec.
        positions: (n, 2) quasar (x, y), arcsec from the array's centre; n is 2 or 4.
        delays: (n - 1,) arrival times after image A, days; NaN where unmeasured.
        delay_covariance: (n - 1, n - 1), days². An unmeasured delay has a row of the identity.
        origin: (2,) this array's centre, arcsec from the centre of the array in the file.
        bands: further images of the lens, each in its own frame, with the quasars in the same
            order. Their redshifts and delays are NaN.
        companions: the galaxies and groups that the catalogue lists.
        source: "quasar", or "supernova", which need not lie at the centre of its host.
        handedness: sign of the determinant of the WCS matrix; 0 if unknown. Two frames of
            opposite sign are mirror images.

    The delays may all be NaN, and then so may the redshifts.
    """

    name: str
    z_lens: float
    z_source: float
    image: np.ndarray
    noise: np.ndarray
    psf: np.ndarray | None
    pixel_scale: float
    positions: np.ndarray
    delays: np.ndarray
    delay_covariance: np.ndarray
    kappa_ext: float = Entry.kappa_ext
    kappa_ext_err: float = Entry.kappa_ext_err
    origin: np.ndarray = field(default_factory=lambda: np.zeros(2))
    bands: tuple["Observation", ...] = ()
    companions: tuple[Companion, ...] = ()
    source: str = "quasar"
    handedness: int = 0

    @property
    def has_delays(self) -> bool:
        """Whether any time delay is measured."""
        return bool(np.isfinite(self.delays).any())


def load(entry: Entry) -> Observation:
    """Read an entry's files, at their own pixel scale. Masked pixels are 0 in the image."""
    try:
        if entry.error:
            raise InputError(entry.error)
        return _load(entry)
    except InputError as error:
        raise InputError(f"{entry.where}: {error}") from error


def _load(entry: Entry) -> Observation:
    planes = {role: read_plane(source, role) for role, source in entry.sources}
    science = planes["image"]
    for role, plane in planes.items():
        if role != "image":
            _check_companion(plane, role, science)
    scale = entry.pixel_scale or headers.pixel_scale(science)
    if not PIXEL_SCALES[0] <= scale <= PIXEL_SCALES[1]:
        raise InputError(f'{science.source}: the WCS gives {scale:g}" pixels; give pixel_scale')
    image, noise = _rates(planes, entry.exposure_time or headers.exposure_time(science))
    gain = 10 ** (0.4 * (ZERO_POINT - entry.zero_point))
    return Observation(
        name=entry.name,
        z_lens=entry.z_lens,
        z_source=entry.z_source,
        image=gain * image,
        noise=gain * noise,
        psf=_kernel(planes["psf"]) if "psf" in planes else None,
        pixel_scale=scale,
        positions=_positions(entry, science, scale),
        delays=np.array(entry.delays),
        delay_covariance=np.array(entry.delay_covariance),
        kappa_ext=entry.kappa_ext,
        kappa_ext_err=entry.kappa_ext_err,
    )


def _check_companion(plane: Plane, role: str, science: Plane) -> None:
    if plane.index == science.index and plane.source.path.samefile(science.source.path):
        raise InputError(f"{plane.source}: the {role} is the image itself; name its extension")
    if role != "psf" and plane.data.shape != science.data.shape:
        sizes = ["{1} x {0}".format(*p.data.shape) for p in (plane, science)]
        raise InputError(f"{plane.source}: the {role} has {sizes[0]} pixels, the image {sizes[1]}")
    if role in ("noise", "weight") and np.mean(plane.data < 0) > 0.1:
        raise InputError(f"{plane.source}: many pixels are negative, so it is not a {role} map")


def _rates(planes: dict[str, Plane], seconds: float | None) -> tuple[np.ndarray, np.ndarray]:
    """The image and its noise in e-/s, with 0 and infinity at bad pixels."""
    science = planes["image"]
    counts = headers.holds_counts(science)

    def rate(data: np.ndarray, in_counts: bool, plane: Plane) -> np.ndarray:
        if not in_counts:
            return data
        if seconds is None:
            raise InputError(f"{plane.source}: BUNIT says counts; give exposure_time or EXPTIME")
        return data / seconds

    image = rate(science.data, counts, science)
    good = np.isfinite(image)
    if "mask" in planes:
        good &= planes["mask"].data == 0
    if plane := planes.get("noise"):
        noise = rate(plane.data, headers.holds_counts(plane, default=counts), plane)
    elif plane := planes.get("weight"):
        with np.errstate(divide="ignore", invalid="ignore"):
            noise = rate(plane.data**-0.5, counts, plane)
    elif seconds is None:
        raise InputError(f"{science.source}: no noise level; give noise, weight or exposure_time")
    else:
        try:
            noise = estimate_noise(np.where(good, image, 0.0), good, seconds)
        except InputError as error:
            raise InputError(f"{science.source}: {error}") from error
    good &= np.isfinite(noise) & (noise > 0)
    if not good.any():
        raise InputError(f"{science.source}: every pixel is NaN, masked or without a valid error")
    return np.where(good, image, 0.0), np.where(good, noise, np.inf)


def _kernel(plane: Plane) -> np.ndarray:
    try:
        return centred_kernel(plane.data)
    except InputError as error:
        raise InputError(f"{plane.source}: {error}") from error


def _positions(entry: Entry, science: Plane, scale: float) -> np.ndarray:
    size = np.array(science.data.shape[::-1])
    positions = np.array(entry.positions)
    if entry.on_sky:
        positions = (headers.sky_to_pixels(science, positions) - (size - 1) / 2) * scale
    reach = size * scale / 2
    for label, (x, y) in zip(LABELS, positions, strict=False):
        if not (abs(x) <= reach[0] and abs(y) <= reach[1]):
            raise InputError(
                f'image {label} at ({x:.2f}", {y:.2f}") lies outside {science.source}, which spans '
                f'±{reach[0]:.2f}" x ±{reach[1]:.2f}"; positions are arcsec from the centre of '
                "the array, or RA and Dec in degrees"
            )
    return positions
