"""Mock cameras of HST, JWST and a ground-based survey, each with a true PSF and a guess at it."""

from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage

from helpers.compilation import f4

FINE = 4  # samples of a true PSF across a pixel
_HALF = 43  # pixels of a kernel on each side of its centre
_SIDE = 384  # samples of the transforms
_WAVELENGTHS = (0.93, 1.0, 1.07)  # across a broad band, over its central one
# The state of the optics: defocus, two astigmatisms and two comas in wavelengths (rms), and then
# the size of a blur over the PSF's width, and the blur's two ellipticities.
_STATE_MEAN = np.array([0, 0, 0, 0, 0, 0.12, 0, 0])
_STATE_SCATTER = np.array([0.025, 0.02, 0.02, 0.016, 0.016, 0.12, 0.5, 0.5])


class Telescope(NamedTuple):
    """Ranges, in arcsec, within which a camera's properties are drawn."""

    diffraction: tuple[float, float]  # wavelength over diameter; or the seeing's FWHM
    detector: float  # its pixels, before drizzling
    pixels: tuple[float, float]
    orbits: tuple[float, float]  # the depth, in 5,400 s of HST's F160W
    pupil: str


CAMERAS = {
    "hst_infrared": Telescope((0.09, 0.14), 0.13, (0.05, 0.13), (0.15, 6), "round"),
    "hst_optical": Telescope((0.045, 0.075), 0.045, (0.03, 0.05), (0.05, 3), "round"),
    "jwst_short": Telescope((0.035, 0.07), 0.031, (0.03, 0.04), (0.5, 20), "hexagon"),
    "jwst_long": Telescope((0.085, 0.19), 0.063, (0.04, 0.115), (0.2, 20), "hexagon"),
    "ground": Telescope((0.55, 0.95), 0.2, (0.17, 0.22), (0.02, 1), "air"),
}


class MockCamera(NamedTuple):
    """One camera, drawn within the ranges of a telescope."""

    pixel_scale: float  # arcsec
    orbits: float
    fine: np.ndarray  # the true PSF, pixel response included, with FINE samples a pixel
    guess: np.ndarray  # the observer's kernel

    def kernel(self, x: int = 0, y: int = 0) -> np.ndarray:
        """The true kernel of a source that is (x, y) fine samples from a pixel's centre."""
        return _kernel(self.fine, x, y)


def _kernel(fine: np.ndarray, x: int, y: int) -> np.ndarray:
    index = _SIDE // 2 + FINE * np.arange(-_HALF, _HALF + 1)
    return fine[np.ix_(index - y, index - x)] * FINE**2


def _diffracted(pupil: str, width: float, angle: float, aberrations: np.ndarray) -> np.ndarray:
    """The transfer function of a mirror with lambda / D of `width` samples.

    `aberrations` (5,) are the rms defocus, astigmatism and coma, in wavelengths.
    """
    total = np.zeros((_SIDE, _SIDE), f4)
    for colour in _WAVELENGTHS:
        radius = _SIDE / (2 * width * colour)
        axis = (np.arange(-int(radius) - 2, int(radius) + 3) / radius).astype(f4)
        z = (axis + 1j * axis[:, None]) * np.complex64(np.exp(1j * angle))
        r = np.abs(z)
        if pupil == "round":
            inside = np.minimum(1 - r, r - 0.35)
            vanes = np.minimum(np.abs(z.real), np.abs(z.imag))
        else:
            turns = np.exp(1j * np.pi / 3 * np.arange(3))[:, None, None]
            across = np.abs((z * turns).real).max(0)
            inside = np.minimum(0.92 - across, across - 0.2)
            vanes = np.abs(z.imag)
        phase = (
            aberrations[0] * 3**0.5 * (2 * r**2 - 1)
            + 6**0.5 * (complex(*aberrations[1:3]) * z**2).real
            + 8**0.5 * (complex(*aberrations[3:]) * z).real * (3 * r**2 - 2)
        )
        clear = np.clip(inside * radius + 0.5, 0, 1)
        clear *= 1 - min(0.04 * radius, 1) * np.clip(1 - vanes * radius, 0, 1)
        field = (clear * np.exp(2j * np.pi * phase / colour)).astype(np.complex64)
        total += np.abs(fft.fft2(field, (_SIDE, _SIDE))) ** 2 / (clear**2).sum()
    return fft.rfft2(total)


def _fine_psf(
    kind: Telescope, width: float, pixel: float, angle: float, state: np.ndarray
) -> np.ndarray:
    """A PSF (_SIDE, _SIDE) of this `width` on pixels of `pixel` arcsec, for a `state` (8,)."""
    step = pixel / FINE
    fx = fft.rfftfreq(_SIDE, step).astype(f4)
    fy = fft.fftfreq(_SIDE, step).astype(f4)[:, None]
    e1, e2 = (0.5 * np.tanh(state[6:])).tolist()
    squares = fx**2 + fy**2
    stretched = squares + e1 * (fx**2 - fy**2) + 2 * e2 * fx * fy
    if kind.pupil == "air":  # Kolmogorov
        squares = (0.7 * squares + 0.3 * stretched) * float(width * (1 + state[5] / 3)) ** 2
        transfer = np.exp(-3.58 * squares ** (5 / 6))
        boxes = [pixel]
    else:
        transfer = _diffracted(kind.pupil, max(width / step, 2.2), angle, state[:5])
        transfer *= np.exp(-2 * np.pi**2 * stretched * float(state[5] * width) ** 2)
        boxes = [kind.detector, 0.7 * kind.detector, pixel]  # the second is drizzle's drop
    for box in boxes:
        transfer *= np.sinc(box * fx) * np.sinc(box * fy)
    psf = fft.fftshift(fft.irfft2(transfer)).clip(0)
    return psf / psf.sum()


def _with_flaws(
    kernel: np.ndarray, kind: Telescope, wrong: float, rng: np.random.Generator
) -> np.ndarray:
    """A kernel with speckled wings. Some are also noisy, and some are trimmed."""
    speckle = ndimage.gaussian_filter(rng.normal(size=kernel.shape), rng.uniform(0.6, 1.5))
    error = rng.uniform(0.05, 0.3) * speckle / speckle.std() + rng.normal(0, 0.12)
    if kind.pupil == "air":
        error *= 0.2
    kernel = kernel * np.exp(wrong * error / (1 + kernel / (0.05 * kernel.max())))
    if rng.uniform() < 0.3:  # taken from a few stars
        kernel += rng.normal(0, kernel.max() * 10 ** rng.uniform(-4.5, -3), kernel.shape)
    if rng.uniform() < 0.5 or kernel.min() < 0:
        trim = rng.integers(12, 28)
        kernel = kernel[trim:-trim, trim:-trim]
    return kernel


def mock_camera(name: str, finest: float, wrong: float, rng: np.random.Generator) -> MockCamera:
    """A camera of CAMERAS, binned if its pixels are finer than `finest` arcsec.

    At `wrong` = 1 the guess misses the PSF's peak by about 10%, and its wings by 20%.
    """
    kind = CAMERAS[name]
    width = rng.uniform(*kind.diffraction)
    pixel = max(rng.uniform(*kind.pixels), finest)
    angle = rng.uniform(0, np.pi)
    state = rng.normal(_STATE_MEAN, _STATE_SCATTER)
    fine = _fine_psf(kind, width, pixel, angle, state)
    guess = _kernel(fine, 0, 0)
    if wrong:
        width *= rng.lognormal(0, 0.03 * wrong)
        angle += rng.normal(0, 0.05 * wrong)
        other = _fine_psf(kind, width, pixel, angle, rng.normal(state, wrong * _STATE_SCATTER))
        guess = _with_flaws(_kernel(other, 0, 0), kind, wrong, rng)
    orbits = float(np.exp(rng.uniform(*np.log(kind.orbits))))
    return MockCamera(pixel, orbits, fine, guess / guess.sum())
