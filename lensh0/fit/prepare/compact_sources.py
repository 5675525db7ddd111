"""The compact sources of an image, measured with no model of the lens.

Smooth light is filtered out, and sources are added to a least-squares fit one at a time. Each is a
point with round halos, which take up a galaxy's light or a quasar's host.
"""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from lensh0.model.image_data import ImageData

_MOST = 9  # sources that stand apart
_FILTER = 0.9  # sigma of the Gaussian whose blur is taken from the image, in the PSF's FWHM
_HALOS = (0.6, 1.5)  # their sigmas, likewise
_MODEL_ERROR = 0.18  # share of the local light that such a model may miss
_DETECTION = 3.5  # sigma, with that error counted as noise
_APART, _CLOSEST = 1.8, 0.55  # FWHM between two sources: that stand apart, and that blend


class Peaks(NamedTuple):
    """n compact sources."""

    places: np.ndarray  # x + iy, arcsec from the image's centre
    fluxes: np.ndarray  # of the points, e-/s
    halos: np.ndarray  # flux of the halos, e-/s
    significance: np.ndarray  # the points' fluxes over their errors

    @property
    def pointlike(self) -> np.ndarray:
        """The points' shares of the flux, from 0 to 1."""
        fluxes = self.fluxes.clip(1e-30)
        return fluxes / (fluxes + self.halos.clip(0))

    @property
    def totals(self) -> np.ndarray:
        """The points' fluxes, with as much of the halos' as a wrong PSF may have put there."""
        return self.fluxes.clip(1e-30) + 0.5 * self.halos.clip(0, 3 * self.fluxes.clip(0))


def _blurred(images: np.ndarray, sigma: float) -> np.ndarray:
    return ndimage.gaussian_filter(images, sigma, mode="nearest", truncate=3, axes=(-2, -1))


class _Search:
    """A filtered image, and the fit of some sources to it."""

    def __init__(self, imaging: ImageData) -> None:
        self.imaging = imaging
        self.width = imaging.fwhm / imaging.scale  # pixels
        self.data = self._filtered(imaging.filled(imaging.data))  # holes would look like edges
        light = _blurred(np.abs(self.data), 0.5 * self.width)
        self.weight = 1 / (imaging.square(imaging.variance) + (_MODEL_ERROR * light) ** 2)
        half, middle = int(2 * self.width), len(imaging.kernel) // 2
        near = slice(max(middle - half, 0), middle + half + 1)
        self.template = self._filtered(imaging.kernel)[near, near]
        self.norm = np.sqrt(ndimage.correlate(self.weight, self.template**2, mode="constant"))

    def _filtered(self, images: np.ndarray) -> np.ndarray:
        return images - _blurred(images, _FILTER * self.width)

    def _basis(self, places: np.ndarray) -> np.ndarray:
        """(5, n, side, side): the points, their slopes along x and y, and the halos."""
        imaging = self.imaging
        nudge = 0.1 * imaging.scale
        layers = imaging.spread_points(np.r_[places, places + nudge, places + 1j * nudge])
        images = imaging.convolve(layers, imaging.transfer).reshape(3, -1, *self.data.shape)
        images[1:] = (images[1:] - images[0]) / nudge
        images = self._filtered(images)
        return np.array([*images, *(_blurred(images[0], sigma * self.width) for sigma in _HALOS)])

    def fit(self, places: np.ndarray) -> tuple[Peaks, np.ndarray]:
        """Sources that start at `places` (n,), and their filtered image (side, side)."""
        for _ in range(3):
            images = self._basis(places).reshape(-1, self.data.size)
            weighted = images * self.weight.ravel()
            covariance = np.linalg.pinv(weighted @ images.T, 1e-12, hermitian=True)
            amounts = (covariance @ (weighted @ self.data.ravel())).reshape(5, -1)
            move = (amounts[1] + 1j * amounts[2]) / (np.abs(amounts[0] + 0.3 * amounts[3]) + 1e-30)
            places = places + move / np.maximum(1, np.abs(move) / (0.3 * self.imaging.fwhm))
        errors = np.sqrt(np.diag(covariance)[: len(places)]) + 1e-30
        peaks = Peaks(places, amounts[0], amounts[3:].sum(0), amounts[0] / errors)
        return peaks, self.imaging.square(amounts.ravel() @ images)

    def next_place(self, model: np.ndarray, taken: np.ndarray, apart: bool) -> complex | None:
        """The highest clear peak that `model` leaves. One that stands `apart` outshines it."""
        imaging = self.imaging
        residual = self.data - model
        pull = ndimage.correlate(residual * self.weight, self.template, mode="constant")
        height = _blurred(residual, 0.3 * self.width)
        if apart:
            height -= _blurred(np.abs(model), 0.7 * self.width)
        gap = np.abs(imaging.places - taken[:, None]).min(0, initial=np.inf) / imaging.fwhm
        detected = (pull > _DETECTION * self.norm).ravel()
        clear = gap > (_APART if apart else _CLOSEST)
        height = np.where(detected & clear, height.ravel(), 0)
        return complex(imaging.places[height.argmax()]) if height.max() > 0 else None


def find_peaks(imaging: ImageData) -> list[Peaks]:
    """The sources that stand apart, and then the same with up to two more that blend with them.

    A wrong PSF leaves peaks beside every bright source, so the later lists are less likely.
    """
    search = _Search(imaging)
    model = np.zeros_like(search.data)
    places = rejected = np.empty(0, complex)
    lists = []
    for apart, attempts in ((True, _MOST), (False, 1), (False, 1)):
        found = None
        for _ in range(attempts):
            taken = np.r_[places, rejected] if apart else places
            place = search.next_place(model, taken, apart)
            if place is None:
                break
            peaks, image = search.fit(np.r_[places, place])
            gap = np.abs(peaks.places[:-1] - peaks.places[-1]).min(initial=np.inf) / imaging.fwhm
            if gap < (0.8 * _APART if apart else _CLOSEST):
                rejected = np.r_[rejected, place]
            else:
                found, model = peaks, image
                places = peaks.places
        if found:
            lists.append(found)
    return lists
