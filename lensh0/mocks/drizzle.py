"""Images as a telescope's pipeline gives them: dithered, drizzled, and with a wrong PSF.

Each lens has its own optics. Its light falls on 0.13" pixels in eight dithered exposures, which
are drizzled onto the output grid. That correlates the noise, and gives each quasar a slightly
different shape. The PSF handed to the observer is a star, seen through other optics and dithers.
"""

import numpy as np
import pandas as pd

from helpers.simulation import quadrature
from helpers.simulation.datasets import Sample
from helpers.simulation.instrument import Instrument
from helpers.simulation.psf import DETECTOR_PIXEL, Optics, f160w
from helpers.simulation.render import render_scenes, scenes

_FINE = 4  # sky samples along a detector pixel
_STEP = DETECTOR_PIXEL / _FINE
_DITHERS = np.array([(0, 0), (2, 0), (0, 2), (2, 2), (1, 1), (3, 1), (1, 3), (3, 3)])
_DROP = 0.8
_PSF_SIZE = 81


def _axis(n_fine: int, start: int, size: int, scale: float) -> tuple[np.ndarray, np.ndarray]:
    """Matrices that bin fine samples into detector pixels, and drop those onto output pixels."""
    firsts = np.arange(start, n_fine - _FINE + 1, _FINE)
    offsets = np.arange(n_fine) - firsts[:, None]
    centres = (firsts + (_FINE - n_fine) / 2) * _STEP
    edges = (np.arange(size + 1) - size / 2) * scale
    covered = ((edges[:, None] - centres) / (_DROP * DETECTOR_PIXEL)).clip(-0.5, 0.5)
    return ((offsets >= 0) & (offsets < _FINE)).astype(float), np.diff(covered, axis=0)


def _drizzle(
    sky: np.ndarray, size: int, instrument: Instrument, rng: np.random.Generator, noisy: bool
) -> np.ndarray:
    """An image (size, size) in e-/s of a finely sampled sky."""
    detector = instrument.replace(pixel_scale=DETECTOR_PIXEL)
    total, weight = np.zeros((2, size, size))
    # Real dithers miss the ideal pattern, so the coverage varies from pixel to pixel.
    for starts in (_DITHERS + (rng.uniform(size=_DITHERS.shape) < 0.15)) % _FINE:
        (bin_x, drop_x), (bin_y, drop_y) = (
            _axis(len(sky), start, size, instrument.pixel_scale) for start in starts
        )
        exposure = bin_y @ sky @ bin_x.T
        if noisy:
            time = instrument.exposure_time / len(_DITHERS)
            exposure += rng.normal(0, np.sqrt(detector.variance(exposure, time)))
        total += drop_y @ exposure @ drop_x.T
        weight += np.outer(drop_y.sum(1), drop_x.sum(1))
    return total / weight * (instrument.pixel_scale / DETECTOR_PIXEL) ** 2


def observe_drizzled(
    lenses: pd.DataFrame, instrument: Instrument | None = None, psf_error: float = 1.0
) -> tuple[Sample, np.ndarray]:
    """Rows of `draw_lenses` as drizzled images, and the observer's guess (n, 81, 81) at each PSF.

    At `psf_error` 1 the star's focus is off by 20 nm rms, about one orbit's breathing, with 15 nm
    of each astigmatism, 12 nm of each coma and 8 mas of jitter. The noise map is that of
    uncorrelated pixels with the same noise over large areas.
    """
    instrument = instrument or Instrument()
    size = round(instrument.size * instrument.pixel_scale / _STEP) + 4 * _FINE
    grid, images, psfs = quadrature.Grid(size, _STEP, margin=12), [], []
    for i, seed in enumerate(lenses["seed"]):
        rng = np.random.default_rng([int(seed), 2])
        true = Optics(angle=rng.uniform(0, np.pi)).disturbed(rng, 1.0)
        guess = true.disturbed(rng, psf_error / 2)
        kernel, star = (f160w(_STEP, optics, drizzled=False) for optics in (true, guess))
        transfer = quadrature.transfer(kernel[None], grid)
        sky = render_scenes(scenes(lenses.iloc[i : i + 1]), transfer, np.zeros(1, int), grid)[0]
        images.append(_drizzle(sky, instrument.size, instrument, rng, noisy=True))
        psf = _drizzle(star, _PSF_SIZE, instrument, rng, noisy=False)
        psfs.append(psf / psf.sum())
    pixels = np.array(images, np.float32)
    return Sample(lenses, pixels, np.sqrt(instrument.variance(pixels))), np.array(psfs)
