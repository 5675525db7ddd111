"""The part of an image that is fitted, with its bad pixels masked and a PSF to start from."""

from dataclasses import replace

import numpy as np
from scipy import ndimage

from helpers.failure import LensFailure
from lensh0.fit.prepare.bad_pixels import masked, saturated_pixels, sharp_pixels
from lensh0.fit.prepare.centroids import centroids
from lensh0.fit.prepare.first_psf import guessed_psf, too_wide_to_guess
from lensh0.inputs.images.cutouts import crop, resample
from lensh0.inputs.observation import Observation
from lensh0.model.image_data import ImageData, as_complex

_FIELD = 9.6  # arcsec that are fitted if the image has them, to take in close neighbours
_BEYOND = 0.8  # arcsec of sky that are needed beyond the outermost quasar
_USUAL_SIDE, MAX_SIDE = 240, 400  # pixels; a lens that needs more than the second is binned


def fitted_cutout(observation: Observation) -> Observation:
    """A square about the lens, in the image's own pixels unless those would exceed MAX_SIDE."""
    scale, places = observation.pixel_scale, observation.positions
    middle = (places.max(0) + places.min(0)) / 2
    needed = 2 * (1.2 * np.hypot(*(places - middle).T).max() + _BEYOND)
    extent = np.array(observation.image.shape[::-1]) * scale
    side = min(max(min(_FIELD, _USUAL_SIDE * scale), needed), extent.max())
    room = np.maximum(extent - side, 0) / 2
    if side / scale > MAX_SIDE + 0.5:
        factor = int(np.ceil(side / scale / MAX_SIDE))
        size = round(side / scale / factor)
        return resample(observation, factor * scale, size, middle.clip(-room, room))
    # Where two crops are equally near, the lens's side decides, and not the array's orientation.
    return crop(observation, side, middle.clip(-room, room) + 1e-3 * scale * np.sign(middle))


def searched_cutout(observation: Observation) -> Observation:
    """The middle of an image, in which its quasars are sought."""
    side = min(max(observation.image.shape), _FIELD / observation.pixel_scale, MAX_SIDE)
    return crop(observation, side * observation.pixel_scale, np.zeros(2))


def imaging_of(observation: Observation) -> tuple[ImageData, Observation]:
    """The fitted cutout's pixels with their masks and PSF, and that cutout."""
    cutout = fitted_cutout(observation)
    if cutout.psf is None:
        cutout = replace(cutout, psf=guessed_psf(cutout))
    imaging = ImageData(cutout.image, cutout.noise, np.asarray(cutout.psf), cutout.pixel_scale)
    doubt = too_wide_to_guess(imaging.fwhm)
    if doubt and observation.psf is None:
        cutout = replace(cutout, doubts=(*cutout.doubts, doubt))
    places = as_complex(cutout.positions)
    cores = (np.abs(imaging.places - places[:, None]) < 1.5 * imaging.fwhm).any(0)
    pulls = imaging.square(imaging.data / np.sqrt(imaging.variance))
    smooth = 3 * ndimage.uniform_filter(pulls, 3).ravel()
    if smooth[cores].max() - np.percentile(smooth, 25) < 5:
        raise LensFailure("there is no light above the noise at any quasar's position")
    sharp = sharp_pixels(imaging, imaging.data, imaging.variance) & ~cores
    imaging = masked(imaging, sharp)
    return masked(imaging, saturated_pixels(imaging)), cutout


def centred_imaging_of(observation: Observation) -> tuple[ImageData, Observation]:
    """`imaging_of`, with the quasars' centroids in place of the observation's rough positions.

    The cutout, its masks and a guessed PSF depend on the positions, so the centroids are measured
    twice: the second time nothing is left of the rough ones.
    """
    for _ in range(2):
        imaging, cutout = imaging_of(observation)
        places = centroids(imaging, as_complex(cutout.positions))
        positions = np.c_[places.real, places.imag] + cutout.origin - observation.origin
        observation = replace(observation, positions=positions.round(9))
    return imaging_of(observation)
