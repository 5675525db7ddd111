"""Find the lens galaxy in an observation, and cut out what the network looks at."""

import numpy as np
from scipy import ndimage

from helpers.bnn.polar import PIXEL_SCALE, SIZE
from helpers.files import InputError
from lensh0.inputs.images.cutouts import crop, resample
from lensh0.inputs.images.grids import fill
from lensh0.inputs.observation import Observation

_OFF_CENTRE = 0.25  # arcsec: the largest offset of a lens from its cutout's centre
_MOST_MASKED = 0.5


def _lens_centre(observation: Observation) -> np.ndarray:
    """The lens galaxy's (x, y) in arcsec: the brightest peak between the quasars, or else 0."""
    middle = observation.positions.mean(0)
    reach = min(np.hypot(*(observation.positions - middle).T).mean(), 3.0)
    near = crop(observation, 2 * reach + 0.5, middle)
    scale = near.pixel_scale
    size = len(near.image)
    if np.isinf(near.noise).all():
        return np.zeros(2)
    smooth = ndimage.gaussian_filter(fill(near.image, np.isinf(near.noise)), 0.04 / scale)
    is_peak = smooth == ndimage.maximum_filter(smooth, 3)
    peaks = np.argwhere(is_peak[1:-1, 1:-1]) + 1
    places = (peaks[:, ::-1] - (size - 1) / 2) * scale
    to_quasar = np.linalg.norm(places[:, None] - near.positions, axis=-1).min(1)
    inside = np.hypot(*(places - near.positions.mean(0)).T) < 0.8 * reach
    clear = smooth[tuple(peaks.T)] > 5 * np.median(near.noise)
    peaks = peaks[(to_quasar > 0.25) & inside & clear]
    if not len(peaks):
        return np.zeros(2)
    row, column = peaks[smooth[tuple(peaks.T)].argmax()]
    patch = smooth[row - 1 : row + 2, column - 1 : column + 2]
    subpixel = np.array(ndimage.center_of_mass(patch - patch.min() + 1e-12))[::-1] - 1
    return (subpixel + (column, row) - (size - 1) / 2) * scale + near.origin - observation.origin


def network_cutout(observation: Observation, recentre: bool = True) -> Observation:
    """64 x 64 pixels of 0.08" around the lens, shifted by up to 0.25" to stay in the image."""
    centre = _lens_centre(observation) if recentre else np.zeros(2)
    extent = np.array(observation.image.shape[::-1]) * observation.pixel_scale
    room = np.maximum(extent - SIZE * PIXEL_SCALE, 0) / 2
    inside = centre.clip(-room, room)
    if np.hypot(*(inside - centre)) <= _OFF_CENTRE:
        centre = inside
    cutout = resample(observation, PIXEL_SCALE, SIZE, centre)
    masked = np.isinf(cutout.noise).mean()
    if masked > _MOST_MASKED:
        raise InputError(f'{masked:.0%} of the 5" around the lens is masked or beyond the image')
    return cutout
