"""Images as a telescope's pipeline gives them: dithered, drizzled, and with a wrong PSF.

Each lens has its own optics. Its light falls on 0.13" pixels in eight dithered exposures, which
are drizzled onto the output grid. That correlates the noise, and gives each quasar a slightly
different shape. The PSF handed to the observer is a star, seen through other optics and dithers.
"""

from functools import lru_cache

import numpy as np
import pandas as pd

from helpers.simulation import quadrature
from helpers.simulation.datasets import Sample
from helpers.simulation.instrument import Instrument
from helpers.simulation.psf import DETECTOR_PIXEL, Optics, f160w
from helpers.simulation.render import render_scenes, scenes
from lensh0.inputs.images.grids import rebinning

_FINE = 4  # sky samples along a detector pixel
_STEP = DETECTOR_PIXEL / _FINE  # arcsec
_DITHERS = np.array([(0, 0), (2, 0), (0, 2), (2, 2), (1, 1), (3, 1), (1, 3), (3, 3)])  # samples
_MISSED_DITHERS = 0.15  # the share that land one sample off, so that the coverage is uneven
_DROP = 0.8 * DETECTOR_PIXEL  # arcsec
_PSF_SIZE = 81  # pixels


@lru_cache(maxsize=16)
def _resampling(n_fine: int, start: int, size: int, scale: float) -> tuple[np.ndarray, np.ndarray]:
    """Two matrices for one axis of an exposure whose first pixel begins at the sample `start`.

    The first bins `n_fine` samples into detector pixels. The second drops those onto `size` output
    pixels of `scale` arcsec.
    """
    edges = np.arange(start, n_fine + 1, _FINE)
    centres = (edges[:-1] + (_FINE - n_fine) / 2) * _STEP
    drop_edges = np.add.outer(centres, [-_DROP / 2, _DROP / 2]).ravel() / scale + size / 2
    overlaps = rebinning(size, drop_edges, order=1)[::2]  # the odd rows lie between the drops
    return rebinning(n_fine, edges, order=1), overlaps.T * scale / _DROP


def _drizzle(
    sky: np.ndarray, size: int, instrument: Instrument, rng: np.random.Generator, noisy: bool
) -> np.ndarray:
    """An image (size, size) in e-/s of a finely sampled sky."""
    detector = instrument.replace(pixel_scale=DETECTOR_PIXEL)
    total, weight = np.zeros((2, size, size))
    dithers = (_DITHERS + (rng.uniform(size=_DITHERS.shape) < _MISSED_DITHERS)) % _FINE
    for start_x, start_y in dithers.tolist():
        bin_x, drop_x = _resampling(len(sky), start_x, size, instrument.pixel_scale)
        bin_y, drop_y = _resampling(len(sky), start_y, size, instrument.pixel_scale)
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
    grid = quadrature.Grid(size, _STEP, margin=12)
    images, psfs = [], []
    for i, seed in enumerate(lenses["seed"]):
        rng = np.random.default_rng([int(seed), 2])
        true = Optics(angle=rng.uniform(0, np.pi)).disturbed(rng, 1.0)
        guess = true.disturbed(rng, psf_error / 2)
        kernel = f160w(_STEP, true, drizzled=False)
        star = f160w(_STEP, guess, drizzled=False)
        transfer = quadrature.transfer(kernel[None], grid)
        sky = render_scenes(scenes(lenses.iloc[i : i + 1]), transfer, np.zeros(1, int), grid)[0]
        images.append(_drizzle(sky, instrument.size, instrument, rng, noisy=True))
        psf = _drizzle(star, _PSF_SIZE, instrument, rng, noisy=False)
        psfs.append(psf / psf.sum())
    pixels = np.array(images, np.float32)
    return Sample(lenses, pixels, np.sqrt(instrument.variance(pixels))), np.array(psfs)
