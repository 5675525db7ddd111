"""The WFC3/IR F160W point-spread function, computed from the optics.

Everything is a product of transfer functions: the pupil's autocorrelation averaged over the
bandpass, pointing jitter, interpixel capacitance, the 0.13" detector pixel, the drizzle drop and
the output pixel.
"""

from functools import lru_cache

import numpy as np
from scipy import fft, ndimage

from helpers.settings import Settings

DETECTOR_PIXEL = 0.13  # arcsec
_DIAMETER = 2.4  # m
_WAVELENGTHS = np.linspace(1.42, 1.67, 5) * 1e-6  # m
_ARCSEC = np.pi / 648000
_COUPLING = 0.016  # share of a pixel's charge that is read in each neighbour
_PUPIL = 160  # samples across the mirror


class Optics(Settings):
    """The state of the telescope. Aberrations are rms wavefront errors in microns."""

    angle: float = 0.0  # of the spiders from the diagonals, rad
    defocus: float = 0.0
    astigmatism: tuple[float, float] = (0.0, 0.0)
    coma: tuple[float, float] = (0.0, 0.0)
    jitter: tuple[float, float] = (0.015, 0.015)  # arcsec rms, along and across `angle`
    drop: float = 0.8  # drizzle's pixfrac

    def disturbed(self, rng: np.random.Generator, scale: float) -> "Optics":
        """These optics, with random changes of size `scale` in focus, aberrations and jitter."""
        return self.replace(
            defocus=self.defocus + scale * rng.normal(0, 0.04),
            astigmatism=tuple(self.astigmatism + scale * rng.normal(0, 0.03, 2)),
            coma=tuple(self.coma + scale * rng.normal(0, 0.025, 2)),
            jitter=tuple(np.abs(self.jitter + scale * rng.normal(0, 0.015, 2))),
        )


def _autocorrelation(optics: Optics) -> np.ndarray:
    """The optical transfer function at the central wavelength, zero frequency in the middle."""
    axis = (np.arange(_PUPIL) - (_PUPIL - 1) / 2) * 2 / _PUPIL
    z = (axis + 1j * axis[:, None]) * np.exp(-1j * (optics.angle + np.pi / 4))
    r = np.abs(z)
    vane = np.minimum(np.abs(z.real), np.abs(z.imag))
    # Distance inside the open aperture: mirror rim, secondary, and spiders behind the cold mask.
    inside = np.minimum.reduce([1 - r, r - 0.38, vane - 0.02])
    wavefront = (
        optics.defocus * 3**0.5 * (2 * r**2 - 1)
        + 6**0.5 * (complex(*optics.astigmatism) * z**2).real
        + 8**0.5 * (complex(*optics.coma) * z).real * (3 * r**2 - 2)
    )
    phase = 2 * np.pi * wavefront * 1e-6 / _WAVELENGTHS.mean()
    pupil = np.clip(inside * _PUPIL / 2 + 0.5, 0, 1) * np.exp(1j * phase)
    return fft.fftshift(fft.ifft2(np.abs(fft.fft2(pupil, (2 * _PUPIL,) * 2)) ** 2))


@lru_cache(maxsize=8)
def f160w(
    pixel_scale: float = 0.08, optics: Optics | None = None, drizzled: bool = True
) -> np.ndarray:
    """A read-only, centred, odd kernel about 7.9" wide, with unit sum.

    Samples are `pixel_scale` arcsec apart. With `drizzled` they hold the response of the detector,
    the drop and one whole output pixel; without, that of none of them.
    """
    optics = optics or Optics()
    half = round(3.92 / pixel_scale)
    fine = int(np.ceil(pixel_scale / 0.055))  # samples the band limit
    size = fft.next_fast_len(int(2.6 * half * fine))
    fx = fft.rfftfreq(size, pixel_scale / fine)
    fy = fft.fftfreq(size, pixel_scale / fine)[:, None]
    table = _autocorrelation(optics)
    grid = np.array(np.broadcast_arrays(fy, fx))
    transfer = sum(
        ndimage.map_coordinates(table, _PUPIL * (1 + grid * w / _ARCSEC / _DIAMETER), order=1)
        for w in _WAVELENGTHS
    )
    f = (fx + 1j * fy) * np.exp(-1j * optics.angle)
    blur = (optics.jitter[0] * f.real) ** 2 + (optics.jitter[1] * f.imag) ** 2
    transfer = transfer * np.exp(-2 * np.pi**2 * blur)
    neighbours = np.cos(2 * np.pi * DETECTOR_PIXEL * fx) + np.cos(2 * np.pi * DETECTOR_PIXEL * fy)
    transfer *= 1 - _COUPLING * (4 - 2 * neighbours)
    if drizzled:
        for width in (DETECTOR_PIXEL, optics.drop * DETECTOR_PIXEL, pixel_scale):
            transfer *= np.sinc(width * fx) * np.sinc(width * fy)
    index = np.arange(-half, half + 1) * fine
    kernel = np.maximum(fft.irfft2(transfer, (size, size))[np.ix_(index, index)], 0)
    kernel /= kernel.sum()
    kernel.flags.writeable = False
    return kernel


def encircled_energy(kernel: np.ndarray, pixel_scale: float, radii: np.ndarray) -> np.ndarray:
    """The share of a centred kernel in pixels whose centres lie within each radius (arcsec)."""
    axis = (np.arange(len(kernel)) - (len(kernel) - 1) / 2) * pixel_scale
    distance = np.hypot(axis, axis[:, None])
    return np.array([kernel[distance <= r + 1e-9].sum() for r in radii]) / kernel.sum()
