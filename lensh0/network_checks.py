"""Whether a lens is of the kind that a network was trained on. Each check gives a reason, or ""."""

import numpy as np
from scipy import ndimage

from helpers.distribution import Distribution
from helpers.lensing import model as m
from helpers.lensing.solver import match, solve
from helpers.mixture import Mixture
from helpers.simulation.datasets import Simulation
from helpers.simulation.instrument import VARIED_DEPTH, flux
from helpers.simulation.prior import Prior
from helpers.simulation.psf import f160w
from lensh0.inputs.observation import Observation

_MAX_MISS = 0.2  # arcsec between a catalogue's quasar and the best of the network's models
_MAX_MASKED = 0.1  # of the ring's pixels


def _range(distribution: Distribution) -> tuple[float, float]:
    """The bounds, or 4.5 sigma where those are closer."""
    low, high = distribution.bounds
    if distribution.mean is None or distribution.std is None or distribution.log:
        return low, high
    reach = 4.5 * distribution.std
    return max(low, distribution.mean - reach), min(high, distribution.mean + reach)


def no_signal(cutout: Observation) -> str:
    """Whether there is nothing at all at the quasars' positions."""
    smooth = ndimage.uniform_filter(cutout.image / cutout.noise, 3) * 3
    places = cutout.positions[:, ::-1] / cutout.pixel_scale + (len(smooth) - 1) / 2
    if np.abs(cutout.positions).max() > len(smooth) * cutout.pixel_scale / 2:
        return "the quasars lie too far apart to fit the network's field of 5.1\""
    if ndimage.map_coordinates(smooth - np.median(smooth), places.T, order=1).max() < 5:
        return "there is no light above the noise at any quasar's position"
    return ""


def unfamiliar_image(cutout: Observation, trained: Simulation) -> str:
    """Compare the network's cutout with its training images: mask, depth, brightness and PSF."""
    camera, prior, good = trained.instrument, trained.prior, np.isfinite(cutout.noise)
    if (masked := 1 - good[12:-12, 12:-12].mean()) > _MAX_MASKED:
        return f"{masked:.0%} of the pixels around the ring are masked"
    shallowest = camera.exposure_time * (VARIED_DEPTH[0] if camera.varied else 1)
    faint = good & (cutout.image <= np.median(cutout.image[good]))
    expected = np.sqrt(camera.variance(cutout.image[faint], shallowest))
    if (ratio := np.median(cutout.noise[faint] / expected)) > 1.3:
        return f"the image is {ratio:.1f} times noisier than any that the network was trained on"
    faintest, brightest = (flux(magnitude) for magnitude in _range(prior.mag_light)[::-1])
    most = 3 * brightest + 60 * flux(_range(prior.mag_quasar)[0])
    if not 0.3 * faintest < cutout.image.sum() < 3 * most:
        return "the lens is fainter or brighter than the network's training set; check zero_point"
    if cutout.psf is not None:
        kernels = camera.kernels() if camera.psf else f160w()[None]
        sharpness = float(np.sqrt((cutout.psf**2).sum() / (kernels[0] ** 2).sum()))
        low, high = (0.5, 1.35) if camera.varied else (0.9, 1.1)
        if not low < sharpness < high:
            return f"the PSF is {1 / sharpness:.2f} times as wide as the network's usual one"
    return ""


def unexplained_quasars(posterior: Mixture, positions: np.ndarray, rng: np.random.Generator) -> str:
    """Whether none of the network's models puts images near the catalogue's positions (k, 2)."""
    images, k = solve(posterior.sample(300, rng)), len(positions)
    found = images.positions[images.number == k, :k]
    if not len(found):
        return f"the network's lens models do not give {k} images"
    paired = np.take_along_axis(found, match(found, positions)[..., None], 1)
    miss = np.linalg.norm(paired - positions, axis=-1).max(1).min()
    if miss > _MAX_MISS:
        return f"the network's lens models miss a quasar's position by {miss:.2f}\""
    return ""


def outside_prior(mean: np.ndarray, std: np.ndarray, prior: Prior, margin: float) -> str:
    """Whether a model (11,) lies beyond the prior's range, by more than `margin` of its errors."""
    e = np.hypot(mean[m.E1], mean[m.E2])
    values = {
        "theta_E": (mean[m.THETA_E], std[m.THETA_E]),
        "gamma": (mean[m.GAMMA], std[m.GAMMA]),
        "shear": (np.hypot(mean[m.GAMMA1], mean[m.GAMMA2]), np.hypot(std[m.GAMMA1], std[m.GAMMA2])),
        "q": ((1 - e) / (1 + e), np.hypot(std[m.E1], std[m.E2])),
    }
    for name, (value, error) in values.items():
        low, high = _range(getattr(prior, name))
        natural = name == "shear" and value < high or name == "q" and value > low  # 0 and 1
        if not natural and not low - margin * error <= value <= high + margin * error:
            return f"{name} is {value:.3f}, outside the network's range of {low:.3f} to {high:.3f}"
    return ""
